"""Leica's LIF, through liffile. Each series, and each tile of a mosaic, is an image of its own."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from ...checks import import_extra
from ...errors import FileError
from ..lazy import ORDER, from_frames
from ..picture import Format, Picture, Request, stated_optics

#: The wavelengths of a sweep, of the emission or of the excitation, are channels.
SWEEPS = "Λλ"


def _read(request: Request) -> Picture:
    liffile = import_extra("liffile", "microscopes", "a LIF file")
    file, lock = request.stack.enter_context(liffile.LifFile(request.path)), threading.Lock()
    images = []
    for series in file.images:
        if series.memory_block.offset + series.memory_block.size > request.path.stat().st_size:
            raise FileError(request.path, "cut short: pixels are missing; copy or export it again")
        others = {axis: n for axis, n in series.sizes.items() if axis not in (*ORDER, *SWEEPS)}
        images += [
            (series, dict(zip(others, at, strict=True))) for at in np.ndindex(*others.values())
        ]
    image, fixed = images[number := request.choose(range(len(images)))]
    sizes = {axis: n for axis, n in image.sizes.items() if axis not in fixed}
    channels = {axis: sizes.pop(axis) for axis in (*SWEEPS, "C") if axis in sizes}
    sizes |= {"C": math.prod(channels.values())} if channels else {}
    inner = "".join(image.frames.frame_dims)
    frame_bytes = math.prod(image.sizes[a] for a in inner) * image.dtype.itemsize
    request.admit(tuple(sizes.values()), frame_bytes, streamed=True)

    def frame(**index: int) -> np.ndarray:
        if channels:
            at = np.unravel_index(index.pop("C"), tuple(channels.values()))
            index |= dict(zip(channels, map(int, at), strict=True))
        with lock:
            return np.asarray(image.frame(**index, **fixed))

    steps = {
        a: abs(float(x[-1] - x[0])) / (len(x) - 1)
        for a, x in image.coords.items()
        if a in "TZYX" and len(x) > 1
    }
    return Picture(
        *from_frames(sizes, inner, image.dtype, frame),
        "rgb" if "S" in sizes else "grey",
        spacing={
            a: (step, "s") if a == "T" else (1e6 * step, "µm") for a, step in steps.items() if step
        },
        description=image.name,
        instrument=True,
        number=number,
        numbers=tuple(range(len(images))),
        **(_swept(image, channels) or _channels(image.xml_element, sizes.get("C", 1))),
    )


def _swept(image: Any, channels: dict[str, int]) -> dict[str, Any]:
    """Return the names and the optics of the channels of a sweep, if there is one."""
    if not set(channels) & set(SWEEPS):
        return {}
    each, keys = (
        _channels(image.xml_element, channels.get("C", 1)),
        {"λ": "wavelength", "Λ": "excitation"},
    )
    names, optics = [], []
    for at in np.ndindex(*channels.values()):
        index = dict(zip(channels, at, strict=True))
        c = index.pop("C", 0)
        nm = {keys[a]: round(1e9 * float(image.coords[a][i]), 3) for a, i in index.items()}
        names.append(
            " ".join([each["channel_names"][c], *(f"{x:g} nm" for x in nm.values())]).strip()
        )
        optics.append(each["optics"][c] | nm)
    return {"channel_names": tuple(names), "optics": tuple(optics)}


def _channels(root: Any, count: int) -> dict[str, Any]:
    """Return the names and the optics. A confocal channel is the band of an active detector."""
    settings = root.findall(".//*[@NumericalAperture]")
    lens = settings[0].attrib if settings else {}
    sequence = root.findall(".//LDM_Block_Sequential_List/*") or settings[:1]
    bands = [
        band
        for setting in sequence
        for band in setting.findall(".//MultiBand")
        if setting.find(f".//Detector[@Channel='{band.get('Channel')}'][@IsActive='1']") is not None
    ]
    lights = [
        (b.get("DyeName", ""), (float(b.get("LeftWorld", 0)) + float(b.get("RightWorld", 0))) / 2)
        for b in bands
    ]
    lights = lights or [
        (x.get("UserDefName", ""), x.get("EmissionWavelength"))
        for x in root.findall(".//WideFieldChannelInfo")[:count]
    ]
    lights = lights if len(lights) == count else [("", 0.0)] * count
    shared = {"na": lens.get("NumericalAperture"), "index": lens.get("RefractionIndex")}
    return {
        "channel_names": tuple(name for name, _ in lights),
        "optics": tuple(
            stated_optics(lens.get("Immersion"), wavelength=nm, **shared) for _, nm in lights
        ),
    }


FORMAT = Format(_read, None)
