"""Kernels for NumPy arrays, compiled on first use in milliseconds, that run on several threads."""
