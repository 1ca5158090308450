"""The parts of what `minimize` minimises: a loss, a penalty and bounds; and the search for λ."""
