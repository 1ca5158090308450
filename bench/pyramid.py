"""A tiled and compressed TIFF with a pyramid, from file to file, against a plain TIFF."""

from __future__ import annotations

import itertools
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import scenes
from large import deblur
from record import Record

TILE, BLOCK, LEVELS = 256, 2048, 4


def main(record: Record) -> None:
    """Print the table."""
    side, plain = (2048, 2048) if record.quick else (20_000, 3 * BLOCK)
    # Blurred as a periodic scene, so that copies of it join with no seam.
    shake = scenes.BLURS["shake"]
    scene = scenes.mosaic((BLOCK, BLOCK), grey=False)
    scene = np.pad(scene, [(len(shake) // 2,) * 2] * 2 + [(0, 0)], "wrap")
    block, rows = np.uint8(255 * scenes.observe(scene, shake, 0.01).blurred.clip(0, 1)), []
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(
            Path(folder, "plain.tif"), np.tile(block, (plain // BLOCK, plain // BLOCK, 1))
        )
        with tifffile.TiffWriter(Path(folder, "tiled.tif"), bigtiff=True) as file:
            for level in range(LEVELS):
                n, small = side >> level, block[:: 1 << level, :: 1 << level]
                starts = [i % len(small) for i in range(0, n, TILE)]
                file.write(
                    (
                        small[i : i + TILE, j : j + TILE].copy()
                        for i, j in itertools.product(starts, starts)
                    ),
                    shape=(n, n, 3),
                    dtype="u1",
                    tile=(TILE, TILE),
                    compression="zlib",
                    compressionargs={"level": 1},
                    subfiletype=int(level > 0),
                    metadata=None,
                )
        for name, words, n in (("plain", "plain", plain), ("tiled", "tiled, with a pyramid", side)):
            found, peak = deblur(Path(folder, f"{name}.tif"))
            seconds = found["seconds"]
            rows.append(
                [
                    f"{n}² RGB, {words}",
                    f"{peak / 1e6:.0f}",
                    f"{seconds:.0f}",
                    f"{1e6 * seconds / 3 / n**2:.3f}",
                ]
            )
    record.table("pyramid", ["TIFF", "Peak resident MB", "Seconds", "µs a value"], rows)
