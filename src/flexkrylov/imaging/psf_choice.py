"""From what was given as the PSF to a kernel for each channel of one image."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import checks, notices
from ..errors import InputValueError
from ..limits import LIMITS
from ..operators.blur import as_psf
from ..operators.field import Field
from ..psfs import preparation, sources
from ..psfs.kernel import Kernel
from ..psfs.positions import positions_of
from ..psfs.sources import Source
from . import psf_finding
from .options import Options
from .subject import Subject
from .tiling.layout import Layout

#: Pixel sizes that differ by less than this share are the same, rounded differently.
SAME_SIZE = 0.02
#: By more than this factor, one of them is a default that means nothing, such as 72 dots an inch.
ABSURD = 30.0


@dataclass(frozen=True)
class PsfOptions:
    """The keywords of `deblur` that bear on the PSF; it documents them."""

    psf_center: Any = None
    psf_pedestal: Any = "auto"
    psf_scale: Any = None
    psf_grid: Any = None
    psf_size: Any = None
    psf_points: Any = None
    spacing: Any = None

    def __post_init__(self) -> None:
        for name in ("psf_scale", "psf_grid", "psf_size", "spacing"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, _numbers(name, given))
        if self.psf_points is not None:
            listed = positions_of(self.psf_points, "psf_points (--psf-points)")
            object.__setattr__(self, "psf_points", listed)


def _numbers(name: str, given: Any) -> tuple[Any, ...]:
    """Read one to three positive numbers, which may be a text such as "3x3" or "0.3,0.1,0.1"."""
    whole = name in ("psf_grid", "psf_size")
    try:
        parts = re.split("[,xX×]", given) if isinstance(given, str) else np.ravel(given).tolist()
        values = tuple(checks.nonnegative_number(name, float(part), zero=False) for part in parts)
        if not all(map(LIMITS[name].admits, values)):
            raise ValueError
        if not 1 <= len(values) <= 3 or (whole and not all(v.is_integer() for v in values)):
            raise ValueError
    except (TypeError, ValueError):
        raise InputValueError(
            f"{name} (--{name.replace('_', '-')}) is {given!r}; pass one to three "
            f"{'whole ' * whole}numbers from {LIMITS[name]}, one for each axis"
        ) from None
    return tuple(map(int, values)) if whole else values


def sources_of(psf: Any, options: PsfOptions, layout: Layout | None = None) -> list[Source]:
    """Return the sources in the argument `psf`: one for all channels, or one for each."""
    if options.psf_points is None:
        return _sources(psf, options, layout)
    given = _sources("points" if psf is None else psf, options, layout)
    if not any(source.finder == "points" for source in given):
        raise InputValueError(
            f"psf_points (--psf-points) lists stars or beads to stack, but the PSF is "
            f"{given[0].name}; leave out one of the two, or pass 'points' as the PSF (--psf points)"
        )
    return given


def _sources(psf: Any, options: PsfOptions, layout: Layout | None) -> list[Source]:
    if isinstance(psf, Source | Field) or sources.is_name(psf):
        psf = [psf]
    if isinstance(psf, list | tuple) and any(
        isinstance(p, Source | Field) or sources.is_name(p) for p in psf
    ):
        whole = options.psf_grid is not None
        return [
            one
            for p in psf
            for one in (sources.named(p, whole=whole) if sources.is_name(p) else [_source(p)])
        ]
    return [_source(p) for p in ([psf] if options.psf_grid else _by_channel(psf, layout))]


def _source(psf: Any) -> Source:
    if isinstance(psf, Source):
        return psf
    return Source("a field", psf) if isinstance(psf, Field) else Source("an array", as_psf(psf))


def _by_channel(psf: Any, layout: Layout | None) -> list[Any]:
    if layout is None:  # A file, whose axes follow from the PSF.
        return list(psf) if isinstance(psf, list | tuple) and np.ndim(psf[0]) > 1 else [psf]
    ndim = len(layout.spatial)
    if layout.channel is not None and isinstance(psf, list | tuple) and psf:
        parts = [as_psf(part) for part in psf]
        if all(part.ndim == ndim for part in parts):
            return parts
    psf = as_psf(psf)
    if psf.ndim == 3 and ndim == 2 and _is_grey_picture(psf):
        return [psf[..., 0]]
    if psf.ndim == ndim + 1 and layout.channel is not None:
        return list(np.moveaxis(psf, sum(axis < layout.channel for axis in layout.spatial), 0))
    return [psf]


def _is_grey_picture(psf: np.ndarray) -> bool:
    """Say whether `psf` is a grey one that was saved as RGB or RGBA."""
    equal = psf.shape[2] in (3, 4) and (psf[..., :3] == psf[..., :1]).all()
    return bool(equal and psf.shape[:2] != psf.shape[1:] and psf[..., 0].min() < psf[..., 0].max())


def rank(source: Source, options: PsfOptions) -> int | None:
    """Return how many axes `source` blurs; None if that is as many as the image has."""
    if options.psf_grid:
        return len(options.psf_grid)
    if source.finder:
        return 2 if source.finder in ("auto", "edge") else None
    return int(source.values.ndim)


def kernels_for(
    given: Sequence[Source], subject: Subject, options: PsfOptions
) -> tuple[list[Kernel | None], str]:
    """Return a kernel for each channel, None for alpha; and how they were found, if they were."""
    count, layout = len(subject.channels), subject.layout
    if subject.alpha is not None and len(given) == layout.channels:  # Alpha is only copied.
        given = [given[channel] for channel in subject.channels]
    if len(given) not in (1, count):
        raise InputValueError(
            f"the image has {count} channels but the psf has {len(given)}; "
            "pass one PSF, or one for each channel"
        )
    if options.spacing:
        subject = replace(subject, steps=_for_each_axis("spacing", options.spacing, layout))
    if options.psf_size and not any(source.finder for source in given):
        raise InputValueError(
            "psf_size (--psf-size) is for a PSF that is to be found; leave it out"
        )
    kernels: list[Kernel | None] = []
    notes = []
    for n, source in enumerate(given):
        if source.finder:
            size = options.psf_size and _for_each_axis("psf_size", options.psf_size, layout)
            if size:
                preparation.check_width("psf_size (--psf-size)", size, layout.frame_shape)
            channels = subject.channels[n : n + 1] if len(given) > 1 else subject.channels
            found = psf_finding.find(
                source, subject, channels, size, options.psf_grid, options.psf_points
            )
            center = None if source.finder != "auto" else "middle"
            for psf, note, error, points in found:
                kernel = preparation.prepare(psf, layout.frame_shape, center, 0)
                kernel = replace(kernel, error=error, points=points)
                if source.finder == "widefield":  # Its cone has more planes than the stack.
                    kernel = replace(kernel, light=1 / kernel.share_within(layout.frame_shape))
                kernels.append(kernel)
                notes.append(note)
        else:
            kernels.append(_prepared(source, subject, options))
    kernels *= count // len(kernels)
    if subject.alpha is not None:
        kernels.insert(subject.alpha, None)
    return kernels, "; ".join(dict.fromkeys(notes))


def is_of_sky_or_cells(given: Sequence[Source]) -> bool:
    """Say whether the kind of PSF declares the image to be a telescope's or a microscope's."""
    return any(source.finder in ("points", "widefield", "confocal") for source in given)


def beam_used(kernels: Sequence[Kernel | None], options: Options) -> Any:
    """Return the FWHM of the restoring beam along each axis; or a list of them for the channels."""
    beams = [options.beam(kernel.fwhm) for kernel in kernels if kernel]
    return beams[0] if len(set(beams)) == 1 else beams


def as_used(kernels: Sequence[Kernel | None]) -> Any:
    """Return the PSF of `kernels` as `deblur` would take it: one, or a list for the channels."""
    used = [kernel for kernel in kernels if kernel]
    return used[0].as_used() if len(set(used)) == 1 else [kernel.as_used() for kernel in used]


def _for_each_axis(name: str, values: tuple[Any, ...], layout: Layout) -> tuple[Any, ...]:
    ndim = len(layout.spatial)
    if 1 < len(values) < ndim:
        raise InputValueError(
            f"{name} (--{name.replace('_', '-')}) has {len(values)} numbers; pass {ndim}"
        )
    return (values * ndim)[-ndim:]


def _prepared(source: Source, subject: Subject, options: PsfOptions) -> Kernel:
    psf, shape = source.values, subject.layout.frame_shape
    if options.psf_grid and not isinstance(psf, Field):
        psf = _as_field(psf, options.psf_grid)
    elif not isinstance(psf, Field):
        if source.is_model and len(shape) == 1:  # What a line across it is blurred by.
            psf = psf.reshape(-1, psf.shape[-1]).sum(axis=0)
        psf = np.atleast_1d(psf.squeeze()) if len(shape) == 1 else psf  # One row, or one column.
        if 0 < psf.ndim < len(shape):
            raise InputValueError(
                f"psf has shape {psf.shape} but the image has shape {subject.layout.shape}; for "
                "colours pass channel_axis (-1 for RGB), for a stack of frames name the blurred "
                f"axes with axes=, and for a volume pass a psf with {len(shape)} axes"
            )
    if source.is_model and psf.ndim == len(shape):  # Half of a model's side is faint wings.
        preparation.check_width(f"the PSF {source.name!r}", [n // 2 for n in psf.shape], shape)
    kernel = preparation.prepare(psf, shape, options.psf_center, options.psf_pedestal)
    if len(shape) > 1 and subject.is_upside_down_to(source.bottom_up, source.follows_fits):
        kernel = kernel.mirrored(len(shape) - 2, shape[-2])
    steps = _steps(source, subject, options)
    widths = [round(w / step) for w, step in zip(kernel.widths(0.01), steps, strict=True)]
    preparation.check_width("the PSF, in the image's pixels,", widths, shape)
    return kernel if set(steps) == {1} else preparation.resampled(kernel, steps)


def _as_field(psf: np.ndarray, grid: tuple[int, ...]) -> Field:
    """Read an array as the PSFs of `grid`: along axes of their own, in a stack, or side by side."""
    ndim, name = len(grid), "x".join(map(str, grid))
    if psf.shape[:ndim] == grid and psf.ndim == 2 * ndim:
        return Field(psf)
    if psf.ndim > ndim and [n for n in psf.shape[:-ndim] if n > 1] in (
        [math.prod(grid)], [n for n in grid if n > 1],
    ):  # fmt: skip
        return Field(psf.reshape(*grid, *psf.shape[-ndim:]))
    if psf.ndim != ndim or np.mod(psf.shape, grid).any():
        raise InputValueError(
            f"the PSF has shape {psf.shape}, which does not fit the grid {name} (--psf-grid); pass "
            f"an array of shape (*{grid}, *psf), or a picture of equal cells side by side"
        )
    cells = psf.reshape(
        [n for count, size in zip(grid, psf.shape, strict=True) for n in (count, size // count)]
    )
    return Field(cells.transpose(*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)))


def _steps(source: Source, subject: Subject, options: PsfOptions) -> tuple[float, ...]:
    """Return how many of the PSF's pixels make one of the image's, along each axis."""
    if options.psf_scale:
        return _for_each_axis("psf_scale", options.psf_scale, subject.layout)
    ndim = len(subject.layout.spatial)
    if source.oversampling != 1:
        notices.warn(
            f"the PSF's file says that it is oversampled {source.oversampling:g} times, so it was "
            "resampled; to overrule that, set psf_scale (--psf-scale), to 1 for no change"
        )
        return (1.0, source.oversampling, source.oversampling)[-ndim:]
    on_sky = subject.arcseconds and source.arcseconds
    stated = (subject.arcseconds, source.arcseconds) if on_sky else (subject.steps, source.steps)
    ours, theirs = (((None,) * 3 + steps)[-ndim:] for steps in stated)
    ratios = [a / b if a and b else 1.0 for a, b in zip(ours, theirs, strict=True)]
    steps = tuple(r if abs(r - 1) > SAME_SIZE else 1.0 for r in ratios)
    if set(steps) != {1}:
        its, images = (
            " × ".join(f"{x:.4g}" if x else "?" for x in these) for these in (theirs, ours)
        )
        believed = all(1 / ABSURD < step < ABSURD for step in steps)
        notices.warn(
            f"the PSF's pixel size (voxel spacing) is {its} {'arcseconds' if on_sky else 'µm'} and "
            f"the image's {images}, "
            + (
                "so the PSF was resampled"
                if believed
                else "which cannot be, so the PSF is used as it is"
            )
            + "; to overrule the files, set psf_scale (--psf-scale), to 1 for no change",
        )
        return steps if believed else (1.0,) * ndim
    return steps
