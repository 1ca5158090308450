"""Peak memory and time of the command on large files. It needs a POSIX system."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np
import scipy.signal
import tifffile
import zarr

import flexkrylov as fk

import scenes
from record import Record

#: A fresh, small parent: a child's peak counts the memory of the process that it was forked from.
WATCHER = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "flexkrylov", *sys.argv[1:]], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
"""


def deblur(path: Path, *flags: str) -> tuple[dict[str, float], int]:
    """Run the command; return its record and its peak resident bytes."""
    psf = "widefield:1.45,461,1.512" if "--spacing" in flags else "shake:21,1"
    output = path.with_stem(f"{path.stem}-sharp")
    arguments = ["deblur", path, "--psf", psf, "-o", output, "--device", "cpu", *flags]
    command = [sys.executable, "-c", WATCHER, *arguments, "--json", "--force"]
    record, peak = subprocess.check_output(command, text=True).rsplit(maxsplit=1)
    return json.loads(record), int(peak)


def main(record: Record) -> None:
    """Print the table."""
    shrink, rows = 8 if record.quick else 1, []

    def row(name: str, path: Path, values: int, *flags: str) -> None:
        found, peak = deblur(path, *flags)
        seconds, shown = found["seconds"], f"`{' '.join(flags)}`" if flags else ""
        rate = f"{1e6 * seconds / values:.2f}"
        rows.append([name, shown, found["tiles"], f"{peak / 1e6:.0f}", f"{seconds:.1f}", rate])

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for side in (2048 // shrink, 6500 // shrink):
            tifffile.imwrite(folder / "grey.tif", scenes.shaken((side, side)).blurred)
            row(f"{side}² float32 TIFF", folder / "grey.tif", side**2)
        rgb = scenes.shaken((4000 // shrink, 6000 // shrink), grey=False).blurred
        imagecodecs.imwrite(folder / "rgb.png", (rgb.clip(0, 1) * 255).astype(np.uint8), level=1)
        size = f"{rgb.size / 3e6:.0f}-megapixel RGB PNG"
        row(size, folder / "rgb.png", rgb.size)
        del rgb
        cells = scenes.cells((40, 201, 101), 0)
        haze = fk.psfs.microscope(spacing=(0.3, 0.13, 0.13), na=1.45, wavelength=461, index=1.512)
        cells = np.random.default_rng(0).poisson(
            2000 * scipy.signal.fftconvolve(cells, haze, "same")
        )
        tifffile.imwrite(folder / "cells.tif", np.uint16(cells))
        size = "40×201×101 widefield TIFF"
        row(
            size,
            folder / "cells.tif",
            cells.size,
            "--spacing",
            "0.3,0.13,0.13",
            "--psf-size",
            "79,181,181",
        )
        # Blurred as a periodic scene, so that copies of it join with no seam.
        shake = scenes.BLURS["shake"]
        scene = np.pad(scenes.mosaic((3000 // shrink,) * 2), len(shake) // 2, "wrap")
        block = scenes.observe(scene, shake, 0.01).blurred.astype(float)
        n = len(block)
        store = zarr.create_array(
            folder / "big.zarr",
            shape=(4 * n, 4 * n),
            chunks=(500, 500),
            dtype="f8",
            compressors=None,
        )
        for i, j in np.ndindex(4, 4):
            store[i * n : (i + 1) * n, j * n : (j + 1) * n] = block
        size = f"{4 * n}² float64 Zarr, {store.nbytes / 1e6:.0f} MB"
        row(size, folder / "big.zarr", store.size, "--max-memory", "500MB", "--quality", "fast")
    header = ["Input", "Flags", "Tiles", "Peak resident MB", "Seconds", "µs a value"]
    record.table("large", header, rows)
