"""Products with a set of rows, a cache-sized block of columns at a time.

The rows are separate arrays, given by address. They are taken four at a time, so that the block
of the other operand is loaded once for four rows. Each kernel covers columns `start` to `stop`.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .compiler import kernel, view
from .vectors import block_inner

#: Columns in a block: long enough for the prefetcher, while two such pieces stay in the L2 cache.
BLOCK = 8192


@kernel
def _piece(address: int, first: int, like: Array) -> Array:
    """Return as many entries of a row as `like` has, from column `first` on."""
    return view(address + first * like.itemsize, like.size, like)


@kernel
def _four(rows: Array, j: int, first: int, like: Array) -> tuple[Array, Array, Array, Array]:
    return (
        _piece(rows[j], first, like),
        _piece(rows[j + 1], first, like),
        _piece(rows[j + 2], first, like),
        _piece(rows[j + 3], first, like),
    )


@kernel
def project_rows(rows: Array, w: Array, u: Array, start: int, stop: int) -> Array:
    """Return the inner products of the rows with `w` and with `u`, as a (2, k) array."""
    sums = np.zeros((2, rows.size))
    whole = rows.size - rows.size % 4
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        x, y = w[first:last], u[first:last]
        for j in range(0, whole, 4):
            a, b, c, d = _four(rows, j, first, x)
            ax = bx = cx = dx = ay = by = cy = dy = w.dtype.type(0)
            for i in range(x.size):
                ax, bx, cx, dx = (
                    ax + a[i] * x[i],
                    bx + b[i] * x[i],
                    cx + c[i] * x[i],
                    dx + d[i] * x[i],
                )
                ay, by, cy, dy = (
                    ay + a[i] * y[i],
                    by + b[i] * y[i],
                    cy + c[i] * y[i],
                    dy + d[i] * y[i],
                )
            for offset, (with_x, with_y) in enumerate(((ax, ay), (bx, by), (cx, cy), (dx, dy))):
                sums[0, j + offset] += with_x
                sums[1, j + offset] += with_y
        for j in range(whole, rows.size):
            a = _piece(rows[j], first, x)
            sums[0, j] += block_inner(a, x)
            sums[1, j] += block_inner(a, y)
    return sums


@kernel
def _add_one(x: Array, weight: float, a: Array) -> None:
    for i in range(x.size):
        x[i] += weight * a[i]


@kernel
def add_rows(
    rows: Array, y: Array, factor: float, w: Array, out: Array, start: int, stop: int
) -> float:
    """Set out = factor w + Σ y[j] row[j], and return ‖out‖²."""
    square = 0.0
    whole = rows.size - rows.size % 4
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        x, source = out[first:last], w[first:last]
        for i in range(x.size):
            x[i] = factor * source[i]
        for j in range(0, whole, 4):
            a, b, c, d = _four(rows, j, first, x)
            ya, yb, yc, yd = y[j], y[j + 1], y[j + 2], y[j + 3]
            for i in range(x.size):
                x[i] += ya * a[i] + yb * b[i] + yc * c[i] + yd * d[i]
        for j in range(whole, rows.size):
            _add_one(x, y[j], _piece(rows[j], first, x))
        square += block_inner(x, x)
    return square


@kernel
def add_rows_twice(
    rows: Array, y: Array, t: Array, w: Array, u: Array, out: Array, start: int, stop: int
) -> float:
    """Add Σ t[j] row[j] to `u`, set out = w + Σ y[j] row[j] + y[-1] u, and return ‖out‖²."""
    square = 0.0
    whole = rows.size - rows.size % 4
    # The corrections are of the size of u's last digit: added one by one they would be lost.
    corrections = np.empty(BLOCK, w.dtype)
    # Backwards, to start on the columns that `project_rows` has just left in the cache.
    for last in range(stop, start, -BLOCK):
        first = max(last - BLOCK, start)
        x, source, delta = out[first:last], w[first:last], corrections[: last - first]
        for i in range(x.size):
            x[i], delta[i] = source[i], 0
        for j in range(0, whole, 4):
            a, b, c, d = _four(rows, j, first, x)
            ya, yb, yc, yd = y[j], y[j + 1], y[j + 2], y[j + 3]
            ta, tb, tc, td = t[j], t[j + 1], t[j + 2], t[j + 3]
            for i in range(x.size):
                p, q, r, s = a[i], b[i], c[i], d[i]
                x[i] += ya * p + yb * q + yc * r + yd * s
                delta[i] += ta * p + tb * q + tc * r + td * s
        for j in range(whole, rows.size):
            a = _piece(rows[j], first, x)
            _add_one(x, y[j], a)
            _add_one(delta, t[j], a)
        _add_one(u[first:last], w.dtype.type(1), delta)
        _add_one(x, y[-1], u[first:last])
        square += block_inner(x, x)
    return square
