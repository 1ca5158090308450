"""The starlet prior against Richardson-Lucy at its best: `python bench/run.py quality.starlet`."""

from __future__ import annotations

import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import flexkrylov as fk
from flexkrylov.backend.threads import thread_limit
from flexkrylov.imaging.restoration.richardson_lucy import iterates
from flexkrylov.imaging.restoration.scene import Scene, scene_shape
from flexkrylov.psfs.kernel import Kernel

from cases import exposures
from cases.exposures import Exposure
from record import Record

#: No constant is fitted on these draws.
SEEDS = range(5000, 5010)
STEPS = (1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 100)
QUALITIES = ("fast", "balanced", "best")


def best_richardson_lucy(case: Exposure) -> np.ndarray:
    """Return the best of its `STEPS`, with the beam or without, above the image's darkest level."""
    kernel = Kernel.of(case.psf, tuple(k // 2 for k in case.psf.shape))
    shape, low = case.image.shape, np.quantile(case.image, 0.001).astype(np.float32)
    scene = Scene(shape, scene_shape(shape, [kernel], "unknown"), "unknown", kernel)
    steps = zip(range(STEPS[-1] + 1), iterates(scene, (case.image - low).clip(0)), strict=False)
    results = [scene.crop(x) + low for done, (x, _) in steps if done in STEPS]
    return max((*results, *map(case.under_beam, results)), key=case.gain)


def _gains(case: Exposure) -> list[float]:
    warnings.simplefilter("ignore", fk.DeblurWarning)
    with thread_limit(1):
        each = (replace(case, quality=quality).keywords for quality in QUALITIES)
        results = [fk.deblur(case.image, case.psf, **keywords).image for keywords in each]
        return [case.gain(x) for x in (best_richardson_lucy(case), *results)]


def _row(name: str, gains: np.ndarray) -> list[str]:
    leads = (gains[:, 1:] - gains[:, :1]).T
    return [name, f"{gains[:, 0].mean():.1f}", *(f"{x.mean():+.1f}; {x.min():+.1f}" for x in leads)]


def main(record: Record) -> None:
    """Print a table for the kinds that the constants were fitted on, and one for the others."""
    header = ["Kind", "Richardson-Lucy's gain", *(f"`{q}`: mean; least" for q in QUALITIES)]
    seeds = SEEDS[:1] if record.quick else SEEDS
    for table, kinds in (("starlet", exposures.FITTED), ("starlet-aside", exposures.SET_ASIDE)):
        cases = [exposures.expose(kind, seed) for seed in seeds for kind in kinds]
        with ProcessPoolExecutor() as pool:
            gains = np.array(list(pool.map(_gains, cases)))
        names = (kind + ", 3-D" * (len(shape) == 3) for kind, (_, shape) in kinds.items())
        rows = [_row(name, gains[i :: len(kinds)]) for i, name in enumerate(names)]
        record.table(table, header, [*rows, _row(f"**all {len(cases)} cases**", gains)])
