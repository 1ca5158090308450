"""Kernels for real NumPy arrays, most of them compiled by numba, that run on several threads."""
