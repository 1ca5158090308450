"""Fit the constants of the wavelet prior: `PYTHONPATH=bench python -m quality.fit [ROUNDS]`.

It lowers the mean logarithm of the squared error by Gauss-Newton steps, each on fresh draws of the
generator's fitted kinds, with the Jacobian from finite differences of `deblur` itself. A case that
is behind an earlier release counts several times. A third of the cases have a flaw of real data,
and with `FLEXKRYLOV_DATA` some of Levin's captures join them. After each round it prints the table.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from unittest import mock

import numpy as np

import flexkrylov as fk
from flexkrylov.backend.compiler.dispatch import compile_from
from flexkrylov.backend.threads import thread_limit
from flexkrylov.imaging.restoration.constants import WAVELET
from flexkrylov.imaging.tiling.worker import Worker

import levin
import scenes
from . import commits
from cases import generator
from cases.generator import Drawn

NAMES = list(asdict(WAVELET))
#: The constants move in their logarithms, in units of these steps.
STEPS = np.array(
    [
        {"momentum": 0.025, "skew": 0.025, "pace": 0.3}.get(name.split("_")[-1], 0.12)
        for name in NAMES
    ]
)
#: Smaller than the benchmark's, by the number of axes.
SHAPES = {1: (1000,), 2: (100, 108), 3: (16, 32, 32)}
#: A case that is this many dB behind counts twice, and none counts more than the second figure.
BEHIND, MOST = 0.4, 6
#: How much of the curvature is remembered from round to round, and the least there is.
MEMORY, RIDGE = 0.85, 0.004


def cases_of(number: int) -> list[Drawn]:
    """Return the cases of a round."""
    kinds = [*generator.FITTED, "spectra", "steps"]
    cases = []
    for i, name in enumerate(kinds):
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
    return cases + [replace(case, quality=q) for q, case in zip(qualities, noisy, strict=False)]


def _terms(
    case: Drawn, error: Callable[[np.ndarray], np.ndarray], logs: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the squared error, and the gradient and the curvature of its logarithm."""
    conclude, found = Worker.conclude, []

    def measured_once(*arguments: object) -> object:
        found[:] = found or [conclude(*arguments)]
        return found[0]

    def residual(logs: np.ndarray) -> np.ndarray:
        vars(WAVELET).update(zip(NAMES, np.exp(logs).tolist(), strict=True))
        return np.ravel(error(fk.deblur(case.image, case.psf, **case.keywords).image))

    def matters(name: str) -> bool:
        return {
            "signal": case.psf.ndim == 1,
            "volume": case.psf.ndim == 3,
            "source": case.white < np.inf,
            "chroma": case.image.ndim > case.psf.ndim,
            "shared": case.image.ndim > case.psf.ndim,
        }.get(name.split("_")[0], True)

    warnings.simplefilter("ignore", fk.DeblurWarning)
    signs = np.random.default_rng(case.image.view(np.uint32).flat[:4]).choice([-1, 1], len(NAMES))
    with thread_limit(1), compile_from(2000), mock.patch.object(Worker, "conclude", measured_once):
        r = residual(logs)
        J = np.zeros((len(NAMES), r.size))
        for i in (i for i, name in enumerate(NAMES) if matters(name)):
            J[i] = signs[i] * (residual(logs + signs[i] * STEPS * np.eye(len(NAMES))[i]) - r)
    return float(np.mean(r * r)), J @ r / (r @ r), J @ J.T / (r @ r)


def _aligned_error(capture: dict[str, np.ndarray], which: int, image: np.ndarray) -> np.ndarray:
    return levin.errors(image, capture["sharp"], capture["shift"])[which]


def captures_of(number: int) -> list[tuple[Drawn, Callable[[np.ndarray], np.ndarray]]]:
    """Return one of Levin's captures if they are at hand, with its error at the best shift."""
    if (folder := scenes.outside_data("levin")) is None:
        return []
    paths = sorted(folder.glob("*.npz"))
    f = dict(np.load(paths[5 * number % len(paths)]))
    case = Drawn("Levin", f["sharp"], np.float32(f["captured"]), f["psf"])
    errors = levin.errors(fk.deblur(case.image, case.psf).image, f["sharp"], f["shift"])
    return [(case, partial(_aligned_error, f, int(np.argmin([np.mean(e**2) for e in errors]))))]


def main(rounds: int, first: int = 0) -> None:
    """Take `rounds` steps."""
    logs, curvature = np.log(list(asdict(WAVELET).values())), np.zeros((len(NAMES),) * 2)
    with ProcessPoolExecutor() as pool:
        for number in range(first, first + rounds):
            cases = cases_of(number)
            earlier = zip(*(commits.results_of(c, cases) for c in commits.RELEASES), strict=True)
            pairs = [*((case, case.error) for case in cases), *captures_of(number)]
            pairs.sort(key=lambda pair: -pair[0].image.size * pair[0].psf.ndim ** 2)
            best = {
                case: min(np.mean(error(x) ** 2) for x in (case.image, *results))
                for case, results in zip(cases, earlier, strict=True)
                for error in [case.error]
            }
            found = pool.map(partial(_terms, logs=logs), *zip(*pairs, strict=True))
            gradient, curvature, leads = np.zeros(len(NAMES)), MEMORY * curvature, []
            for (case, _), (square, slope, bend) in zip(pairs, found, strict=True):
                leads.append(10 * np.log10(best.get(case, square) / square))
                weight = min(2 ** (-leads[-1] / BEHIND), MOST - 1) + 0.15 + 2 * (case not in best)
                gradient, curvature = gradient + weight * slope, curvature + weight * bend
            step = -np.linalg.solve(
                curvature + RIDGE * (number - first + 3) * np.eye(len(NAMES)), gradient
            )
            logs += STEPS * step / max(1, abs(step).max() / 2)
            table = replace(
                WAVELET, **{n: float(f"{x:.3g}") for n, x in zip(NAMES, np.exp(logs), strict=True)}
            )
            print(
                f"round {number}: lead {np.mean(leads):+.2f}, least {min(leads):+.2f}; {table}",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:] or [24]))
