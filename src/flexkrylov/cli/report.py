"""The figure that `deblur --report` draws."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import import_extra
from ..formats.atomic import replacing
from ..formats.picture import FileError
from ..imaging.tiling.job import Job, Outcome
from ..operators import Blur

SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
#: Of a larger image or volume, only the middle is shown.
MAX_SIDES = {1: 100_000, 2: 2048, 3: 192}
ZOOM_SIDE = 96


def check(path: Path, output: Path) -> None:
    """Refuse, before the work starts, a report that could not be drawn."""
    import_extra("matplotlib", "plot", "--report")
    if path.suffix.lower() not in SUFFIXES:
        raise FileError(
            path, f"unknown figure format; end the name in one of {', '.join(SUFFIXES)}"
        )
    if path.resolve() == output.resolve():
        raise FileError(path, "is also the output; give the report another name")


@dataclass(frozen=True)
class View:
    """The middle plane of the middle frame, with channels along the last axis."""

    before: np.ndarray
    after: np.ndarray
    residual: np.ndarray
    psf: np.ndarray

    @classmethod
    def of(cls, job: Job, result: Any) -> View:
        """Read the view from the source of `job` and from its `result`."""
        frames = [frame for frame in job.frames if frame.kernels]
        frame, shape = frames[len(frames) // 2], job.layout.frame_shape
        side = MAX_SIDES[len(shape)]
        key = frame.key(tuple(slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in shape))
        before, after = (frame.split(np.asarray(x[key], np.float32)) for x in (job.source, result))
        residual = [
            b - (Blur(k.values, x.shape, "reflective", k.center) @ x.ravel()).reshape(x.shape)
            for b, x, k in zip(before, after, frame.kernels, strict=True)
        ]

        def plane(images: list[np.ndarray]) -> np.ndarray:
            return np.stack(
                [x[len(x) // 2] if x.ndim == 3 else np.atleast_2d(x) for x in images], -1
            )

        psf = frame.kernels[0].values
        return cls(
            plane(before),
            plane(after),
            plane(residual),
            psf.sum(0) if psf.ndim == 3 else np.atleast_2d(psf),
        )


def save(path: Path, view: View, outcome: Outcome, *, force: bool) -> None:
    """Draw the figure into `path`."""
    figure = import_extra("matplotlib.figure", "plot", "--report").Figure(
        (16, 8.5), layout="constrained"
    )
    axes = figure.subplot_mosaic("BBAAP;BBAAR;baCCC", height_ratios=(1, 1, 1.15))
    zoom = _busiest(view.after)
    panels = {"B": ("Before", view.before), "A": ("After", view.after)}
    low, high = np.nanquantile(view.before, (0.001, 0.999))
    close = np.nanmin(view.after[zoom]), np.nanmax(view.after[zoom])
    for key, (title, image) in panels.items():
        _show(axes[key], title, image, low, high)
        _show(axes[key.lower()], f"{title}, zoomed", image[zoom], *close)
        rows, columns = (np.array([part.start, part.stop]) - 0.5 for part in zoom)
        axes[key].plot(columns[[0, 1, 1, 0, 0]], rows[[0, 0, 1, 1, 0]], color="orange", linewidth=1)
    _show(axes["P"], "PSF", view.psf[..., None], 0, view.psf.max())
    limit = 4 * outcome.noise
    _show(axes["R"], "Residual, ±4 σ", view.residual[..., :1], -limit, limit)
    residuals = outcome.history.residuals
    axes["C"].plot(range(1, len(residuals) + 1), residuals, "o-")
    axes["C"].axhline(1, color="grey", linestyle=":")
    axes["C"].locator_params("x", integer=True)
    axes["C"].set(
        title=f"Stopped because {outcome.history.reason}",
        xlabel="iteration",
        ylabel="residual / noise",
    )
    with replacing(path, force=force) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=100)


def _show(axes: Any, title: str, image: np.ndarray, low: float, high: float) -> None:
    scaled = np.clip(np.nan_to_num((image - low) / (high - low or 1)), 0, 1)
    shown = scaled if image.shape[2] == 3 else scaled[..., 0]
    axes.imshow(shown, cmap="gray", vmin=0, vmax=1, aspect="equal" if len(image) > 1 else "auto")
    axes.set(title=title, xticks=[], yticks=[])


def _busiest(image: np.ndarray) -> tuple[slice, ...]:
    """Return the square that has the most detail."""
    from scipy.ndimage import gaussian_filter, laplace

    sides = [min(ZOOM_SIDE, max(n // 4, min(n, 16))) for n in image.shape[:2]]
    step = max(1, min(sides) // 16)
    detail = gaussian_filter(laplace(image[..., 0])[::step, ::step] ** 2, max(sides) / step / 4)
    middle = np.multiply(np.unravel_index(detail.argmax(), detail.shape), step)
    starts = np.clip(middle - np.array(sides) // 2, 0, np.subtract(image.shape[:2], sides))
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))
