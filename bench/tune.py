"""Fit the constants of one quality, and print its entry for `imaging/schedules.py`.

    python bench/tune.py balanced [--color] [--rounds 8]

The cases share no photograph with the benchmarks' outside data. The fit is Levenberg-Marquardt on
the logarithms of the constants, and minimises the mean of the cases' log errors.
"""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import os
from dataclasses import fields, replace

os.environ.update(FLEXKRYLOV_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
import scipy.ndimage

import flexkrylov as fk
from flexkrylov.imaging import kernel, passes, survey
from flexkrylov.imaging.observation import Observation, scene_shape
from flexkrylov.imaging.options import Options
from flexkrylov.imaging.schedules import SCHEDULES, Schedule

import scenes

COLOR = ("luma_threshold", "chroma_threshold", "shared_edges")
#: These may be 0 or negative, so they are fitted as they are.
LINEAR = ("momentum", "damping_power", "start_power", "threshold_power", "noise_power")
#: Keeps a case that is nearly perfect from outweighing the rest; it is the error at 46 dB.
ERROR_FLOOR = 2.5e-5
SIDE = 150


@functools.cache
def cases(*, color: bool) -> list[scenes.Case]:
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
    for i in range(20 if color else 64):
        image = images[i % len(images)]
        top, left = (rng.integers(n - SIDE + 1) for n in image.shape[:2])
        scene = image[top : top + SIDE, left : left + SIDE]
        if not color and i % 21 == 20:
            scene = 0.05 + 0.9 * fk.problems.star_field(SIDE, seed=i)
        shaken = fk.psfs.shake(int(rng.integers(11, 26)), seed=100 + i)
        blurs = fk.psfs.gaussian(rng.uniform(0.8, 2.6)), fk.psfs.disk(rng.uniform(2, 6))
        psf = (*blurs, shaken, shaken)[i % 4]
        noise = (0.003, 0.01, 0.05, 0.01, 0.02, 0.003, 0.001)[i % 7]
        case = scenes.observe(scene, psf, noise, seed=i)
        if noise < 0.002:  # A measured PSF is inexact, and with so little noise that shows.
            wrong = psf * np.exp(
                0.5 * scipy.ndimage.gaussian_filter(rng.standard_normal(psf.shape), 1)
            )
            case = replace(case, psf=wrong / wrong.sum())
        result.append(case)
    for i, noise in enumerate(() if color else (0.005, 0.03)):
        result.append(
            scenes.observe(scenes.cells((36, 40, 40), 10 + i), fk.psfs.gaussian(1.7, 1, 1), noise)
        )
    return result


@functools.cache
def observations(*, color: bool) -> list[list[Observation]]:
    """Return each case's channels as the passes get them, surveyed once and for all."""
    result = []
    for case in cases(color=color):
        images = (
            [np.ascontiguousarray(x) for x in np.moveaxis(case.blurred, -1, 0)]
            if color
            else [case.blurred]
        )
        shape = images[0].shape
        psf = kernel.prepare(case.psf, shape, "middle")
        samples = [
            survey.sample(image, dict(enumerate(survey.patch_boxes(shape)))) for image in images
        ]
        found = survey.conclude([samples], [psf] * len(images), Options(), 0.0, 1e-7)
        grid = scene_shape(shape, psf.values.shape, "unknown")
        result.append(
            [
                Observation(*pair, grid, "unknown")
                for pair in zip(images, found.channels, strict=True)
            ]
        )
    return result


def knobs(schedule: Schedule, *, color: bool) -> list[tuple[int | None, str]]:
    """List the constants to fit, each as the index of its pass, or None, and its name."""
    if color:
        return [(None, name) for name in COLOR]
    last = len(schedule.passes) - 1
    return [
        (None, f.name) for f in fields(schedule) if f.type == "float" and f.name not in COLOR
    ] + [
        (i, name)
        for i in range(last + 1)
        for name in ("damping", "threshold", "momentum")
        if name != "momentum" or 0 < i < last
    ]


def moved(schedule: Schedule, step: np.ndarray, *, color: bool) -> Schedule:
    """Return `schedule` with each constant moved by its entry of `step`."""
    for (i, name), change in zip(knobs(schedule, color=color), step, strict=True):
        old = getattr(schedule if i is None else schedule.passes[i], name)
        new = {name: float(f"{old + change / 2 if name in LINEAR else old * np.exp(change):.3g}")}
        if i is not None:
            changed = list(schedule.passes)
            changed[i] = changed[i]._replace(**new)
            new = {"passes": tuple(changed)}
        schedule = replace(schedule, **new)
    return schedule


def errors(schedule: Schedule, *, color: bool) -> list[np.ndarray]:
    """Return the error of each case, scaled so that its squares sum to its mean square."""
    SCHEDULES["balanced"] = replace(schedule, extra_passes=0)
    result = []
    for case, channels in zip(cases(color=color), observations(color=color), strict=True):
        image = np.stack(passes.restore(channels, Options(), float)[0], -1).reshape(
            case.truth.shape
        )
        result.append((np.clip(image, 0, 1) - case.truth).ravel() / image.size**0.5)
    return result


def score(found: list[np.ndarray]) -> float:
    """Return the mean PSNR."""
    return float(np.mean([-10 * np.log10(e @ e + ERROR_FLOOR) for e in found]))


def fit(schedule: Schedule, rounds: int, *, color: bool) -> Schedule:
    """Improve `schedule`."""
    evaluate, move = (functools.partial(f, color=color) for f in (errors, moved))
    identity, restraint, probe = np.eye(len(knobs(schedule, color=color))), 1e-3, 0.1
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
    parser.add_argument("--color", action="store_true", help="fit the constants for colour")
    parser.add_argument("--rounds", type=int, default=8)
    arguments = parser.parse_args()
    fit(SCHEDULES[arguments.quality], arguments.rounds, color=arguments.color)
