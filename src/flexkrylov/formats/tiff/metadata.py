"""Axes, voxel size, optics and descriptions in TIFF files."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace
from typing import Any

import imagecodecs
import tifffile
from tifffile import RESUNIT

from .. import ome
from ..photos import as_text, upright_xmp
from ..picture import Picture, stated_optics
from . import exif

#: ImageJ entries that tifffile derives from the pixels.
DERIVED = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
#: Document name, make, model, date, artist and copyright.
TEXT_TAGS = (269, 271, 272, 306, 315, 33432)
XMP_TAG = 700
#: How ImageJ's Info names the optics, which Bio-Formats copies there from the microscope's file.
INFO_KEYS = {
    "na": r"(lens ?na|numerical ?aperture|objective ?na|\bna)",
    "index": r"refract(ive|ion)? ?index",
    "wavelength": r"em(ission)?[ _]?wavelen(gth)?",
    "excitation": r"ex(citation)?[ _]?wavelen(gth)?",
}


def described(
    picture: Picture, file: tifffile.TiffFile, series: tifffile.TiffPageSeries
) -> Picture:
    """Return `picture` with the metadata of `series`."""
    page, found = series.keyframe, dict[str, Any]()
    native: dict[str, Any] = {"extrasamples": page.extrasamples, "nested": bool(page.subifds)}
    native["tags"] = {
        code: page.tags[code].value
        for code in TEXT_TAGS
        if isinstance(page.tags.valueof(code), str)
    }
    if picture.color == "grey":
        native["colormap"] = page.colormap
    if "XResolution" in page.tags and min(resolution := page.resolution) > 0:
        native["resolution"] = {"resolution": resolution, "resolutionunit": page.resolutionunit}
        if page.resolutionunit in tuple(RESUNIT)[1:]:
            found["dpi"] = page.get_resolution(RESUNIT.INCH)
    if series.kind == "ome" and (xml := file.ome_metadata):
        native["ome"] = xml
        with contextlib.suppress(ValueError):  # A number that is none says nothing.
            found["spacing"] = ome.spacing(xml, picture.number)
            found["optics"] = ome.optics(xml, picture.number)
            found["channel_names"] = ome.channel_names(xml, picture.number)
    elif imagej := file.imagej_metadata:
        native["imagej"] = {key: value for key, value in imagej.items() if key not in DERIVED}
        found = found | {"spacing": _spacing(imagej, page), "optics": _optics(imagej)}
    elif series.kind == "shaped" and file.shaped_metadata:
        shaped = dict(file.shaped_metadata[min(picture.number, len(file.shaped_metadata) - 1)])
        found["description"] = str(shaped.pop("description", "")) or (
            page.description if page.description1 else ""
        )
        native["shaped"] = {k: v for k, v in shaped.items() if k not in ("shape", "truncated")}
    elif not file.is_ome:
        found["description"] = as_text(page.description)
    found |= {"xmp": upright_xmp(page.tags.valueof(XMP_TAG)), "exif": exif.read(file, page)}
    found["instrument"] = "ome" in native or "imagej" in native or file.is_lsm
    # The header of a profile has its date.
    if picture.icc and picture.icc[128:] == linear_profile(picture.color)[128:]:
        found |= {"icc": None, "linear": True}
    return replace(picture, **found, native={"tiff": native})


def linear_profile(color: str) -> bytes:
    """Return the ICC profile by which a TIFF says that it holds light, in the primaries of sRGB."""
    rgb = {} if color == "grey" else {"primaries": (0.64, 0.33, 0.3, 0.6, 0.15, 0.06)}
    kind = "rgb" if rgb else "gray"
    return bytes(imagecodecs.cms_profile(kind, gamma=1.0, whitepoint=(0.3127, 0.329), **rgb))


def _spacing(imagej: dict[str, Any], page: tifffile.TiffPage) -> dict[str, tuple[float, str]]:
    # ImageJ leaves out a step of 1.
    steps = {"Z": imagej.get("spacing", imagej.get("slices", 1) > 1), "T": imagej.get("finterval")}
    steps |= {axis: 1 / n for axis, n in zip("XY", page.resolution, strict=True) if n}
    units = {axis: imagej.get(f"{axis.lower()}unit", imagej.get("unit")) for axis in "XYZ"}
    units["T"] = imagej.get("tunit", "s")
    return {
        axis: (abs(float(step)), str(units[axis]))
        for axis, step in steps.items()
        if isinstance(step, int | float) and step and units[axis]
    }


def _optics(imagej: dict[str, Any]) -> tuple[dict[str, float], ...]:
    text = "\n".join(
        [str(imagej.get("Info", "")), *(f"{k}={v}" for k, v in imagej.items() if k != "Info")]
    )
    channels: list[dict[str, float]] = [{} for _ in range(imagej.get("channels", 1))]
    for key, name in INFO_KEYS.items():
        pattern = rf"{name}[ _#]*(?P<n>\d*)\]? *(\(nm\) *)?[=:] *\"?(?P<value>\d+\.?\d*(e-?\d+)?)"
        found = [(m["n"], float(m["value"])) for m in re.finditer(pattern, text, re.IGNORECASE)]
        found = [(n, value) for n, value in found if value]
        # A channel's numbered entry may stand in several sections.
        numbered = dict(sorted((int(n), value) for n, value in reversed(found) if n))
        values = list(numbered.values()) or [value for _, value in found]
        if len(set(values)) == 1:
            values = values[:1] * len(channels)
        if key in ("wavelength", "excitation"):  # Some programs write metres, or µm.
            values = [round(x * (1e9 if x < 1e-3 else 1e3 if x < 10 else 1), 6) for x in values]
        for channel, value in zip(
            channels, values if len(values) == len(channels) else (), strict=False
        ):
            channel[key] = value
    medium = re.search(r"immersion[ #\d]*[=:] *(\w+)", text, re.IGNORECASE)
    return tuple(stated_optics(medium[1] if medium else None, **channel) for channel in channels)
