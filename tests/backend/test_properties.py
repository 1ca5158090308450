"""The compiled FFT and kernels against SciPy and the plain twins, over sizes, dtypes, layouts."""

import numpy as np
import scipy.fft
from hypothesis import given, settings
from hypothesis import strategies as st

from flexkrylov.backend import row_kernels
from flexkrylov.backend.compiler import dispatch, stencils
from flexkrylov.backend.compiler.fusion import fused
from flexkrylov.backend.fft import fast_size, from_spectrum, to_spectrum

from helpers import difference

DTYPES = st.sampled_from([np.float32, np.float64])
LAYOUTS = st.sampled_from(["C", "Fortran", "strided", "reversed", "unaligned"])
SHAPES = st.lists(st.integers(1, 40), min_size=1, max_size=3).map(tuple)


def random(shape, dtype, layout="C", seed=0):
    x = np.random.default_rng(seed).uniform(0.5, 2, shape).astype(dtype)
    if layout == "unaligned":
        return np.frombuffer(b"." + x.tobytes(), dtype, offset=1).reshape(shape)
    views = {
        "Fortran": np.asfortranarray(x),
        "strided": np.repeat(x, 2, -1)[..., ::2],
        "reversed": np.flip(np.flip(x).copy()),
    }
    return views.get(layout, x)


@settings(max_examples=200)
@given(
    st.lists(st.integers(1, 50), min_size=1, max_size=2),
    st.integers(1, 300),
    st.lists(st.integers(1, 3), max_size=1),
    st.integers(0, 9),
    DTYPES,
    LAYOUTS,
)
def test_the_fft_is_scipys(rows, width, batch, padding, dtype, layout):
    shape = (*rows, width)
    grid, axes = tuple(fast_size(n + padding) for n in shape), range(-len(shape), 0)
    x, tolerance = random((*batch, *shape), dtype, layout), 20 * np.finfo(dtype).eps
    expected = scipy.fft.rfftn(x.astype(float) - 1.25, grid, axes)
    factor = random(expected.shape, dtype) * (1 + 2j if padding % 2 else 1)
    with dispatch.compile_from(1):
        assert difference(to_spectrum(x, grid), scipy.fft.rfftn(x, grid, axes)) < tolerance
        spectrum = to_spectrum(x - dtype(1.25), grid, factor)
        assert difference(spectrum, expected * factor) < tolerance
        back = from_spectrum(spectrum, grid, shape, 1 / factor)
    assert back.dtype == dtype
    assert difference(back / np.prod(grid), x - 1.25) < tolerance


def formula(m, x, y, number):
    return m.where(x > y, m.sqrt(x) / y, m.maximum(abs(x - number), m.minimum(y, 0.7)))


@settings(max_examples=100)
@given(SHAPES, DTYPES, LAYOUTS, LAYOUTS, st.integers(0, 2))
def test_a_formula_is_its_plain_twin(shape, dtype, first, second, dropped):
    x, y = (
        random(shape, dtype, first),
        random(shape[min(dropped, len(shape) - 1) :], dtype, second, 1),
    )
    with dispatch.compile_from(1):
        found = fused(formula)(x, y, 1.25)
    np.testing.assert_allclose(found, formula(np, x, y, 1.25), 4 * np.finfo(dtype).eps, strict=True)


def stencil(m, inputs, numbers, ndim):
    x, y = inputs
    (mixed,) = m.keep(m.at(x, *[2] * ndim) * y + numbers[0])
    return m.at(mixed, *stencils.along(ndim - 1, -3)) - m.at(y, 1)


@settings(max_examples=60)
@given(SHAPES.filter(lambda shape: min(shape) > 1), st.integers(1, 30), DTYPES, LAYOUTS)
def test_a_stencil_is_its_rolls(shape, stretch, dtype, layout):
    shape = (*shape[:-1], shape[-1] * stretch)
    x, y = random(shape, dtype, layout), random(shape, dtype, seed=1)
    expected = np.roll(np.roll(x, -2, range(x.ndim)) * y + 0.5, 3, -1) - np.roll(y, -1, 0)
    with dispatch.compile_from(1):
        found = stencils.run(stencil, [x, y], [0.5], x.ndim)
    assert difference(found, expected) < 4 * np.finfo(dtype).eps


@settings(max_examples=60)
@given(st.integers(1, 11), st.integers(1, 40_000), DTYPES)
def test_products_with_rows_are_numpys(count, length, dtype):
    rows, w, y = random((count, length), dtype), random(length, dtype, seed=1), random(count, float)
    addresses, tolerance = [row.ctypes.data for row in rows], 50 * np.finfo(dtype).eps
    assert difference(row_kernels.project(addresses, w), rows.astype(float) @ w) < tolerance
    total, square = row_kernels.add(addresses, y, 0.5, w)
    assert difference(total, 0.5 * w + y @ rows) < tolerance
    assert abs(square / np.sum(total.astype(float) ** 2) - 1) < tolerance
