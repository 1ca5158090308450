"""Our own reductions, formulas and bases on a card, against NumPy."""

import numpy as np
import pytest

from flexkrylov.backend import arrays, vectors
from flexkrylov.backend.basis import Storage

from helpers import difference

pytestmark = pytest.mark.cupy


@pytest.fixture
def cupy():
    import cupy

    return cupy


@pytest.mark.parametrize("name", ["sum", "mean", "max", "min"])
@pytest.mark.parametrize("shape", [(1,), (3000,), (5, 1), (300, 7), (3, 2100), (9, 4, 70, 2)])
def test_a_reduction_over_any_axes(cupy, rng, name, shape):
    x = rng.normal(1, 1, shape)
    for given in (x, np.where(x == x.min(), np.nan, x), np.where(x == x.min(), -np.inf, x)):
        on_card = cupy.asarray(given[::-1])[::-1]
        for axis in (None, 0, -1, *[(0, 2), (1, 2), (3, 0, 1)] * (x.ndim == 4)):
            for keepdims in (False, True):
                found = getattr(arrays.namespace(on_card), name)(
                    on_card, axis=axis, keepdims=keepdims
                )
                expected = getattr(np, name)(given, axis=axis, keepdims=keepdims)
                np.testing.assert_allclose(found.get(), expected, 1e-11, strict=True)


@pytest.mark.parametrize("name", ["any", "all", "count_nonzero"])
@pytest.mark.parametrize("count", [0, 1, 2999, 3000])
def test_counting(cupy, name, count):
    flags = np.arange(3000)[::-1] < count
    found = getattr(arrays.namespace(on_card := cupy.asarray(flags)), name)(on_card)
    assert found.item() == getattr(np, name)(flags)
    assert (found.dtype == bool) == (name != "count_nonzero")


def test_a_total_of_more_than_one_round_of_blocks(cupy, rng, monkeypatch):
    from flexkrylov.backend.compiler.cuda import fusion

    monkeypatch.setattr(fusion, "MAX_BLOCKS", 3)
    x = rng.normal(size=10_001)
    out = cupy.empty((), float)
    assert fusion.total("sum", square, (cupy.asarray(x),), out)
    assert out.item() == pytest.approx(x @ x, rel=1e-12)


def square(_, x):
    return x * x


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("weights", [0, 1500, 500])
def test_a_weighted_gram_matrix(cupy, rng, dtype, weights):
    real = np.finfo(dtype).dtype
    rows = list(rng.normal(size=(5, 3000)).astype(real).view(dtype)[:, :1500])
    w = rng.random(weights).astype(real)
    on_card = list(map(cupy.asarray, rows))
    found = vectors.gram(on_card, on_card[1:], cupy.asarray(w) if weights else None)
    expected = np.conj(rows) * (np.resize(w, 1500) if weights else 1) @ np.transpose(rows[1:])
    assert difference(found.get(), expected.real) < 1e-5


@pytest.mark.parametrize("half", [False, True])
def test_a_window_that_slides_beyond_its_table(cupy, rng, half, monkeypatch):
    from flexkrylov.backend.basis import cuda

    monkeypatch.setattr(cuda, "ROOM", 2)
    rows, w = rng.normal(size=(12, 50)), rng.normal(size=50)
    basis = Storage(window=3, half=half).basis(cupy.asarray(w))
    for n, row in enumerate(rows):
        basis.append(cupy.asarray(row), 2.0)
        kept, tolerance = 2 * rows[max(n - 2, 0) : n + 1], 1e-4 if half else 1e-12
        assert difference(basis.stacked().get().T, kept) < tolerance
        assert difference(basis.products(cupy.asarray(w)), kept @ w) < 10 * tolerance
        if n % 2:  # A vector may be entered in the table by this, or by the next `append`.
            found = basis.expand(np.ones(len(kept)), 3.0, cupy.asarray(w))
            assert difference(found.get(), kept.sum(axis=0) + 3 * w) < tolerance
