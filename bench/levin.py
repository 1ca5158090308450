"""The mean PSNR on Levin, Weiss, Durand and Freeman's photographs with real camera shake."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from skimage.restoration import richardson_lucy

import flexkrylov as fk

import peers
import scenes
from record import Record

BORDER = 15


def errors(image: np.ndarray, sharp: np.ndarray, shift: np.ndarray) -> list[np.ndarray]:
    """Return the error at each shift of up to a pixel, since the captures are not aligned."""
    inside = sharp[BORDER:-BORDER, BORDER:-BORDER]

    def sampled(x: np.ndarray, axis: int) -> Iterator[np.ndarray]:
        for nudge in np.linspace(-1, 1, 9):
            first, share = divmod(BORDER + shift[axis] + nudge, 1)
            places = np.arange(inside.shape[axis]) + int(first)
            before, after = (x.take(places + i, axis, mode="clip") for i in (0, 1))
            yield before + share * (after - before)

    moved = (x for rows in sampled(np.clip(image, 0, 1), 0) for x in sampled(rows, 1))
    return [x - inside for x in moved]


def score(image: np.ndarray, sharp: np.ndarray, shift: np.ndarray) -> float:
    """Return the PSNR at the best of those shifts."""
    return float(-10 * np.log10(min(np.mean(x**2) for x in errors(image, sharp, shift))))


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
