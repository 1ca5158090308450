"""Kernels for CuPy arrays. Nothing here is imported until such an array is seen."""
