import numpy as np
import pytest
import scipy.sparse

import flexkrylov as fk
from flexkrylov.preconditioners import Fixed, Sparse, Wavelet

from helpers import difference, scene, system


def test_sparse(xp):
    x = xp([-4.0, 0.0, 0.25])
    assert xp.host(Sparse()(x, 1)).tolist() == [1, 1, 1]
    assert xp.host(Sparse()(x, 2)).tolist() == [4, 1e-10, 0.25]
    assert xp.host(Sparse(0.5)(x, 2)) == pytest.approx([8, 1e-15, 0.125], abs=0)


@pytest.mark.parametrize("shape", [(13,), (5, 6), (3, 2, 5)])
@pytest.mark.parametrize("size", [0, 1])
def test_wavelet_is_symmetric_and_positive(xp, rng, shape, size):
    n = np.prod(shape)
    inverse = Wavelet(shape, levels=2)(xp(size * rng.random(n)), 1)
    M = np.array([xp.host(inverse(xp(row))) for row in np.eye(n)])
    assert difference(M, M.T) < 1e-14
    assert np.linalg.eigvalsh(M).min() > 1e-4


def test_wavelet_beats_no_preconditioner_on_edges(xp):
    truth, A = scene((48, 48)), fk.operators.Blur(fk.psfs.disk(2), (48, 48), "reflective")
    b, delta = fk.problems.add_noise(xp(A @ truth.ravel()), 0.01)
    plain, wavelet = (
        difference(xp.host(fk.faflsqr(A, b, noise_norm=delta, preconditioner=M).x), truth)
        for M in (None, Wavelet((48, 48), levels=2))
    )
    assert wavelet < 0.9 * plain


@pytest.mark.parametrize("wrap", [np.array, np.diag, scipy.sparse.diags_array])
def test_fixed_is_a_change_of_variables(xp, rng, wrap):
    (A, b), root = system(), rng.uniform(1, 2, 25)
    x = fk.faflsqr(A, xp(b), preconditioner=Fixed(wrap(root**2)), max_iterations=6).x
    assert difference(xp.host(x), root * fk.faflsqr(A * root, b, max_iterations=6).x) < 1e-12


def test_a_wavelet_of_the_wrong_shape_says_what_to_pass():
    with pytest.raises(ValueError, match="scene_shape"):
        fk.faflsqr(*system(), preconditioner=Wavelet((4, 4)))
