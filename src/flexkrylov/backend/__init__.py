"""The only layer that knows which array library is in use, and that moves data between devices.

`plain`, `cpu` and `cuda` hold the same kernels three times: in the array API standard, in numba
and in CuPy. `dispatch` picks one of them for an array.
"""
