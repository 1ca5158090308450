"""Kernels that are written once, as a formula (`fusion`) or a stencil (`stencils`).

`plain` runs one in the array API standard, `cpu` compiles it with LLVM, and `cuda` with NVRTC;
`dispatch` picks among them. Nothing here knows about images.
"""
