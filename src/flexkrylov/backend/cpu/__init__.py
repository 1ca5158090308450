"""Kernels for real NumPy arrays, compiled by numba and run on several threads."""
