"""The peers of `minimize`, in plain NumPy, which is faster than PyProximal's.

Each yields its iterates, with the products with A and Aᴴ that it has made. ‖A‖ comes free.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from objectives import Objective

Iterates = Iterator[tuple[Callable[[], np.ndarray], int]]


def _differences(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    x, out = x.reshape(shape), np.zeros((2, *shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=out[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=out[1, :, :-1])
    return out


def _differences_adjoint(u: np.ndarray) -> np.ndarray:
    out = -u[0] - u[1]
    out[1:] += u[0, :-1]
    out[:, 1:] += u[1, :, :-1]
    return out.ravel()


def _cut(u: np.ndarray, length: float) -> np.ndarray:
    return u / np.maximum(np.sqrt(u[0] * u[0] + u[1] * u[1]) / length, 1)


def _shrunk(problem: Objective, v: np.ndarray, step: float) -> np.ndarray:
    """Return the proximal point of ℓ1 and the bound."""
    threshold = step * problem.l1
    if problem.nonnegative:
        return np.maximum(v - threshold, 0)
    if not threshold:
        return v
    c = v if problem.W is None else problem.W.matvec(v)
    if np.iscomplexobj(c):
        c = c * (1 - threshold / np.maximum(abs(c), threshold))
    else:
        c = c - np.clip(c, -threshold, threshold)
    return c if problem.W is None else problem.W.rmatvec(c)


def fista(problem: Objective, length: float, sweeps: int = 0) -> Iterates:
    """FISTA with gradient restarts; total variation takes `sweeps` of Beck and Teboulle's dual."""
    (forward, adjoint), b, shape = problem.products, problem.data[0], problem.truth.shape
    x = y = np.zeros(problem.truth.size, b.dtype)
    t, step, dual = 1.0, length / problem.lipschitz, np.zeros((2, *shape), b.dtype)
    for k in itertools.count(1):
        v, ahead = y - step * adjoint(forward(y) - b), dual
        for n in range(sweeps):
            primal = _shrunk(problem, v - _differences_adjoint(ahead), step)
            moved = _cut(ahead + _differences(primal / 8, shape), step * problem.tv)
            ahead, dual = moved + n / (n + 3) * (moved - dual), moved
        new = _shrunk(problem, v - _differences_adjoint(dual) if sweeps else v, step)
        change = new - x
        t = 1.0 if np.vdot(y - new, change).real > 0 else t
        following = (1 + (1 + 4 * t * t) ** 0.5) / 2
        x, y, t = new, new + (t - 1) / following * change, following
        yield (lambda x=x: x), 2 * k


def chambolle_pock(problem: Objective, length: float) -> Iterates:
    """Run the primal-dual method, with the differences scaled to the norm of A."""
    (forward, adjoint), b, shape = problem.products, problem.data[0], problem.truth.shape
    tau, sigma = length / problem.lipschitz, (0.49 if problem.tv else 0.99) / length
    x = ahead = np.zeros(problem.truth.size, b.dtype)
    u, dual = np.zeros_like(b), np.zeros((2, *shape), b.dtype)
    for k in itertools.count(1):
        u = (u + sigma * (forward(ahead) - b)) / (1 + sigma)
        g = adjoint(u)
        if problem.tv:
            dual = _cut(
                dual + _differences(sigma * problem.lipschitz / 8 * ahead, shape), problem.tv
            )
            g = g + _differences_adjoint(dual)
        new = _shrunk(problem, x - tau * g, tau)
        x, ahead = new, 2 * new - x
        yield (lambda x=x: x), 2 * k


def admm(problem: Objective, stiffness: float, steps: int) -> Iterates:
    """ADMM, whose linear system gets `steps` of conjugate gradients from its last solution."""
    (forward, adjoint), b, shape = problem.products, problem.data[0], problem.truth.shape
    rho, is_split = stiffness * problem.lipschitz, bool(problem.l1 or problem.nonnegative)
    x = z = u = Hx = np.zeros(problem.truth.size, b.dtype)
    pairs = dual = np.zeros((2, *shape), b.dtype)
    data = adjoint(b)

    def spread(point: np.ndarray, differences: Callable[[], np.ndarray]) -> np.ndarray:
        if not problem.tv:
            return rho * point
        rough = _differences_adjoint(differences())
        return rho * (rough + point if is_split else rough)

    for k in itertools.count(1):
        d = r = data + spread(z - u, partial(np.subtract, pairs, dual)) - Hx
        square = np.vdot(r, r).real
        for _ in range(steps):
            Hd = adjoint(forward(d)) + spread(d, partial(_differences, d, shape))
            length = square / np.vdot(d, Hd).real
            x, Hx, r, before = x + length * d, Hx + length * Hd, r - length * Hd, square
            square = np.vdot(r, r).real
            d = r + square / before * d
        if problem.tv:
            whole = _differences(x, shape) + dual
            dual = _cut(whole, problem.tv / rho)
            pairs = whole - dual
        z = _shrunk(problem, x + u, 1 / rho) if is_split else x
        u = u + x - z if is_split else u
        yield (lambda z=z: z), 2 * k * steps + 1


def settings(problem: Objective) -> Iterator[tuple[str, Callable[[], Iterates]]]:
    """Yield each peer at each of the settings that it is tuned over."""
    for length, sweeps in itertools.product((1.3, 1.0), (3, 6, 12) if problem.tv else (0,)):
        yield "FISTA", partial(fista, problem, length, sweeps)
    for length in (10, 30, 3, 100, 300, 1):
        yield "Chambolle-Pock", partial(chambolle_pock, problem, length)
    for stiffness, steps in itertools.product((0.01, 0.003, 0.03, 0.001, 0.1, 3e-4), (2, 4, 8)):
        yield "ADMM", partial(admm, problem, stiffness, steps)
