"""Every claim of a solution, against a dense solve in float64. `DRAWS=2000` makes a long run."""

import os
from typing import NamedTuple

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import flexkrylov as fk

from helpers import SOLVERS, difference, matrix, system

DRAWS = int(os.environ.get("DRAWS", "200"))
FIRST = int(os.environ.get("FIRST_DRAW", "0"))
CLAIMS = {fk.StopReason[name] for name in ("CONVERGED", "BREAKDOWN", "SETTLED", "MINIMIZED")}


class Draw(NamedTuple):
    solver: object
    A: np.ndarray
    b: np.ndarray
    keywords: dict
    #: The whole problem as a plain one in float64, for x times `units`.
    K: np.ndarray
    d: np.ndarray
    units: np.ndarray


def draw(seed):
    rng = np.random.default_rng(seed)
    solver, dtype = rng.choice(SOLVERS), np.dtype(rng.choice(list("fdFD")))
    (m, n), single = rng.integers(1, 60, 2), dtype.char in "fF"
    A = matrix(rng, (m, n), 10 ** rng.uniform(0, 2 if single else 5), dtype.kind == "c")
    b = A @ rng.normal(size=n) + 10 ** rng.uniform(-8, 1) * rng.normal(size=m)
    if rng.random() < 0.2:  # One direction far above the others, as an offset in a table gives.
        A, b = A + 10 ** rng.uniform(0, 3) / np.sqrt(m * n), b + rng.normal()
    size, unit = 10 ** rng.uniform(-12, 12, 2)
    units = 10 ** rng.uniform(0, 6, n) if m > n and rng.random() < 0.3 else np.ones(n)
    A, b = (A * units * size).astype(dtype), (b * unit).astype(dtype)
    keywords, L = {"max_iterations": 1000}, np.zeros((0, n))
    if solver in (fk.faflsqr, fk.flsqr) and rng.random() < 0.8:
        keywords["regularization"] = lam = size * 10 ** rng.uniform(-8, 4)
        L, kind = lam * np.eye(n), rng.choice(["plain", "plain", "window", "penalty", "fixed"])
        if kind == "window":
            keywords["window"] = rng.choice([1, 30])
        elif kind == "penalty" and n > 1:
            keywords["penalty"] = np.diff(np.eye(n), axis=0)
            L = lam * keywords["penalty"]
        elif kind == "fixed" and solver is fk.faflsqr:
            keywords["preconditioner"] = fk.preconditioners.Fixed(P := rng.uniform(0.2, 5, n))
            L = L / np.sqrt(P)
    wide = np.promote_types(dtype, float)
    K, d = np.vstack([A.astype(wide), L]), np.append(b.astype(wide), np.zeros(len(L)))
    units = np.linalg.norm(K, axis=0) if np.ptp(units) else np.ones(n)
    return Draw(solver, A, b, keywords, K / units, d, units)


@pytest.mark.parametrize("block", range(FIRST, FIRST + DRAWS, 50))
def test_least_squares(block):
    for seed in range(block, block + 50):
        case = draw(seed)
        result = case.solver(case.A, case.b, **case.keywords)
        if result.stop_reason not in CLAIMS:
            # Either keyword bars the other ways to the solution, and so does a lack of digits.
            is_lost = np.linalg.cond(case.K) * np.finfo(case.b.dtype).eps > 1e-4
            assert is_lost or {"preconditioner", "window"} & set(case.keywords), seed
            continue
        y, _, _, s = np.linalg.lstsq(case.K, case.d, 1e-15)
        power = 0.625 if "regularization" in case.keywords else 0.75
        condition, misfit = s[0] / s[-1], np.linalg.norm(case.d - case.K @ y)
        # The perturbation bound of least squares (Wedin, 1973), at the default tolerance.
        bound = condition * (np.linalg.norm(y) + condition * misfit / s[0])
        error = np.linalg.norm(result.x * case.units - y)
        assert error < 30 * np.finfo(case.b.dtype).eps ** power * bound, seed


@pytest.mark.parametrize("solver", [fk.faflsqr, fk.flsqr])
@pytest.mark.parametrize("rtol", [None, 0])
def test_a_ridge_in_float32_has_five_digits(solver, rtol):
    for seed in range(20):
        A, b = map(np.float32, system(50, 10, seed=seed))
        exact = np.linalg.lstsq(np.vstack([A, np.eye(10)]), np.append(b, np.zeros(10)))[0]
        assert difference(solver(A, b, regularization=1.0, rtol=rtol).x, exact) < 1e-5


@pytest.mark.parametrize(
    "keywords", [{}, {"window": 30}, {"preconditioner": fk.preconditioners.Fixed(1.0)}]
)
def test_a_hybrid_solve_goes_on_past_one_large_singular_value(keywords):
    A, b = system(100, 30)
    A, b = np.float32(A + 1000), np.float32(A @ np.linspace(-1, 1, 30) + 0.1 * b)
    exact = np.linalg.lstsq(np.vstack([A, 0.5 * np.eye(30)]), np.append(b, np.zeros(30)))[0]
    assert difference(fk.faflsqr(A, b, regularization=0.5, **keywords).x, exact) < 1e-3


def test_a_heavy_penalty_claims_no_x_of_zero():
    A, L = np.float32(system(60, 30)[0]), fk.operators.Gradient(30)
    for lam in np.geomspace(1e2, 1e9, 8):
        result = fk.faflsqr(A, A.sum(axis=1), regularization=lam, penalty=L)
        assert abs(result.x - 1).max() < 0.01 or result.stop_reason not in CLAIMS


def test_a_rule_in_float32_does_not_fit_with_rounding():
    A = np.vander(np.linspace(0, 1, 100), 14)
    b, noise_norm = fk.problems.add_noise(A.sum(axis=1), 1e-6)
    x = fk.faflsqr(A, np.float32(b), regularization="discrepancy", noise_norm=noise_norm).x
    assert difference(x, np.ones(14)) < 1e-3


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_the_units_of_columns_do_not_matter(form, bounds):
    (A, b), units = system(200, 20), np.geomspace(1, 1e6, 20)
    b = A @ np.linspace(-1, 3, 20) + 0.05 * b
    exact = scipy.optimize.nnls(A, b)[0] if bounds else np.linalg.lstsq(A, b)[0]
    result = fk.faflsqr(
        form(np.float32(A * units)), np.float32(b), bounds=bounds, max_iterations=999
    )
    assert difference(result.x * units, exact) < 1e-3


def test_the_rounding_of_an_fft_is_no_column():
    A = fk.operators.Blur([0.2, 0.6, 0.2], 40, "zero")
    seen = np.arange(40) < 20
    x = fk.faflsqr(A, np.ma.array(np.arange(40.0) % 3, mask=~seen), regularization=1e-9).x
    assert abs(x[22:]).max() < 1e-6


@pytest.mark.parametrize(
    "keywords",
    [
        {"preconditioner": fk.preconditioners.Sparse()},
        {"regularization": "upre", "noise_norm": 1.0, "penalty": np.diff(np.eye(40), axis=0)},
    ],
    ids=["sparse", "rule"],
)
@pytest.mark.filterwarnings("ignore:Sparse has fitted")
def test_a_second_solve_that_is_cut_short_does_no_harm(keywords):
    A, b = system(30, 40)
    sizes = [fk.faflsqr(A, b, max_iterations=k, **keywords) for k in range(30, 38)]
    for result in sizes:
        assert result.residual_norms[-1] == pytest.approx(
            np.linalg.norm(b - A @ result.x), abs=1e-6
        )
        assert result.residual_norms[-1] < 2 * sizes[0].residual_norms[-1] + 1e-3


def objective_draw(seed):
    """Return a problem for `minimize`, its objective in float64, and the same in plain units."""
    rng = np.random.default_rng(seed)
    n, dtype = rng.integers(2, 12), rng.choice([np.float32, np.float64])
    A = rng.normal(size=(m := n + rng.integers(5, 40), n))
    b = A @ (rng.normal(size=n) * (rng.random(n) < 0.6)) + rng.normal(size=m) * 10 ** rng.uniform(
        -2, 0
    )
    columns = 10 ** rng.uniform(0, rng.choice([0, 5]), n)
    w = np.where(np.arange(m) < n // 2, 10.0 ** rng.choice([0, 2 if dtype is np.float32 else 6]), 1)
    p, lam, threshold = rng.choice([1, 1.5, 2]), 10 ** rng.uniform(-2, 1.5), rng.choice([np.inf, 1])
    low = rng.choice([-np.inf, 0], p=[0.75, 0.25])
    size, unit, weight = 10 ** rng.uniform(-9, 9, 3)

    def value(x):
        r = abs(w * (b - (A * columns) @ x))
        inside = np.minimum(r, threshold)
        return np.sum(inside * (r - inside / 2)) + lam / p * np.sum(abs(x) ** p)

    keywords = {"p": p, "weights": w * weight, "bounds": (low, None)}
    keywords["regularization"] = lam * (weight * unit) ** 2 / (unit / size) ** p
    if threshold == 1:
        keywords |= {"loss": "huber", "huber_scale": weight * unit}
    result = fk.minimize(dtype(A * columns * size), dtype(b * unit), **keywords)
    x = result.x.astype(float) * size / unit

    # Iteratively reweighted least squares, with dense solves, from the plain fit.
    y = np.linalg.lstsq(A, b)[0].clip(low)
    for k in range(300):
        roots = w / np.sqrt(np.maximum(abs(w * (b - A @ y)) / threshold, 1))
        below = np.sqrt(lam * (abs(y / columns) + 0.9**k * 1e-2 / columns) ** (p - 2)) / columns
        K, d = np.vstack([roots[:, None] * A, np.diag(below)]), np.append(roots * b, np.zeros(n))
        y = scipy.optimize.nnls(K, d)[0] if low == 0 else np.linalg.lstsq(K, d)[0]
    return result, value(x) / value(y / columns) - 1


@pytest.mark.parametrize("seed", range(FIRST, FIRST + DRAWS // 10))
def test_minimize(seed):
    result, excess = objective_draw(seed)
    assert excess < 1e-3 or result.stop_reason not in CLAIMS


@pytest.mark.parametrize("case", ["columns", "weights"])
def test_minimize_gets_past_a_rest(rng, case):
    A, w = np.vander(rng.uniform(1000, 8000, 40), 3), np.ones(40)
    if case == "weights":
        A, w[:5] = rng.normal(size=(40, 20)), 1e6
    b, n = rng.normal(size=40), A.shape[1]
    K, d = np.vstack([w[:, None] * A, np.eye(n)]), np.append(w * b, np.zeros(n))
    result = fk.minimize(A, b, weights=w, regularization=1.0, p=2)
    assert result.stop_reason is fk.StopReason.MINIMIZED
    least = np.sum((K @ np.linalg.lstsq(K, d)[0] - d) ** 2)
    assert np.sum((K @ result.x - d) ** 2) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("lam", [1e3, 1e6])
@pytest.mark.parametrize("flat", [False, True])
def test_a_minimum_at_which_the_penalty_is_zero(flat, lam, dtype):
    A = system(60, 30)[0]
    b, a = A @ np.repeat([1.0, 2, 3], 10), A.sum(axis=1)
    penalty = fk.operators.Gradient(30) if flat else None
    result = fk.minimize(A, b.astype(dtype), regularization=lam, penalty=penalty)
    level = flat * (a @ b) / (a @ a)
    if result.stop_reason is not fk.StopReason.MINIMIZED:
        assert (flat, dtype) == (
            True,
            np.float32,
        )  # λ times the rounding of x is then no small sum.
        return
    np.testing.assert_allclose(result.x, level, atol=1e-2)
    assert result.objectives[-1] == pytest.approx(np.sum((b - level * a) ** 2) / 2, rel=1e-3)


@pytest.mark.parametrize("loss", ["squares", "huber", "poisson"])
def test_minimize_in_any_units(xp, loss):
    A = abs(system()[0])
    b, unit = np.round(10 * A.sum(axis=1)), 1e-18
    plain, small = (
        fk.minimize(
            xp(A, "f4"), xp(b * k, "f4"), loss=loss, regularization=1 if loss == "poisson" else k
        )
        for k in (1, unit)
    )
    assert difference(xp.host(small.x) / unit, xp.host(plain.x)) < 0.02
    assert small.residual_norms[-1] / unit == pytest.approx(plain.residual_norms[-1], rel=0.05)


def test_what_nothing_sees_stays_as_in_x0(rng):
    A = np.diff(np.eye(80), axis=0)
    b, L = A @ np.repeat(rng.normal(size=4), 20), fk.operators.Gradient(80)
    x = fk.minimize(A, b, regularization=0.02, penalty=L, x0=np.full(80, 5.0)).x
    assert x.mean() == pytest.approx(5, abs=1e-3)


def test_bounds_make_x_real(xp):
    A, b = system(dtype=complex)
    exact = scipy.optimize.nnls(np.vstack([A.real, A.imag]), np.append(b.real, b.imag))[0]
    x = fk.faflsqr(xp(A), xp(b), nonnegative=True, max_iterations=300).x
    assert difference(xp.host(x), exact) < 1e-3


def test_right_hand_sides_in_a_table_of_pandas(rng):
    import pandas as pd

    A, B = system()[0], rng.normal(size=(40, 3))
    assert difference(fk.faflsqr(A, pd.DataFrame(B)).x, np.linalg.lstsq(A, B)[0]) < 1e-9
