"""One flexible Krylov solve against the splitting, on photographs and on the paper's star field."""

from __future__ import annotations

import itertools

import numpy as np

import flexkrylov as fk

import peers
import scenes
from record import Record

SEEDS = (0, 1, 2)


def _leads(case: scenes.Case) -> list[float]:
    krylov = case.psnr(fk.deblur(case.blurred, case.psf, algorithm="krylov").image)
    default = case.psnr(fk.deblur(case.blurred, case.psf).image)
    return [krylov - default, krylov - peers.PEERS[peers.CACHED].search(case)[1]]


def _on_stars(side: int, level: float, seed: int) -> float:
    problem = fk.problems.gaussian_blur(side)
    image = fk.problems.add_noise(problem.b, level, seed=seed)[0].reshape(problem.shape)
    choices = ({"algorithm": "krylov", "prior": "sparse"}, {})
    sparse, default = (
        problem.error(
            fk.deblur(image, problem.A.psf, psf_center=problem.A.center, **choice).image.ravel()
        )
        for choice in choices
    )
    return sparse / default


def main(record: Record) -> None:
    """Print the table."""
    seeds, photographs = SEEDS[: 1 if record.quick else None], scenes.photographs()[1]
    cases = itertools.product(
        photographs[: 1 if record.quick else None], scenes.BLURS.values(), seeds
    )
    leads = np.array([_leads(scenes.observe(x, psf, 0.01, seed)) for x, psf, seed in cases])
    rows = [
        [f"Photographs at 1 % noise, dB over {name}", f"{lead.mean():+.2f}", f"{lead.min():+.2f}"]
        for name, lead in zip(("the splitting", "Richardson-Lucy"), leads.T, strict=True)
    ]
    for level in (0.01, 0.05):
        ratios = [_on_stars(64 if record.quick else 256, level, seed) for seed in seeds]
        name = (
            f"The paper's star field at {100 * level:.0f} %, `sparse`: error over the splitting's"
        )
        rows.append([name, f"{np.mean(ratios):.2f}", f"{max(ratios):.2f}"])
    record.table("algorithms", ['`algorithm="krylov"`', "Mean", "Worst"], rows)
