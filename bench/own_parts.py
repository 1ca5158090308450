"""What the project's own compiler, FFT and memory pool save over the libraries' ways."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable
from unittest import mock

import numpy as np

import flexkrylov as fk
from flexkrylov.backend import fft

import scenes
from record import Record, medians

#: One level of Haar shrinkage, in a new process: the seconds of its first call and of a later one.
STENCIL = """
import sys, time
import numpy as np
x, start = np.random.default_rng(0).random(({side}, {side}), "f4"), time.perf_counter()
{definition}
shrink(x)
cold, warm = time.perf_counter() - start, []
for _ in range(9):
    start = time.perf_counter()
    shrink(x)
    warm.append(time.perf_counter() - start)
print(cold, min(warm))
"""
OURS = """
from flexkrylov.regularizers.haar import shrink_edges
shrink = lambda x: shrink_edges(x, [0.25])
"""
NUMBA = """
import numba
@numba.njit(parallel=True, fastmath=True)
def shrink(x):
    n, one, quarter = len(x), np.float32(1), np.float32(0.25)
    kept, rest, out = np.zeros_like(x), np.zeros_like(x), np.zeros_like(x)
    for i in numba.prange(n - 1):
        for j in range(n - 1):
            a, b, c, d = x[i, j], x[i, j + 1], x[i + 1, j], x[i + 1, j + 1]
            mean = quarter * (a + b + c + d)
            energy = (a * a + b * b + c * c + d * d - mean * mean / quarter) / quarter
            kept[i, j] = one - one / np.sqrt(one + energy)
            rest[i, j] = mean * (one - kept[i, j])
    for i in numba.prange(n - 1):
        for j in range(n - 1):
            k = kept[i, j] + kept[i, j + 1] + kept[i + 1, j] + kept[i + 1, j + 1]
            r = rest[i, j] + rest[i, j + 1] + rest[i + 1, j] + rest[i + 1, j + 1]
            out[i + 1, j + 1] = quarter * (r + k * x[i + 1, j + 1])
    return out
"""


#: A solve in a new process, whose allocator has not yet grown to hold large blocks.
SOLVE = """
import contextlib, time
import numpy as np
import flexkrylov as fk
from flexkrylov.backend import pool
{definition}
A, b = fk.operators.Blur(fk.psfs.shake(21), ({side}, {side})), np.ones({side}**2, "f4").cumsum()
for _ in range(2):
    start = time.perf_counter()
    fk.faflsqr(A, b, window=1, max_iterations=30, rtol=0)
print(time.perf_counter() - start)
"""


def _ratio(script: str, theirs: str, ours: str, side: int) -> np.ndarray:
    """Return the figures of `script` with one definition over those with the other, by turns."""
    commands = [
        [sys.executable, "-c", script.format(side=side, definition=x)] for x in (theirs, ours)
    ]
    rounds = [[subprocess.check_output(command).split() for command in commands] for _ in range(5)]
    return np.divide(*np.median(np.array(rounds, float), axis=0))


def _slowdown(job: Callable[[], object], owner: object, name: str, stand_in: object) -> float:
    def without() -> None:
        with mock.patch.object(owner, name, stand_in):
            job()

    job()
    with_it, without_it = medians(job, without)
    return without_it / with_it


def main(record: Record) -> None:
    """Print the table."""
    side = 256 if record.quick else 2048
    case, no_pool = scenes.shaken((side, side)), "pool.recycling = contextlib.nullcontext"
    (unpooled,) = _ratio(SOLVE, no_pool, "", side // 2)
    cold, warm = _ratio(STENCIL, NUMBA, OURS, side)
    rows = {
        f"numba for one stencil on {side}²: its first call, with import and compiling": cold,
        "The same, a later call": warm,
        f"SciPy's FFT in the default `deblur` of {side}²": _slowdown(
            lambda: fk.deblur(case.blurred, case.psf), fft, "_is_ours", lambda *_: False
        ),
        f"No memory pool, in 30 steps on a `Blur` of {side // 2}²": unpooled,
    }
    record.table(
        "own-parts",
        ["In place of ours", "Time, over ours"],
        ([k, f"{v:.2f}"] for k, v in rows.items()),
    )
