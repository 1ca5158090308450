"""Writing TIFF files, in the flavour of their source: plain, ImageJ, OME or a slide's."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ... import notices
from ...errors import FileError
from .. import alpha, ome, units
from ..axes import lettered
from ..lazy import before_storing, transposed
from ..picture import Draft, Picture
from ..uncompressed import Key, raw_array
from . import cloud, exif, geotiff, layout
from .metadata import XMP_TAG, linear_profile

PHOTOMETRICS = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
COLOR_SAMPLES = {"grey": 1, "rgb": 3, "cmyk": 4}
IMAGEJ_DTYPES = ("uint8", "uint16", "int16", "float32")
#: Classic TIFF has 32-bit offsets; this leaves room for the tags.
MAX_CLASSIC_BYTES = 2**32 - 2**25
#: With its levels, a picture that does not compress takes up to this many times its size.
LEVELS_AND_ALL = 1.4


def encoding(path: Path, draft: Draft) -> float:
    """Return the bytes for each value that it takes to write a picture that cannot go in pieces."""
    whole = _flavour(path, [draft]) == "imagej" if draft.picture.storage else draft.picture.bits
    return 2 * draft.dtype.itemsize if whole else 0


@contextmanager
def create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    """Yield an array to fill for each of `drafts`."""
    is_ome = _flavour(path, drafts) == "new ome"
    orders = [_order(picture.axes if is_ome else "X" * len(picture.axes)) for picture, _ in drafts]
    ordered = [
        Draft(_in_order(d.picture, order), d.dtype) for d, order in zip(drafts, orders, strict=True)
    ]
    with _stores(path, ordered) as stores:
        yield [
            _as_stored(
                store if order == sorted(order) else transposed(store, np.argsort(order).tolist()),
                draft,
            )
            for store, order, draft in zip(stores, orders, drafts, strict=True)
        ]


def _order(axes: str) -> list[int]:
    """Return the order in which OME holds the `axes`: a plane's own come last."""
    last = "YXS" if axes.endswith("S") or "SYX" not in axes else "SYX"
    return sorted(range(len(axes)), key=lambda n: last.find(axes[n]))


def _in_order(picture: Picture, order: list[int]) -> Picture:
    if order == sorted(order):
        return picture
    axes = "".join(picture.axes[n] for n in order)
    return replace(picture, pixels=transposed(picture.pixels, order), axes=axes, storage=None)


def _as_stored(store: Any, draft: Draft) -> Any:
    """Return `store` such that it holds the colours times their alpha, if the input did."""

    def multiplied(key: Key, values: np.ndarray) -> np.ndarray:
        return alpha.times(values, alpha.opacity(draft.picture, key), math.inf)

    return before_storing(store, draft.dtype, multiplied) if draft.picture.premultiplied else store


@contextmanager
def _stores(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    flavour, shapes = _flavour(path, drafts), [tuple(d.picture.pixels.shape) for d in drafts]
    size = sum(math.prod(shape) * d.dtype.itemsize for shape, d in zip(shapes, drafts, strict=True))
    packed = any(d.picture.storage for d in drafts) and all(
        d.picture.axes.endswith(("YX", "YXS")) for d in drafts
    )
    big = size * (LEVELS_AND_ALL if packed else 1) > MAX_CLASSIC_BYTES and flavour != "imagej"
    entries = {} if big else exif.entries(drafts[0].picture.exif)
    _tell_of_losses(path, drafts[0].picture, flavour, big=big)
    options = [_options(d, flavour, entries if d is drafts[0] else {}) for d in drafts]

    def opened() -> tifffile.TiffWriter:
        return tifffile.TiffWriter(
            path, bigtiff=big, imagej=flavour == "imagej", ome=flavour == "new ome"
        )

    if packed and flavour != "imagej":
        stores = [
            layout.scratch(path, shape, d.dtype) for shape, d in zip(shapes, drafts, strict=True)
        ]
        yield stores
        with opened() as file:
            for store, draft, keywords in zip(stores, drafts, options, strict=True):
                keywords.pop("bitspersample", None)
                layout.Packer(file, draft.picture, keywords).write(store, flavour)
    elif packed or any("bitspersample" in keywords for keywords in options):
        # Packed bits cannot be written in pieces; and ImageJ reads compressed strips, but no tiles.
        stores = [np.empty(shape, d.dtype) for shape, d in zip(shapes, drafts, strict=True)]
        yield stores
        with opened() as file:
            for store, keywords in zip(stores, options, strict=True):
                file.write(store, compression="zlib" if packed else None, **keywords)
    else:
        with opened() as file:
            places: list[Any] = [
                file.write(
                    shape=_as_planes(d.picture, flavour)[1],
                    dtype=d.dtype,
                    returnoffset=True,
                    **keywords,
                )
                for d, keywords in zip(drafts, options, strict=True)
            ]
        yield [
            raw_array(path, at[0], shape, d.dtype)
            for at, shape, d in zip(places, shapes, drafts, strict=True)
        ]
    _describe(path, drafts, flavour)
    if packed and flavour == "plain" and drafts[0].picture.geo:
        cloud.optimise(path)
    if any(code in entries for code in exif.DIRECTORIES):
        exif.append(path, entries)


def _flavour(path: Path, drafts: Sequence[Draft]) -> str:
    picture, dtype = drafts[0]
    native, named = picture.native.get("tiff", {}), path.stem.lower().endswith(".ome")
    if "ome" in native:
        return "kept ome"
    fits = dtype.name in IMAGEJ_DTYPES and ("S" not in picture.axes or dtype == "u1")
    if "imagej" in native and fits and len(drafts) == 1 and not named:
        return "imagej"
    if "slide" in native and not named:
        return "slide"
    if path.suffix.lower() == ".svs":
        raise FileError(path, "only a slide is written as one; write a .ome.tif")
    if named or picture.spacing or any(picture.channel_names) or any(picture.optics):
        return "new ome"
    # Pages of a plain file say all that there is to say of these axes.
    flat = picture.axes.replace("S", "")
    chained = (
        picture.geo
        or "valid" in native
        or (picture.storage and picture.storage.levels and not native.get("nested"))
    )
    described = (
        picture.description
        and "shaped" not in native
        and not native.get("nested")
        and flat in ("YX", "IYX")
    )
    if len(drafts) == 1 and (described or (chained and flat == "YX")):
        return "plain"
    # tifffile's own description cannot tell the levels of several planes from more planes.
    return "new ome" if chained and not picture.geo and flat != "YX" else "shaped"


def _tell_of_losses(path: Path, picture: Picture, flavour: str, *, big: bool) -> None:
    native = picture.native.get("tiff", {})
    losses = {
        "the slide's label and macro image": flavour != "slide" and "slide" in native,
        "a step in a unit that OME lacks": flavour == "new ome"
        and _steps(picture) != picture.steps,
        "the map's mask": flavour != "plain" and "valid" in native,
        "the EXIF, which is not written into a BigTIFF": big and picture.exif,
    }
    if lost := [words for words, is_lost in losses.items() if is_lost]:
        notices.warn(
            f"{path.name}: it lacks {' and '.join(lost)}; keep the input for that", UserWarning
        )


def _steps(picture: Picture) -> dict[str, tuple[float, str]]:
    """Return the steps that OME can state."""
    known = {a: units.SECONDS if a == "T" else (*units.MICROMETRES, "pixel") for a in ome.STEPS}
    return {a: x for a, x in picture.steps.items() if units.symbol(x[1]) in known.get(a, ())}


def _as_planes(picture: Picture, flavour: str) -> tuple[str, tuple[int, ...]]:
    """Return the axes and the shape, with one row where OME would find none."""
    axes, shape = picture.axes, tuple(picture.pixels.shape)
    if "Y" in axes or flavour != "new ome":
        return axes, shape
    x = axes.index("X")
    return axes.replace("X", "YX"), (*shape[:x], 1, *shape[x:])


def _options(draft: Draft, flavour: str, entries: dict[int, Any]) -> dict[str, Any]:
    """Return the keywords with which tifffile writes a draft."""
    picture, dtype = draft
    native, shape = picture.native.get("tiff", {}), picture.pixels.shape
    options: dict[str, Any] = {"software": "flexkrylov", "photometric": PHOTOMETRICS[picture.color]}
    options |= {
        "iccprofile": picture.icc or (linear_profile(picture.color) if picture.linear else None),
        "extratags": _tags(picture, entries | native.get("tags", {})) + geotiff.tags(picture),
    }
    if picture.dpi:
        options |= {"resolution": picture.dpi, "resolutionunit": "INCH"}
    if "S" in picture.axes and (samples := shape[picture.axes.index("S")]) > 1:
        extras = range(COLOR_SAMPLES[picture.color], samples)
        kind = "assocalpha" if picture.premultiplied else "unassalpha"
        kinds = [kind if i == picture.alpha else "unspecified" for i in extras]
        options["extrasamples"] = native.get("extrasamples") or kinds
        options["planarconfig"] = "contig" if picture.axes.endswith("S") else "separate"
    if picture.bits and dtype == picture.dtype:
        options["bitspersample"] = picture.bits
    options |= native.get("resolution", {})
    axes = picture.axes if flavour == "shaped" else lettered(_as_planes(picture, flavour)[0])
    colormap = native.get("colormap")
    if colormap is not None and dtype == picture.dtype and colormap.shape[1] == 256**dtype.itemsize:
        options |= {"colormap": colormap, "photometric": "palette"}
    if flavour == "imagej":
        escaped = {k: v if k[0].isupper() else _escaped(v) for k, v in native["imagej"].items()}
        return options | {"metadata": escaped | {"axes": axes}}
    if flavour == "new ome":
        steps = {ome.STEPS[a]: step for a, step in _steps(picture).items()}
        sizes = {key: size for key, (size, _) in steps.items()}
        symbols = {f"{key}Unit": units.symbol(unit) for key, (_, unit) in steps.items()}
        return options | {"metadata": {"axes": axes} | sizes | symbols}
    if flavour == "shaped":
        return options | {"metadata": native.get("shaped", {}) | {"axes": axes}}
    return options | {"description": "to come", "metadata": None}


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
            if flavour == "new ome":
                text = ome.with_instruments(text, [draft.picture for draft in drafts])
            if flavour == "slide":
                note = f"{drafts[0].picture.description}|Deblurring = " + re.sub(
                    "[=|]", " ", "; ".join(drafts[0].picture.history)
                )
            elif flavour.endswith("ome"):
                note = ome.with_notes(text, notes)
            elif flavour == "imagej":
                note = f"{text.rstrip()}\ndeblurring={_escaped(note.replace(chr(10), '; '))}\n"
            elif flavour == "shaped":
                note = json.dumps(json.loads(text) | {"description": note})
            tag.overwrite(note.encode())
