"""The figures that `--report` draws."""

from __future__ import annotations

import functools
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import arrays
from ..checks import import_extra
from ..errors import FileError, InputValueError
from ..formats.atomic import Inputs, check_target, checked_writes, replacing
from ..imaging.options import Options
from ..imaging.restoration.beam import under_beam
from ..imaging.restoration.check import verdict
from ..imaging.subject import Subject
from ..imaging.tiling.outcome import Outcome
from ..imaging.tiling.tiles import Box
from ..operators import Blur
from ..operators.field import side_by_side
from ..psfs.kernel import Kernel
from ..psfs.points.detection import PIECE_SIDES
from ..psfs.view import View

SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
#: Of a larger image or volume, only the middle is shown.
MAX_SIDES = {1: 100_000, 2: 800, 3: 96}
#: What the drawing takes, matplotlib's own modules included.
DRAWING_BYTES = 100_000_000
ZOOM_SIDE = 96


def check(path: Path, output: Path, *, force: bool, keep: Inputs) -> None:
    """Refuse, before the work starts, a report that could not be drawn."""
    import_extra("matplotlib", "plot", "--report")
    if path.suffix.lower() not in SUFFIXES:
        raise FileError(
            path, f"unknown figure format; end the name in one of {', '.join(SUFFIXES)}"
        )
    if os.path.realpath(path) == os.path.realpath(output):
        raise FileError(path, "is also the output; give the report another name")
    check_target(path, force=force, keep=keep)


def check_memory(limit: int, free: int) -> None:
    """Refuse a report that could not be drawn in the `free` bytes that are left of `limit`."""
    if free < DRAWING_BYTES:
        raise InputValueError(
            f"--report does not fit in {limit / 1e6:.0f} MB; raise --max-memory by "
            f"{math.ceil((DRAWING_BYTES - free) / 1e6)} MB or more, or leave the report out"
        )


@dataclass(frozen=True)
class Excerpts:
    """The middle plane of the middle frame, upright, with channels along the last axis."""

    before: np.ndarray
    after: np.ndarray
    residual: np.ndarray
    psf: np.ndarray
    #: For a field, the middle and the busiest corner of the image, each before and after.
    crops: list[np.ndarray]
    kernel: Kernel
    #: The stars or beads that the PSF was stacked from, as rows and columns of `before`.
    points: np.ndarray

    @classmethod
    def of(
        cls, subject: Subject, kernels: Sequence[Kernel | None], result: Any, options: Options
    ) -> Excerpts:
        """Read the view from `subject` and from its `result`."""
        frames = [frame for frame in subject.layout.frames(kernels) if frame.kernels]
        frame, shape = frames[len(frames) // 2], subject.layout.frame_shape

        def middle(side: int) -> Box:
            return tuple(slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in shape)

        def read(box: Box) -> list[list[np.ndarray]]:
            return [
                frame.split(np.asarray(x[frame.key(box)], np.float32))
                for x in (subject.pixels, result)
            ]

        def plane(images: list[np.ndarray]) -> np.ndarray:
            planes = [x[len(x) // 2] if x.ndim == 3 else np.atleast_2d(x) for x in images]
            return np.stack(planes, -1)[:: -1 if subject.bottom_up else 1]

        before, after = read(box := middle(MAX_SIDES[len(shape)]))
        residual = [
            _residual(b, x, k.within(box), options.beam(k.fwhm))
            for b, x, k in zip(before, after, frame.kernels, strict=True)
        ]
        boxes: list[Box] = []
        if frame.kernels[0].varies:
            ends = ((slice(0, min(ZOOM_SIDE, n)), slice(max(n - ZOOM_SIDE, 0), n)) for n in shape)
            corners = list(itertools.product(*ends))
            detail = [np.nansum(abs(np.diff(read(corner)[1][0]))) for corner in corners]
            boxes = [middle(ZOOM_SIDE), corners[np.argmax(detail)]]
        crops = [plane(images) for box in boxes for images in read(box)]
        return cls(
            plane(before),
            plane(after),
            plane(residual),
            _drawn(frame.kernels[0], subject.bottom_up),
            crops,
            frame.kernels[0],
            _marks(frame.kernels, box, subject.bottom_up),
        )


@dataclass(frozen=True)
class Overview:
    """An image at a small size, upright; and the points in it that a PSF was stacked from."""

    image: np.ndarray
    points: np.ndarray


def overviews(subject: Subject, kernels: Sequence[Kernel | None]) -> dict[Kernel, Overview | None]:
    """Return each distinct kernel with the overview of its channel, if it came from points."""
    return {
        kernel: None if kernel.points is None else _overview(subject, channel, kernel)
        for channel, kernel in enumerate(kernels)
        if kernel
    }


def _overview(subject: Subject, channel: int, kernel: Kernel) -> Overview:
    """Keep the maximum of each block of pixels, in the pieces that hold a point."""
    shape = subject.layout.frame_shape
    step = math.ceil(max(shape[-2:]) / MAX_SIDES[2])
    image = np.full([math.ceil(n / step) for n in shape[-2:]], np.nan, np.float32)
    view = View(shape, functools.partial(subject.read, channel))
    for box in view.pieces_around(PIECE_SIDES[len(shape)], np.asarray(kernel.points)):
        piece = arrays.to_host(view.read(box))
        piece = np.fmax.reduce(piece.reshape(-1, *piece.shape[-2:]))
        rows, columns = (np.arange(part.start, part.stop) // step for part in box[-2:])
        np.fmax.at(image, (rows[:, None], columns), piece)
    whole = tuple(slice(0, step * n) for n in image.shape)
    points = (_marks([kernel], whole, subject.bottom_up) + 0.5) / step - 0.5
    return Overview(image[:: -1 if subject.bottom_up else 1, :, None], points)


def _residual(
    image: np.ndarray, result: np.ndarray, kernel: Kernel, beam: tuple[float, ...]
) -> np.ndarray:
    """Return b − A x, under the `beam` as `result` is. A PSF that was scaled leaves the offset."""
    known, offset = np.isfinite(image), np.nanquantile(result, 0.05)
    boundary = "reflective" if kernel.light == 1 else "zero"
    blurred = offset + Blur(kernel.as_used(), result.shape, boundary) @ (result - offset)
    smoothed = under_beam(np.where(known, image, blurred), beam, "unknown")
    return np.where(known, smoothed - blurred, np.nan)


def _marks(kernels: Sequence[Kernel], box: Box, bottom_up: bool | None) -> np.ndarray:
    """Return the points of `kernels` as rows and columns in an upright picture of `box`."""
    listed = [k.points[:, -2:] for k in kernels if k.points is not None]
    if not listed:
        return np.empty((0, 2))
    rows, columns = box[-2:]
    y, x = np.concatenate(listed).T
    return np.column_stack([rows.stop - 1 - y if bottom_up else y - rows.start, x - columns.start])


def _mark(axes: Any, points: np.ndarray, shape: tuple[int, ...]) -> int:
    """Circle those of `points` that lie in a picture of `shape`, and return how many do."""
    y, x = points[((points > -0.5) & (points < np.subtract(shape[:2], 0.5))).all(axis=1)].T
    axes.scatter(x, y, s=160, facecolors="none", edgecolors="lime", linewidths=1)
    return len(x)


def _drawn(kernel: Kernel, bottom_up: bool | None, axis: int = 0) -> np.ndarray:
    """Return a picture of the PSFs, each scaled to its peak. Of a volume, that along `axis`."""
    psfs = kernel.psfs
    if psfs.ndim == 6:
        psfs = psfs.take(psfs.shape[axis] // 2, axis).max(axis=axis + 2)
    peaks = psfs.max(tuple(range(psfs.ndim // 2, psfs.ndim)), keepdims=True)
    picture = np.atleast_2d(side_by_side(np.sqrt(psfs.clip(0) / peaks)))
    return picture[:: -1 if bottom_up and not axis else 1, :, None]


def _figure(size: tuple[float, float]) -> Any:
    return import_extra("matplotlib.figure", "plot", "--report").Figure(size, layout="constrained")


def _write(path: Path, figure: Any, force: bool) -> None:
    with replacing(path, force=force) as draft, checked_writes(draft) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def save_psf(
    path: Path,
    kernels: dict[Kernel, Overview | None],
    origin: str,
    bottom_up: bool | None,
    *,
    force: bool,
) -> None:
    """Draw the PSF of each channel into `path`: a volume's from above and from the side."""
    distinct, stacked = list(kernels), any(kernels.values())
    views = ["PSF"] if len(distinct[0].center) < 3 else ["PSF from above", "PSF from the side"]
    figure = _figure((6 * (len(views) + stacked) + 6, 6 * len(distinct) + 0.5))
    for row, kernel in zip(
        figure.subplots(len(distinct), len(views) + stacked + 1, squeeze=False),
        distinct,
        strict=True,
    ):
        for axis, (axes, title) in enumerate(zip(row[stacked:-1], views, strict=True)):
            _show(axes, f"{title}, square root", _drawn(kernel, bottom_up, axis), 0, 1)
        _plot_mtf(row[-1], kernel)
        if overview := kernels[kernel]:
            low, high = np.nanquantile(overview.image, (0.05, 0.999))
            light = np.sqrt((overview.image - low).clip(0))
            _show(row[0], "The points that were stacked", light, 0, math.sqrt(high - low))
            _mark(row[0], overview.points, light.shape)
        elif stacked:
            row[0].set_axis_off()
    figure.suptitle(origin.replace("$", r"\$"), wrap=True)  # It may name a file.
    _write(path, figure, force)


def save(path: Path, view: Excerpts, outcome: Outcome, options: Options, *, force: bool) -> None:
    """Draw the figure into `path`."""
    figure = _figure((16, 8.5))
    last = "mnopC" if view.crops else "baCCM"
    axes = figure.subplot_mosaic(f"BBAAP;BBAAR;{last}", height_ratios=(1, 1, 1.15))
    zoom = _busiest(view.after)
    low, high = np.nanquantile(view.before, (0.001, 0.999))
    close = np.nanmin(view.after[zoom]), np.nanmax(view.after[zoom])
    for key, title, image in (("B", "Before", view.before), ("A", "After", view.after)):
        _show(axes[key], title, image, low, high)
        if not view.crops:
            _show(axes[key.lower()], f"{title}, zoomed", image[zoom], *close)
            rows, columns = (np.array([part.start, part.stop]) - 0.5 for part in zoom)
            axes[key].plot(
                columns[[0, 1, 1, 0, 0]], rows[[0, 0, 1, 1, 0]], color="orange", linewidth=1
            )
    if total := len(view.points):
        shown = _mark(axes["B"], view.points, view.before.shape)
        axes["B"].set_title(f"Before. Circled: {shown} of the {total} points stacked for the PSF")
    titles = (f"{place}, {when}" for place in ("Middle", "Corner") for when in ("before", "after"))
    for key, title, crop in zip("mnop", titles, view.crops, strict=False):
        _show(axes[key], title, crop, low, high)
    _show(axes["P"], f"{'Field of PSFs' if view.crops else 'PSF'}, square root", view.psf, 0, 1)
    if not view.crops:
        _plot_mtf(axes["M"], view.kernel)
    limit = 4 * outcome.noise
    _show(axes["R"], "Residual, ±4 σ", view.residual[..., :1], -limit, limit)
    residuals = outcome.convergence.residuals
    axes["C"].plot(range(1, len(residuals) + 1), residuals, "o-")
    axes["C"].axhline(1, color="grey", linestyle=":")
    axes["C"].locator_params("x", integer=True)
    step = f"{options.method}, in {'the splitting' if options.splits else 'one Krylov solve'}"
    step = "Richardson-Lucy" if options.way == "richardson-lucy" else step
    axes["C"].set(xlabel=f"step of {step}", ylabel="residual / noise")
    axes["C"].set_title(f"Stopped because {outcome.convergence.reason}", wrap=True)
    found = verdict(outcome.convergence.blocks)
    words = "failed its check: see the warning" if found.warning(options) else "passed"
    axes["A"].set_title(f"After. Quiet parts are {found.roughening:.1f} times as rough: {words}")
    _write(path, figure, force)


def _plot_mtf(axes: Any, kernel: Kernel) -> None:
    psf, frequencies = kernel.values, np.linspace(0, 0.5, 200)
    for axis, letter in enumerate("ZYX"[-psf.ndim :]):
        line = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
        mtf = abs(np.exp(2j * np.pi * np.outer(frequencies, range(len(line)))) @ line)
        axes.plot(frequencies, mtf, label=f"{letter}: {mtf[-1]:.2f} at Nyquist")
    axes.set(title="MTF", xlabel="cycles a pixel", xlim=(0, 0.5), ylim=(0, 1.02))
    axes.legend()


def _show(axes: Any, title: str, image: np.ndarray, low: float, high: float) -> None:
    scaled = np.clip(np.nan_to_num((image - low) / (high - low or 1)), 0, 1)
    shown = scaled if image.shape[2] == 3 else scaled[..., 0]
    aspect = "equal" if len(image) > 1 else "auto"
    axes.imshow((255 * shown).round().astype(np.uint8), "gray", vmin=0, vmax=255, aspect=aspect)
    axes.set(title=title, xticks=[], yticks=[])


def _busiest(image: np.ndarray) -> tuple[slice, ...]:
    """Return the square that has the most detail."""
    sides = [min(ZOOM_SIDE, max(n // 4, min(n, 16))) for n in image.shape[:2]]
    plane = np.nan_to_num(image[..., 0]).astype(float)
    detail = sum(np.diff(plane, axis=a, prepend=plane.take([0], a)) ** 2 for a in (0, 1))
    for axis, side in enumerate(sides):  # The sum over each square.
        sums = np.moveaxis(np.insert(np.cumsum(detail, axis), 0, 0, axis), axis, 0)
        detail = np.moveaxis(sums[side:] - sums[:-side], 0, axis)
    starts = np.unravel_index(np.argmax(detail), np.shape(detail))
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))
