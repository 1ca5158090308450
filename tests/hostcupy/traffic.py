"""The bytes of device memory that a launch is given to read and write."""

import ctypes
import functools
import math
import re

from .tracing import record

#: A scattered access moves a whole sector.
SECTOR = 32
SCATTERED = ("cupy_take", "cupy_scatter")


@functools.cache
def _parameters(source, name):
    """Return for each parameter the number of axes if it is one of CuPy's arrays, else its text."""
    found = re.search(rf"__global__ void {re.escape(name)}\(([^)]*)\)", source)
    texts = re.split(r",(?![^<]*>)", re.sub(r"complex<\w+>", "complex", found[1])) if found else []
    return [
        int(m[1]) if (m := re.search(r"CArray<[^,]*, *(\d+)", text)) else text for text in texts
    ]


def count_arrays(source, name, arguments):
    """Count the arrays of a kernel that CuPy generated. Each is (data, size, shape, strides)."""
    parameters, sizes, elements = _parameters(source, name), [], math.inf
    addresses = (ctypes.c_void_p * len(parameters)).from_address(arguments) if parameters else []
    for ndim, address in zip(parameters, addresses, strict=True):
        if isinstance(ndim, int):
            words = (ctypes.c_ssize_t * (2 + 2 * ndim)).from_address(address)[2:]
            axes = [(n, abs(step)) for n, step in zip(words, words[ndim:], strict=False) if step]
            step = min((step for _, step in axes), default=0)
            sizes.append(math.prod(n for n, _ in axes) * min(step, SECTOR))
        elif "CIndexer" in ndim and name.startswith(SCATTERED):
            elements = ctypes.c_ssize_t.from_address(address).value
    record("device_bytes", sum(min(size, elements * SECTOR) for size in sizes))


def install():
    """Count the arrays of hand-written kernels, whose parameters are bare pointers."""
    import cupy

    class RawKernel(cupy.RawKernel):
        def __call__(self, grid, block, args, **keywords):
            record("device_bytes", sum(x.nbytes for x in args if isinstance(x, cupy.ndarray)))
            return super().__call__(grid, block, args, **keywords)

    cupy.RawKernel = RawKernel
