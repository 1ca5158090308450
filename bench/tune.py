"""Fit the constants of the restoration: `python bench/tune.py [NAME ...]` prints better values.

It changes one constant at a time, on the wide benchmark's fitted scenes and never on the reported
ones. With `FLEXKRYLOV_DATA`, a quarter of Levin's photographs stand for real captures.
"""

from __future__ import annotations

import dataclasses
import sys
import warnings

import numpy as np

import flexkrylov as fk
from flexkrylov.imaging.restoration.splitting.schedule import CONSTANTS

import catalogue
import levin
import scenes
import wide

#: Every case counts through the mean; those behind total variation count this much more.
BEHIND = 1.0
FACTORS = (1.12, 1.05)
CASES = [case for _, case in catalogue.cases(catalogue.FITTED)][::4]
FOLDER = scenes.outside_data("levin")
CAPTURES = [dict(np.load(path)) for path in sorted(FOLDER.glob("*.npz"))[::5]] if FOLDER else []
COLOR = scenes.observe(scenes.bundled("astronaut", 0.4, grey=False), scenes.BLURS["shake"], 0.01)


def score() -> float:
    """Return the figure to raise, in dB."""
    leads = np.array([wide.lead(case) for case in CASES])
    real = [
        levin.score(fk.deblur(f["captured"], f["psf"]).image, f["sharp"], f["shift"])
        for f in CAPTURES
    ]
    color = COLOR.psnr(fk.deblur(COLOR.blurred, COLOR.psf, channel_axis=-1).image)
    return float(np.mean(leads + BEHIND * leads.clip(None, 0)) + sum(real) / 8 + color / 4)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fk.DeblurWarning)
    names = sys.argv[1:] or [
        f.name for f in dataclasses.fields(CONSTANTS) if "volume" not in f.name
    ]
    best = score()
    for factor in FACTORS:
        for name in names:
            start = kept = getattr(CONSTANTS, name)
            for step in (factor, 1 / factor):
                while kept == start or (kept > start) == (step > 1):
                    setattr(CONSTANTS, name, kept * step)
                    if (found := score()) < best + 0.002:
                        break
                    best, kept = found, kept * step
            setattr(CONSTANTS, name, kept)
            print(f"{name} = {kept:.3g}: {best:.3f}", flush=True)
