"""The jobs on a real GPU: against the CPU, against the last release, and on a first run."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from flexkrylov.backend import devices

from .jobs import NAMES, Jobs, photograph, seconds_of
from quality import commits
from record import ROOT, Record

RELEASE = commits.RELEASES[-1]
#: What the release does not have.
NEW = ("starlet",)
#: It prints the seconds of a call in a new process, once CuPy has started.
FIRST_CALL = """
import sys, time, cupy, numpy as np, flexkrylov as fk
image, psf = cupy.asarray(np.load("image.npy")), fk.psfs.shake(21, 1)
deblur, faflsqr, A = fk.deblur, fk.faflsqr, fk.operators.Blur(psf, image.shape)
start = time.perf_counter()
if sys.argv[1] == "deblur":
    deblur(image, psf)
else:
    faflsqr(A, image, preconditioner=fk.preconditioners.Sparse(), max_iterations=40, rtol=0)
cupy.cuda.Device().synchronize()
print(time.perf_counter() - start)
"""


def _run(source: Path, folder: Path, *arguments: object, **variables: str) -> bytes:
    paths = [str(source), str(ROOT / "bench"), os.environ.get("PYTHONPATH", "")]
    variables = os.environ | variables | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    return subprocess.check_output(
        [sys.executable, *map(str, arguments)], cwd=folder, env=variables
    )


def main(record: Record) -> None:
    """Print the tables."""
    print(devices.choose("cuda")[0].description)
    shrink, sources = 8 if record.quick else 1, (ROOT / "src", commits.source_of(RELEASE))
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        today, earlier = (
            json.loads(_run(source, folder, "-m", "card.jobs", shrink, *names))
            for source, names in zip(sources, (NAMES, set(NAMES) - set(NEW)), strict=True)
        )
        for job in NAMES:
            make = getattr(Jobs(np, folder, shrink), job)
            cpu, gpu = seconds_of(make(), np), today[job]
            ratio = f"{gpu / earlier[job]:.2f}" if job in earlier else "-"
            words = f"`{job}`", make.__doc__.rstrip(".")
            rows.append([*words, f"{1e3 * cpu:.0f}", f"{1e3 * gpu:.0f}", f"{cpu / gpu:.1f}", ratio])
        header = ["Job", "", "CPU, ms", "GPU, ms", "Speed-up", f"GPU's time over {RELEASE}'s"]
        record.table("gpu-times", header, rows)

        np.save(folder / "image.npy", photograph(2048 // shrink, 2048 // shrink))
        rows = []
        for call in ("deblur", "faflsqr"):
            caches = dict.fromkeys(("CUPY_CACHE_DIR", "FLEXKRYLOV_CACHE"), str(folder / call))
            runs = (_run(sources[0], folder, "-c", FIRST_CALL, call, **caches) for _ in range(2))
            rows.append([f"`{call}`", *(f"{float(seconds):.1f} s" for seconds in runs)])
        record.table(
            "gpu-first-run", ["First call, 2048²", "Compiling", "In a later process"], rows
        )
