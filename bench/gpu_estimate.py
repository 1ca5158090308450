"""An estimate, not a measurement, of the speed-up on real GPUs, from CuPy run on the host.

The time is the sum of: the bytes moved, at a share of the card's bandwidth; a fixed cost a call;
the transfers; and what stays on the host. A kernel is taken to read twice what it writes, and a
2-D FFT to read and write its array once for each axis.
"""

from __future__ import annotations

import math
import sys

import numpy as np

import flexkrylov as fk
from flexkrylov.backend import arrays
from flexkrylov.imaging.measurement import sampling, survey
from flexkrylov.imaging.options import Options
from flexkrylov.imaging.restoration.observation import scene_shape
from flexkrylov.psfs.preparation import prepare

import scenes
from record import ROOT, Record, medians

GIGABYTES_PER_SECOND = {"T4": 320, "RTX 4090": 1008, "A100 80 GB": 1759}
BANDWIDTH_SHARE, SECONDS_PER_CALL, TRANSFER_BYTES_PER_SECOND = 0.6, 20e-6, 6e9
PSF, COUNTED_SIDE = scenes.BLURS["shake"], 512


def scene_bytes(side: int) -> int:
    """Return the size of one of the arrays that an image with this side is restored in."""
    return 4 * math.prod(scene_shape((side, side), PSF.shape, "unknown"))


def count() -> tuple[int, float, float, int]:
    """Return the calls of a default `deblur`, the arrays moved and held, and its steps."""
    sys.path.append(str(ROOT / "tests"))
    import hostcupy

    hostcupy.install()
    import cupy

    class Allocations(cupy.cuda.MemoryHook):
        total = peak = 0

        def malloc_postprocess(self, **block: int) -> None:
            self.total += block["size"]
            self.peak = max(self.peak, cupy.get_default_memory_pool().used_bytes())

    image = cupy.asarray(scenes.shaken((COUNTED_SIDE, COUNTED_SIDE)).blurred)
    with hostcupy.trace() as trace, Allocations() as allocations:
        steps = fk.deblur(image, PSF).iterations
    ffts = sum(calls for name, calls in trace.names.items() if name.startswith("cufft"))
    size = scene_bytes(COUNTED_SIDE)
    moved = 3 * allocations.total / size + 4 * ffts
    return trace.launches + trace.library_calls, moved, allocations.peak / size, steps


def host_work(image: np.ndarray) -> None:
    """Do what the host does even when the image is on a GPU: the survey of the noise."""
    sample = sampling.sample(
        image[:512, :512].copy(), dict(enumerate(sampling.patch_boxes((512, 512))))
    )
    survey.conclude([[sample]], [prepare(PSF, image.shape)], Options(), 0, arrays.epsilon(image))


def main(record: Record) -> None:
    """Print the counts and the estimates."""
    calls, moved, held, steps = count()
    record.table(
        "gpu-counts",
        ["Steps", "Kernel and library calls", "Bytes moved a pixel", "Bytes held a pixel"],
        [[steps, calls, f"{4 * moved:.0f}", f"{4 * held:.0f}"]],
    )
    rows = []
    for side in (512,) if record.quick else (512, 2048, 4096):
        image = scenes.shaken((side, side)).blurred
        cpu, host = medians(
            lambda x=image: fk.deblur(x, PSF), lambda x=image: host_work(x), repeats=3
        )
        # The image, the PSF on the scene's grid, and the result.
        fixed = host + calls * SECONDS_PER_CALL + 3 * image.nbytes / TRANSFER_BYTES_PER_SECOND
        times = (
            fixed + moved * scene_bytes(side) / (BANDWIDTH_SHARE * 1e9 * bandwidth)
            for bandwidth in GIGABYTES_PER_SECOND.values()
        )
        rows.append([f"{side}²", f"{cpu:.2f} s", *(f"≈ {cpu / gpu:.0f}×" for gpu in times)])
    header = ["Image", "CPU, measured", *(f"{name}, estimate" for name in GIGABYTES_PER_SECOND)]
    record.table("gpu-estimate", header, rows)
