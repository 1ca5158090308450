"""A PSF that is named by a way to find it: in the image itself, or from the microscope's optics."""

from __future__ import annotations

from collections.abc import Sequence

from ..backend import arrays, devices, srgb
from ..backend.arrays import Array
from ..errors import InputValueError
from ..psfs.optics import cone_shape, default_shape, microscope
from ..psfs.positions import Positions
from ..psfs.preparation import check_width
from ..psfs.sources import IN_THE_IMAGE, Source
from ..psfs.view import Box, Found, View
from .subject import Subject

Sides = tuple[int, ...] | None
NEEDED = {"na": "numerical aperture", "wavelength": "wavelength", "index": "immersion"}


def find(
    source: Source,
    subject: Subject,
    channels: Sequence[int],
    size: Sides,
    grid: Sides,
    positions: Positions | None,
) -> list[Found]:
    """Return one PSF for all of `channels`, or one for each."""
    layout, ndim = subject.layout, len(subject.layout.spatial)
    if grid and (source.finder != "points" or len(grid) != ndim):
        raise InputValueError(
            f"psf_grid (--psf-grid) is {grid}; it is for points, or for a file that holds a field, "
            f"and needs a number for each of the image's {ndim} axes"
        )
    if ndim != 2 and (source.finder == "auto" or (ndim == 1) != (source.finder == "edge")):
        raise InputValueError(
            f"{source.finder!r} cannot find a PSF with {ndim} axes, for an image of shape "
            f"{layout.shape}; for colours pass channel_axis (-1 for RGB), for frames axes=, for "
            "a volume 'points' or 'widefield'"
        )
    if source.finder == "auto":
        from ..psfs import blind

        found = [blind.find(_view(subject, channels), size)]
    elif source.finder == "points":
        from ..psfs import points

        listed = positions.within(layout.frame_shape) if positions else None
        found = [points.find(_view(subject, [channel]), size, grid, listed) for channel in channels]
    elif source.finder == "edge":
        from ..psfs import edges

        found = [edges.find(_view(subject, [channel])) for channel in channels]
    else:
        found = [_from_optics(source, subject, channel, size) for channel in channels]
    frames = any(
        n > 1 for a, n in enumerate(layout.shape) if a not in (*layout.spatial, layout.channel)
    )
    once = " (found once, in the middle frame)" * (frames and source.finder in IN_THE_IMAGE)
    return [one._replace(origin=one.origin + once) for one in found]


def _view(subject: Subject, channels: Sequence[int]) -> View:
    def read(box: Box) -> Array:
        first, *others = (subject.read(channel, box) for channel in channels)
        if subject.white is not None:
            first, *others = (srgb.to_linear(x, subject.white) for x in (first, *others))
        grey = sum(others, first) / len(channels)
        if subject.device is None:
            return grey
        return arrays.to_like(grey, devices.choose(subject.device)[0].like())

    return View(subject.layout.frame_shape, read, subject.linear or subject.white is not None)


def _from_optics(source: Source, subject: Subject, channel: int, size: Sides) -> Found:
    stated = subject.optics[min(channel, len(subject.optics) - 1)] if subject.optics else {}
    keywords = stated | source.keywords
    remedies = []
    if missing := [words for key, words in NEEDED.items() if key not in keywords]:
        form = f"--psf {source.finder}:NA,NM,INDEX, such as {source.finder}:1.4,520,1.515"
        remedies.append(f"its {' or '.join(missing)}, as one value for each channel; pass {form}")
    steps = [step for step in subject.steps if step]
    if len(steps) != len(subject.layout.spatial):
        letters = ",".join("ZYX"[-len(subject.layout.spatial) :])
        remedies.append(f"its voxel size; pass spacing (--spacing {letters}) in µm")
    if remedies:
        raise InputValueError(f"the image does not state {'. Nor '.join(remedies)}")
    lens = {key: keywords[key] for key in NEEDED}
    sides = size or default_shape(spacing=steps, kind=source.finder, **lens)
    check_width("the PSF of these optics", [n // 2 for n in sides], subject.layout.frame_shape)
    if size is None and source.finder == "widefield":
        sides = cone_shape(subject.layout.frame_shape, spacing=steps, **lens)
    psf = microscope(sides, spacing=steps, kind=source.finder, **keywords)
    return Found(
        psf,
        f"{source.finder}, NA {keywords['na']:g}, {keywords['wavelength']:g} nm, index "
        f"{keywords['index']:g}, voxels of {' × '.join(f'{step:.3g}' for step in steps)} µm",
    )
