"""The images in a Zarr folder, and what it says of them."""

from __future__ import annotations

import copy
import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...checks import import_extra
from ...errors import FileError
from ..axes import named
from ..gaps import NoData
from ..picture import Picture, Request, Storage

#: The attributes by which the CF conventions name the arrays that describe another.
REFERENCES = (
    *("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms"),
    "ancillary_variables",
)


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
    consolidated: bool = False
    #: In a plate: the attributes of each group that holds it, by their paths; and its own path.
    holders: dict[str, dict[str, Any]] = field(default_factory=dict)
    place: str = ""


def multiscales(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the pyramids that OME-Zarr states in a group's attributes."""
    return list(attributes.get("ome", attributes).get("multiscales", ()))


def _names(array: Any) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _coordinates(group: Any) -> set[str]:
    """Return the arrays that are no pictures: they label or describe the others, or hold flags."""
    arrays = dict(group.arrays())
    texts = (str(x.attrs.get(key, "")) for x in (group, *arrays.values()) for key in REFERENCES)
    found = set(re.split(r"[\s:]+", " ".join(texts))) & set(arrays)
    for name, x in arrays.items():
        flat = x.ndim < 2 and (_names(x) or not x.ndim)
        if flat or x.dtype.kind not in "iuf" or "flag_meanings" in x.attrs:
            found.add(name)
    return found if found != set(arrays) else set()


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
        layout.consolidated = node.metadata.consolidated_metadata is not None
        if "plate" in layout.group.get("ome", layout.group):
            above = ["/".join(member.split("/")[:n]) for n in range(member.count("/") + 1)]
            layout.holders = {name: dict((node[name] if name else node).attrs) for name in above}
            layout.place = member
    if isinstance(array, zarr.Group):
        layout.group = copy.deepcopy(dict(array.attrs))
        layout.companions = [request.path / member / "labels"] * ("labels" in array)
        layout.paths = [level["path"] for level in multiscales(layout.group)[0]["datasets"]]
        array, *coarser = (array[path] for path in layout.paths)
        found = _described(layout.group) | {
            "storage": Storage(None, tuple(x.shape for x in coarser))
        }
    request.admit(array.shape, 3 * math.prod(array.chunks) * array.dtype.itemsize, streamed=True)
    layout.attributes, layout.fill_value = dict(array.attrs), array.metadata.fill_value
    layout.names = getattr(array.metadata, "dimension_names", None)
    axes = named(found.pop("names", None) or _names(array) or ())
    axes, is_ome = axes * (len(axes) == array.ndim), bool(multiscales(layout.group or {}))
    own = set(layout.attributes) - {"spacing", "channel_names", "_ARRAY_DIMENSIONS"}
    picture = Picture(
        array,
        axes,
        "rgb" if axes.endswith("S") and array.shape[-1] in (3, 4) and not is_ome else "grey",
        bottom_up=None,
        nodata=_nodata(array, is_ome),
        instrument=is_ome,
        number=number,
        numbers=tuple(range(len(members))),
        native={
            "zarr": layout,
            "has attributes": bool(own or layout.companions),
            "may be a volume": axes == "YXS",
        },
        **found,
    )
    return picture if picture.spacing else replace(picture, spacing=_own_spacing(array))


def _nodata(array: Any, is_ome: bool) -> NoData | None:
    """Return what marks no data, as xarray reads it: in Zarr 2 that is the fill value."""
    labelled, attributes = bool(_names(array)) and not is_ome, dict(array.attrs)
    if labelled and array.metadata.zarr_format == 2:
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    found = NoData.in_attributes(attributes, array.dtype)
    return found if found.values or (labelled and array.dtype.kind == "f") else None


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
