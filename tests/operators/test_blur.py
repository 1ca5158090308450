import pickle

import numpy as np
import pytest
import scipy.signal
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

from flexkrylov.operators import Blur, dot_test
from flexkrylov.operators.blur import BOUNDARIES

from helpers import difference

PADDING = {"periodic": "wrap", "zero": "constant", "reflective": "symmetric"}


def direct(blur, x):
    """Blur by padding and direct summation."""
    x, psf = x.reshape(blur.scene_shape), blur.psf
    widths = [(k - 1 - c, c) for k, c in zip(psf.shape, blur.center, strict=True)]
    if blur.boundary == "unknown":
        parts = zip(blur.region, widths, strict=True)
        x = x[tuple(slice(part.start - a, part.stop + b) for part, (a, b) in parts)]
    else:
        x = np.pad(x, widths, PADDING[blur.boundary])
    return scipy.signal.convolve(x, psf, "valid")


AXES = st.lists(
    st.tuples(st.integers(1, 12), st.integers(1, 7), st.integers(0, 6)), min_size=1, max_size=3
)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@given(axes=AXES)
def test_it_convolves_and_has_the_right_adjoint(xp, boundary, axes):
    rng, (shape, sizes, center) = np.random.default_rng(0), zip(*axes, strict=True)
    blur = Blur(rng.random(sizes), shape, boundary, np.mod(center, sizes))
    x = rng.random(blur.shape[1])
    assert difference(xp.host(blur.matvec(xp(x))), direct(blur, x)) < 1e-13
    assert dot_test(blur, like=xp(x)) < 1e-13


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("shape", "size"), [((701, 613), (9, 14)), ((300_007,), (31,))])
def test_large_images_which_go_in_blocks(rng, boundary, shape, size):
    blur = Blur(rng.random(size), shape, boundary)
    x = rng.random(blur.shape[1])
    assert difference(blur.matvec(x), direct(blur, x)) < 1e-13
    assert dot_test(blur) < 1e-13


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_precision_follows_the_vector(xp, rng, dtype):
    blur = Blur(rng.random((3, 4)), (9, 8), "zero")
    x = (rng.random(72) * (1 + 2j if "c" in dtype else 1)).astype(dtype)
    found = xp.host(blur.matvec(xp(x)))
    assert found.dtype == dtype
    assert difference(found, direct(blur, x)) < 1e-6


def test_a_complex_psf_has_the_conjugate_adjoint(rng):
    blur = Blur(rng.random((3, 4)) + 1j * rng.random((3, 4)), (9, 8), "reflective")
    x = rng.random(72)
    assert difference(blur.matvec(x), direct(blur, x)) < 1e-13
    assert dot_test(blur) < 1e-13


@pytest.mark.parametrize("boundary", PADDING)
@pytest.mark.parametrize("name", ["4x4", "5x3", "5x3off"])
def test_it_matches_ir_tools(xp, data, name, boundary):
    stored = np.load(data / "reference/small_psf_bc16.npz")
    blur = Blur(stored[f"psf_{name}"], (16, 16), boundary, stored[f"centre_{name}"])
    x, matrix = stored["x"], stored[f"A_{name}_{boundary}"]
    assert difference(xp.host(blur.matvec(xp(x.ravel()))), stored[f"Ax_{name}_{boundary}"]) < 1e-13
    transposed = (matrix.T @ x.ravel("F")).reshape(16, 16, order="F")
    assert difference(xp.host(blur.rmatvec(xp(x.ravel()))), transposed) < 1e-13
    if boundary != "reflective":  # There IR Tools' own product is not the transpose.
        assert difference(transposed, stored[f"ATx_{name}_{boundary}"]) < 1e-13


@pytest.mark.parametrize("solver", [scipy.sparse.linalg.lsqr, scipy.sparse.linalg.lsmr])
def test_it_works_in_scipys_solvers(rng, solver):
    blur, x = Blur([[0, 1, 0], [1, 8, 2], [0, 1, 0]], (7, 9), "zero"), rng.random(63)
    assert difference(solver(blur, blur @ x, atol=1e-13, btol=1e-13)[0], x) < 1e-10


def test_it_can_be_pickled_after_use(rng):
    blur, x = Blur(rng.random((3, 3)), (7, 9), "zero"), rng.random(63)
    expected = blur @ x
    assert np.array_equal(pickle.loads(pickle.dumps(blur)) @ x, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((3, 3)), (8, 8)), "psf is all zero"),
        ((np.full((3, 3), np.nan), (8, 8)), "psf contains NaN"),
        ((np.ones(3), (8, 8)), "2 axes"),
        ((np.ones((3, 3)), (8, 0)), r"shape\[1\] is 0"),
        ((np.ones((3, 3)), (8, 8), "wrap"), "boundary is 'wrap'; choose from"),
        ((np.ones((3, 3)), (8, 8), "zero", (3, 0)), "center is"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Blur(*arguments)
