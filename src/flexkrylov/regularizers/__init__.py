"""The tight frames in which an image is sparse, and shrinkage of their coefficients."""
