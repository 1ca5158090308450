"""Finding the PSF: in photographs, and from stars."""

from __future__ import annotations

import itertools
import warnings

import numpy as np

import flexkrylov as fk

import levin
import scenes
import skies
from record import Record, medians

PHOTOGRAPHS = ("camera", "astronaut", "coffee", "chelsea", "coins", "rocket")
SHIFTS = list(itertools.product(range(-6, 7), repeat=2))


def aligned_psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the PSNR at the best shift, since a blind PSF is known only up to one."""
    inside = (slice(levin.BORDER, -levin.BORDER),) * 2

    def error(shift: tuple[int, int]) -> float:
        return np.mean((np.roll(image, np.negative(shift), (0, 1)).clip(0, 1) - truth)[inside] ** 2)

    return levin.score(image, truth, np.array(min(SHIFTS, key=error)))


def _gains(photographs: list[np.ndarray], psfs: list[np.ndarray]) -> np.ndarray:
    """Return for each case the gain over the input with `auto`, and with the true PSF."""
    cases = [scenes.observe(x, psf, 0.01) for x, psf in itertools.product(photographs, psfs)]
    return np.array(
        [
            [
                aligned_psnr(fk.deblur(c.blurred, psf).image, c.truth)
                - aligned_psnr(c.blurred, c.truth)
                for psf in ("auto", c.psf)
            ]
            for c in cases
        ]
    )


def photographs(record: Record) -> None:
    """Print how `auto` does."""
    sharp, rows = [scenes.bundled(name) for name in PHOTOGRAPHS[: 1 if record.quick else None]], {}
    if (folder := scenes.outside_data("levin")) and not record.quick:
        captures = [np.load(path) for path in sorted(folder.glob("*.npz"))]
        found, true = np.transpose(
            [
                [
                    aligned_psnr(fk.deblur(f["captured"], psf).image, f["sharp"])
                    for psf in ("auto", f["psf"])
                ]
                for f in captures
            ]
        )
        rows["Levin's captures: mean PSNR; with the true PSF"] = (
            f"{found.mean():.2f}; {true.mean():.2f} dB"
        )
        rows["Their worst squared error, over the true PSF's"] = (
            f"{10 ** ((true - found).max() / 10):.2f}"
        )
    changes = [np.mean((fk.deblur(x, "auto").image - x) ** 2) for x in sharp]
    rows["Sharp photographs that are changed"] = f"{np.count_nonzero(changes)} of {len(sharp)}"
    kinds = {
        "Gaussians (σ 1.5, 3)": [fk.psfs.gaussian(1.5), fk.psfs.gaussian(3)],
        "Disks (radius 3, 6)": [fk.psfs.disk(3), fk.psfs.disk(6)],
        "A streak and a shake": [fk.psfs.motion(15, 30), fk.psfs.shake(25, 2)],
    }
    for name, psfs in kinds.items():
        found, true = _gains(sharp, psfs).T
        figures = f"{found.min():+.1f}; {found.mean():+.1f}; {true.mean():+.1f} dB"
        rows[f"{name}, gain: least; mean; mean with the true PSF"] = figures
    image = scenes.shaken((500, 750) if record.quick else (4000, 6000), grey=False).blurred
    psf = fk.psfs.estimate(image)
    runs = (lambda: fk.psfs.estimate(image), lambda: fk.deblur(image, psf, channel_axis=-1))
    estimate, deblur = medians(*runs, repeats=1)
    rows[f"Time to estimate on {image.size / 3e6:.0f} colour megapixels, over the deblurring"] = (
        f"{estimate / deblur:.2f}"
    )
    record.table("auto", ["Measure", "Result"], rows.items())


def stars(record: Record) -> None:
    """Print the errors of PSFs from simulated skies."""
    seeds, rows = range(1 if record.quick else 4), []
    for fwhm in (2.0, 3.2, 5.0):
        even, stretched = skies.seeing(fwhm), skies.seeing(fwhm, stretch=0.6)
        one = [
            skies.psf_error(fk.psfs.from_points(skies.sky(even, seed=n)), skies.sampled(even))
            for n in seeds
        ]
        fields = [
            fk.psfs.from_points(skies.sky(stretched, 900, 400, n), grid=(3, 3)) for n in seeds
        ]
        nodes = [
            skies.psf_error(field.psfs[i, j], skies.sampled(stretched, (i / 2, j / 2)))
            for field, (i, j) in itertools.product(fields, np.ndindex(3, 3))
        ]
        rows.append([fwhm, *(f"{np.mean(x):.1%}; {max(x):.1%}" for x in (one, nodes))])
    record.table(
        "points", ["FWHM, pixels", "One PSF: mean; worst", "A node of 3×3: mean; worst"], rows
    )


def main(record: Record) -> None:
    """Print the tables."""
    with warnings.catch_warnings(action="ignore", category=fk.DeblurWarning):
        photographs(record)
    stars(record)
