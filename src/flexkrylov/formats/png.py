"""PNG. imagecodecs reads the pixels, since Pillow drops 16-bit colour to 8 bits."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from . import registry
from .photos import as_rows, check_photo, color_space, photo, without_cmyk
from .picture import Draft, Format, Picture, Request
from .statements import Stated

#: Chunks that say how the values are to be shown, or that describe the picture.
KEPT_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
SIGNATURE = b"\x89PNG\r\n\x1a\n"
#: By the samples in a pixel: grey, grey and alpha, RGB, RGB and alpha.
COLOR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
FILTER_UP, CHUNK_BYTES = 2, 1 << 20
METERS_PER_INCH = 0.0254
XMP_KEY = b"XML:com.adobe.xmp"
LINEAR_GAMMA = struct.pack(">I", 100_000)
EXIF_PREFIX = b"Exif\0\0"


def _chunks(path: Path, data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the chunks that do not hold pixels."""
    at = 8
    while at + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, data[at + 8 : at + 8 + length]
        at += length + 12
    raise FileError(path, "cut short; copy or export it again")


def _read(request: Request) -> Picture:
    from imagecodecs import png_decode

    data = request.whole_file()
    width, height, depth, kind = struct.unpack_from(">IIBB", data, 16)
    request.admit(
        (height, width), len(data) + height * width * (1 + (depth > 8)) * (4 if kind else 2)
    )
    chunks = list(_chunks(request.path, data))
    found = dict(chunks)
    info: dict[str, Any] = {}
    if b"acTL" in found:
        return registry.load("web").read(request)
    if b"iCCP" in found:
        info["icc_profile"] = zlib.decompress(found[b"iCCP"].partition(b"\0")[2][1:])
    if b"eXIf" in found:
        info["exif"] = EXIF_PREFIX + found[b"eXIf"]
    if found.get(b"pHYs", b"")[8:] == b"\1":
        info["dpi"] = [n * METERS_PER_INCH for n in struct.unpack(">IIx", found[b"pHYs"])]
    kept = []
    for kind, body in chunks:
        if kind == b"iTXt" and body.startswith(XMP_KEY + b"\0"):
            packet = body[len(XMP_KEY) + 3 :].split(b"\0", 2)[2]
            info["xmp"] = zlib.decompress(packet) if body[len(XMP_KEY) + 1] else packet
        elif kind in KEPT_CHUNKS:
            kept.append((kind, body))
    return replace(
        photo(png_decode(data), info),
        cicp=color_space(*found.get(b"cICP", b"\2\2")[:2]),
        linear=found.get(b"gAMA") == LINEAR_GAMMA and not {b"sRGB", b"iCCP", b"cICP"} & set(found),
        native={"png": kept},
    )


@contextmanager
def _create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    ((picture, dtype),) = drafts
    if "animation" in picture.native:
        with registry.load("web").create(path, drafts) as stores:  # type: ignore[misc]
            yield list(stores)
        return
    check_photo(path, picture, "PNG", alpha=True)
    pixels = np.empty(picture.pixels.shape, dtype)
    yield [pixels]
    rows, picture = without_cmyk(as_rows(pixels, picture), picture)
    chunks = list(picture.native.get("png", ()))
    for key, text in ((XMP_KEY, picture.xmp), (b"Description", picture.description.encode())):
        chunks += [(b"iTXt", key + bytes(5) + text)] if text else []
    if picture.linear and b"gAMA" not in dict(chunks):
        chunks.append((b"gAMA", LINEAR_GAMMA))
    if picture.cicp and b"cICP" not in dict(chunks):
        chunks.append((b"cICP", bytes((*picture.cicp, 0, 1))))
    if picture.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(EXIF_PREFIX)))
    if picture.dpi:
        chunks.append(
            (b"pHYs", struct.pack(">IIB", *(round(n / METERS_PER_INCH) for n in picture.dpi), 1))
        )
    height, width = rows.shape[:2]
    color = COLOR_TYPES[rows.size // (height * width)]
    header = struct.pack(">IIBB3x", width, height, 8 * rows.itemsize, color)
    data = memoryview(_compressed(rows))
    chunks += [(b"IDAT", data[i : i + CHUNK_BYTES]) for i in range(0, len(data), CHUNK_BYTES)]
    with path.open("wb") as file:
        file.write(SIGNATURE)
        for kind, body in ((b"IHDR", header), *chunks, (b"IEND", b"")):
            check = struct.pack(">I", zlib.crc32(body, zlib.crc32(kind)))
            file.writelines((struct.pack(">I", len(body)), kind, body, check))


def _compressed(rows: np.ndarray) -> bytes:
    """Deflate each row's difference from the one above.

    On a photograph, libpng's choice among filters takes four times as long, to save 2 %.
    """
    from imagecodecs import deflate_encode

    data = bytearray([FILTER_UP]) * (len(rows) + rows.nbytes)
    lines = np.frombuffer(data, np.uint8).reshape(len(rows), -1)
    above = np.zeros(rows[0].nbytes, np.uint8)
    for line, row in zip(lines, rows, strict=True):
        here = np.ascontiguousarray(row, row.dtype.newbyteorder(">")).ravel().view(np.uint8)
        line[1:], above = here - above, here
    return bytes(deflate_encode(data, level=1))


FORMAT = Format(
    _read,
    _create,
    ("uint8", "uint16"),
    encoding=lambda _, draft: (
        15 if "animation" in draft.picture.native else 3 * draft.dtype.itemsize
    ),
    keeps=Stated.PHOTO | Stated.COLOR_SPACE,
)
