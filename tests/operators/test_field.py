"""The blur by a PSF that varies, against a dense matrix and against PyLops."""

import numpy as np
import pylops
import pytest

import flexkrylov as fk
from flexkrylov.operators import Blur
from flexkrylov.psfs import Field

from helpers import difference, scene

CASES = {
    "signal": ((23,), (3,), (6,), None),
    "image": ((13, 17), (3, 2), (5, 4), None),
    "uneven nodes": ((14, 12), (4, 3), (3, 5), ([-2, 1.5, 3, 11], [2, 4.2, 15])),
    "by depth": ((7, 6, 8), (3, 1, 1), (3, 3, 2), None),
    "volume": ((6, 7, 5), (2, 2, 2), (3, 2, 3), None),
}


def dense(field, A):
    """Return the matrix, built by spreading each point of the scene with its own PSF."""
    shape, sides = A.image_shape, field.psfs.shape[field.ndim :]
    nodes = field.positions or [
        np.linspace(0, n - 1, g) for n, g in zip(shape, field.grid, strict=True)
    ]
    matrix = np.zeros(shape + A.scene_shape)
    reach = [k * (A.boundary in ("unknown", "reflective")) for k in sides]
    for index in np.ndindex(*np.add(shape, 2 * np.array(reach))):
        place, psf = np.subtract(index, reach), field.psfs
        for at, known in zip(place, nodes, strict=True):
            psf = np.tensordot([np.interp(at, known, row) for row in np.eye(len(known))], psf, 1)
        source = place + [part.start for part in A.region]
        if A.boundary == "reflective":
            source = np.minimum(
                source % (2 * np.array(shape)), (-1 - source) % (2 * np.array(shape))
            )
        for offset in np.ndindex(sides):
            target = place + offset - np.array(sides) // 2
            target = target % shape if A.boundary == "periodic" else target
            if ((target >= 0) & (target < shape)).all():
                matrix[*target, *source] += psf[offset]
    return matrix.reshape(A.shape)


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "zero", "reflective"])
@pytest.mark.parametrize("case", CASES)
def test_it_is_the_dense_matrix(xp, rng, case, boundary):
    shape, grid, sides, positions = CASES[case]
    field = Field(rng.random(grid + sides), positions)
    A = Blur(field, shape, boundary)
    matrix, x, y = dense(field, A), rng.random(A.shape[1]), rng.random(A.shape[0])
    assert difference(xp.host(A.matvec(xp(x))), matrix @ x) < 1e-12
    assert difference(xp.host(A.rmatvec(xp(y))), matrix.T @ y) < 1e-12


def test_it_is_pylops_operator(rng):
    psfs, rows, columns = rng.random((3, 4, 5, 7)), np.arange(3) * 8 + 4, np.arange(4) * 6 + 5
    theirs = pylops.signalprocessing.NonStationaryConvolve2D((26, 30), psfs, rows, columns)
    x = rng.random(26 * 30)
    assert difference(Blur(Field(psfs, (rows, columns)), (26, 30), "zero") @ x, theirs @ x) < 1e-12


def test_the_local_inverse_saves_steps(xp):
    psfs = np.array([[fk.psfs.shake(9, 2 * i + j) for j in range(2)] for i in range(2)])
    A = Blur(Field(psfs), (100, 100))
    b = xp(A @ scene(A.scene_shape).ravel())
    quick = fk.faflsqr(A, b, preconditioner=fk.preconditioners.LocalInverse(A), max_iterations=12)
    assert quick.residual_norms[-1] < fk.faflsqr(A, b, max_iterations=15).residual_norms[-1]


@pytest.mark.parametrize(
    ("psfs", "positions", "message"),
    [
        (np.ones((3, 5, 5)), None, "shape"),
        (np.ones((2, 2, 3, 3)) * np.eye(2)[..., None, None], None, r"node \(0, 1\).*empty"),
        (np.ones((2, 2, 3, 3)), ([0, 9], [5, 1]), "increasing"),
        (np.ones((2, 2, 3, 3)), ([0, 9],), "each axis"),
        (np.ones((21, 21, 3, 3)), None, "grid first"),
        (np.ones((2, 3)), None, "blurs 1 axes"),
    ],
)
def test_a_bad_field_is_named(psfs, positions, message):
    with pytest.raises(ValueError, match=message):
        Blur(Field(psfs, positions), (10, 10))
