"""Fit the constants of one quality, and print its entry for `imaging/schedules.py`.

    python bench/tune.py balanced noisy [--color] [--rounds 8]

The cases share no photograph with the benchmarks' outside data. The fit is Levenberg-Marquardt on
the logarithms of the constants, and minimises the mean of the cases' log errors.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import multiprocessing
import os
from collections.abc import Iterable
from dataclasses import fields, replace

os.environ.update(FLEXKRYLOV_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
import scipy.ndimage
from flexkrylov.imaging.restoration.schedules import SCHEDULES, Quality, Schedule

import flexkrylov as fk
from flexkrylov.imaging.measurement import sampling, survey
from flexkrylov.imaging.options import Options
from flexkrylov.imaging.restoration import passes
from flexkrylov.imaging.restoration.observation import Observation, scene_shape
from flexkrylov.psfs import preparation

import scenes

COLOR = ("luma_threshold", "chroma_threshold", "shared_edges")
#: Keeps a case that is nearly perfect from outweighing the rest; it is the error at 46 dB.
ERROR_FLOOR = 2.5e-5
SIDE = 164
NOISES = {
    True: (0.003, 0.001, 0.003, 0.001, 0.005, 0.002, 0.001),
    False: (0.01, 0.05, 0.01, 0.02, 0.01, 0.007, 0.04),
}


@functools.cache
def cases(*, color: bool, clean: bool) -> list[scenes.Case]:
    """Return the training cases."""
    rng = np.random.default_rng(1)
    images = [
        scenes.bundled(name, scale, grey=not color)
        for name in ("astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry", "camera")
        for scale in (0.5, 1.0)
        if not (color and name == "camera")
    ]
    if not color:
        images += [scenes.bundled(name) for name in ("brick", "coins", "text")]
    result = []
    for i in range(20 if color else 33):
        image = images[i % len(images)]
        top, left = (rng.integers(max(n - SIDE, 0) + 1) for n in image.shape[:2])
        scene = image[top : top + SIDE, left : left + SIDE]
        shaken = fk.psfs.shake(int(rng.integers(11, 26)), seed=100 + i)
        blurs = fk.psfs.gaussian(rng.uniform(0.8, 2.6)), fk.psfs.disk(rng.uniform(2, 6))
        psf = (*blurs, shaken, shaken)[i % 4]
        noise = NOISES[clean][i % 7]
        case = scenes.observe(scene, psf, noise, seed=i)
        if noise < 0.002:  # A measured PSF is inexact, and with so little noise that shows.
            wrong = psf * np.exp(
                0.5 * scipy.ndimage.gaussian_filter(rng.standard_normal(psf.shape), 1)
            )
            case = replace(case, psf=wrong / wrong.sum())
        result.append(case)
    for i, noise in enumerate(() if color else NOISES[clean][:1]):
        result.append(
            scenes.observe(scenes.cells((36, 40, 40), 10 + i), fk.psfs.gaussian(1.7, 1, 1), noise)
        )
    return result


@functools.cache
def observations(case: scenes.Case) -> list[Observation]:
    """Return a case's channels as the passes get them, surveyed once and for all."""
    shape = case.blurred.shape[: case.psf.ndim]
    images = [x.copy() for x in np.moveaxis(case.blurred.reshape(*shape, -1), -1, 0)]
    psf, boxes = (
        preparation.prepare(case.psf, shape, "middle"),
        dict(enumerate(sampling.patch_boxes(shape))),
    )
    samples = [sampling.sample(image, boxes) for image in images]
    found = survey.conclude([samples], [psf] * len(images), Options(), 0.0, 1e-7)
    grid = scene_shape(shape, psf.values.shape, "unknown")
    return [
        Observation(*pair, grid, Options()) for pair in zip(images, found.channels, strict=True)
    ]


def moved(schedule: Schedule, steps: Iterable[float], *, color: bool) -> Schedule:
    """Return `schedule` with each constant that is fitted moved by the next of `steps`."""
    step = iter(steps)

    def move(value: float, *, linear: bool = False) -> float:
        return float(f"{value + next(step) / 2 if linear else value * np.exp(next(step)):.3g}")

    names = [f.name for f in fields(schedule) if f.type == "float" and (f.name in COLOR) == color]
    changes = {name: move(getattr(schedule, name), linear=name.endswith("power")) for name in names}
    if not color:
        changes["passes"] = tuple(
            this._replace(
                dampings=tuple(map(move, this.dampings)),
                threshold=move(this.threshold),
                momentum=move(this.momentum, linear=True) if i else 0.0,
            )
            for i, this in enumerate(schedule.passes)
        )
    return replace(schedule, **changes)


def errors(schedule: Schedule, *, color: bool, clean: bool) -> list[np.ndarray]:
    """Return the error of each case, scaled so that its squares sum to its mean square."""
    SCHEDULES["balanced"] = Quality(*[replace(schedule, extra_passes=0)] * 2)
    result = []
    for case in cases(color=color, clean=clean):
        found, _ = passes.restore(observations(case), Options(), float)
        image = observations(case)[0].crop(np.stack(found, -1)).reshape(case.truth.shape)
        result.append((np.clip(image, 0, 1) - case.truth).ravel() / image.size**0.5)
    return result


def score(found: list[np.ndarray]) -> float:
    """Return the mean PSNR."""
    return float(np.mean([-10 * np.log10(e @ e + ERROR_FLOOR) for e in found]))


def fit(schedule: Schedule, rounds: int, *, color: bool, clean: bool) -> Schedule:
    """Improve `schedule`."""
    evaluate = functools.partial(errors, color=color, clean=clean)
    move, counter = functools.partial(moved, color=color), itertools.count()
    move(schedule, (0.0 for _ in counter))
    identity, restraint, probe = np.eye(next(counter)), 1e-3, 0.1
    now = evaluate(schedule)
    with multiprocessing.Pool() as pool:
        for _ in range(rounds):
            probe = -probe  # From alternate sides, so that the differences are not biased.
            probes = pool.map(evaluate, [move(schedule, probe * row) for row in identity], 1)
            curvature, slope = 0 * identity, 0 * identity[0]
            for i, e in enumerate(now):
                jacobian = np.array([found[i] - e for found in probes], float) / probe
                weight = 1 / ((e @ e + ERROR_FLOOR) * len(now))
                curvature += weight * jacobian @ jacobian.T
                slope += weight * jacobian @ e
            restraints = restraint * np.array([0.1, 0.4, 2, 15])
            steps = [np.linalg.solve(curvature + r * identity, -slope) for r in restraints]
            tried = [move(schedule, step / max(1, abs(step).max() / 1.2)) for step in steps]
            found = pool.map(evaluate, tried, 1)
            best = int(np.argmax([score(errors) for errors in found]))
            restraint = max(restraints[best], 1e-4)
            if score(found[best]) > score(now):
                schedule, now = tried[best], found[best]
            print(f"{score(now):.3f} dB  {schedule}", flush=True)
    return schedule


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quality", choices=SCHEDULES)
    parser.add_argument("images", choices=Quality._fields)
    parser.add_argument("--color", action="store_true", help="fit the constants for colour")
    parser.add_argument("--rounds", type=int, default=8)
    arguments = parser.parse_args()
    start = getattr(SCHEDULES[arguments.quality], arguments.images)
    fit(start, arguments.rounds, color=arguments.color, clean=arguments.images == "clean")
