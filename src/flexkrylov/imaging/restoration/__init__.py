"""The restoration of one tile, given its blur and the measurements of the whole image."""
