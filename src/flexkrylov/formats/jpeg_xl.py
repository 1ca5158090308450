"""JPEG XL, through imagecodecs, which gives the pixels alone. It is written without loss."""

from __future__ import annotations

import math
import struct
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np

from ..errors import FileError
from .photos import photo, without_cmyk, writer
from .picture import Format, Picture, Request
from .statements import Stated

EXIF_PREFIX = b"Exif\0\0"
#: The file does not tell its rounding. This is that of a JPEG from a camera, in 8 bits.
LOSSY_STEP = 3.0
EFFORT, HEADER_BYTES = 3, 64
#: The bytes that decoding takes for a pixel of 8 bits.
DECODING = 16
#: The seven bits that name these two curves.
SRGB, LINEAR = 92, 52
#: A width that is not given is one of these times the height.
RATIOS = (1, 12 / 10, 4 / 3, 3 / 2, 16 / 9, 5 / 4, 2)


class Header(NamedTuple):
    """The start of a codestream (ISO/IEC 18181-1, SizeHeader and ImageMetadata)."""

    shape: tuple[int, int]
    bits: int | None = None
    lossy: bool = True
    #: `SRGB` or `LINEAR`, and the bit at which that is stated; None if the colours are others.
    curve: int | None = None
    curve_at: int = 0
    #: If the decoder gives light where the file has a profile: the bit at which the depth stands.
    depth_at: int = 0


class _Bits:
    def __init__(self, stream: bytes) -> None:
        self._all, self.at = int.from_bytes(stream[:HEADER_BYTES], "little"), 16

    def take(self, count: int) -> int:
        self.at += count
        return self._all >> (self.at - count) & (1 << count) - 1

    def side(self, small: int) -> int:
        return 8 * (self.take(5) + 1) if small else self.take((9, 13, 18, 30)[self.take(2)]) + 1

    def depth(self) -> int | None:
        """Return the bits of a sample, or None for floating point."""
        if self.take(1):
            return None
        return (8, 10, 12)[kind] if (kind := self.take(2)) < 3 else self.take(6) + 1


def _header(stream: bytes) -> Header:
    take = (bits := _Bits(stream)).take
    height = bits.side(small := take(1))
    shape = height, int(height * RATIOS[ratio - 1]) if (ratio := take(3)) else bits.side(small)
    if take(1):  # All defaults.
        return Header(shape, curve=SRGB)
    has_preview_or_frames = take(1) and take(6) >> 3
    depth_at = bits.at + 1
    if has_preview_or_frames or (depth := bits.depth()) is None:
        return Header(shape)
    extras = take(3) >> 1
    if extras > 1 or (extras and not take(1) and (take(2) or not bits.depth() or take(5))):
        return Header(shape, depth)  # It has other channels than a plain alpha.
    lossy = bool(take(1))
    if take(1):
        return Header(shape, depth, lossy, SRGB)
    if take(1):  # It has an ICC profile. The decoder then gives a lossy picture as linear sRGB.
        return (
            Header(shape, depth, True, LINEAR, 0, depth_at)
            if lossy
            else Header(shape, depth, False)
        )
    # RGB or grey; D65; and if it is RGB, the primaries of sRGB.
    usual = (grey := take(2)) < 2 and take(2) == 1 and (grey or take(2) == 1)
    curve = take(7)
    return Header(
        shape, depth, lossy, curve if usual and curve in (SRGB, LINEAR) else None, bits.at - 7
    )


def _with_curve(container: bytes, curve: int) -> bytes:
    """Restate the curve of a lossless file. imagecodecs calls all that is deep linear."""
    start = container.index(b"jxlc") + 4
    header = _header(container[start : start + HEADER_BYTES])
    if not (header.curve and header.curve_at):
        return container
    return _flipped(container, start, (header.curve ^ curve) << header.curve_at)


def _flipped(data: bytes, start: int, bits: int) -> bytes:
    """Return `data` with `bits` flipped in the header that is at `start`."""
    head = data[start : start + HEADER_BYTES]
    changed = int.from_bytes(head, "little") ^ bits
    return data[:start] + changed.to_bytes(len(head), "little") + data[start + len(head) :]


def _boxes(data: bytes) -> dict[bytes, bytes]:
    """Return the first box of each kind."""
    boxes, at = dict[bytes, bytes](), 0
    while at + 8 <= len(data):
        (size, kind), start = struct.unpack_from(">I4s", data, at), at + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        at = max(at + size, start) if size else len(data)
        body = data[start:at]
        if kind == b"brob":
            kind, body = body[:4], bytes(imagecodecs.brotli_decode(body[4:]))
        boxes.setdefault(kind, body)
    return boxes


def _step(header: Header) -> float:
    return LOSSY_STEP * 2.0 ** ((header.bits or 8) - 8)


def step_of_stream(stream: bytes) -> float:
    """Return the step to which a stream, bare or in boxes, has rounded its pixels."""
    header = _header(stream[max(stream.find(b"\xff\x0a"), 0) :])
    return _step(header) if header.lossy else 1.0


def _read(request: Request) -> Picture:
    data = request.whole_file()
    boxes = {b"jxlc": data} if data.startswith(b"\xff") else _boxes(data)
    header = _header(stream := boxes.get(b"jxlc") or boxes[b"jxlp"][4:])
    if header.depth_at and header.bits == 8:  # Linear light would lose its shadows in 8 bits.
        data = _flipped(data, data.index(stream[:HEADER_BYTES]), 2 << header.depth_at)
    deep = header.bits != 8 or bool(header.depth_at)
    request.admit(header.shape, math.prod(header.shape) * DECODING * (1 + deep))
    pixels = imagecodecs.jpegxl_decode(data)
    if sorted(pixels.shape[:2]) != sorted(header.shape) or pixels.shape[2:] > (4,):
        raise FileError(request.path, "has several frames or layers; export it as a TIFF")
    if header.depth_at and header.bits == 8:
        pixels, header = (
            np.rint(pixels * np.float32(65535 / 4095)).astype("u2"),
            header._replace(bits=16),
        )
    exif = boxes.get(b"Exif", b"")
    info = {
        "exif": exif and EXIF_PREFIX + exif[4 + int.from_bytes(exif[:4]) :],
        "xmp": boxes.get(b"xml "),
    }
    picture = replace(photo(pixels, info), pixels=pixels)  # The decoder has turned them already.
    return replace(
        picture,
        bits=header.bits if header.bits and header.bits % 8 else None,
        step=_step(header) if header.lossy or b"jbrd" in boxes else 1.0,
        linear=header.curve == LINEAR,
        left_behind=picture.left_behind + ("any colour profile of the input",) * (not header.curve),
    )


def _encode(path: Path, rows: np.ndarray, picture: Picture) -> None:
    rows, picture = without_cmyk(rows, picture)
    if picture.linear and rows.itemsize == 1:  # In 8 bits the header has no curve to restate.
        rows = rows * np.uint16(257)
    stream = bytes(imagecodecs.jpegxl_encode(rows, lossless=True, effort=EFFORT, usecontainer=True))
    exif = picture.exif and bytes(4) + picture.exif.removeprefix(EXIF_PREFIX)
    boxes = ((b"Exif", exif), (b"xml ", picture.xmp))
    extras = b"".join(
        struct.pack(">I4s", 8 + len(body), kind) + body for kind, body in boxes if body
    )
    path.write_bytes(_with_curve(stream, LINEAR if picture.linear else SRGB) + extras)


FORMAT = Format(
    _read,
    writer("JPEG XL", _encode, alpha=True),
    ("uint8", "uint16"),
    encoding=lambda _, draft: 30 if draft.picture.color == "grey" else 21,
    keeps=Stated.EXIF | Stated.XMP,
)
