"""What `minimize` minimises, a loss and terms within bounds; and its methods."""
