"""What each job asks of a card, counted with CuPy on the host. The counts are exact."""

from __future__ import annotations

import sys
import tempfile
import warnings
from pathlib import Path

from .jobs import NAMES, Jobs
from record import ROOT, Record

#: The host would take many minutes over these.
LARGE = ("large", "camera", "starlet")


def main(record: Record) -> None:
    """Print the table."""
    sys.path.append(str(ROOT / "tests"))
    import hostcupy

    hostcupy.install()
    import cupy

    rows = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are about a test image.
        jobs = Jobs(cupy, Path(folder), 8 if record.quick else 1)
        for name in ("array", "faflsqr") if record.quick else [n for n in NAMES if n not in LARGE]:
            (job := getattr(jobs, name)())()  # The first run has the kernels' trials too.
            with hostcupy.trace() as trace:
                job()
            bus = f"{(trace.h2d_bytes + trace.d2h_bytes) / 1e6:.1f}"
            rows.append([f"`{name}`", trace.launches + trace.library_calls, trace.syncs, bus])
    record.table(
        "gpu-counts", ["Job", "Kernel and library calls", "Waits", "MB over the bus"], rows
    )
