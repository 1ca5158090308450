"""The images in a Zarr folder, and what it says of them."""

from __future__ import annotations

import base64
import copy
import math
import numbers
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import import_extra
from ...errors import FileError
from ..picture import Picture, Request, Storage, limits_of

#: The letters of axes whose names do not begin with them.
LETTERS = {"lat": "Y", "lon": "X", "ban": "C", "wav": "C", "dep": "Z", "row": "Y", "col": "X"}


@dataclass
class Layout:
    """How an image lies in its folder."""

    version: int = 3
    #: The attributes of the group, if it is in one; and the path there of each of its levels.
    group: dict[str, Any] | None = None
    paths: list[str | None] = field(default_factory=lambda: [None])
    #: Those of the array, and the names of its axes.
    attributes: dict[str, Any] = field(default_factory=dict)
    names: Any = None
    fill_value: Any = "auto"
    #: The folders beside it that are copied: labels, or coordinates.
    companions: list[Path] = field(default_factory=list)


def multiscales(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the pyramids that OME-Zarr states in a group's attributes."""
    return list(attributes.get("ome", attributes).get("multiscales", ()))


def _names(array: Any) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _coordinates(group: Any) -> set[str]:
    """Return the arrays that xarray has stored to label the others."""
    arrays = dict(group.arrays())
    listed = " ".join(
        str(x.attrs.get("coordinates", "")) for x in (group, *arrays.values())
    ).split()
    flat = {name for name, x in arrays.items() if x.ndim < 2 and (_names(x) or not x.ndim)}
    return found if (found := flat | set(listed) & set(arrays)) != set(arrays) else set()


def _images(group: Any) -> list[str]:
    """Return the paths of the images in a group: a plate's, or those that bioformats2raw wrote."""
    if multiscales(dict(group.attrs)):
        return [""]
    found = list(set(group.array_keys()) - _coordinates(group))
    for name, inner in group.groups():
        found += [f"{name}/{path}".strip("/") for path in _images(inner) if name != "labels"]
    return sorted(found, key=lambda path: [part.zfill(9) for part in path.split("/")])


def read(request: Request) -> Picture:
    """Return the image that is asked for."""
    zarr = import_extra("zarr", "zarr", "a Zarr folder")
    array = node = zarr.open(request.path, mode="r")
    layout, found = Layout(node.metadata.zarr_format), dict[str, Any]()
    members = _images(node) if isinstance(node, zarr.Group) else [""]
    if not members:
        raise FileError(request.path, "is a group with no image in it; pass the folder of an array")
    if member := members[number := request.choose(range(len(members)))]:
        array, layout.group, layout.paths = node[member], dict(node.attrs), [member]
        layout.companions = [request.path / name for name in _coordinates(node)]
    if isinstance(array, zarr.Group):
        layout.group = copy.deepcopy(dict(array.attrs))
        layout.companions = [request.path / member / "labels"] * ("labels" in array)
        layout.paths = [level["path"] for level in multiscales(layout.group)[0]["datasets"]]
        array, *coarser = (array[path] for path in layout.paths)
        found = _described(layout.group) | {
            "storage": Storage(None, tuple(x.shape for x in coarser))
        }
    request.admit(array.shape, streamed=True)
    layout.attributes, layout.fill_value = dict(array.attrs), array.metadata.fill_value
    layout.names = getattr(array.metadata, "dimension_names", None)
    names = [str(name).lower() for name in found.pop("names", None) or _names(array) or ()]
    axes = "".join(LETTERS.get(name[:3], name[:1].upper()) for name in names)
    known = len(set(axes)) == array.ndim and set(axes) <= set("TCZYXS") and "X" in axes
    own = set(layout.attributes) - {"spacing", "channel_names", "_ARRAY_DIMENSIONS"}
    picture = Picture(
        array,
        axes if known else "",
        bottom_up=None,
        nodata=_nodata(array),
        instrument=bool(multiscales(layout.group or {})),
        number=number,
        numbers=tuple(range(len(members))),
        native={"zarr": layout, "has attributes": bool(own or layout.companions)},
        **found,
    )
    return picture if picture.spacing else replace(picture, spacing=_own_spacing(array))


def _nodata(array: Any) -> float | None:
    """Return the value of no data, as xarray stores it."""
    value = array.attrs.get("_FillValue", array.attrs.get("nodata"))
    if array.metadata.zarr_format == 2 and _names(array) and array.metadata.fill_value:
        value = array.metadata.fill_value  # Zarr's own default of 0 says nothing.
    if isinstance(value, str) and re.fullmatch(r"[\w+/]{11}=", value):
        value = np.frombuffer(base64.b64decode(value), "<f8")[0]
    if not isinstance(value, numbers.Real):
        return None
    low, high = limits_of(array.dtype)
    return float(value) if array.dtype.kind == "f" or low <= float(value) <= high else None


def _own_spacing(array: Any) -> dict[str, Any]:
    """Return the attribute in which a bare array keeps the spacing of another format."""
    found = array.attrs.get("spacing")
    ours = isinstance(found, dict) and all(
        isinstance(v, list | tuple) and len(v) == 2 for v in found.values()
    )
    return {axis.upper(): tuple(step) for axis, step in found.items()} if ours else {}


def _described(attributes: dict[str, Any]) -> dict[str, Any]:
    pyramid = multiscales(attributes)[0]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", ())]
    # The level's own scale, times the one that all levels share.
    scales = [
        step["scale"]
        for holder in (pyramid["datasets"][0], pyramid)
        for step in holder.get("coordinateTransformations", ())
        if "scale" in step
    ]
    steps = zip(axes, map(math.prod, zip(*scales, strict=False)), strict=False)
    channels = attributes.get("ome", attributes).get("omero", {}).get("channels", ())
    return {
        "names": [axis["name"] for axis in axes],
        "spacing": {a["name"].upper(): (step, a["unit"]) for a, step in steps if "unit" in a},
        "channel_names": tuple(str(channel.get("label", "")) for channel in channels),
    }
