"""The generator's cases against earlier commits: `python bench/run.py quality.net`.

For each case it gives the gain over the input, the lead over the better of the commits, and how far
the gain moves when one corner pixel is masked. `FLEXKRYLOV_AGAINST` names other commits.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import flexkrylov as fk
from flexkrylov.backend.threads import thread_limit

from . import commits
from cases import generator
from cases.generator import Drawn
from record import Record

#: No constant is fitted on these draws.
SEEDS = range(9000, 9010)


class Score(NamedTuple):
    """How one case came out, in dB."""

    gain: float
    lead: float
    moved: float
    warned: bool


def _scored(case: Drawn, *earlier: np.ndarray) -> Score:
    mask = np.zeros(case.image.shape[: case.psf.ndim], bool)
    mask.flat[0] = True
    with thread_limit(1), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "the result has .* light")  # It is true of small volumes.
        gain = case.gain(fk.deblur(case.image, case.psf, **case.keywords).image)
        masked = case.gain(fk.deblur(case.image, case.psf, mask=mask, **case.keywords).image)
    return Score(gain, gain - max(map(case.gain, earlier)), abs(masked - gain), bool(said))


def scores(cases: Sequence[Drawn]) -> list[Score]:
    """Return the score of each of `cases`."""
    against = os.environ.get("FLEXKRYLOV_AGAINST", "").split() or commits.RELEASES
    earlier = [commits.results_of(commit, cases) for commit in against]
    with ProcessPoolExecutor() as pool:
        return list(pool.map(_scored, cases, *earlier))


def _row(name: str, found: Sequence[Score]) -> list[object]:
    gain, lead, moved, warned = np.transpose(found)
    return [
        name,
        f"{gain.mean():.1f}; {gain.min():.1f}",
        f"{lead.mean():+.2f}; {lead.min():+.2f}",
        int(np.sum(lead < -1)),
        f"{moved.max():.2f}",
        int(warned.sum()),
    ]


def main(record: Record) -> None:
    """Print a table for the kinds that the constants were fitted on, and one for the others."""
    header = ["Kind", "Gain: mean; least", "Lead: mean; least", "1 dB behind", "Moved", "Warned"]
    seeds = SEEDS[:1] if record.quick else SEEDS
    for table, kinds in (("net", generator.FITTED), ("net-set-aside", generator.SET_ASIDE)):
        found = scores(generator.drawn(kinds, seeds))
        rows = [_row(kind, found[i :: len(kinds)]) for i, kind in enumerate(kinds)]
        record.table(table, header, [*rows, _row(f"**all {len(found)} cases**", found)])
