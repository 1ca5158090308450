"""Operators made of operators, against the same expressions in dense matrices."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, lsqr

import flexkrylov as fk
from flexkrylov.operators import Blur, Gradient, Wavelet, dot_test, from_functions, hstack, vstack

from helpers import difference

SHAPE = (4, 6)
RNG = np.random.default_rng(0)
B, G, W = Blur(RNG.random((3, 3)), SHAPE, "reflective"), Gradient(SHAPE), Wavelet(SHAPE, levels=1)
M, C = RNG.normal(size=(24, 24)), RNG.normal(size=(5, 48)).view(complex)
S = scipy.sparse.random_array((24, 24), density=0.3, rng=RNG, format="csr")


def dense(P):
    return np.column_stack([P.matvec(e) for e in np.eye(P.shape[1])])


b, g, w = map(dense, (B, G, W))
CASES = {
    "product": (G @ B @ W.H, g @ b @ w.T),
    "sum": (B + W - 2 * B.H, b + w - 2 * b.T),
    "multiples": (-(np.float64(3) * G * 0.5) / 4, -0.375 * g),
    "complex multiple": ((1 + 2j) * B + W, (1 + 2j) * b + w),
    "matrices": (M @ B @ S + M - (S - W), M @ b @ S + M - S + w),
    "complex matrix": ((C @ W).H, (C @ w).conj().T),
    "vstack": (vstack([B, 2 * G, C]), np.vstack([b, 2 * g, C])),
    "hstack": (hstack([B, G.H, S, M]), np.hstack([b, g.T, S.toarray(), M])),
}


@pytest.mark.parametrize("name", CASES)
def test_each_is_its_matrix_and_passes_the_dot_test(xp, rng, name):
    P, matrix = CASES[name]
    x, y = rng.normal(size=P.shape[1]), rng.normal(size=P.shape[0])
    assert difference(xp.host(P @ xp(x)), matrix @ x) < 1e-12
    assert difference(xp.host(P.H @ xp(y)), matrix.conj().T @ y) < 1e-12
    assert dot_test(P, like=xp(x)) < 1e-12
    assert dot_test(P, like=xp(x, "f4")) < 1e-5


@pytest.mark.parametrize("name", ["sum", "complex multiple", "vstack", "hstack"])
def test_the_solvers_take_them(rng, name):
    P, matrix = CASES[name]
    exact = np.linalg.lstsq(matrix, data := rng.normal(size=P.shape[0]))[0]
    assert difference(fk.faflsqr(P, data).x, exact) < 1e-8
    assert difference(lsqr(P, data, atol=0, btol=0, iter_lim=500)[0], exact) < 1e-8


def test_shapes_are_kept(rng):
    image = rng.random(SHAPE)
    assert np.allclose((2 * B) @ image, 2 * (B @ image))
    assert fk.faflsqr(B @ W.H, image).x.shape == SHAPE
    assert fk.faflsqr(vstack([B, W]), np.stack([image, image])).x.shape == SHAPE
    assert fk.faflsqr(hstack([B, W]), image).x.shape == (2, *SHAPE)


def test_a_function_may_reuse_its_buffer(rng):
    out = np.empty(24)
    P = from_functions(lambda x: np.dot(M, x, out=out), lambda y: np.dot(y, M, out=out), 24, 24)
    stack = vstack([P, P @ W + P, aslinearoperator(M)])
    assert np.allclose(dense(stack), np.vstack([M, M @ w + M, M]))
    assert dot_test(stack) < 1e-12


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: B @ G, "columns"),
        (lambda: B + G, "one shape"),
        (lambda: B * W, "use @"),
        (lambda: B * np.nan, "finite"),
        (lambda: vstack([B, G.H]), "columns"),
        (lambda: hstack([B, G]), "rows"),
        (lambda: vstack([]), "one operator or more"),
        (lambda: vstack(B), "list"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(fk.InputError, match=words):
        make()
