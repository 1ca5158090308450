"""The mean PSNR on Levin, Weiss, Durand and Freeman's photographs with real camera shake."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.ndimage
from skimage.restoration import richardson_lucy

import flexkrylov as fk

import peers
import scenes
from record import Record

BORDER = 15


def score(image: np.ndarray, sharp: np.ndarray, shift: np.ndarray) -> float:
    """Return the best PSNR over shifts of up to a pixel, since the captures are not aligned."""
    inside = np.s_[BORDER:-BORDER, BORDER:-BORDER]
    image, places = np.clip(image, 0, 1), np.indices(sharp.shape)[:, *inside]
    errors = []
    for nudge in itertools.product(np.linspace(-1, 1, 9), repeat=2):
        moved = places + (shift + nudge)[:, None, None]
        sampled = scipy.ndimage.map_coordinates(image, moved, order=1, mode="nearest")
        errors.append(np.mean((sampled - sharp[inside]) ** 2))
    return float(-10 * np.log10(min(errors)))


def scores(folder: Path, restore: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> list[float]:
    """Return the score of `restore(captured, psf)` on each photograph."""
    files = map(np.load, sorted(folder.glob("*.npz")))
    return [score(restore(f["captured"], f["psf"]), f["sharp"], f["shift"]) for f in files]


def main(record: Record) -> None:
    """Print the table."""
    if (folder := scenes.outside_data("levin")) is None:
        print("Levin's photographs are skipped: FLEXKRYLOV_DATA does not name their folder.")
        return
    methods = {
        "input": lambda image, psf: image,
        "Richardson-Lucy, defaults": richardson_lucy,
        "Richardson-Lucy, padded, 50 steps": lambda image, psf: peers.richardson_lucy(
            scenes.Case(image, image, psf, 0), 50
        ),
    }
    for quality in ("fast", "balanced", "best"):
        methods[f"`{quality}`"] = lambda *case, q=quality: fk.deblur(*case, quality=q).image
    means = [f"{np.mean(scores(folder, method)):.2f}" for method in methods.values()]
    record.table("levin", list(methods), [means])
