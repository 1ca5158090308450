"""The only layer that knows which array library is in use, and that moves data between devices.

A kernel is written once, as a formula (`fusion`) or a stencil (`stencils`). `plain` runs it in the
array API standard, `cpu` compiles it with LLVM, and `cuda` with NVRTC; `dispatch` picks one.
"""
