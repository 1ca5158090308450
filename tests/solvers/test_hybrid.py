import numpy as np
import pytest
import scipy.sparse.linalg

import flexkrylov as fk
from flexkrylov import StopReason
from flexkrylov.solvers.hybrid.rules import RULES

from helpers import difference, iterates, system

PAIRS = [(fk.faflsqr, fk.fafgk), (fk.flsqr, fk.fgk)]


def noisy_heat(n=100, level=1e-2):
    problem = fk.problems.heat(n)
    return problem, *fk.problems.add_noise(problem.b, level)


def tikhonov(A, b, lam, L):
    return np.linalg.lstsq(np.vstack([A, lam * L]), np.append(b, np.zeros(len(L))))[0]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("penalty", ["y", "J", "L"])
@pytest.mark.parametrize(("solver", "process"), PAIRS)
def test_the_penalised_minimum_over_the_span(xp, rng, solver, process, penalty, dtype):
    (A, b), x0, L = system(dtype=dtype), rng.random(25), np.diff(np.eye(25), axis=0)
    keywords = {"x0": xp(x0), "preconditioner": xp.changing(25)}
    Z = xp.host(process(xp(A), xp(b), 8, **keywords).Z)

    def J(k):
        return np.diag(np.arange(k))

    given, matrix = {"y": (None, np.eye(8)), "J": (J, J(8)), "L": (L, L @ Z)}[penalty]
    x = solver(
        xp(A), xp(b), regularization=2, penalty=given, max_iterations=8, rtol=0, **keywords
    ).x
    assert difference(xp.host(x), x0 + Z @ tikhonov(A @ Z, b - A @ x0, 2, matrix)) < 1e-11


@pytest.mark.parametrize("window", [None, 1, 3])
@pytest.mark.parametrize("solver", [fk.faflsqr, fk.flsqr])
def test_a_fixed_lambda_is_scipys_damping(xp, solver, window):
    A, b = system()
    result = solver(xp(A), xp(b), regularization=3, window=window, max_iterations=7, rtol=0)
    expected = scipy.sparse.linalg.lsqr(A, b, 3, 0, 0, 0, 7)[0]
    assert difference(xp.host(result.x), expected) < 1e-11
    assert result.residual_norms[-1] == pytest.approx(np.linalg.norm(b - A @ expected))
    assert (result.regularizations == 3).all()


def test_a_wide_window_changes_nothing(xp):
    A, b = map(xp, system())
    keywords = {"regularization": 3, "preconditioner": xp.changing(25), "max_iterations": 7}
    X = [iterates(xp, fk.faflsqr, A, b, window=w, **keywords)[0] for w in (None, 9)]
    assert difference(*X) < 1e-11


def curvature(N, rhs, lam, h=1e-2):
    ys = [tikhonov(N, rhs, lam * np.exp(t), np.eye(N.shape[1])) for t in (-h, 0, h)]
    points = np.log([[np.linalg.norm(N @ y - rhs), np.linalg.norm(y)] for y in ys])
    first, second = (points[2] - points[0]) / (2 * h), np.diff(points, 2, axis=0)[0] / h**2
    return (first[0] * second[1] - first[1] * second[0]) / np.linalg.norm(first) ** 3


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve", "ncp"])
def test_each_rule_against_a_brute_force_search(xp, rule):
    (problem, b, delta), k = noisy_heat(), 24
    A, keywords = problem.A, {"preconditioner": xp.changing(100)}
    d = fk.fafgk(xp(A), xp(b), k, **keywords)
    N, Z, rhs = d.N, xp.host(d.Z), d.beta * np.eye(k + 1)[0]

    def score(lam):
        r = b - A @ Z @ tikhonov(N, rhs, lam, np.eye(k))
        trace = np.trace(N @ np.linalg.solve(N.T @ N + lam**2 * np.eye(k), N.T))
        power = abs(np.fft.rfft(r)[1:]) ** 2
        return {
            "discrepancy": abs(np.linalg.norm(r) - 1.01 * delta),
            "gcv": r @ r / (k + 1 - trace) ** 2,
            "lcurve": -curvature(N, rhs, lam) if rule == "lcurve" else 0,
            "ncp": np.linalg.norm(np.cumsum(power) / power.sum() - np.arange(1, 51) / 50),
        }[rule]

    s = np.linalg.svd(N, compute_uv=False)
    grid = np.geomspace(s[-1] / (1 if rule == "lcurve" else 20), s[0], 600)
    expected = min(grid, key=score)
    keywords |= {"regularization": rule, "noise_norm": delta, "max_iterations": k, "rtol": 0}
    assert grid[0] < expected < grid[-1]
    result = fk.faflsqr(xp(A), xp(b), **keywords)
    if rule == "lcurve":  # It goes a little beyond the corner.
        at_corner = np.linalg.norm(rhs - N @ tikhonov(N, rhs, expected, np.eye(k)))
        assert 1.02 < result.residual_norms[-1] / at_corner < 1.2
    else:
        assert result.regularizations[-1] == pytest.approx(expected, 0.02)


PROBLEMS = {
    "heat": lambda: fk.problems.heat(200),
    "gaussian": lambda: fk.problems.gaussian_blur(48, sigma=1.5),
    "rotation": lambda: fk.problems.rotation_blur(48),
    "tomography": lambda: fk.problems.tomography(32),
}


@pytest.mark.parametrize("preconditioner", [None, fk.preconditioners.Sparse()])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("rule", RULES)
def test_a_rule_stops_near_the_best_plain_step(rule, name, preconditioner):
    problem = PROBLEMS[name]()
    (b, delta), plain = fk.problems.add_noise(problem.b, 0.02), fk.diagnostics.History(problem.x)
    fk.faflsqr(problem.A, b, preconditioner=preconditioner, callback=plain, max_iterations=60)
    keywords = {"regularization": rule, "noise_norm": delta, "preconditioner": preconditioner}
    assert problem.error(fk.faflsqr(problem.A, b, **keywords).x) < 2.5 * min(plain.errors)


@pytest.mark.parametrize("rule", ["discrepancy", "lcurve"])
def test_a_rule_that_finds_nothing_says_so(rule):
    problem, b, delta = noisy_heat(level=1e-4)
    result = fk.faflsqr(problem.A, b, regularization=rule, noise_norm=delta, max_iterations=5)
    assert result.stop_reason is StopReason.NO_PARAMETER


def test_a_users_rule(xp):
    A, b = map(xp, system())
    result = fk.faflsqr(A, b, regularization=lambda p: 1 / p.k, max_iterations=4, rtol=0)
    assert result.regularizations == pytest.approx(1 / np.arange(1, 5))
    expected = fk.faflsqr(A, b, regularization=0.25, max_iterations=4, rtol=0).x
    assert difference(xp.host(result.x), xp.host(expected)) < 1e-12


@pytest.mark.parametrize("rule", [1e-3, *RULES])
def test_it_stops_by_itself(xp, rule):
    problem, b, delta = noisy_heat(200)
    result = fk.faflsqr(problem.A, xp(b), regularization=rule, noise_norm=delta, max_iterations=150)
    assert result.stop_reason is StopReason.SETTLED


def test_a_rule_with_restarts_holds_the_residual_at_the_noise(xp):
    problem, b, delta = noisy_heat()
    keywords = {"regularization": "discrepancy", "noise_norm": delta, "restart": 6}
    result = fk.faflsqr(problem.A, xp(b), preconditioner=fk.preconditioners.Sparse(), **keywords)
    assert result.residual_norms[-1] == pytest.approx(1.01 * delta, 1e-3)
    assert problem.error(xp.host(result.x)) < 0.2


@pytest.mark.parametrize("rule", [0.5, *RULES])
def test_an_exact_breakdown_ends_cleanly(xp, rule):
    result = fk.faflsqr(xp(np.eye(6)), xp(np.ones(6)), regularization=rule, noise_norm=0.1)
    assert result.iterations == 1
    assert 0.4 < xp.host(result.x).min() <= xp.host(result.x).max() <= 1 + 1e-12


@pytest.mark.parametrize(
    ("name", "rule", "tolerance"),
    [
        ("flsqr_lam0", None, 1e-8),
        ("flsqr_fixed", 0.01, 1e-8),
        ("hlsqr_gcv_reorth", "gcv", 1e-3),
        ("hlsqr_wgcv_reorth", "wgcv", 1e-3),
    ],
)
def test_it_matches_ir_tools(xp, data, name, rule, tolerance):
    stored = np.load(data / "reference/solvers_heat500.npz")

    def root(x, k):
        size = abs(xp.host(x))
        return xp(np.sqrt(np.where(size < 1e-10, 2.0**-52, size)) if k > 1 else np.ones(500))

    expected = stored[f"{name}_X"]
    keywords = {"regularization": rule, "max_iterations": len(expected)}
    keywords["preconditioner"] = root if name.startswith("flsqr") else None
    X = iterates(xp, fk.flsqr, fk.problems.heat(500).A, xp(stored["b"]), **keywords)[0]
    assert max(map(difference, X[1:], expected[1:])) < tolerance


@pytest.mark.parametrize(
    ("problem", "level", "preconditioner"),
    [
        (lambda: fk.problems.rotation_blur(64), 0.05, None),
        (lambda: fk.problems.heat(100), 0.001, fk.preconditioners.Sparse()),
    ],
)
def test_a_subspace_that_goes_on_to_fit_the_noise_does_not_undo_a_rule(
    problem, level, preconditioner
):
    problem = problem()
    b, plain = fk.problems.add_noise(problem.b, level)[0], fk.diagnostics.History(problem.x)
    fk.faflsqr(problem.A, b, preconditioner=preconditioner, callback=plain, max_iterations=60)
    result = fk.faflsqr(problem.A, b, preconditioner=preconditioner, regularization="ncp")
    assert problem.error(result.x) < 2.5 * min(plain.errors)
