"""Kernels in the array API standard alone: for any library, and the reference for the others."""
