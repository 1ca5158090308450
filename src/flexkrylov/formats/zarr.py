"""Zarr arrays, and the full resolution of OME-Zarr images."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import import_extra
from .picture import FileError, Format, Picture, Request

#: The side of an output chunk along Y and X, in an image and in a volume, and along Z.
CHUNK_SIDE, VOLUME_CHUNK_SIDE, CHUNK_DEPTH = 512, 128, 16


def _multiscale(attributes: dict[str, Any]) -> dict[str, Any] | None:
    scales = attributes.get("ome", attributes).get("multiscales")
    return scales[0] if scales else None


def _read(request: Request) -> Picture:
    zarr = import_extra("zarr", "zarr", "a Zarr folder")
    array = node = zarr.open(request.path, mode="r")
    native = {"format": node.metadata.zarr_format, "group": None}
    names: Any = None
    spacing: dict[str, tuple[float, str]] = {}
    if isinstance(node, zarr.Group):
        native["group"] = attributes = copy.deepcopy(dict(node.attrs))
        scale, members = _multiscale(attributes), list(node.array_keys())
        if scale is None and len(members) != 1:
            raise FileError(request.path, f"is a group of {members}; pass the folder of one array")
        native["path"] = members[0] if scale is None else scale["datasets"][0]["path"]
        array = node[native["path"]]
        if scale is not None:
            del scale["datasets"][1:]  # The coarser levels would show the old image.
            names, spacing = _geometry(scale)
    request.admit(array.shape, streamed=True)
    native["attributes"] = dict(array.attrs)
    native["names"] = getattr(array.metadata, "dimension_names", None)
    names = names or native["names"] or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    axes = "".join(str(name)[:1].upper() for name in names)
    known = len(set(axes)) == array.ndim and set(axes) <= set("TCZYXS") and "X" in axes
    return Picture(array, axes if known else "", spacing=spacing, native={"zarr": native})


def _geometry(scale: dict[str, Any]) -> tuple[list[str], dict[str, tuple[float, str]]]:
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in scale.get("axes", ())]
    steps = scale["datasets"][0].get("coordinateTransformations", [{}])[0].get("scale", ())
    spacing = {
        a["name"].upper(): (s, a["unit"]) for a, s in zip(axes, steps, strict=False) if "unit" in a
    }
    return [axis["name"] for axis in axes], spacing


@contextmanager
def _create(path: Path, picture: Picture, dtype: np.dtype[Any]) -> Iterator[Any]:
    zarr = import_extra("zarr", "zarr", "a Zarr folder")
    names = [letter.lower() for letter in picture.axes]
    fresh: dict[str, Any] = {"format": 3, "group": None, "names": names, "attributes": {}}
    if picture.spacing:
        fresh["attributes"] = {"spacing": {k.lower(): list(v) for k, v in picture.spacing.items()}}
    native = picture.native.get("zarr", fresh)
    side = VOLUME_CHUNK_SIDE if "Z" in picture.axes else CHUNK_SIDE
    sides = {"X": side, "Y": side, "Z": CHUNK_DEPTH, "S": 8}
    shape = picture.pixels.shape
    if native["group"] is not None:
        zarr.create_group(path, zarr_format=native["format"], attributes=native["group"])
    yield zarr.create_array(
        path,
        name=native.get("path"),
        shape=shape,
        dtype=dtype,
        chunks=tuple(
            min(n, sides.get(axis, 1)) for axis, n in zip(picture.axes, shape, strict=True)
        ),
        zarr_format=native["format"],
        attributes=native["attributes"],
        dimension_names=native["names"],
    )


FORMAT = Format(_read, _create)
