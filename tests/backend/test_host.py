"""The CPU's memory pool and threads."""

import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov.backend import pool, threads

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


def test_blocks_that_were_fetched_ahead_are_handed_out_once_each(monkeypatch):
    monkeypatch.setattr(pool, "if_idle", lambda task: task())
    size = pool.HUGE_PAGE + 5
    with pool.preparing(size, 2), pool.recycling():
        monkeypatch.setattr(pool, "aligned", lambda size, *_: np.full(size, 7, np.uint8))
        first, second, fresh = (pool.empty((size,), np.uint8) for _ in range(3))
    assert [first[0], second[0], fresh[0]] == [0, 0, 7]
    assert not np.shares_memory(first, second)
