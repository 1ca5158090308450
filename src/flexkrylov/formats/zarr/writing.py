"""Writing Zarr: as the source had it, as a bare array, or as OME-Zarr if the name asks for that."""

from __future__ import annotations

import base64
import itertools
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import notices
from ...backend import interrupts
from ...checks import import_extra
from ...errors import FileError
from .. import gaps, pyramids, units
from ..axes import lettered
from ..picture import Draft, Picture
from ..statements import Stated
from ..uncompressed import Key
from .reading import Layout, multiscales

#: The side of an output chunk along Y and X, in an image and in a volume, and along Z.
CHUNK_SIDE, VOLUME_CHUNK_SIDE, CHUNK_DEPTH = 512, 128, 16
#: A new pyramid is halved until its sides are at most this long.
COARSEST = 1024
KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


@dataclass(frozen=True)
class _Level:
    """An array whose writes no interrupt cuts short: Zarr's threads would go on with them."""

    array: Any
    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self.array[key])

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        with interrupts.deferred():
            self.array[key] = values


def is_of_a_plate(picture: Picture) -> bool:
    """Say whether `picture` is a field of a well, which stays in one store with the others."""
    return bool(picture.native.get("zarr", Layout()).place)


@contextmanager
def create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[Any]]:
    """Yield the arrays to fill. Several are those of a plate."""
    zarr, first = import_extra("zarr", "zarr", "a Zarr folder"), drafts[0].picture
    layouts = [draft.picture.native.get("zarr", Layout()) for draft in drafts]
    whole_plate = len(drafts) == len(first.numbers) and is_of_a_plate(first)
    holders = {k: v for layout in layouts for k, v in layout.holders.items() if whole_plate}
    with ExitStack() as stack:
        with interrupts.deferred():
            for name, attributes in holders.items():
                zarr.create_group(
                    path / name, zarr_format=layouts[0].version, attributes=attributes
                )
            stores = [
                stack.enter_context(_image(zarr, path / layout.place if holders else path, draft))
                for layout, draft in zip(layouts, drafts, strict=True)
            ]
        yield stores
    _copy({k: v for x in layouts for k, v in x.of_the_plate.items() if whole_plate}, path)
    if layouts[0].consolidated:
        with interrupts.deferred(), notices.silenced():
            zarr.consolidate_metadata(path)


@contextmanager
def _image(zarr: Any, path: Path, draft: Draft) -> Iterator[Any]:
    picture, dtype = draft
    layout, axes = picture.native.get("zarr"), picture.axes
    shapes = [tuple(picture.pixels.shape), *(picture.storage.levels if picture.storage else ())]
    if regrouped := _becomes_ome(path, picture):
        axes, shapes = _ome_shapes(path, picture, shapes)
        layout = _ome_layout(picture, axes, shapes)
    layout = layout or _bare_layout(picture)
    if layout.group is not None:
        zarr.create_group(path, zarr_format=layout.version, attributes=layout.group)
    for name in set(layout.holders) - {""} if not multiscales(layout.group or {}) else ():
        zarr.open_group(path / name, zarr_format=layout.version).attrs.put(layout.holders[name])
    side = VOLUME_CHUNK_SIDE if "Z" in axes else CHUNK_SIDE
    sides = {"X": side, "Y": side, "Z": CHUNK_DEPTH, "S": 8}
    # OME-Zarr 0.4 has "/" between the indices of a chunk, which is not the default of Zarr 2.
    nested = layout.version == 2 and layout.group is not None
    arrays = [
        zarr.create_array(
            path,
            name=name,
            shape=shape,
            dtype=dtype,
            chunks=tuple(min(n, sides.get(axis, 1)) for axis, n in zip(axes, shape, strict=True)),
            zarr_format=layout.version,
            attributes=_attributes(layout, dtype),
            dimension_names=layout.names,
            chunk_key_encoding={"name": "v2", "separator": "/"} if nested else None,
            **({} if layout.fill_value == "auto" else {"fill_value": layout.fill_value}),
        )
        for name, shape in zip(layout.paths, shapes, strict=True)
    ]
    levels = [_Level(array, array.shape, array.chunks) for array in arrays]
    yield _Regrouped(levels[0], axes, picture) if regrouped else levels[0]
    nodata = picture.nodata
    if nodata and nodata.axis is not None and regrouped:
        nodata = replace(nodata, axis=axes.index("C"))
    for fine, coarse in itertools.pairwise(levels):
        pyramids.shrink(fine, coarse, nodata)
    _copy(layout.companions, path)


def _copy(folders: dict[str, Path], path: Path) -> None:
    for name, folder in folders.items():
        shutil.copytree(folder, path / name, copy_function=shutil.copyfile)


def _attributes(layout: Layout, dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return the attributes that are true of the new values."""
    true = {k: v for k, v in layout.attributes.items() if not k.startswith(gaps.STALE)}
    if dtype.kind == "f" and layout.version == 3 and isinstance(true.get("_FillValue"), int):
        true["_FillValue"] = base64.b64encode(np.array(true["_FillValue"], "<f8").data).decode()
    return true


def _becomes_ome(path: Path, picture: Picture) -> bool:
    """Say whether a picture that is not OME-Zarr is to be written as that."""
    if (layout := picture.native.get("zarr")) and multiscales(layout.group or {}):
        return False
    return path.stem.lower().endswith(".ome") or bool(picture.storage and picture.storage.levels)


def kept(path: Path, draft: Draft) -> Stated:
    """Return what the output states."""
    picture, stated = draft.picture, Stated.PYRAMID | Stated.NAMES
    if "zarr" in picture.native or _nodata(picture) or picture.dtype.kind == "f":
        stated |= Stated.NODATA
    if not _becomes_ome(path, picture):
        return stated | Stated.SPACING | Stated.ATTRIBUTES
    return stated | Stated.SPACING if set(picture.spacing) <= set(_steps(picture)) else stated


def _bare_layout(picture: Picture) -> Layout:
    attributes = {
        "spacing": {axis.lower(): list(step) for axis, step in picture.steps.items()},
        "channel_names": any(picture.channel_names) and list(picture.channel_names),
    }
    stated = {key: value for key, value in attributes.items() if value} | _nodata(picture)
    return Layout(attributes=stated, names=[letter.lower() for letter in picture.axes])


def _nodata(picture: Picture) -> dict[str, Any]:
    value = picture.nodata.value if picture.nodata else None
    return {"nodata": value} if value is not None and math.isfinite(value) else {}


def _steps(picture: Picture) -> dict[str, tuple[float, str]]:
    """Return the steps whose units OME-Zarr has."""
    steps = {axis: (step, "micrometer") for axis, step in picture.micrometres.items()}
    if seconds := units.converted(*picture.spacing.get("T", (0, "s")), units.SECONDS):
        steps["T"] = seconds, "second"
    return steps


def _ome_shapes(
    path: Path, picture: Picture, shapes: list[tuple[int, ...]]
) -> tuple[str, list[tuple[int, ...]]]:
    """Return the axes in OME's order, with the samples as channels, and the shape of each level."""
    letters = lettered(picture.axes)
    if set(letters) - set("TCZYXS"):
        raise FileError(path, f"OME-Zarr cannot hold the axes {letters}; name them with --axes")
    axes = "".join(a for a in KINDS if a in letters.replace("S", "C") + "Y")
    sized = [dict(zip(letters, shape, strict=True)) for shape in shapes]
    while len(shapes) == 1 and max(sized[-1].get(a, 1) for a in "YX") > COARSEST:
        sized.append({a: -(-n // 2) if a in "YX" else n for a, n in sized[-1].items()})
    return axes, [
        tuple(n.get(a, 1) * (n.get("S", 1) if a == "C" else 1) for a in axes) for n in sized
    ]


def _ome_layout(picture: Picture, axes: str, shapes: list[tuple[int, ...]]) -> Layout:
    """Return the layout of OME-Zarr 0.5."""
    steps = _steps(picture)
    finest = np.array([steps.get(axis, (1.0,))[0] for axis in axes])
    described = [
        {"name": a.lower(), "type": KINDS[a]} | ({"unit": steps[a][1]} if a in steps else {})
        for a in axes
    ]
    datasets = []
    for n, shape in enumerate(shapes):
        scale = finest * np.divide(shapes[0], shape)
        moves = {"scale": scale, "translation": (scale - finest) / 2}
        transformations = [{"type": kind, kind: x.tolist()} for kind, x in moves.items()]
        datasets.append({"path": str(n), "coordinateTransformations": transformations})
    ome: dict[str, Any] = {
        "version": "0.5",
        "multiscales": [{"axes": described, "datasets": datasets}],
    }
    if channels := _channels(picture):
        ome["omero"] = {"channels": channels}
    paths: list[str | None] = [str(n) for n in range(len(shapes))]
    return Layout(3, {"ome": ome}, paths, _nodata(picture), list(axes.lower()))


def _channels(picture: Picture) -> list[dict[str, Any]]:
    """Return the channels' names and colours, if they have any."""
    sizes = dict(zip(picture.axes, picture.pixels.shape, strict=True))
    colors = ["FF0000", "00FF00", "0000FF"] * (picture.color == "rgb")
    if not (colors or any(picture.channel_names)):
        return []
    low, high = picture.limits
    names, colors = (
        [*picture.channel_names, *[""] * sizes.get("C", 1)],
        colors + ["FFFFFF"] * sizes.get("S", 1),
    )
    return [
        {
            "label": names[c],
            "color": colors[s],
            "active": True,
            "window": {"min": low, "max": high, "start": low, "end": high},
        }
        for c, s in np.ndindex(sizes.get("C", 1), sizes.get("S", 1))
    ]


@dataclass(frozen=True)
class _Regrouped:
    """An OME-Zarr array with `axes`, which is indexed as the `picture` is."""

    array: Any
    axes: str
    picture: Picture

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.picture.pixels.shape)

    def _pieces(self, key: Key) -> Iterator[tuple[tuple[Any, ...], tuple[Any, ...], list[int]]]:
        """Yield for each channel and sample its index here, that in the piece, and the order."""
        letters = lettered(self.picture.axes)
        parts = dict(zip(letters, key, strict=True))
        samples = dict(zip(letters, self.shape, strict=True)).get("S", 1)
        others = [letter for letter in letters if letter not in "CS"]
        order = [others.index(axis) for axis in self.axes if axis in others]
        channels, colors = (parts.get(letter, slice(0, 1)) for letter in "CS")
        for c, s in itertools.product(
            range(channels.start, channels.stop), range(colors.start, colors.stop)
        ):
            within = {"C": c - channels.start, "S": s - colors.start}
            here = tuple(c * samples + s if a == "C" else parts.get(a, 0) for a in self.axes)
            yield here, tuple(within.get(letter, slice(None)) for letter in letters), order

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        for here, there, order in self._pieces(key):
            self.array[here] = values[there].transpose(order)

    def __getitem__(self, key: Key) -> np.ndarray:
        values = np.empty([part.stop - part.start for part in key], self.array.array.dtype)
        for here, there, order in self._pieces(key):
            values[there] = self.array[here].transpose(np.argsort(order))
        return values
