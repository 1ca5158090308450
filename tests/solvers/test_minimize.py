"""`minimize` against direct solves and SciPy's general minimisers."""

import numpy as np
import pytest
import scipy.optimize

import flexkrylov as fk

from helpers import difference, observed, psnr, system

MINIMIZED = fk.StopReason.MINIMIZED


def reference(function, n, start=0.0, **keywords):
    options = {"maxiter": 20_000, "maxfun": 10**6, "ftol": 1e-14, "gtol": 1e-10}
    return scipy.optimize.minimize(
        function, np.full(n, start), method="L-BFGS-B", options=options, **keywords
    )


@pytest.mark.parametrize("dtype", [float, complex])
def test_weighted_tikhonov(xp, rng, dtype):
    (A, b), w, L = system(dtype=dtype), rng.uniform(0.5, 2, 40), np.diff(np.eye(25), axis=0)
    exact = np.linalg.lstsq(np.vstack([w[:, None] * A, 3 * L]), np.r_[w * b, np.zeros(24)])[0]
    result = fk.minimize(xp(A), xp(b), regularization=9, penalty=xp(L), p=2, weights=xp(w))
    assert result.stop_reason is MINIMIZED
    assert difference(xp.host(result.x), exact) < 1e-4
    value = (np.linalg.norm(w * (b - A @ exact)) ** 2 + 9 * np.linalg.norm(L @ exact) ** 2) / 2
    assert result.objectives[-1] == pytest.approx(value, 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_the_lasso_of_an_orthonormal_matrix_is_a_soft_threshold(xp, dtype):
    A, b = system(dtype=dtype)
    Q = np.linalg.qr(A)[0]
    c = Q.conj().T @ b
    x = xp.host(fk.minimize(xp(Q), xp(b), regularization=0.6).x)
    assert x.dtype == dtype
    assert difference(x, c * np.maximum(1 - 0.6 / abs(c), 0)) < 5e-3


@pytest.mark.parametrize("bounds", [(0, None), (-0.05, 0.1)])
@pytest.mark.parametrize(("p", "lam"), [(2, 0), (1.5, 2), (1, 2)])
def test_bounds(xp, bounds, p, lam):
    (A, b), seen = system(), []

    def value(x):
        return np.sum((A @ x - b) ** 2) / 2 + lam / p * np.sum((x * x + 1e-14) ** (p / 2))

    keywords = {"regularization": lam, "p": p, "bounds": bounds}
    result = fk.minimize(xp(A), xp(b), callback=lambda it: seen.append(xp.host(it.x)), **keywords)
    assert result.stop_reason is MINIMIZED
    assert np.array_equal(seen, np.clip(seen, *bounds))
    assert result.objectives[-1] == pytest.approx(value(seen[-1]), 1e-6)
    assert value(seen[-1]) < (1 + 1e-4) * reference(value, 25, 0.02, bounds=[bounds] * 25).fun


@pytest.mark.parametrize("scale", [None, 0.02])
def test_huber_passes_over_outliers(xp, rng, scale):
    A, x = system(200, 10)[0], rng.standard_normal(10)
    b = A @ x + 0.01 * rng.standard_normal(200)
    b[::8] += 50
    result = fk.minimize(xp(A), xp(b), regularization=0, loss="huber", huber_scale=scale)
    assert result.stop_reason is MINIMIZED
    assert difference(xp.host(result.x), x) < 0.003
    if scale:
        exact = scipy.optimize.least_squares(lambda y: A @ y - b, x, loss="huber", f_scale=scale)
        assert result.objectives[-1] == pytest.approx(exact.cost, 1e-6)


@pytest.mark.parametrize("light", [0.2, 1000])
def test_poisson(xp, rng, light):
    A = rng.random((80, 12)) ** 4
    b = rng.poisson(A @ (light * rng.random(12) * (np.arange(12) % 3 > 0))).astype(float)

    def value(x):
        return np.sum(A @ x - b * np.log(A @ x + 1e-300)) + 0.1 * x.sum()

    result = fk.minimize(xp(A), xp(b), regularization=0.1, loss="poisson", bounds=(0, None))
    exact = reference(value, 12, light, bounds=[(1e-9, None)] * 12)
    assert result.stop_reason is MINIMIZED
    assert result.objectives[-1] == pytest.approx(value(xp.host(result.x)), abs=1e-6)
    assert result.objectives[-1] < exact.fun + 0.01


@pytest.mark.parametrize("p", [0.5, 1])
def test_the_discrepancy_principle_finds_a_sparse_x(xp, rng, p):
    A, x = rng.standard_normal((60, 150)), np.pad(rng.uniform(1, 2, 6), (0, 144))
    b, delta = fk.problems.add_noise(A @ x, 0.01)
    result = fk.minimize(xp(A), xp(b), regularization="discrepancy", noise_norm=delta, p=p)
    assert difference(xp.host(result.x), x) < 0.03
    if p == 1:
        assert result.stop_reason is MINIMIZED
        assert np.linalg.norm(A @ xp.host(result.x) - b) == pytest.approx(delta, 0.005)


@pytest.mark.parametrize("noise_norm", [1e-3, 1e3])
def test_a_noise_that_no_lambda_reaches_is_said(noise_norm):
    result = fk.minimize(*system(), regularization="discrepancy", noise_norm=noise_norm)
    assert result.stop_reason is fk.StopReason.NO_DISCREPANCY


@pytest.mark.parametrize("kind", [fk.operators.Gradient, fk.operators.Wavelet])
def test_a_blur_is_undone(xp, kind):
    psf = fk.psfs.shake(7, seed=2)
    (truth, blurred), A = observed((40, 44), psf), fk.operators.Blur(psf, (40, 44))
    keywords = {"regularization": 5e-4, "penalty": kind(A.scene_shape), "max_iterations": 40}
    x = xp.host(fk.minimize(A, xp(blurred), **keywords).x)
    assert x.shape == A.scene_shape
    assert psnr(A.crop(x), truth) > psnr(blurred, truth) + (
        10 if kind is fk.operators.Gradient else 3
    )


def test_total_variation_is_isotropic(rng):
    b, D = rng.random(36), np.vstack([np.diff(np.eye(6), axis=0), np.zeros(6)])
    down, across = np.kron(D, np.eye(6)), np.kron(np.eye(6), D)

    def value(x):
        return (
            np.sum((x - b) ** 2) / 2
            + 0.1 * np.sqrt((down @ x) ** 2 + (across @ x) ** 2 + 1e-12).sum()
        )

    result = fk.minimize(np.eye(36), b, regularization=0.1, penalty=fk.operators.Gradient((6, 6)))
    assert result.objectives[-1] == pytest.approx(value(result.x), 1e-5)
    assert result.objectives[-1] < (1 + 1e-4) * reference(value, 36).fun


@pytest.mark.parametrize("keywords", [{}, {"bounds": (0, 1)}, {"loss": "huber"}])
def test_a_step_makes_one_product_each_way(keywords):
    (M, b), calls, counts = system(), [], []
    A = fk.operators.from_functions(
        lambda x: calls.append("A") or M @ x, lambda y: calls.append("T") or M.T @ y, 40, 25
    )
    for steps in (5, 15):
        calls.clear()
        fk.minimize(A, b, regularization=1, max_iterations=steps, rtol=0, **keywords)
        counts.append(np.array([calls.count("A"), calls.count("T")]))
    assert (counts[1] - counts[0]).tolist() == [10, 10]


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_units_do_not_matter(size):
    A, b = system(dtype=np.float32)
    x = fk.minimize(A, b * size, regularization=2 * size).x
    assert difference(x / size, fk.minimize(A, b, regularization=2).x) < 1e-2


def test_no_data_gives_no_x():
    result = fk.minimize(system()[0], np.zeros(40), regularization=1)
    assert (result.x.any(), result.stop_reason) == (False, MINIMIZED)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"p": 0}, "p is"),
        ({"loss": "cauchy"}, "loss is"),
        ({"regularization": "gcv"}, "discrepancy"),
        ({"regularization": "discrepancy"}, "noise_norm"),
        ({"weights": -np.ones(40)}, "weights"),
        ({"penalty": np.eye(3)}, "columns"),
        ({"loss": "poisson"}, "counts"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises(fk.InputError, match=words):
        fk.minimize(*system(), **{"regularization": 1} | keywords)


@pytest.mark.parametrize(("seed", "lam"), [(0, 0.4), (2, 0.2), (2, 0.4)])
def test_empty_rays_do_not_stall_a_bounded_poisson_fit(seed, lam):
    problem = fk.problems.tomography(64, angles=np.arange(0, 180, 4))
    counts = np.random.default_rng(seed).poisson(20 * problem.b).astype(float)
    keywords = {"penalty": fk.operators.Gradient(problem.shape), "bounds": (0, None), "rtol": 1e-3}
    x = fk.minimize(problem.A, counts, loss="poisson", regularization=lam, **keywords).x
    assert problem.error(x / 20) < 0.23
