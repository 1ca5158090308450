"""Zarr arrays, and the full resolution of OME-Zarr images."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..checks import import_extra
from ..errors import FileError
from .picture import Draft, Format, Picture, Request

#: The side of an output chunk along Y and X, in an image and in a volume, and along Z.
CHUNK_SIDE, VOLUME_CHUNK_SIDE, CHUNK_DEPTH = 512, 128, 16


def _multiscales(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    return list(attributes.get("ome", attributes).get("multiscales", ()))


def _images(group: Any) -> list[str]:
    """Return the paths of the images in a group: a plate's, or those that bioformats2raw wrote."""
    if _multiscales(dict(group.attrs)):
        return [""]
    found = list(group.array_keys())
    for name, inner in group.groups():
        found += [f"{name}/{path}".strip("/") for path in _images(inner) if name != "labels"]
    return sorted(found, key=lambda path: [part.zfill(9) for part in path.split("/")])


def _read(request: Request) -> Picture:
    zarr = import_extra("zarr", "zarr", "a Zarr folder")
    array = node = zarr.open(request.path, mode="r")
    native = {"format": node.metadata.zarr_format, "group": None}
    names: Any = None
    spacing: dict[str, tuple[float, str]] = {}
    members = _images(node) if isinstance(node, zarr.Group) else [""]
    if not members:
        raise FileError(request.path, "is a group with no image in it; pass the folder of an array")
    if member := members[number := request.choose(range(len(members)))]:
        array = node[member]
        native |= {"group": dict(node.attrs), "path": member}
    if isinstance(array, zarr.Group):
        native["group"] = attributes = copy.deepcopy(dict(array.attrs))
        scale = _multiscales(attributes)[0]
        native["path"] = scale["datasets"][0]["path"]
        array = array[native["path"]]
        del scale["datasets"][1:]  # The coarser levels would show the old image.
        names, spacing = _geometry(scale)
    request.admit(array.shape, streamed=True)
    native["attributes"] = dict(array.attrs)
    native["names"] = getattr(array.metadata, "dimension_names", None)
    names = names or native["names"] or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    axes = "".join(str(name)[:1].upper() for name in names)
    known = len(set(axes)) == array.ndim and set(axes) <= set("TCZYXS") and "X" in axes
    spacing = spacing or {k.upper(): tuple(v) for k, v in _own_spacing(array).items()}
    return Picture(
        array,
        axes if known else "",
        spacing=spacing,
        bottom_up=None,
        number=number,
        numbers=tuple(range(len(members))),
        native={"zarr": native},
    )


def _own_spacing(array: Any) -> dict[str, Any]:
    """Return the attribute in which `_create` keeps the spacing of another format."""
    found = array.attrs.get("spacing")
    ours = isinstance(found, dict) and all(
        isinstance(v, list | tuple) and len(v) == 2 for v in found.values()
    )
    return found if ours else {}


def _geometry(scale: dict[str, Any]) -> tuple[list[str], dict[str, tuple[float, str]]]:
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in scale.get("axes", ())]
    steps = scale["datasets"][0].get("coordinateTransformations", [{}])[0].get("scale", ())
    spacing = {
        a["name"].upper(): (s, a["unit"]) for a, s in zip(axes, steps, strict=False) if "unit" in a
    }
    return [axis["name"] for axis in axes], spacing


@contextmanager
def _create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    ((picture, dtype),) = drafts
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
    # OME-Zarr 0.4 has "/" between the indices of a chunk, which is not the default of Zarr 2.
    nested = native["format"] == 2 and native["group"] is not None
    array = zarr.create_array(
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
        chunk_key_encoding={"name": "v2", "separator": "/"} if nested else None,
    )
    yield [array]


FORMAT = Format(_read, _create, bottom_up=None)
