"""Time and memory as ratios to those of an earlier release, taken from git history, by turns."""

from __future__ import annotations

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np

import scenes
from record import ROOT, Record, medians

RELEASE = "9a66d30"
#: Each prints its figures. `today` says which code it runs on.
QUALITIES = """
image, psf = np.load("image.npy"), fk.psfs.shake(21, 1)
for quality in ("balanced", "fast", "best"):
    print(min(timeit.repeat(lambda: fk.deblur(image, psf, quality=quality), number=1, repeat=3)))
"""
LONG_SOLVE = """
b = np.load("image.npy")[::2, ::2]
A, keywords = fk.operators.Blur(fk.psfs.shake(21, 1), b.shape), {"storage": "half"} if today else {}
keywords |= {"preconditioner": fk.preconditioners.Sparse(), "rtol": 0}
fk.faflsqr(A, b.ravel(), max_iterations=8, **keywords)
before, start = psutil.Process().memory_info().rss, timeit.default_timer()
held = []
keywords["callback"] = lambda _: held.append(psutil.Process().memory_info().rss)
assert fk.faflsqr(A, b.ravel(), max_iterations=128, **keywords).iterations == 128
print(timeit.default_timer() - start, max(held) - before)
"""


def main(record: Record) -> None:
    """Print the table."""
    shrink, rows = 8 if record.quick else 1, {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        side = 2048 // shrink
        np.save(folder / "image.npy", grey := scenes.shaken((side, side)).blurred)
        rgb = scenes.shaken((4000 // shrink, 6000 // shrink), grey=False).blurred
        for file, image in (("grey.png", grey), ("rgb.png", rgb)):
            imagecodecs.imwrite(folder / file, np.uint8(255 * image.clip(0, 1)), level=1)

        def run(today: bool, *arguments: str) -> bytes:
            path = {"PYTHONPATH": str((ROOT if today else folder) / "src")}
            variables = os.environ | path | {"PYTHONDONTWRITEBYTECODE": ""}
            command = [sys.executable, *arguments]
            return subprocess.check_output(
                command, cwd=folder, env=variables, stderr=subprocess.DEVNULL
            )

        def ratios(script: str) -> np.ndarray:
            head = "import timeit, psutil, numpy as np, flexkrylov as fk; today = {}"
            rounds = [
                [run(today, "-c", head.format(today) + script).split() for today in (True, False)]
                for _ in range(3)
            ]
            return np.divide(*np.median(np.array(rounds, float), axis=0))

        def command(file: str, repeats: int) -> float:
            flags = ["-m", "flexkrylov", "deblur", file, "--psf", "shake:21,1", "-o", "out.png"]
            flags += ["--force", "--device", "cpu"]
            return np.divide(
                *medians(lambda: run(True, *flags), lambda: run(False, *flags), repeats=repeats)
            )

        names = (f"A {side}² photograph, `{quality}`" for quality in ("balanced", "fast", "best"))
        rows |= dict(zip(names, ratios(QUALITIES), strict=True))
        command("grey.png", 1)  # It fills the caches.
        rows["The same through the command, on a later run"] = command("grey.png", 5)
        rows[f"A {rgb.size / 3e6:.0f}-megapixel RGB PNG, file to file"] = command("rgb.png", 1)
        solve = f'128 FaFLSQR steps with `Sparse` on a `Blur` of {side // 2}², `storage="half"`'
        rows[solve], rows["Their peak resident memory"] = ratios(LONG_SOLVE)
    record.table(
        "earlier",
        ["Time", f"Over that of commit {RELEASE}"],
        ([k, f"{v:.2f}"] for k, v in rows.items()),
    )
