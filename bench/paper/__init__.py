"""The tables and figures of Mikušová and Hnětynková's paper, a module for each part."""
