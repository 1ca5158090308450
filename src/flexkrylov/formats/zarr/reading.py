"""The images in a Zarr folder, and what it says of them."""

from __future__ import annotations

import copy
import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import import_extra
from ...errors import FileError
from ..axes import named
from ..gaps import ATTRIBUTES, NoData
from ..lazy import Lazy
from ..picture import Picture, Request, Storage

#: The attributes by which the CF conventions name the arrays that describe another.
REFERENCES = (
    *("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms"),
    "ancillary_variables",
)
#: The groups of OME-Zarr that hold no pictures.
BESIDE = ("labels", "tables")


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
    #: The folders beside it that are copied, labels or coordinates, by their paths in the output.
    companions: dict[str, Path] = field(default_factory=dict)
    of_the_plate: dict[str, Path] = field(default_factory=dict)
    consolidated: bool = False
    #: The attributes of each group that holds it, by their paths; and in a plate, its own path.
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
        flags = "flag_meanings" in x.attrs or re.search(r"(^|_)(mask|flags?)($|_)", name.lower())
        if flat or flags or x.dtype.kind not in "iuf":
            found.add(name)
    axes = {name for name, x in arrays.items() if tuple(_names(x) or ()) == (name,) or not x.ndim}
    return found if found != set(arrays) else axes


def _beside(group: Any) -> set[str]:
    return _coordinates(group) | set(BESIDE) & set(group.group_keys())


def _images(group: Any) -> list[str]:
    """Return the paths of the images in a group: a plate's, or those that bioformats2raw wrote."""
    if multiscales(dict(group.attrs)):
        return [""]
    found = list(set(group.array_keys()) - _coordinates(group))
    for name, inner in group.groups():
        found += [f"{name}/{path}".strip("/") for path in _images(inner) if name not in BESIDE]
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
        above = ["/".join(member.split("/")[:n]) for n in range(member.count("/") + 1)]
        groups = {name: node[name] if name else node for name in above}
        layout.holders = {name: dict(group.attrs) for name, group in groups.items()}
        beside = (Path(name, x).as_posix() for name, g in groups.items() for x in _beside(g))
        layout.companions = {name: request.path / name for name in beside}
        layout.consolidated = node.metadata.consolidated_metadata is not None
        layout.place = member * ("plate" in layout.group.get("ome", layout.group))
    if isinstance(array, zarr.Group):
        layout.group = copy.deepcopy(dict(array.attrs))
        layout.of_the_plate = layout.companions
        layout.companions = {name: request.path / member / name for name in BESIDE if name in array}
        layout.paths = [level["path"] for level in multiscales(layout.group)[0]["datasets"]]
        array, *coarser = (array[path] for path in layout.paths)
        found = _described(layout.group) | {
            "storage": Storage(None, tuple(x.shape for x in coarser))
        }
    request.admit(array.shape, 3 * math.prod(array.chunks) * array.dtype.itemsize, streamed=True)
    layout.attributes, layout.fill_value = dict(array.attrs), array.metadata.fill_value
    layout.names = getattr(array.metadata, "dimension_names", None)
    pixels = _as_unsigned(array, layout)
    axes = named(found.pop("names", None) or _names(array) or ())
    axes, is_ome = axes * (len(axes) == array.ndim), bool(multiscales(layout.group or {}))
    own = set(layout.attributes) - {"spacing", "channel_names", "_ARRAY_DIMENSIONS", *ATTRIBUTES}
    picture = Picture(
        pixels,
        axes,
        "rgb" if axes.endswith("S") and array.shape[-1] in (3, 4) and not is_ome else "grey",
        bottom_up=None,
        nodata=_nodata(layout, pixels.dtype, bool(_names(array)) and not is_ome),
        description=layout.place and f"well and field {layout.place}",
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


def _as_unsigned(array: Any, layout: Layout) -> Any:
    """Return the values of `array`. netCDF 3 has only signed integers, and says if they are not."""
    if array.dtype.kind != "i" or str(layout.attributes.get("_Unsigned")).lower() != "true":
        return array
    dtype, stated = np.dtype(array.dtype.str.replace("i", "u")), layout.attributes
    del stated["_Unsigned"]
    for name in {*ATTRIBUTES, "valid_range", "valid_min", "valid_max"} & set(stated):
        stated[name] = np.asarray(stated[name]).astype(dtype).tolist()
    layout.fill_value = layout.fill_value and int(np.asarray(layout.fill_value).astype(dtype))
    return Lazy(array.shape, dtype, lambda key: array[key].view(dtype))


def _nodata(layout: Layout, dtype: np.dtype[Any], labelled: bool) -> NoData | None:
    """Return what marks no data, as xarray reads it: in Zarr 2 that is the fill value."""
    filled = {"_FillValue": layout.fill_value} if labelled and layout.version == 2 else {}
    found = NoData.in_attributes(filled | layout.attributes, dtype)
    return found if found.values or (labelled and dtype.kind == "f") else None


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
