"""Derivatives through a solve, against those of a direct one; with `--library torch` or `jax`."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import flexkrylov as fk
from flexkrylov.backend import autodiff

from helpers import SOLVERS, difference, matrix, system

#: `DRAWS=2000` makes a long run.
DRAWS, FIRST = int(os.environ.get("DRAWS", "40")), int(os.environ.get("FIRST_DRAW", "0"))


@pytest.fixture(autouse=True)
def _differentiable(request):
    if request.config.getoption("library") not in ("torch", "jax"):
        pytest.skip("only PyTorch and JAX have gradients")


def gradients(xp, solve, *arguments):
    def loss(*arguments):
        return (abs(solve(*arguments) - 0.3) ** 3).sum()

    arguments = [xp(x) for x in arguments]
    if xp.name == "jax":
        import jax

        return jax.grad(loss, range(len(arguments)))(*arguments)
    return xp.module.autograd.grad(loss(*(x.requires_grad_() for x in arguments)), arguments)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("case", ["plain", "wide", "fixed", "penalty", "damped"])
def test_gradients_by_b_lambda_and_a_matrix(xp, case, dtype):
    (A, b), library = system(*((4, 6) if case == "wide" else (9, 6)), dtype=dtype), xp.module
    L, P = np.diff(np.eye(6), axis=0), np.linspace(1, 2, 6)
    keywords = {
        "fixed": {"preconditioner": fk.preconditioners.Fixed(P)},
        "penalty": {"penalty": xp(L)},
    }
    M = xp({"fixed": np.diag(1 / P), "penalty": L.T @ L}.get(case, np.eye(6)), dtype)

    def ours(A, b, lam=None):
        return fk.faflsqr(A, b, regularization=lam, **keywords.get(case, {})).x

    def direct(A, b, lam=None):
        if lam is None:
            return library.linalg.pinv(A) @ b
        return library.linalg.solve(A.conj().T @ A + lam**2 * M, A.conj().T @ b)

    arguments = (A, b) if case in ("plain", "wide") else (A, b, 0.7)
    for found, expected in zip(
        *(gradients(xp, f, *arguments) for f in (ours, direct)), strict=True
    ):
        assert difference(np.asarray(found + 0), np.asarray(expected + 0)) < 1e-6


def direct(xp, A, b, x0, lam, M):
    """Return the solution by a dense solve. Of several, the nearest to x0 in the norm of M."""
    linalg, r = xp.module.linalg, b - A @ x0
    AH, weight = A.conj().T, 0 if lam is None else lam**2
    if A.shape[0] >= A.shape[1]:
        return x0 + linalg.solve(AH @ A + weight * M, AH @ r)
    P, eye = linalg.inv(M), xp(np.eye(len(b)))
    return x0 + P @ AH @ linalg.solve(A @ P @ AH + weight * eye, r)


@pytest.mark.filterwarnings("error:.*gradient")
@pytest.mark.parametrize("seed", range(FIRST, FIRST + DRAWS))
def test_gradients_against_those_of_a_dense_solve(xp, seed):
    rng = np.random.default_rng(seed)
    (m, n), dtype = rng.choice(range(2, 12), 2, replace=False), np.dtype(rng.choice(list("fdFD")))
    wide, kind = np.promote_types(dtype, float), rng.choice(["plain", "penalty", "fixed"])
    damped = kind == "penalty" or rng.random() < 0.7
    solver = rng.choice(SOLVERS[: 1 if kind == "fixed" else 2] if damped else SOLVERS)
    is_free = rng.random() < 0.5
    lam = 10 ** rng.uniform(-1 if kind == "penalty" and m < n else -4, 1)
    A = (matrix(rng, (m, n), 4, dtype.kind == "c")).astype(dtype)
    b, x0, P = (
        rng.normal(size=m).astype(dtype),
        rng.normal(size=n).astype(dtype),
        rng.uniform(1, 2, n),
    )
    L = matrix(rng, (n + 1, n), 2, dtype.kind == "c").astype(dtype)

    def operator(M):
        pair = (lambda x: M @ x), rng.choice([None, lambda y: M.conj().T @ y])
        return fk.operators.from_functions(*pair, *M.shape) if is_free else M

    def ours(A, b, x0, L, lam):
        keywords = {"x0": x0, "regularization": lam} if damped else {"x0": x0}
        keywords |= {"penalty": operator(L)} if kind == "penalty" else {}
        keywords |= {"preconditioner": fk.preconditioners.Fixed(P)} if kind == "fixed" else {}
        return solver(operator(A), b, **keywords).x + 0 * (L.sum() + lam)

    def theirs(A, b, x0, L, lam):
        M = L.conj().T @ L if kind == "penalty" else xp(np.diag(P ** -float(kind == "fixed")), wide)
        return direct(xp, A, b, x0, lam if damped else None, M) + 0 * (L.sum() + lam)

    arguments = A, b, x0, L, np.finfo(dtype).dtype.type(lam)
    found = [np.asarray(g + 0) for g in gradients(xp, ours, *arguments)]
    exact = (np.asarray(x).astype(np.promote_types(x.dtype, float)) for x in arguments)
    expected = [np.asarray(g + 0) for g in gradients(xp, theirs, *exact)]
    tolerance, size = 1e-3 if dtype.char in "fF" else 1e-6, np.linalg.norm(expected[1])
    for one, other in zip(found, expected, strict=True):
        assert np.linalg.norm(one - other) < tolerance * (np.linalg.norm(other) + size)


@pytest.mark.filterwarnings("error:.*gradient")
@pytest.mark.parametrize("boundary", ["unknown", "periodic", "zero", "reflective"])
def test_the_gradient_by_a_psf(xp, rng, boundary):
    psf, image = rng.random((3, 2)), rng.random((4, 5))

    def ours(psf, image):
        A = fk.operators.Blur(psf, (4, 5), boundary)
        L = fk.operators.Gradient(A.scene_shape)
        return A @ fk.faflsqr(A, image, regularization=0.5, penalty=L).x

    found, change = gradients(xp, ours, psf, image)[0], 1e-5 * rng.normal(size=psf.shape)
    up, down = (np.sum(abs(ours(psf + sign * change, image) - 0.3) ** 3) for sign in (1, -1))
    assert np.sum(xp.host(found) * change) == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.parametrize("kind", ["Blur", "Field", "Gradient", "Wavelet"])
def test_an_operator_passes_the_gradient_of_its_argument(xp, rng, kind):
    o, x = fk.operators, rng.random(36)
    psf = fk.psfs.Field(rng.random((2, 2, 3, 3))) if kind == "Field" else rng.random((3, 3))
    A = o.Blur(psf, (6, 6), "reflective") if kind in ("Blur", "Field") else getattr(o, kind)((6, 6))
    (found,), y = gradients(xp, A.matvec, x), A @ x - 0.3
    assert difference(xp.host(found), A.rmatvec(3 * y * abs(y))) < 1e-9


def test_deblur_says_that_it_passes_none(xp, rng):
    with pytest.warns(UserWarning, match="deblur passes no gradient"):
        gradients(xp, lambda x: fk.deblur(x, [1.0], noise=0.1).image + x, rng.random(12))


@pytest.mark.filterwarnings("error:.*gradient")
@pytest.mark.parametrize("shape", [(5, 8), (8, 5)])
def test_a_matrix_that_lacks_its_full_rank(xp, rng, shape):
    U, V, b = (
        rng.normal(size=(shape[0], 3)),
        rng.normal(size=(3, shape[1])),
        xp(rng.normal(size=shape[0])),
    )
    pinv = xp.module.linalg.pinv
    found = gradients(xp, lambda U, V: fk.faflsqr(U @ V, b).x, U, V)
    expected = gradients(xp, lambda U, V: pinv(V) @ pinv(U) @ b, U, V)
    for one, other in zip(found, expected, strict=True):
        assert difference(np.asarray(one + 0), np.asarray(other + 0)) < 1e-6


@pytest.mark.filterwarnings("error:.*gradient")
def test_columns_in_other_units(xp):
    (A, b), units = system(20, 6), np.geomspace(1, 1e6, 6)
    (found,) = gradients(
        xp, lambda b: fk.faflsqr(xp(A * units, "f4"), b).x * xp(units, "f4"), np.float32(b)
    )
    (expected,) = gradients(xp, lambda b: xp(np.linalg.pinv(A)) @ b, b)
    assert difference(xp.host(found), xp.host(expected)) < 1e-3


@pytest.mark.filterwarnings("error:.*gradient")
def test_a_layer_of_pytorch(xp, rng):
    if xp.name != "torch":
        pytest.skip("it is written for PyTorch")
    layer, b = xp.module.nn.Conv1d(1, 1, 3, bias=False, dtype=xp.module.float64), xp(rng.random(8))
    A = fk.operators.from_functions(layer, None, (1, 8), (1, 10))
    dense = layer(xp(np.eye(10)[:, None]))[:, 0].T
    found, expected = (
        xp.module.autograd.grad(
            fk.faflsqr(M, b, regularization=0.3).x.square().sum(), layer.weight
        )[0]
        for M in (A, dense)
    )
    assert difference(xp.host(found), xp.host(expected)) < 1e-6


def test_the_manual_learns_a_psf(xp, capsys):
    if xp.name != "torch":
        pytest.skip("it is written for PyTorch")
    manual = (Path(__file__).parents[2] / "docs/solvers.md").read_text("utf-8")
    exec(manual.partition("## Gradients")[2].split("```")[1].removeprefix("python"), {})
    assert capsys.readouterr().out == "1.5\n"


def test_parameters_that_an_operator_closes_over(xp):
    (M, b), N = system(9, 6), system(9, 6, seed=1)[0]

    def ours(theta, detach=lambda x: x):
        K = xp(M) + detach(theta) * xp(N)
        A = fk.operators.from_functions(lambda x: K @ x, lambda y: K.T @ y, 9, 6)
        return fk.faflsqr(A, theta * xp(b), regularization=0.5, parameters=[theta]).x

    def theirs(theta):
        return direct(xp, xp(M) + theta * xp(N), theta * xp(b), xp(np.zeros(6)), 0.5, xp(np.eye(6)))

    (found,), (expected,) = (gradients(xp, f, 0.7) for f in (ours, theirs))
    assert float(found) == pytest.approx(float(expected), rel=1e-6)
    with pytest.raises(fk.InputError, match=r"parameters\[0\] can get no gradient"):
        gradients(xp, lambda theta: ours(theta, autodiff.detached), 0.7)


@pytest.mark.parametrize("name", ["preconditioner", "noise_norm", "bounds", "minimize", "adjoint"])
def test_a_gradient_that_is_dropped_is_told_of(xp, name):
    M, b = map(xp, system(9, 6))

    def solve(t):
        A = fk.operators.from_functions(lambda x: t * (M @ x), lambda y: M.T @ y, 9, 6)
        if name in ("minimize", "adjoint"):
            return (fk.minimize if name == "minimize" else fk.faflsqr)(
                A, b, regularization=1.0
            ).x + t
        value = {"preconditioner": fk.preconditioners.Fixed(t), "bounds": (-t, t)}.get(name, t)
        return fk.faflsqr(M, b, **{name: value}).x + t

    with pytest.warns(UserWarning, match="passes no gradient"):
        gradients(xp, solve, 1.0)


def test_other_derivatives_are_refused(xp):
    A, b = map(xp, system(9, 6))

    def loss(lam):
        return (fk.faflsqr(A, b, regularization=lam).x ** 2).sum()

    if xp.name == "jax":
        import jax

        second = jax.grad(jax.grad(loss))
    else:
        second, dual = (
            partial(xp.module.autograd.functional.hessian, loss),
            xp.module.autograd.forward_ad,
        )
        with dual.dual_level(), pytest.raises(fk.InputError, match="forward-mode"):
            loss(dual.make_dual(xp(2.0), xp(1.0)))
    with pytest.raises(fk.InputError, match="no second derivative"):
        second(xp(2.0))


def test_a_matrix_that_changes_before_the_backward_pass(xp):
    A, b = system(9, 6)

    def solve(b):
        x = fk.faflsqr(
            LinearOperator(
                A.shape, lambda x: A @ np.asarray(x), lambda y: A.T @ np.asarray(y), dtype=float
            ),
            b,
        ).x
        A[0] *= 2
        return x

    with pytest.raises(RuntimeError, match="modified in place"):
        gradients(xp, solve, b)


@pytest.mark.parametrize(
    "keywords", [{"max_iterations": 2}, {"preconditioner": fk.preconditioners.Sparse()}]
)
def test_a_solve_that_passes_none_on_says_so(xp, keywords):
    A, b = system(9, 6)
    with pytest.warns(UserWarning, match="passes no gradient"):
        gradients(xp, lambda b: fk.faflsqr(xp(A), b, **keywords).x + b[0], b)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_adjoint_comes_from_the_library(xp, dtype):
    M, b = system(9, 6, dtype)
    A = fk.operators.from_functions(lambda x: xp(M) @ x, None, 9, 6)
    assert difference(xp.host(fk.faflsqr(A, xp(b)).x), np.linalg.lstsq(M, b)[0]) < 1e-9


def test_the_librarys_sparse_matrices(xp):
    A, b = system(9, 6)
    if xp.name == "jax":
        from jax.experimental import sparse

        matrices = [kind.fromdense(xp(A)) for kind in (sparse.BCOO, sparse.BCSR)]
    else:
        matrices = [xp(A).to_sparse()]
    for one in matrices:
        assert difference(xp.host(fk.faflsqr(one, xp(b)).x), np.linalg.lstsq(A, b)[0]) < 1e-9


def test_a_solve_and_its_gradient_keep_their_precision_under_autocast(xp):
    if xp.name != "torch":
        pytest.skip("only PyTorch has autocast")
    torch, results = xp.module, []
    A, b = (xp(x, np.float32) for x in system())
    for enabled in (False, True):
        given = b.clone().requires_grad_()
        with torch.autocast("cpu", dtype=torch.bfloat16, enabled=enabled):
            (x := fk.faflsqr(A, given).x).sum().backward()
        results.append(torch.cat([x.detach(), given.grad]))
    assert difference(results[1].numpy(), results[0].numpy()) < 1e-5
