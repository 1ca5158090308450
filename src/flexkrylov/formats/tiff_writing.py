"""Writing TIFF files, in the flavour of their source: plain, ImageJ or OME."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from . import ome, tiff_exif
from .picture import Draft, Picture, unit_of
from .tiff_metadata import XMP_TAG
from .uncompressed import raw_array

PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
COLOR_SAMPLES = {"grey": 1, "rgb": 3, "cmyk": 4}
IMAGEJ_DTYPES = ("uint8", "uint16", "int16", "float32")
#: Classic TIFF has 32-bit offsets; this leaves room for the tags.
MAX_CLASSIC_BYTES = 2**32 - 2**25


@contextmanager
def create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    """Yield an array to fill for each of `drafts`."""
    flavour, shapes = _flavour(path, drafts), [tuple(d.picture.pixels.shape) for d in drafts]
    size = sum(math.prod(shape) * d.dtype.itemsize for shape, d in zip(shapes, drafts, strict=True))
    big = size > MAX_CLASSIC_BYTES and flavour != "imagej"
    exif = {} if big else tiff_exif.entries(drafts[0].picture.exif)

    def write(contents: Sequence[Any]) -> list[Any]:
        imagej, ome = flavour == "imagej", flavour == "new ome"
        with tifffile.TiffWriter(path, bigtiff=big, imagej=imagej, ome=ome) as file:
            return [
                file.write(
                    data, shape=shape, dtype=draft.dtype, returnoffset=data is None,
                    **_options(draft, flavour, exif if draft is drafts[0] else {}),
                )
                for data, shape, draft in zip(contents, shapes, drafts, strict=True)
            ]  # fmt: skip

    if any(picture.bits and dtype == picture.dtype for picture, dtype in drafts):
        stores = [np.empty(shape, d.dtype) for shape, d in zip(shapes, drafts, strict=True)]
        yield stores  # Packed bits cannot be written in pieces.
        write(stores)
    else:
        places = zip(write([None] * len(drafts)), shapes, drafts, strict=True)
        yield [raw_array(path, place[0], shape, d.dtype) for place, shape, d in places]
    _describe(path, drafts, flavour)
    if any(code in exif for code in tiff_exif.DIRECTORIES):
        tiff_exif.append(path, exif)


def _flavour(path: Path, drafts: Sequence[Draft]) -> str:
    picture, dtype = drafts[0]
    native, named = picture.native.get("tiff", {}), path.stem.lower().endswith(".ome")
    if "ome" in native:
        return "kept ome"
    fits = dtype.name in IMAGEJ_DTYPES and ("S" not in picture.axes or dtype == "u1")
    if "imagej" in native and fits and len(drafts) == 1 and not named:
        return "imagej"
    if named or picture.spacing:
        return "new ome"
    # Pages of a plain file say all that there is to say of these axes.
    bare = len(drafts) == 1 and picture.axes.replace("S", "") in ("YX", "IYX")
    return "plain" if bare and picture.description and "shaped" not in native else "shaped"


def _options(draft: Draft, flavour: str, exif: dict[int, Any]) -> dict[str, Any]:
    """Return the keywords with which tifffile writes a draft."""
    picture, dtype = draft
    native, shape = picture.native.get("tiff", {}), picture.pixels.shape
    options: dict[str, Any] = {"software": "flexkrylov", "photometric": PHOTOMETRICS[picture.color]}
    options |= {
        "iccprofile": picture.icc,
        "extratags": _tags(picture, exif | native.get("tags", {})),
    }
    if picture.dpi:
        options |= {"resolution": picture.dpi, "resolutionunit": "INCH"}
    if "S" in picture.axes and (samples := shape[picture.axes.index("S")]) > 1:
        extras = range(COLOR_SAMPLES[picture.color], samples)
        kinds = ["unassalpha" if i == picture.alpha else "unspecified" for i in extras]
        options["extrasamples"] = native.get("extrasamples") or kinds
        options["planarconfig"] = "contig" if picture.axes.endswith("S") else "separate"
    if picture.bits and dtype == picture.dtype:
        options["bitspersample"] = picture.bits
    options |= native.get("resolution", {})
    axes = picture.axes if flavour == "shaped" else _lettered(picture.axes)
    if flavour == "imagej":
        if native["colormap"] is not None and dtype == picture.dtype == "u1":
            options |= {"colormap": native["colormap"], "photometric": "palette"}
        escaped = {k: v if k[0].isupper() else _escaped(v) for k, v in native["imagej"].items()}
        return options | {"metadata": escaped | {"axes": axes}}
    if flavour == "new ome":
        steps = {ome.STEPS[a]: step for a, step in picture.spacing.items() if a in ome.STEPS}
        sizes = {key: size for key, (size, _) in steps.items()}
        units = {f"{key}Unit": unit_of(unit) for key, (_, unit) in steps.items()}
        return options | {"metadata": {"axes": axes} | sizes | units}
    if flavour == "shaped":
        return options | {"metadata": native.get("shaped", {}) | {"axes": axes}}
    return options | {"description": "to come", "metadata": None}


def _lettered(axes: str) -> str:
    """Return `axes` with letters that ImageJ and OME know in place of those of a plain stack."""
    free = [letter for letter in "CTZ" if letter not in axes]
    return "".join(free.pop() if a in "IQ" and free else a for a in reversed(axes))[::-1]


def _escaped(value: Any) -> Any:
    """Return a text as ImageJ writes one into its description, which is ASCII."""
    if not isinstance(value, str):
        return value
    units = np.frombuffer(value.encode("utf-16-le", "surrogatepass"), "<u2").tolist()
    return "".join(chr(unit) if unit < 128 else f"\\u{unit:04X}" for unit in units)


def _tags(picture: Picture, entries: dict[int, Any]) -> list[tuple[Any, ...]]:
    tags: list[tuple[Any, ...]] = [
        (code, 2, 0, value.encode(), True) if isinstance(value, str) else (code - 1, 4, 1, 0, True)
        for code, value in entries.items()
    ]
    return tags + ([(XMP_TAG, 1, len(picture.xmp), picture.xmp, True)] if picture.xmp else [])


def _describe(path: Path, drafts: Sequence[Draft], flavour: str) -> None:
    """Add each picture's description and history, in the way of the file's flavour."""
    notes = ["\n".join(filter(None, [d.picture.description, *d.picture.history])) for d in drafts]
    planes = [
        math.prod(n for axis, n in zip(p.axes, p.pixels.shape, strict=True) if axis not in "YXS")
        for p, _ in drafts
    ]
    with tifffile.TiffFile(path, mode="r+") as file:
        for n, note in enumerate(notes if flavour == "shaped" else notes[:1]):
            tag = file.pages[sum(planes[:n])].aspage().tags["ImageDescription"]
            text = tag.value
            if flavour == "kept ome":
                text = ome.rewritten(drafts[0].picture.native["tiff"]["ome"], drafts, planes)
            if flavour.endswith("ome"):
                note = ome.with_notes(text, notes)
            elif flavour == "imagej":
                note = f"{text.rstrip()}\ndeblurring={_escaped(note.replace(chr(10), '; '))}\n"
            elif flavour == "shaped":
                note = json.dumps(json.loads(text) | {"description": note})
            tag.overwrite(note.encode())
