"""What each round of `fit` aims at."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import flexkrylov as fk

import levin
import scenes
from . import commits
from .starlet import best_richardson_lucy
from cases import exposures, generator
from cases.exposures import Exposure
from cases.generator import Drawn

#: Smaller than the benchmark's, by the number of axes.
SHAPES = {1: (1000,), 2: (100, 108), 3: (16, 32, 32)}
#: No case counts more than this for being behind.
MOST = 5


class Aim(NamedTuple):
    """A case, and the error of a result that is to be made small."""

    case: Drawn
    error: Callable[[np.ndarray], np.ndarray]
    #: Gives the peer's gain on the case, if there is one.
    peer: Callable[[], float] | None
    #: For each so many dB that it is behind, it counts twice as much; and this in any case.
    behind: float
    least: float

    def lead(self, result: np.ndarray) -> float:
        """Return by how many dB `result` is ahead of the peer."""
        return 0.0 if self.peer is None else self.case.gain(result) - self.peer()

    def weight(self, lead: float) -> float:
        """Return how much the case counts."""
        return min(2 ** (-lead / self.behind), MOST) + self.least


def wavelet_aims(number: int) -> list[Aim]:
    """Return the generator's kinds against the releases, a third with a flaw of real data."""
    cases = []
    for i, name in enumerate([*generator.FITTED, "spectra", "steps"]):
        seed = 100 + 2 * number + (i >= len(generator.FITTED))
        case = generator.draw(name, seed, SHAPES[len(generator.KINDS[name].shape)])
        if case.psf.ndim == 3 and (i + number) % 2:  # Volumes take long, so they take turns.
            continue
        cases.append(generator.flawed(case, seed // 2) if (i + number) % 3 == 0 else case)
    # The most common use: a photograph with some noise, at each quality.
    draws = (
        generator.draw("photographs", 20_000 + 100 * number + n, SHAPES[2]) for n in range(100)
    )
    noisy = (case for case in draws if 0.005 < case.noise < 0.025)
    qualities = ("fast", "fast", "balanced", "balanced", "balanced", "best", "best")
    cases += [replace(case, quality=q) for q, case in zip(qualities, noisy, strict=False)]
    earlier = zip(*(commits.results_of(c, cases) for c in commits.RELEASES), strict=True)
    return _captures(number) + [
        Aim(
            case,
            partial(_both_errors, case, results[-1]),
            partial(max, 0, *map(case.gain, results)),
            0.7,
            0.2,
        )
        for case, results in zip(cases, earlier, strict=True)
    ]


def _both_errors(case: Drawn, typical: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Return the error plain and stretched, so that rings and faint things count too.

    Each is in units of that of a `typical` result.
    """
    truth = case.stretched(case.truth)
    errors = (case.error, lambda x: case.stretched(x) - truth)
    return np.array([error(result) / np.linalg.norm(error(typical)) for error in errors])


def _captures(number: int) -> list[Aim]:
    """Return one of Levin's captures if they are at hand, with its error at the best shift."""
    if (folder := scenes.outside_data("levin")) is None:
        return []
    paths = sorted(folder.glob("*.npz"))
    f = dict(np.load(paths[5 * number % len(paths)]))
    case = Drawn("Levin", f["sharp"], np.float32(f["captured"]), f["psf"])
    errors = levin.errors(fk.deblur(case.image, case.psf).image, f["sharp"], f["shift"])
    best = int(np.argmin([np.mean(e**2) for e in errors]))
    return [Aim(case, partial(_aligned_error, f, best), None, 1, 2)]


def _aligned_error(capture: dict[str, np.ndarray], which: int, image: np.ndarray) -> np.ndarray:
    return levin.errors(image, capture["sharp"], capture["shift"])[which]


def starlet_aims(number: int) -> list[Aim]:
    """Return exposures against Richardson-Lucy. The qualities take turns."""
    volumes = [name for name, (_, shape) in exposures.FITTED.items() if len(shape) == 3]
    names = [name for name in exposures.FITTED if name not in volumes] * 2
    aims = []
    for i, name in enumerate([*volumes, *names]):
        quality = ("balanced", "fast", "balanced", "balanced", "best")[
            (i + number) % (4 + (name in names))
        ]
        case = replace(exposures.expose(name, 10_000 + 100 * number + i), quality=quality)
        least = 3 if quality == "balanced" else 0.5
        aims.append(Aim(case, partial(_seen, case), partial(_peers_gain, case), 6, least))
    return aims


def _peers_gain(case: Exposure) -> float:
    return case.gain(best_richardson_lucy(case))


def _seen(case: Exposure, result: np.ndarray) -> np.ndarray:
    """Return the error as a user minds it: most in calm parts, in light, and in contrast."""
    truth, error = case.stretched(case.truth), case.error(result)
    detail = truth - ndimage.gaussian_filter(truth, 3)
    busy, lost = ndimage.gaussian_filter(detail**2, 2), np.sum(error * detail) / np.sum(detail**2)
    light = ndimage.gaussian_filter(error, 3 * np.array(case.beam))
    return np.array(
        [error / (1 + busy / 0.05**2) ** 0.15, 1.5 * light + 2 * error.mean(), lost * detail]
    )
