"""A lens that is soft in its corners: picture and time with a PSF that varies."""

from __future__ import annotations

import warnings

import numpy as np
import pylops

import flexkrylov as fk

import scenes
from record import Record, medians
from scenes import Case

SIDE, NOISE, NODES, FINE_NODES = 380, 0.005, 5, 21


def soft_corners(nodes: int) -> fk.psfs.Field:
    """Return Gaussians of σ 0.9 in the middle, and 3.3 by 1.3 in the corners, pointing outwards."""
    places, (y, x) = np.linspace(-1, 1, nodes), np.mgrid[-10:11, -10:11]
    out = (places[:, None] + 1j * places)[..., None, None] / np.sqrt(2)
    turned, far = (y + 1j * x) * np.exp(-1j * np.angle(out)), abs(out) ** 2
    psfs = np.exp(
        -((turned.real / (0.9 + 2.4 * far)) ** 2 + (turned.imag / (0.9 + 0.4 * far)) ** 2) / 2
    )
    return fk.psfs.Field(psfs / psfs.sum(axis=(2, 3), keepdims=True))


def through(field: fk.psfs.Field, scene: np.ndarray, side: int) -> Case:
    """Return the middle of `scene` as `field` shows it."""
    A = fk.operators.Blur(field, (side, side))
    starts = (np.array(scene.shape) - A.scene_shape) // 2
    x = scene[tuple(slice(i, i + n) for i, n in zip(starts, A.scene_shape, strict=True))].ravel()
    blurred = (A @ x).reshape(side, side) + NOISE * np.random.default_rng(0).standard_normal(
        (side, side)
    )
    return Case(A.crop(x), blurred.astype(np.float32), field.psfs, NOISE)


def _best_step(case: Case, field: fk.psfs.Field) -> float:
    A, scores = fk.operators.Blur(field, case.blurred.shape), []
    fk.faflsqr(
        A,
        case.blurred,
        preconditioner=fk.preconditioners.Wavelet(A.scene_shape),
        max_iterations=60,
        callback=lambda it: scores.append(case.psnr(A.crop(it.x))),
    )
    return max(scores)


def _blended(case: Case, field: fk.psfs.Field) -> np.ndarray:
    (side, _), count = case.blurred.shape, field.grid[0]
    hats = [np.interp(range(side), np.linspace(0, side - 1, count), row) for row in np.eye(count)]
    return sum(
        np.outer(hats[i], hats[j]) * fk.deblur(case.blurred, field.psfs[i, j], noise=NOISE).image
        for i, j in np.ndindex(field.grid)
    )


def pictures(record: Record) -> None:
    """Print the mean PSNR of each way to use the field."""
    side, field = 96 if record.quick else SIDE, soft_corners(NODES)
    photographs = [scenes.bundled(name, 1.05) for name in ("camera", "astronaut", "coffee")]
    methods = {
        "Input": lambda c: c.psnr(c.blurred),
        "The middle PSF": lambda c: c.psnr(
            fk.deblur(c.blurred, field.psfs[2, 2], noise=NOISE).image
        ),
        "Each node's PSF, blended": lambda c: c.psnr(_blended(c, field)),
        "`Wavelet`, best step": lambda c: _best_step(c, field),
        "**The field**": lambda c: c.psnr(fk.deblur(c.blurred, field).image),
        "In 3×3 tiles": lambda c: c.psnr(fk.deblur(c.blurred, field, tile=side // 3 + 1).image),
    }
    rows = []
    for nodes in (NODES, FINE_NODES):
        cases = [through(soft_corners(nodes), x, side) for x in photographs]
        rows.append(
            [f"{nodes}×{nodes}", *(f"{np.mean(list(map(f, cases))):.2f}" for f in methods.values())]
        )
    record.table("lens", ["Blurred by", *methods], rows)


def times(record: Record) -> None:
    """Print the cost of a field against one PSF, and of a product against PyLops."""
    side, field = 256 if record.quick else 2048, soft_corners(9)
    image = through(field, scenes.mosaic((side + 200,) * 2), side).blurred
    uniform = scenes.observe(scenes.mosaic((side + 20,) * 2), field.psfs[2, 2], NOISE).blurred
    runs = (
        lambda: fk.deblur(image, field),
        lambda: fk.deblur(uniform, field.psfs[2, 2]),
    )
    varying, one = medians(*runs, repeats=3)
    side, psfs = side // 2, field.psfs.astype(np.float32)
    nodes = np.arange(9) * (side // 9) + side // 18
    ours = fk.operators.Blur(fk.psfs.Field(psfs, (nodes, nodes)), (side, side), "zero")
    theirs = pylops.signalprocessing.NonStationaryConvolve2D(
        (side, side), psfs, nodes, nodes, engine="numba", dtype="float32"
    )
    x = image[:side, :side].ravel()
    fast, slow = medians(*(lambda A=A: A.rmatvec(A.matvec(x)) for A in (ours, theirs)), repeats=3)
    rows = {
        f"`deblur` at {2 * side}² with 9×9 nodes, over one PSF": varying / one,
        f"A product and its adjoint at {side}², times faster than PyLops with numba": slow / fast,
    }
    record.table("lens-time", ["Measure", "Ratio"], ([k, f"{v:.1f}"] for k, v in rows.items()))


def main(record: Record) -> None:
    """Print the tables."""
    with warnings.catch_warnings(action="ignore", category=fk.DeblurWarning):
        pictures(record)
        times(record)
