"""The CPU's memory pool and threads."""

import numpy as np
import pytest
import scipy.sparse

import flexkrylov as fk
from flexkrylov.backend import pool, sparse, threads

from helpers import difference, observed


def test_memory_is_reused_only_once_every_view_is_gone():
    with pool.recycling():
        first = pool.empty((1 << 16,), float)
        address, view = first.ctypes.data, first[5:]
        del first
        second = pool.empty((1 << 16,), float)
        assert second.ctypes.data != address
        del view
        assert pool.empty((1 << 16,), float).ctypes.data == address


def test_the_result_does_not_depend_on_the_threads():
    psf = fk.psfs.disk(2)
    image, results = observed((400, 410), psf)[1], []
    for count in (1, 3):
        with threads.thread_limit(count):
            results.append(fk.deblur(image, psf, quality="fast").image)
    assert difference(*results) < 1e-12


def test_a_bad_thread_count_is_named(monkeypatch):
    monkeypatch.setenv("FLEXKRYLOV_THREADS", "many")
    with pytest.raises(ValueError, match="FLEXKRYLOV_THREADS is 'many'"):
        fk.faflsqr(fk.operators.Blur([1, 1], 1 << 18), np.ones(1 << 18))


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_threaded_sparse_products_are_scipys(monkeypatch, dtype, index):
    monkeypatch.setattr(sparse, "MIN_THREADED", 0)
    rng = np.random.default_rng(0)
    # The rows have every length, from empty to full.
    dense = rng.standard_normal((90, 40)) * (rng.random((90, 40)) < np.linspace(0, 1, 90)[:, None])
    dense = (dense * (1 + 2j) if dtype == np.complex128 else dense).astype(dtype)
    A = scipy.sparse.csr_array(dense)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    x, y = dense[-1], dense[:, 0]
    forward, adjoint = sparse.sparse_products(A, x)
    assert difference(forward(x), dense @ x) < 10 * np.finfo(dtype).eps
    assert difference(adjoint(y), dense.conj().T @ y) < 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("rows", [3, 700])
def test_parts_are_joined_whether_or_not_they_are_pooled(rows, rng):
    parts = [rng.random((rows, 300)), rng.random((300, 2)).T, rng.random((0, 300))]
    with pool.recycling():
        np.testing.assert_array_equal(pool.joined(parts), np.concatenate(parts))
