"""What a call runs, what it says of that, and several right-hand sides."""

import inspect
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import flexkrylov as fk

from helpers import difference, system

G, SPARSE = fk.operators.Gradient(25), fk.preconditioners.Sparse()
CALLS = [
    (fk.faflsqr, {}, "FaFLSQR"),
    (fk.flsqr, {"nonnegative": True, "max_iterations": 9}, "FLSQR within bounds"),
    (fk.fcgls, {}, "FCGLS"),
    (fk.faflsmr, {}, "FaFLSMR"),
    (fk.faflsqr, {"regularization": 3.0}, "hybrid FaFLSQR"),
    (fk.faflsqr, {"regularization": 3.0, "penalty": G}, "FaFLSQR on [A; λ L]"),
    (fk.faflsqr, {"regularization": 3.0, "nonnegative": True}, "the subspace method"),
    (fk.minimize, {"regularization": 3.0}, "the proximal loop"),
    (fk.minimize, {"regularization": 3.0, "penalty": G}, "the subspace method"),
    (fk.minimize, {"regularization": 3.0, "p": 1.5}, "the subspace method"),
    (fk.minimize, {"regularization": [1, 2], "penalty": [G, None]}, "the proximal loop"),
    (
        fk.minimize,
        {"regularization": 0, "nonnegative": True},
        "FaFLSQR within bounds, then the proximal loop",
    ),
]


def counting(A, calls):
    def product(M):
        return lambda x: calls.append(x.shape[1:]) or M @ x

    forward, adjoint = product(A), product(A.T)
    return LinearOperator(A.shape, forward, adjoint, forward, A.dtype, adjoint)


@pytest.mark.parametrize(("solver", "keywords", "words"), CALLS)
def test_a_result_says_what_ran_and_what_it_cost(solver, keywords, words):
    (A, b), calls = system(), []
    result = solver(counting(A, calls), b, **keywords)
    assert result.method == words
    assert result.products == len(calls)


def test_a_step_is_at_most_five_frames_from_the_call():
    names = []

    def M(x, k):
        names.extend(frame.function for frame in inspect.stack(0))
        return np.ones_like(x)

    fk.faflsqr(*system(), preconditioner=M, max_iterations=1)
    inward = names[names.index("faflsqr") :: -1]
    assert inward[:5] == ["faflsqr", "solve", "drive", "step", "step"]


def test_a_nonnegative_fit_under_a_smooth_kernel(rng):
    t = np.linspace(0, 1, 100)
    A, w = np.exp(-0.5 * ((t[:, None] - t) / 0.04) ** 2), rng.uniform(0.5, 2, 100)
    b = A[:, [10, 40, 45, 80]].sum(axis=1) + 0.01 * rng.standard_normal(100)
    result = fk.minimize(A, b, regularization=0, weights=w, nonnegative=True)
    least = scipy.optimize.nnls(w[:, None] * A, w * b)[1] ** 2 / 2
    assert result.objectives[-1] == pytest.approx(np.sum((w * (A @ result.x - b)) ** 2) / 2)
    assert result.objectives[-1] < 1.005 * least


def sensing(noise):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((120, 400)), rng.permutation(np.r_[np.ones(12), np.zeros(388)])
    return A, x, *fk.problems.add_noise(A @ x, noise)


@pytest.mark.parametrize("noise", [0.001, 0.02])
@pytest.mark.parametrize("rule", [None, "discrepancy"])
def test_sparse_finds_the_spikes_of_compressed_sensing(xp, noise, rule):
    A, x, b, delta = sensing(noise)
    result = fk.faflsqr(
        xp(A),
        xp(b),
        preconditioner=SPARSE,
        noise_norm=delta,
        regularization=rule,
        max_iterations=200,
    )
    assert result.method.endswith("FaFLSQR, then the proximal loop")
    assert difference(xp.host(result.x), x) < 2 * noise
    assert result.residual_norms[-1] == pytest.approx(np.linalg.norm(A @ xp.host(result.x) - b))


def test_sparse_warns_if_it_has_no_steps_left_for_them():
    A, _, b, delta = sensing(0.01)
    steps = fk.faflsqr(A, b, preconditioner=lambda x, k: SPARSE(x, k), noise_norm=delta).iterations
    with pytest.warns(UserWarning, match="flexkrylov.minimize"):
        result = fk.faflsqr(A, b, preconditioner=SPARSE, noise_norm=delta, max_iterations=steps)
    assert result.stop_reason is fk.StopReason.MAX_ITERATIONS


@pytest.mark.parametrize("noise", [0.001, 0.01, 0.05])
def test_on_tomography_sparse_is_the_papers_method(noise):
    problem = fk.problems.tomography(64, angles=np.arange(0, 180, 6))
    b, delta = fk.problems.add_noise(problem.b, noise)
    with warnings.catch_warnings(action="error"):
        ours, plain = (
            fk.faflsqr(problem.A, b, preconditioner=M, noise_norm=delta)
            for M in (SPARSE, lambda x, k: SPARSE(x, k))
        )
    assert ours.method == "FaFLSQR"
    assert np.array_equal(ours.x, plain.x)


@pytest.mark.parametrize(("solver", "keywords"), [call[:2] for call in CALLS])
def test_right_hand_sides_share_their_products(rng, solver, keywords):
    A, B, calls = system()[0], rng.standard_normal((40, 6)), []
    result = solver(counting(A, calls), B, **keywords)
    for j, column in enumerate(result.columns):
        assert difference(result.x[:, j], solver(A, B[:, j], **keywords).x) < 2e-3
        assert np.array_equal(column.x, result.x[:, j])
    assert len(calls) < result.products / 3


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_right_hand_side_has_its_own_noise_and_reason(xp, sparse, dtype):
    A, b = system(25, dtype=dtype)
    B, noises = (
        np.stack([b, 100 * b[::-1], b], axis=1),
        np.linalg.norm(b) * np.array([0.5, 30, 1e-9]),
    )
    given = {"max_iterations": 12}
    matrix = scipy.sparse.csr_array(A) if sparse else xp(A)
    result = fk.faflsqr(matrix, xp(B), noise_norm=noises, **given)
    for j, column in enumerate(result.columns):
        alone = fk.faflsqr(A, B[:, j], noise_norm=noises[j], **given)
        assert (column.iterations, column.stop_reason) == (alone.iterations, alone.stop_reason)
        assert difference(xp.host(result.x)[:, j], alone.x) < 1e-8
    assert result.columns[0].stop_reason is fk.StopReason.DISCREPANCY
    assert result.stop_reason is fk.StopReason.MAX_ITERATIONS


def test_a_noise_for_each_must_match_the_columns():
    with pytest.raises(fk.InputError, match="2 entries but b has 3"):
        fk.faflsqr(system()[0], np.ones((40, 3)), noise_norm=[1, 2])


def test_an_error_in_one_column_leaves_the_next_solve_sound():
    (A, b), B = system(), np.ones((40, 3))
    B[0, 1] = np.nan
    with pytest.raises(fk.InputError, match="NaN"):
        fk.faflsqr(A, B)
    assert difference(fk.faflsqr(A, b).x, np.linalg.lstsq(A, b)[0]) < 1e-8


@pytest.mark.parametrize("first", [0, 1])
def test_block_products_of_a_function_that_expects_one_vector(rng, first):
    A = LinearOperator(
        (32, 32), lambda x: np.roll(x, 1, -1), lambda y: np.roll(y, -1, -1), dtype=float
    )
    B = np.column_stack([np.full(32, first), rng.standard_normal((32, 2))])
    assert np.allclose(fk.faflsqr(A, B).x, np.roll(B, -1, 0))


def test_real_columns_and_an_operator_that_turns_out_complex(rng):
    A, B = system(dtype=complex)[0], rng.standard_normal((40, 2))
    undeclared = LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=float)
    assert difference(fk.faflsqr(undeclared, B).x, np.linalg.lstsq(A, B)[0]) < 1e-8


def test_sparse_with_restarts_a_penalty_or_a_projection():
    A, x, b, delta = sensing(0.01)
    given = {"preconditioner": SPARSE, "regularization": 1.0, "max_iterations": 200}
    result = fk.faflsqr(A, b, noise_norm=delta, restart=20, **given)
    assert difference(result.x, x) < 0.03
    assert result.regularizations[-1] == 1
    with pytest.warns(UserWarning, match="flexkrylov.minimize"):
        fk.faflsqr(A, b, noise_norm=delta, penalty=np.eye(400), **given)
    P = np.linalg.pinv(A) @ A
    b, delta = fk.problems.add_noise(P @ x, 0.01)
    assert difference(fk.faflsqr(P, b, preconditioner=SPARSE, noise_norm=delta).x, x) < 0.03
