"""Time, each figure as a ratio to a peer that is measured in the same run."""

from __future__ import annotations

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse.linalg
from PIL import Image

import flexkrylov as fk
from flexkrylov.operators.protocol import Products

import peers
import scenes
from record import ROOT, Record, medians, timed

SHAKE = scenes.BLURS["shake"]
#: A method that takes more seconds than this is timed once.
SLOW = 4.0


def against_the_peers(record: Record, side: int) -> None:
    """Time the three qualities and the peers on a photograph. A peer is tuned on a part of it."""
    case, part = scenes.shaken((side, side)), scenes.shaken((min(side, 600),) * 2)
    runs = {
        f"`{q}`": lambda q=q: fk.deblur(case.blurred, SHAKE, quality=q).image
        for q in ("fast", "balanced", "best")
    }
    others = {
        name: peers.PEERS[name] for name in ("Wiener", peers.CACHED, "TV, ADMM")
    } | peers.DIPLIB
    for name, peer in others.items():
        runs[name] = functools.partial(peer.restore, case, peer.search(part)[0])
    first = {name: timed(run) for name, run in runs.items()}
    quick = [name for name in runs if first[name][0] < SLOW]
    again = medians(*(runs[name] for name in quick), repeats=5)
    times = {name: seconds for name, (seconds, _) in first.items()} | dict(
        zip(quick, again, strict=True)
    )
    record.table(
        "speed",
        ["Method", "Seconds", "Over `balanced`", "PSNR, dB"],
        (
            [
                name,
                f"{t:.2f}",
                f"{t / times['`balanced`']:.2f}",
                f"{case.psnr(first[name][1]):.2f}",
            ]
            for name, t in times.items()
        ),
    )


def passes_over_the_basis(n: int, steps: int = 100) -> float:
    """Return the time of FaFLSQR's steps over that of one product U @ w for each k."""
    rng = np.random.default_rng(0)
    diagonal, b = rng.uniform(0.001, 1, n), rng.standard_normal(n)
    A, U = Products((n, n), *[lambda x: diagonal * x] * 2), rng.standard_normal((steps, n))
    sparse = fk.preconditioners.Sparse()
    ours, products = medians(
        lambda: fk.faflsqr(A, b, preconditioner=sparse, max_iterations=steps, rtol=0),
        lambda: [U[:k] @ b for k in range(1, steps + 1)],
    )
    return ours / products


def against_scipy(side: int, steps: int = 30) -> float:
    """Return how many times faster a plain step is than one of SciPy's LSQR."""
    A, b = fk.operators.Blur(SHAKE, (side, side)), scenes.mosaic((side, side)).ravel().astype(float)
    ours, theirs = medians(
        lambda: fk.faflsqr(A, b, window=1, max_iterations=steps, rtol=0),
        lambda: scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=steps),
    )
    return theirs / ours


def start_up() -> dict[str, float]:
    """Return the seconds of `--help`, of a small image, and of the README's first command."""
    with tempfile.TemporaryDirectory() as folder:
        blurred = scenes.shaken((256, 256)).blurred
        Image.fromarray((blurred.clip(0, 1) * 255).astype(np.uint8)).save(Path(folder, "in.png"))

        def run(*arguments: object, **environment: str) -> None:
            command = [sys.executable, "-m", "flexkrylov", *arguments]
            subprocess.run(
                command, cwd=folder, check=True, capture_output=True, env=os.environ | environment
            )

        small = ("deblur", "in.png", "--psf", "shake:21,1", "-o", "out.png", "--force")
        first = (
            "deblur",
            ROOT / "examples/blurred.png",
            "--psf",
            "auto",
            "-o",
            "out.png",
            "--force",
        )
        runs = {
            "`flexkrylov --help`": lambda: run("--help"),
            "`flexkrylov deblur`, a 256² PNG": lambda: run(*small),
            "The README's first command": lambda: run(*first),
            "The same with no cache at all, not even Python's bytecode": lambda: run(
                *first, FLEXKRYLOV_CACHE="", PYTHONPYCACHEPREFIX=tempfile.mkdtemp(dir=folder)
            ),
        }
        return dict(zip(runs, medians(*runs.values(), repeats=3), strict=True))


def main(record: Record) -> None:
    """Print the tables."""
    side = 256 if record.quick else 2048
    against_the_peers(record, side)
    rows = {
        "A FaFLSQR step, in passes over its basis": passes_over_the_basis(side**2 // 8),
        "Times faster than SciPy's `lsqr` on a `Blur`": against_scipy(side // 2),
    }
    record.table("steps", ["Measure", "Ratio"], ([k, f"{v:.2f}"] for k, v in rows.items()))
    record.table(
        "start-up", ["Command", "Seconds"], ([k, f"{v:.2f}"] for k, v in start_up().items())
    )
