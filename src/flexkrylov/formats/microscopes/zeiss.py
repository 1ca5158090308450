"""Zeiss's CZI, through czifile. Each scene is an image of its own, with its mosaic put together."""

from __future__ import annotations

import functools
import math
import threading
from collections import defaultdict
from typing import Any, NamedTuple
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from ... import notices
from ...checks import import_extra
from ..lazy import ORDER, Lazy, extent, paste
from ..picture import Format, Picture, Request, stated_optics
from ..uncompressed import Key

#: So many decoded blocks are kept for the next piece.
CACHED = 4
#: The compressions that czifile for Python 3.11 decodes; and the two kinds of Zstandard.
DECODED, ZSTD, ZSTD_WITH_HEADER = (0, 1, 4), 5, 6


class Block(NamedTuple):
    """A part of an image: where it begins and its size, along each of `ORDER`."""

    corner: tuple[int, ...]
    shape: tuple[int, ...]
    #: The letters of its axes as it is stored, and czifile's entry for it.
    axes: str
    entry: Any


def _images(file: Any) -> list[list[Block]]:
    """Return the blocks at the full resolution, for each scene, view, phase and the like."""
    images = defaultdict(list)
    for entry in file.filtered_subblock_directory:
        if entry.stored_shape == entry.shape:
            # czifile for Python 3.11 calls a scene S, and the samples 0.
            axes = "".join(getattr(entry, "dims", "")) or entry.axes.replace("S", "P").replace(
                "0", "S"
            )
            starts, sizes = (
                dict(zip(axes, map(int, x), strict=True)) for x in (entry.start, entry.shape)
            )
            which = (
                getattr(entry, "scene_index", 0),
                *(i for a, i in starts.items() if a not in ORDER),
            )
            corner, shape = (
                tuple(starts.get(a, 0) for a in ORDER),
                tuple(sizes.get(a, 1) for a in ORDER),
            )
            images[which].append(Block(corner, shape, axes, entry))
    return [images[which] for which in sorted(images)]


def _data(file: Any, entry: Any) -> np.ndarray:
    """Return the pixels of a block."""
    if not hasattr(entry, "data_segment"):  # A czifile that knows every compression.
        return np.asarray(entry.read_segment_data(file).data())
    if entry.compression in DECODED:
        return np.asarray(entry.data_segment().data())
    if entry.compression not in (ZSTD, ZSTD_WITH_HEADER):
        raise NotImplementedError(f"compression {entry.compression}")
    raw = entry.data_segment().data(raw=True)
    header = raw[: raw[0] * (entry.compression == ZSTD_WITH_HEADER)]
    data = np.frombuffer(imagecodecs.zstd_decode(raw[len(header) :]), np.uint8)
    if header[1:3] == b"\1\1":  # All the low bytes come first, and then the high ones.
        data = data.reshape(2, -1).T.ravel()
    data = data.view(np.dtype(entry.dtype).base).reshape(entry.stored_shape)
    samples = [2, 1, 0, 3][: data.shape[-1]] if data.shape[-1] > 1 else [0]  # They are BGR.
    return np.asarray(data[..., samples])


def _read(request: Request) -> Picture:
    with notices.silenced():
        czifile = import_extra("czifile", "microscopes", "a CZI file")
    file, lock = request.stack.enter_context(czifile.CziFile(request.path)), threading.Lock()
    images = _images(file)
    blocks = images[number := request.choose(range(len(images)))]
    firsts = np.array([block.corner for block in blocks])
    firsts -= firsts.min(axis=0)
    lasts = firsts + [block.shape for block in blocks]
    sizes = {
        a: n for a, n in zip(ORDER, lasts.max(axis=0).tolist(), strict=True) if n > 1 or a in "YX"
    }
    dtype = np.result_type(*{np.dtype(block.entry.dtype).base for block in blocks})
    largest = max(math.prod(block.shape) for block in blocks) * dtype.itemsize
    request.admit(tuple(sizes.values()), min(CACHED + 1, 2 * len(blocks)) * largest, streamed=True)

    @functools.lru_cache(CACHED)
    def decoded(n: int) -> np.ndarray:
        _, shape, axes, entry = blocks[n]
        with lock:
            data = _data(file, entry)
        return np.reshape(data.transpose(np.argsort([ORDER.find(a) for a in axes])), shape)

    def read(key: Key) -> np.ndarray:
        parts = dict(zip(sizes, key, strict=True))
        box = tuple(parts.get(axis, slice(0, 1)) for axis in ORDER)
        piece = np.zeros(extent(box), dtype)
        meets = (firsts < [part.stop for part in box]) & (lasts > [part.start for part in box])
        for n in np.flatnonzero(meets.all(axis=1)).tolist():
            paste(piece, box, decoded(n), tuple(firsts[n]))
        return piece.reshape(extent(key))

    with notices.silenced():
        xml = file.metadata() or "<none/>"
    return Picture(
        Lazy(tuple(sizes.values()), dtype, read),
        "".join(sizes),
        "rgb" if "S" in sizes else "grey",
        3 if sizes.get("S") == 4 else None,
        instrument=True,
        number=number,
        numbers=tuple(range(len(images))),
        **_described(ElementTree.fromstring(xml), "".join(sizes)),
    )


def _described(root: ElementTree.Element, axes: str) -> dict[str, Any]:
    steps = {
        x.get("Id", ""): float(x.findtext("Value") or 0)
        for x in root.findall(".//Scaling/Items/Distance")
    }
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    lens = ".//Information/Instrument/Objectives/Objective/"
    index = root.findtext(f"{lens}ImmersionRefractiveIndex")
    return {
        "spacing": {a: (1e6 * step, "µm") for a, step in steps.items() if step > 0 and a in axes},
        "channel_names": tuple(channel.get("Name", "") for channel in channels),
        "optics": tuple(
            stated_optics(
                root.findtext(f"{lens}Immersion"),
                na=root.findtext(f"{lens}LensNA"),
                index=index
                or root.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex"),
                wavelength=channel.findtext("EmissionWavelength"),
                excitation=channel.findtext("ExcitationWavelength"),
            )
            for channel in channels
        ),
    }


FORMAT = Format(_read, None)
