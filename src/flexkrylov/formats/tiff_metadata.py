"""Axes, voxel size and descriptions in TIFF files: from the file, and back into a new one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import tifffile
from tifffile import RESUNIT

from .picture import Picture

#: ImageJ entries that tifffile derives from the pixels.
DERIVED = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
IMAGEJ_DTYPES = ("uint8", "uint16", "int16", "float32")
#: Document name, make, model, date, artist and copyright.
TEXT_TAGS = (269, 271, 272, 306, 315, 33432)
OME_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
OME_UNITS = {
    **dict.fromkeys(("micron", "microns", "um", "micrometer", "\\u00B5m"), "µm"),
    "nanometer": "nm",
    "millimeter": "mm",
    "inch": "in",
    "sec": "s",
    "second": "s",
}
#: Attributes of an OME channel that still hold for the result.
OME_CHANNEL = (
    "Name",
    "Color",
    "Fluor",
    "EmissionWavelength",
    "EmissionWavelengthUnit",
    "ExcitationWavelength",
    "ExcitationWavelengthUnit",
)


def described(picture: Picture, file: tifffile.TiffFile) -> Picture:
    """Return `picture` with the metadata of `file`."""
    page = file.series[0].keyframe
    native: dict[str, Any] = {"extrasamples": page.extrasamples}
    native["tags"] = [
        (code, 2, 0, page.tags[code].value.encode(), True)
        for code in TEXT_TAGS
        if isinstance(page.tags.valueof(code), str)
    ]
    spacing: dict[str, tuple[float, str]] = {}
    dpi = None
    if "XResolution" in page.tags and min(resolution := page.resolution) > 0:
        native["resolution"] = {"resolution": resolution, "resolutionunit": page.resolutionunit}
        if page.resolutionunit in (RESUNIT.INCH, RESUNIT.CENTIMETER):
            dpi = page.get_resolution(RESUNIT.INCH)
    if file.is_ome and file.ome_metadata:
        native["ome"], spacing = _ome(file.ome_metadata)
    elif imagej := file.imagej_metadata:
        native["imagej"] = {key: value for key, value in imagej.items() if key not in DERIVED}
        if unit := imagej.get("unit"):
            steps = {
                "X": 1 / page.resolution[0],
                "Y": 1 / page.resolution[1],
                "Z": imagej.get("spacing"),
            }
            spacing = {axis: (float(step), unit) for axis, step in steps.items() if step}
        if "finterval" in imagej:
            spacing["T"] = (imagej["finterval"], imagej.get("tunit", "s"))
    elif file.shaped_metadata:
        native["shaped"] = {
            k: v for k, v in file.shaped_metadata[0].items() if k not in ("shape", "truncated")
        }
    else:
        native["description"] = page.description.encode() or None
    return replace(picture, dpi=dpi, spacing=spacing, native={"tiff": native})


def _ome(xml: str) -> tuple[dict[str, Any], dict[str, tuple[float, str]]]:
    image = _as_list(tifffile.xml2dict(xml)["OME"]["Image"])[0]
    pixels = image["Pixels"]
    spacing = {
        axis: (float(pixels[key]), pixels.get(f"{key}Unit", "s" if axis == "T" else "µm"))
        for axis, key in OME_STEPS.items()
        if key in pixels
    }
    channels = _as_list(pixels.get("Channel", []))
    shared = [
        key for key in OME_CHANNEL if channels and all(key in channel for channel in channels)
    ]
    metadata = {
        key: image[key] for key in ("Name", "Description", "AcquisitionDate") if key in image
    }
    return metadata | {
        "Channel": {key: [channel[key] for channel in channels] for key in shared}
    }, spacing


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def options_for(picture: Picture, dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return the keywords with which tifffile writes the metadata of `picture`."""
    native = picture.native.get("tiff", {})
    options = {"software": "flexkrylov", "extratags": native.get("tags"), "ome": False}
    if picture.dpi:
        options |= {"resolution": picture.dpi, "resolutionunit": RESUNIT.INCH}
    options |= native.get("resolution", {})
    metadata: dict[str, Any] = {"axes": picture.axes}
    if (
        "imagej" in native
        and dtype.name in IMAGEJ_DTYPES
        and ("S" not in picture.axes or dtype == "u1")
    ):
        metadata["axes"] = picture.axes.replace("I", "Z")
        return options | {"imagej": True, "metadata": native["imagej"] | metadata}
    if "ome" in native or picture.spacing:
        for axis, (step, unit) in picture.spacing.items():
            if key := OME_STEPS.get(axis):
                metadata |= {key: step, f"{key}Unit": OME_UNITS.get(unit, unit)}
        return options | {"ome": True, "metadata": native.get("ome", {}) | metadata}
    if native.get("description") and picture.axes.strip("S") == "YX":
        return options | {"description": native["description"], "metadata": None}
    return options | {"metadata": native.get("shaped", {}) | metadata}
