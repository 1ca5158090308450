"""Real FFTs over all the axes of an array, with no scaling in either direction."""

from __future__ import annotations

from .arrays import Array, is_cupy, is_numpy, namespace, working_dtype
from .dispatch import starts_quickly


def fast_size(n: int) -> int:
    """Return the least size from `n` up whose only prime factors are 2, 3 and 5."""
    # SciPy's choice may change between versions, and the shape of an operator must not.
    while True:
        rest = n
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return n
        n += 1


def forward(x: Array, workers: int = 1) -> Array:
    """Return the half spectrum of `x`; `workers` is the number of threads on the CPU."""
    if is_cupy(x):
        import cupyx.scipy.fft

        return cupyx.scipy.fft.rfftn(x)
    if is_numpy(x) and not starts_quickly():
        import scipy.fft

        return scipy.fft.rfftn(x, workers=workers)
    return namespace(x).fft.rfftn(x)


def inverse(spectrum: Array, shape: tuple[int, ...], workers: int = 1) -> Array:
    """Return the array of `shape` with this half spectrum, times its size. Destroys `spectrum`."""
    if is_cupy(spectrum):
        import cupyx.scipy.fft

        return cupyx.scipy.fft.irfftn(spectrum, shape, norm="forward", overwrite_x=True)
    if is_numpy(spectrum) and not starts_quickly():
        import scipy.fft

        # In two stages, because `irfftn` copies its input even when it may overwrite it.
        for axis in range(len(shape) - 1):
            spectrum = scipy.fft.ifft(spectrum, None, axis, "forward", True, workers)
        return scipy.fft.irfft(spectrum, shape[-1], norm="forward", workers=workers)
    axes = tuple(range(len(shape)))
    return namespace(spectrum).fft.irfftn(spectrum, s=shape, axes=axes, norm="forward")


def pack(spectrum: Array) -> Array:
    """Return a complex array as a real one, with the two parts interleaved along the last axis."""
    shape = (*spectrum.shape[:-1], 2 * spectrum.shape[-1])
    if is_numpy(spectrum) or is_cupy(spectrum):
        return spectrum.ravel().view(spectrum.real.dtype).reshape(shape)
    xp = namespace(spectrum)
    return xp.reshape(xp.stack([xp.real(spectrum), xp.imag(spectrum)], axis=-1), shape)


def unpack(packed: Array) -> Array:
    """Undo `pack`. The result may share its memory."""
    xp, dtype = namespace(packed), working_dtype(packed, complex_valued=True)
    if is_numpy(packed) or is_cupy(packed):
        return packed.view(dtype)
    return xp.astype(packed[..., ::2], dtype) + 1j * xp.astype(packed[..., 1::2], dtype)
