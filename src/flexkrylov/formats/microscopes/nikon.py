"""Nikon's ND2, through nd2. Each position of the stage is an image of its own."""

from __future__ import annotations

import math
import threading

import numpy as np

from ...checks import import_extra
from ...errors import FileError
from ..lazy import ORDER, from_frames
from ..picture import Format, Picture, Request, stated_optics


def _read(request: Request) -> Picture:
    nd2 = import_extra("nd2", "microscopes", "an ND2 file")
    file, lock = request.stack.enter_context(nd2.ND2File(request.path)), threading.Lock()
    sizes, inner = dict(file.sizes), "".join(a for a in file.sizes if a in "CYXS")
    numbers = tuple(range(sizes.pop("P", 1)))
    number = request.choose(numbers)
    if others := set(sizes) - set(ORDER):
        raise FileError(
            request.path, f"has an axis {others.pop()} of its own; export it as OME-TIFF"
        )
    frame_bytes = math.prod(sizes[a] for a in inner) * file.dtype.itemsize
    request.admit(tuple(sizes.values()), frame_bytes, streamed=True)
    outer = [a for a in file.sizes if a not in inner]

    def frame(**index: int) -> np.ndarray:
        at = [index.get(axis, number) for axis in outer]
        with lock:
            first = np.ravel_multi_index(at, [file.sizes[a] for a in outer]) if outer else 0
            return np.reshape(file.read_frame(int(first)), [sizes[a] for a in inner])

    channels = file.metadata.channels or []
    volume = channels[0].volume if channels else None
    steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True) if volume else ()
    spacing = {a: (step, "µm") for a, step, calibrated in steps if calibrated and a in sizes}
    for loop in file.experiment:
        if loop.type == "TimeLoop" and loop.parameters.periodMs > 0:
            spacing["T"] = loop.parameters.periodMs, "ms"
    return Picture(
        *from_frames(sizes, inner, file.dtype, frame),
        "rgb" if file.is_rgb else "grey",
        spacing=spacing,
        channel_names=tuple(c.channel.name for c in channels),
        optics=tuple(
            stated_optics(
                na=c.microscope.objectiveNumericalAperture,
                index=c.microscope.immersionRefractiveIndex,
                wavelength=c.channel.emissionLambdaNm,
                excitation=c.channel.excitationLambdaNm,
            )
            for c in channels
        ),
        instrument=True,
        number=number,
        numbers=numbers,
    )


FORMAT = Format(_read, None)
