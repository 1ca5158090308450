"""`deblur` as an earlier commit has it, taken from git history and run in a process of its own."""

from __future__ import annotations

import hashlib
import io
import os
import pickle
import subprocess
import sys
import tarfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cases.generator import Drawn
from record import ROOT

RELEASES = ("9a66d30", "df94fe1")
PROGRAM = """
import pickle, sys, warnings, numpy as np, flexkrylov as fk
warnings.simplefilter("ignore")
for path, image, psf, keywords in pickle.load(sys.stdin.buffer):
    np.save(path, fk.deblur(image, psf, **keywords).image)
"""


def source_of(commit: str) -> Path:
    """Return a folder that holds the package as it was at `commit`."""
    folder = ROOT / "build/commits" / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder / "src"


def results_of(commit: str, cases: Sequence[Drawn]) -> list[np.ndarray]:
    """Return what `commit` makes of `cases`. The results are kept on disk."""
    source = source_of(commit)
    keys = (hashlib.sha256(c.image.tobytes() + c.psf.tobytes()).hexdigest()[:20] for c in cases)
    paths = [source.parent / f"{key}-{c.quality}.npy" for key, c in zip(keys, cases, strict=True)]
    jobs = [
        (path, case.image, case.psf, case.keywords)
        for path, case in zip(paths, cases, strict=True)
        if not path.exists()
    ]
    if jobs:
        variables = os.environ | {"PYTHONPATH": str(source)}
        command = [sys.executable, "-c", PROGRAM]
        subprocess.run(command, input=pickle.dumps(jobs), env=variables, check=True)
    return [np.load(path) for path in paths]
