"""Sums of terms, the proximal loop and paths, against closed forms and ADMM with dense solves."""

import numpy as np
import pyproximal
import pytest
import scipy.fft
import scipy.sparse

import flexkrylov as fk

from helpers import difference, system

MINIMIZED, METHODS = fk.StopReason.MINIMIZED, ["proximal", "subspace"]
SHAPE = (5, 5)
G = fk.operators.Gradient(SHAPE)
DENSE_G = np.stack([G @ e for e in np.eye(25)], axis=1)


def shrunk(v, step):
    return v * np.maximum(1 - step / np.maximum(abs(v), 1e-300), 0)


def lengths(y, rows):
    return np.linalg.norm(y.reshape(rows, -1), axis=0)


def value(A, b, terms, x):
    """`terms` has (λ, L, the rows of a group, centre) for p = 1."""
    penalty = sum(lam * lengths(L @ (x - c), rows).sum() for lam, L, rows, c in terms)
    return np.linalg.norm(A @ x - b) ** 2 / 2 + penalty


def minimum(A, b, terms, bounds=None, rho=20.0):
    def prox(v, lam, rows):
        sizes = np.maximum(lengths(v, rows), 1e-300)
        return (v.reshape(rows, -1) * shrunk(sizes, lam / rho) / sizes).ravel()

    x, Ls = 0 * A[0], [L for _, L, _, _ in terms] + [np.eye(A.shape[1])]
    inverse = np.linalg.inv(A.conj().T @ A + rho * sum(L.T @ L for L in Ls))
    offsets = [L @ (x + c) for _, L, _, c in terms]
    zs = us = [L @ x for L in Ls]
    for _ in range(3000):
        x = inverse @ (
            A.conj().T @ b + rho * sum(L.T @ (z - u) for L, z, u in zip(Ls, zs, us, strict=True))
        )
        vs = [L @ x + u for L, u in zip(Ls, us, strict=True)]
        zs = [o + prox(v - o, t[0], t[2]) for v, o, t in zip(vs, offsets, terms, strict=False)]
        zs.append(vs[-1] if bounds is None else np.clip(vs[-1], *bounds))
        us = [v - z for v, z in zip(vs, zs, strict=True)]
    return value(A, b, terms, zs[-1])


def sensing(seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((60, 200)), rng.permutation(np.r_[np.ones(8), np.zeros(192)])
    return A, x, *fk.problems.add_noise(A @ x, noise)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dtype", "bounds"), [(float, None), (float, (-0.1, 0.2)), (complex, None)]
)
def test_a_sum_with_groups_weights_and_a_centre(xp, rng, method, dtype, bounds):
    (A, b), w, center = system(dtype=dtype), rng.uniform(0.5, 2, 25), rng.uniform(-0.1, 0.1, 25)
    stated = [(0.4, DENSE_G, 2, 0), (1.5, np.diag(w), 1, center)]
    result = fk.minimize(
        xp(A),
        xp(b),
        regularization=[0.4, 1.5],
        penalty=[G, fk.Term(weights=xp(w), center=xp(center))],
        bounds=bounds,
        method=method,
    )
    found, least = value(A, b, stated, xp.host(result.x)), minimum(A, b, stated, bounds)
    assert result.stop_reason is MINIMIZED
    assert method in result.method
    assert result.objectives[-1] == pytest.approx(found, 1e-9)
    assert found == pytest.approx(least, 1e-5 if method == "proximal" else 5e-4)


@pytest.mark.parametrize("axis", [0, 1, -1, (0, 1)])
def test_groups_vanish_together(xp, rng, axis):
    b, same = (
        rng.standard_normal((6, 7)),
        fk.operators.from_functions(lambda x: x, lambda x: x, (6, 7), (6, 7)),
    )
    sizes = np.sqrt(np.sum(b * b, axis=axis, keepdims=True))
    x = xp.host(fk.minimize(same, xp(b), regularization=2.4, penalty=fk.Term(group_axis=axis)).x)
    exact = b * shrunk(sizes, 2.4) / sizes
    assert np.allclose(x, exact, atol=1e-4)
    assert np.array_equal(x == 0, exact == 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("by", ["entry", "group", "axis", "nothing"])
def test_weighted_and_anisotropic_total_variation(rng, method, by):
    A, b = system()
    w = rng.uniform(0.5, 2, {"entry": (50,), "group": SHAPE, "axis": (2, 1, 1), "nothing": ()}[by])
    rows = np.broadcast_to(w.reshape(2, 5, 5) if by == "entry" else w, (2, 5, 5)).reshape(-1, 1)
    term = fk.Term(G, weights=w, group_axis=() if by == "nothing" else None)
    stated = [(1.0, rows * DENSE_G, 1 if by == "nothing" else 2, 0)]
    x = fk.minimize(A, b, regularization=1, penalty=term, method=method).x
    assert value(A, b, stated, x) == pytest.approx(minimum(A, b, stated), 1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_elastic_net_in_any_units(xp, rng, unit):
    b, w = unit * rng.standard_normal(30), np.r_[0.0, np.ones(29)]
    terms = [fk.Term(weights=w), fk.Term(p=2)]
    result = fk.minimize(
        xp(np.eye(30, dtype="f")), xp(np.float32(b)), regularization=[0.5 * unit, 3], penalty=terms
    )
    assert difference(xp.host(result.x) / unit, shrunk(b / unit, 0.5 * w) / 4) < 3e-3


@pytest.mark.parametrize("steps", [1, 4, 15, 1000])
@pytest.mark.parametrize("bounds", [None, (0, np.inf), (-0.1, 0.2)])
@pytest.mark.parametrize("with_tv", [False, True])
def test_the_gap_bounds_the_excess(xp, steps, bounds, with_tv):
    (A, b), stated = system(20), [(2.0, np.eye(25), 1, 0), (0.3 * with_tv, DENSE_G, 2, 0)]
    result = fk.minimize(
        xp(A),
        xp(b),
        regularization=[term[0] for term in stated],
        penalty=[None, G],
        bounds=bounds,
        max_iterations=steps,
    )
    found = value(A, b, stated, xp.host(result.x))
    assert found - minimum(A, b, stated, bounds) <= result.gap + 1e-9
    assert (result.gap <= 1e-5 * found) == (result.stop_reason is MINIMIZED)
    assert result.stop_reason is MINIMIZED or steps < 1000


def test_there_is_no_gap_where_none_is_proven():
    A, b = system()
    assert fk.minimize(A, b, regularization=1, penalty=G, method="proximal").gap is None
    assert fk.minimize(A, b, regularization=1, method="subspace").gap is None
    assert fk.faflsqr(A, b).gap is None


def test_the_zeros_are_exact(xp):
    A, _, b, _ = sensing()
    x = xp.host(fk.minimize(xp(A), xp(b), regularization=3.0).x)
    assert np.array_equal(x != 0, abs(A.T @ (b - A @ x)) > 2.999)
    assert not xp.host(fk.minimize(xp(A), xp(b), regularization=abs(A.T @ b).max() + 1).x).any()


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_basis_pursuit(xp, dtype):
    A, x, *_ = sensing()
    x = (x * np.exp(1j * np.arange(200)) if dtype is complex else x).astype(dtype)
    A = A.astype(dtype)
    result = fk.minimize(xp(A), xp(A @ x), regularization="discrepancy", noise_norm=0)
    assert result.stop_reason is MINIMIZED
    assert difference(xp.host(result.x), x) < 1e-4


@pytest.mark.parametrize("share", [0.1, 3])
def test_a_noise_that_no_lambda_gives_is_told(share):
    A, b = system()
    result = fk.minimize(A, b, regularization="discrepancy", noise_norm=share * np.linalg.norm(b))
    assert result.stop_reason is fk.StopReason.NO_DISCREPANCY


def test_the_search_for_lambda_waits_for_a_residual_that_lags():
    problem = fk.problems.tomography(64, angles=np.arange(0, 180, 6))
    (b, delta), L = fk.problems.add_noise(problem.b, 0.001), fk.operators.Gradient(problem.shape)
    given = {"regularization": "discrepancy", "noise_norm": delta, "max_iterations": 150}
    assert problem.error(fk.minimize(problem.A, b, penalty=L, **given).x) < 0.015


@pytest.mark.parametrize("L", [None, DENSE_G])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_proximal_map_of_ones_own(xp, L, bounds):
    (A, b), steps = system(), []

    def prox(v, step):
        steps.append(step)
        return xp(shrunk(xp.host(v), step))

    given = {"regularization": 2e3, "bounds": bounds}
    term = fk.Term(None if L is None else xp(L), weights=0.5, center=30, prox=prox)
    result = fk.minimize(xp(A), xp(1e3 * b), penalty=term, **given)
    built_in = fk.minimize(
        A, 1e3 * b, penalty=fk.Term(L, weights=0.5, center=30), rtol=1e-9, **given
    )
    assert result.stop_reason is MINIMIZED
    assert difference(xp.host(result.x), built_in.x) < 2e-3
    assert np.isnan(result.objectives).all()
    assert {type(step) for step in steps} == {float}


def test_pyproximals_operators():
    A, b = system()
    ours, theirs = (fk.minimize(A, b, regularization=2, penalty=L) for L in (None, pyproximal.L1()))
    assert theirs.objectives[-1] == pytest.approx(ours.objectives[-1], 1e-5)
    assert np.array_equal(ours.x == 0, theirs.x == 0)
    box = fk.minimize(A, b, regularization=[0, 2], penalty=[pyproximal.Box(0, 0.1), None])
    assert 0 <= box.x.min() < box.x.max() <= 0.1
    least = minimum(A, b, [(2, np.eye(25), 1, 0)], (0, 0.1))
    assert box.objectives[-1] == pytest.approx(least, 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_an_orthonormal_transform_of_ones_own_is_known_for_one(method):
    (A, _, b, _), calls = sensing(), []

    def counted(transform):
        return lambda v: calls.append(1) or 3 * transform(v, norm="ortho")

    L = fk.operators.from_functions(counted(scipy.fft.dct), counted(scipy.fft.idct), 200, 200)
    AL = scipy.fft.idct(A, norm="ortho", axis=1)
    result = fk.minimize(AL, b, regularization=1, penalty=L, method=method)
    assert len(calls) < 6 * result.iterations
    least = fk.minimize(A, b, regularization=3).objectives[-1]
    assert result.objectives[-1] == pytest.approx(least, 1e-4)


def test_a_lasso_on_columns_in_any_units(xp, rng):
    units = np.geomspace(1, 1e4, 30)
    A, b = rng.standard_normal((100, 30)) * units, rng.standard_normal(100)
    result = fk.minimize(xp(A), xp(b), regularization=30.0)
    assert result.stop_reason is MINIMIZED
    assert result.gap <= 1e-5 * result.objectives[-1]
    assert (xp.host(result.x) == 0).any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lam", [3.0, "discrepancy"])
def test_a_warm_start_is_kept(xp, method, lam):
    A, _, b, delta = sensing()
    given = {"regularization": lam, "noise_norm": delta, "method": method}
    cold = fk.minimize(xp(A), xp(b), **given)
    warm = fk.minimize(xp(A), xp(b), x0=cold.x, **given)
    assert warm.iterations <= min(30, cold.iterations / 2)
    assert warm.objectives == pytest.approx(cold.objectives[-1], 1e-3 if lam == 3 else 0.05)


@pytest.mark.parametrize("method", METHODS)
def test_a_path(xp, method):
    (A, _, b, _), lams = sensing(), np.geomspace(30, 1, 6)
    path = fk.minimize_path(xp(A), xp(b), regularizations=lams, method=method)
    cold = [fk.minimize(A, b, regularization=lam, method=method) for lam in lams]
    for warm, alone, lam in zip(path, cold, lams, strict=True):
        assert warm.objectives[-1] == pytest.approx(alone.objectives[-1], 1e-4)
        assert warm.regularizations[-1] == pytest.approx(lam)
    assert sum(r.iterations for r in path) < 0.8 * sum(r.iterations for r in cold)


def test_a_callback_ends_a_path():
    assert len(fk.minimize_path(*system(), regularizations=[2, 1], callback=lambda it: True)) == 1


def test_rows_of_numbers_are_one_matrix():
    (A, b), L = system(), np.diff(np.eye(25), axis=0)
    found = [fk.minimize(A, b, regularization=1, penalty=M).x for M in (L, L.tolist(), list(L))]
    assert np.array_equal(found[0], found[1])
    assert np.array_equal(found[0], found[2])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"regularization": [1, 2]}, "2 entries but penalty has 1"),
        ({"regularization": [1], "penalty": [None, G]}, "1 entries but penalty has 2"),
        ({"regularization": [1, -2], "penalty": [None, G]}, "regularization"),
        ({"penalty": []}, "empty"),
        ({"penalty": [None, np.eye(3)]}, r"shape \(3, 3\) but x has 25"),
        ({"penalty": fk.Term(weights=np.ones(7))}, r"weights have shape \(7,\)"),
        ({"penalty": fk.Term(weights=-1)}, "negative"),
        ({"penalty": fk.Term(center=np.ones(7))}, r"center has shape \(7,\)"),
        ({"penalty": fk.Term(center=np.nan)}, "center contains NaN"),
        ({"penalty": fk.Term(group_axis=1)}, "group_axis is 1"),
        ({"penalty": fk.Term(prox=lambda v, step: v * np.nan)}, "proximal map.*NaN"),
        ({"penalty": fk.Term(prox=lambda v, step: v[1:])}, "prox returned shape"),
        ({"penalty": fk.Term(prox=lambda v, step: None)}, "prox returned None"),
        ({"penalty": fk.Term(prox=shrunk), "method": "subspace"}, "takes no prox"),
        ({"penalty": fk.Term(), "p": 2}, "p has no effect"),
        ({"p": 0.5, "method": "proximal"}, "p = 1 or 2"),
        ({"penalty": shrunk}, r"Term\(prox=f\)"),
        ({"penalty": pyproximal.L1}, "an instance"),
        ({"method": "fista"}, "method"),
    ],
)
def test_bad_terms(keywords, words):
    with pytest.raises(fk.InputError, match=words):
        fk.minimize(*system(), **{"regularization": 1} | keywords)


@pytest.mark.parametrize("lams", [1.0, "discrepancy", [1, -1], [[1, 2]]])
def test_a_bad_path_is_refused_before_any_step(lams):
    with pytest.raises(fk.InputError, match="regularization"):
        fk.minimize_path(*system(), regularizations=lams, callback=pytest.fail)


@pytest.mark.parametrize(
    ("dtype", "penalty"),
    [(float, G), *((dtype, L) for dtype in (np.float32, float) for L in (None, pyproximal.L1()))],
)
def test_one_large_singular_value_is_no_minimum(rng, dtype, penalty):
    A = (1000 + rng.random((40, 25))).astype(dtype)
    b = (A @ rng.random(25) + 0.1 * rng.standard_normal(40)).astype(dtype)
    result = fk.minimize(A, b, regularization=0.01, penalty=penalty, nonnegative=True)
    stated = [(0.01, DENSE_G, 2, 0) if penalty is G else (0.01, np.eye(25), 1, 0)]
    A, b = A.astype(float), b.astype(float)
    is_least = value(A, b, stated, result.x) < 1.05 * minimum(A, b, stated, (0, None), rho=1.0)
    assert is_least or result.stop_reason is not MINIMIZED
    assert is_least or hasattr(penalty, "prox")


def test_constraints_that_exclude_each_other_have_no_minimum():
    boxes = [pyproximal.Box(1, 2), pyproximal.Box(3, 4)]
    result = fk.minimize(*system(), regularization=1, penalty=boxes, max_iterations=100)
    assert result.stop_reason is not MINIMIZED


def test_operator_algebra_keeps_total_variation_isotropic():
    (A, b), same = system(), scipy.sparse.eye_array(50)
    least = fk.minimize(A, b, regularization=1, penalty=G).objectives[-1]
    for L in (same @ G, G.H.H, fk.operators.hstack([G]), fk.operators.vstack([G]), -G):
        found = fk.minimize(A, b, regularization=1, penalty=L).objectives[-1]
        assert found == pytest.approx(least, 1e-4)
