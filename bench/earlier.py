"""Time and memory as ratios to those of an earlier release, taken from git history, by turns."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np

import scenes
from quality import commits
from record import ROOT, Record, medians

RELEASE = commits.RELEASES[-1]
#: It prints the time of each quality, and the peak resident memory after the first. That of
#: `getrusage` would be the parent's.
QUALITIES = """
import timeit, numpy as np, flexkrylov as fk
image, psf = np.load("image.npy"), fk.psfs.shake(21, 1)
for quality in ("balanced", "fast", "best"):
    print(min(timeit.repeat(lambda: fk.deblur(image, psf, quality=quality), number=1, repeat=3)))
    if quality == "balanced":
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def main(record: Record) -> None:
    """Print the table."""
    shrink, rows = 8 if record.quick else 1, {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        side = 2048 // shrink
        np.save(folder / "image.npy", grey := scenes.shaken((side, side)).blurred)
        rgb = scenes.shaken((4000 // shrink, 6000 // shrink), grey=False).blurred
        for file, image in (("grey.png", grey), ("rgb.png", rgb)):
            imagecodecs.imwrite(folder / file, np.uint8(255 * image.clip(0, 1)), level=1)

        def run(today: bool, *arguments: str) -> bytes:
            path = {"PYTHONPATH": str(ROOT / "src" if today else commits.source_of(RELEASE))}
            variables = os.environ | path | {"PYTHONDONTWRITEBYTECODE": ""}
            command = [sys.executable, *arguments]
            return subprocess.check_output(
                command, cwd=folder, env=variables, stderr=subprocess.DEVNULL
            )

        def ratios(script: str) -> np.ndarray:
            rounds = [
                [run(today, "-c", script).split() for today in (True, False)] for _ in range(3)
            ]
            return np.divide(*np.median(np.array(rounds, float), axis=0))

        def command(file: str, repeats: int) -> float:
            flags = ["-m", "flexkrylov", "deblur", file, "--psf", "shake:21,1", "-o", "out.png"]
            flags += ["--force", "--device", "cpu"]
            return np.divide(
                *medians(lambda: run(True, *flags), lambda: run(False, *flags), repeats=repeats)
            )

        names = [f"A {side}² photograph, `{quality}`" for quality in ("balanced", "fast", "best")]
        names.insert(1, "Its peak resident memory")
        rows |= dict(zip(names, ratios(QUALITIES), strict=True))
        command("grey.png", 1)  # It fills the caches.
        rows["`balanced` through the command, on a later run"] = command("grey.png", 5)
        rows[f"A {rgb.size / 3e6:.0f}-megapixel RGB PNG, file to file"] = command("rgb.png", 1)
    record.table(
        "earlier",
        ["Time or memory", f"Over that of commit {RELEASE}"],
        ([k, f"{v:.2f}"] for k, v in rows.items()),
    )
