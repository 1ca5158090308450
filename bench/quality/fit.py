"""Fit the constants of a prior: `PYTHONPATH=bench python -m quality.fit PRIOR [ROUNDS]`.

It lowers the mean logarithm of the squared error by Gauss-Newton steps, each on fresh draws of the
fitted kinds, with the Jacobian from finite differences of `deblur` itself. A case that is behind
its peer counts several times. After each round it prints the table.
"""

from __future__ import annotations

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from unittest import mock

import numpy as np

import flexkrylov as fk
from flexkrylov.backend.compiler.dispatch import compile_from
from flexkrylov.backend.threads import thread_limit
from flexkrylov.imaging.restoration.constants import STARLET, WAVELET
from flexkrylov.imaging.tiling.worker import Worker

from .fitted import Aim, starlet_aims, wavelet_aims

#: Each prior's table, the aims of a round, and the usual step of a constant's logarithm.
PRIORS = {"wavelet": (WAVELET, wavelet_aims, 0.12), "starlet": (STARLET, starlet_aims, 0.3)}
#: The steps of other constants over that, by the last word of their names.
STEPS = {"momentum": 0.2, "skew": 0.2, "power": 0.6, "level": 0.5, "pace": 1.5, "firmness": 2.5}
#: How much of the curvature is remembered from round to round, and the least there is.
MEMORY, RIDGE = 0.85, 0.004


def _steps(prior: str) -> dict[str, float]:
    table, _, step = PRIORS[prior]
    return {name: step * STEPS.get(name.split("_")[-1], 1) for name in asdict(table)}


def _terms(aim: Aim, prior: str, logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the lead over the peer, and the weighted gradient and curvature of the log error."""
    conclude, found, case, steps = Worker.conclude, [], aim.case, _steps(prior)

    def measured_once(*arguments: object) -> object:
        found[:] = found or [conclude(*arguments)]
        return found[0]

    def restored(logs: np.ndarray) -> np.ndarray:
        vars(PRIORS[prior][0]).update(zip(steps, np.exp(logs).tolist(), strict=True))
        return fk.deblur(case.image, case.psf, **case.keywords).image

    def matters(name: str) -> bool:
        return {
            "signal": case.psf.ndim == 1,
            "volume": case.psf.ndim == 3,
            "source": case.white < np.inf,
            "chroma": case.image.ndim > case.psf.ndim,
            "shared": case.image.ndim > case.psf.ndim,
        }.get(name.split("_")[0], True)

    warnings.simplefilter("ignore", fk.DeblurWarning)
    signs = np.random.default_rng(case.image.view(np.uint32).flat[:4]).choice([-1, 1], len(steps))
    with thread_limit(1), compile_from(2000), mock.patch.object(Worker, "conclude", measured_once):
        r = np.ravel(aim.error(result := restored(logs)))
        J = np.zeros((len(steps), r.size))
        for i, (name, step) in enumerate(steps.items()):
            if matters(name):
                moved = restored(logs + signs[i] * step * np.eye(len(steps))[i])
                J[i] = signs[i] * (np.ravel(aim.error(moved)) - r)
        lead = aim.lead(result)
    share = aim.weight(lead) / (r @ r)
    return lead, share * J @ r, share * J @ J.T


def main(prior: str, rounds: int = 24, first: int = 0) -> None:
    """Take `rounds` steps."""
    (table, aims_of, _), steps = PRIORS[prior], _steps(prior)
    logs, curvature = np.log(list(asdict(table).values())), np.zeros((len(steps),) * 2)
    with ProcessPoolExecutor() as pool:
        for done in range(rounds):
            aims = sorted(aims_of(first + done), key=lambda aim: -aim.case.image.size)
            found = pool.map(partial(_terms, prior=prior, logs=logs), aims)
            leads, slopes, bends = zip(*found, strict=True)
            curvature = MEMORY * curvature + sum(bends)
            ridge = RIDGE * (done + 3) * np.eye(len(steps))
            step = -np.linalg.solve(curvature + ridge, sum(slopes))
            logs += np.array(list(steps.values())) * step / max(1, abs(step).max() / 2)
            values = (float(f"{x:.3g}") for x in np.exp(logs))
            table = replace(table, **dict(zip(steps, values, strict=True)))
            print(f"lead {np.mean(leads):+.2f}, least {min(leads):+.2f}; {table}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
