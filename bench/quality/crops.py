"""Real crops of skies and cells, beside 25 steps of Richardson-Lucy. None has a true image."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import ndimage

import flexkrylov as fk

import scenes
from record import Record


def _detail(x: np.ndarray, finest: float = 0) -> np.ndarray:
    x = ndimage.gaussian_filter(x, finest)
    return x - ndimage.gaussian_filter(x, 3)


def scores(image: np.ndarray, result: np.ndarray, reference: np.ndarray | None) -> list[str]:
    """Return the speckle, the sharpening, the dark roughness, the light and the agreement."""
    background = np.quantile(ndimage.gaussian_filter(image, 2), 0.05)
    light, level = ndimage.gaussian_filter(image, 1) - background, ndimage.gaussian_filter(image, 3)
    bright, dark = light > np.quantile(light, 0.9), level <= np.quantile(level, 0.3)
    rim = [(0, 0)] * (image.ndim - 2) + [(1, 1)] * 2
    grain = np.diff(np.diff(np.pad(result, rim, "edge"), 2, axis=-1), 2, axis=-2) / 6
    before, after = _detail(image, 0.7).ravel(), _detail(result, 0.7).ravel()
    found = [
        f"{100 * np.mean(abs(grain[bright]) / light[bright]):.1f}",
        f"{after @ before / (before @ before):.2f}",
        f"{_detail(result)[dark].std() / _detail(image)[dark].std():.2f}",
        f"{(result.mean() - background) / (image.mean() - background):.2f}",
    ]
    if reference is None:
        return found
    return [*found, f"{np.corrcoef(_detail(result).flat, _detail(reference).flat)[0, 1]:.3f}"]


def main(record: Record) -> None:
    """Print the table."""
    if (folder := scenes.outside_data("science")) is None:
        print("The real crops are skipped: FLEXKRYLOV_DATA does not name their folder.")
        return
    warnings.simplefilter("ignore", fk.DeblurWarning)
    rows = []
    for path in sorted(folder.glob("*.npz")):
        image, psf, reference = map(np.load(path).get, ("image", "psf", "reference"))
        plain = {"background": float(np.quantile(image, 0.001)), "boundary": "reflective"}
        results = (
            fk.deblur(image, psf, **keywords).image
            for keywords in ({"prior": "starlet"}, {"algorithm": "richardson-lucy", **plain})
        )
        cells = list(
            map("; ".join, zip(*(scores(image, x, reference) for x in results), strict=True))
        )
        rows.append([path.stem, *cells, *[""] * (reference is None)])
    header = ["Speckle, %", "Sharpening", "Dark roughness", "Light", "Agreement"]
    record.table("crops", ["Ours; Richardson-Lucy", *header], rows)
