"""The wide benchmark: every kind of scene against total variation, tuned on the true image."""

from __future__ import annotations

import hashlib
import inspect
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from flexkrylov.backend.threads import thread_limit

import catalogue
import peers
from record import ROOT, Record
from scenes import Case

#: Above this no eye tells two pictures apart, so a higher PSNR counts as this.
CAP = 40.0
QUALITIES = ("fast", "balanced", "best")


def total_variation(case: Case) -> float:
    """Return the PSNR of tuned total variation. It is slow to find, and so kept on disk."""
    key = case.blurred.tobytes() + inspect.getsource(peers.tv_admm).encode()
    path = ROOT / "build/tv" / hashlib.sha256(key).hexdigest()[:20]
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(peers.PEERS["TV, ADMM"].search(case, enough=CAP)[1]))
    return float(path.read_text())


def lead(case: Case, **keywords: object) -> float:
    """Return by how many dB `deblur` is ahead of total variation."""
    with thread_limit(1):
        ours = case.psnr(case.deblurred(**keywords))
    return min(ours, CAP) - min(total_variation(case), CAP)


def _leads(case: Case) -> list[float]:
    return [lead(case, quality=quality) for quality in QUALITIES]


def main(record: Record) -> None:
    """Print the mean and the worst lead for each kind of scene."""
    every = [*catalogue.cases(catalogue.REPORTED), *catalogue.flawed_cases(catalogue.REPORTED)]
    cases = every[:: 16 if record.quick else 1]
    names, cases = zip(*cases, strict=True)
    with ProcessPoolExecutor() as pool:
        leads = np.array(list(pool.map(_leads, cases)))
    groups = {
        kind: [name[0] == kind for name in names] for kind in dict.fromkeys(n[0] for n in names)
    }
    groups[f"**all {len(names)} cases**"] = [True] * len(names)
    record.table(
        "wide",
        ["Scene", *(f"`{quality}`: mean; worst" for quality in QUALITIES)],
        (
            [name, *(f"{x.mean():+.2f}; {x.min():+.2f}" for x in leads[chosen].T)]
            for name, chosen in groups.items()
        ),
    )
