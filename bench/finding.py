"""Finding the PSF: in photographs, from stars, and from edges."""

from __future__ import annotations

import io
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.special
from PIL import Image

import flexkrylov as fk
from flexkrylov.backend.threads import thread_limit

import levin
import scenes
import skies
from record import Record, medians

#: None of these was used to set the constants of `auto`.
PHOTOGRAPHS = ("chelsea", "coins", "gravel", "immunohistochemistry")
OUTSIDE = ("01", "04", "06", "07", "leaves", "starfish")
SIDE = 256
SHIFTS = list(itertools.product(range(-6, 7), repeat=2))


def aligned_psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the PSNR at the best shift, since a blind PSF is known only up to one."""
    inside = (slice(levin.BORDER, -levin.BORDER),) * 2

    def error(shift: tuple[int, int]) -> float:
        return np.mean((np.roll(image, np.negative(shift), (0, 1)).clip(0, 1) - truth)[inside] ** 2)

    return levin.score(image, truth, np.array(min(SHIFTS, key=error)))


def _gain(case: scenes.Case, psf: object = "auto") -> float:
    with thread_limit(1), warnings.catch_warnings(action="ignore"):
        result = fk.deblur(case.blurred, psf).image
    return aligned_psnr(result, case.truth) - aligned_psnr(case.blurred, case.truth)


def _gains(photographs: list[np.ndarray], psfs: list[np.ndarray], draws: int = 1) -> np.ndarray:
    """Return the gain over the input with `auto`, for each photograph, PSF and draw."""
    every = itertools.product(photographs, psfs, range(draws))
    with ProcessPoolExecutor() as pool:
        return np.array(
            list(pool.map(_gain, [scenes.observe(x, psf, 0.01, n) for x, psf, n in every]))
        )


def _as_jpeg(image: np.ndarray) -> np.ndarray:
    Image.fromarray(np.uint8(255 * image + 0.5)).save(file := io.BytesIO(), "JPEG", quality=75)
    return np.asarray(Image.open(file))


def photographs(record: Record) -> None:
    """Print how `auto` does."""
    sharp, rows = [scenes.bundled(name) for name in PHOTOGRAPHS[: 1 if record.quick else None]], {}
    if (folder := scenes.outside_data("photos")) and not record.quick:
        sharp += [
            np.asarray(Image.open(folder / f"{name}.png").convert("L")) / 255 for name in OUTSIDE
        ]
    crops = [
        x[tuple(slice(max(n - SIDE, 0) // 2, (n + SIDE) // 2) for n in x.shape)] for x in sharp
    ]
    if (folder := scenes.outside_data("levin")) and not record.quick:
        captures = [np.load(path) for path in sorted(folder.glob("*.npz"))]
        found = [aligned_psnr(fk.deblur(f["captured"], "auto").image, f["sharp"]) for f in captures]
        rows["Levin's captures, PSNR: least; mean"] = f"{min(found):.2f}; {np.mean(found):.2f} dB"
        gains = _gains(crops, [f["psf"] / f["psf"].sum() for f in captures[:8]], draws=4)
        figures = (
            f"{gains.min():+.1f}; {gains.mean():+.1f} dB; {np.sum(gains < -0.3)} of {gains.size}"
        )
        rows["Levin's PSFs, four draws, gain: least; mean; losses over 0.3 dB"] = figures
    changed = [fk.psfs.estimate(x).size > 1 for x in (*sharp, *map(_as_jpeg, sharp))]
    rows["Sharp photographs that are changed, as PNG or JPEG"] = f"{sum(changed)} of {len(changed)}"
    kinds = {
        "Gaussians (σ 1.5, 3)": [fk.psfs.gaussian(1.5), fk.psfs.gaussian(3)],
        "Disks (radius 3, 6)": [fk.psfs.disk(3), fk.psfs.disk(6)],
        "A streak and a shake": [fk.psfs.motion(15, 30), fk.psfs.shake(25, 2)],
    }
    for name, psfs in kinds.items():
        gains = _gains(crops, psfs)
        rows[f"{name}, gain: least; mean"] = f"{gains.min():+.1f}; {gains.mean():+.1f} dB"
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


def edges(record: Record) -> None:
    """Print the error of the width that a slanted edge gives."""
    (y, x), rng, rows = np.mgrid[-100:100, -100:100], np.random.default_rng(1), []
    for sigma in (1, 2, 3):
        errors = []
        for angle in np.radians([4, 8, 97, 175, 265][: 1 if record.quick else None]):
            image = scipy.special.ndtr((x * np.cos(angle) + y * np.sin(angle)) / sigma)
            line = fk.psfs.from_edge(image + 0.01 * rng.standard_normal(x.shape)).sum(axis=0)
            errors.append(np.sqrt(np.cov(range(len(line)), aweights=line, bias=True)) / sigma - 1)
        rows.append([sigma, f"{np.abs(errors).mean():.1%}; {np.abs(errors).max():.1%}"])
    record.table("edge", ["σ, pixels", "Error of the width: mean; worst"], rows)


def main(record: Record) -> None:
    """Print the tables."""
    with warnings.catch_warnings(action="ignore", category=fk.DeblurWarning):
        photographs(record)
    stars(record)
    edges(record)
