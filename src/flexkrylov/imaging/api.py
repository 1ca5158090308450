"""`deblur`: arrays in, a sharp image out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..backend import arrays, devices
from ..backend.arrays import Array
from ..solvers.result import StopReason
from . import arguments
from .options import Options
from .restoration.history import History
from .tiling import dask_graph
from .tiling.job import Job
from .tiling.planning import parse_bytes
from .tiling.worker import Worker, precision


@dataclass(frozen=True, eq=False)
class Deblurred:
    """The outcome of `deblur`. For a Dask image, the fields after `image` are computed when read.

    Attributes
    ----------
    image
        The sharp image: floating point, with the input's shape, units, library and device.
    noise
        The standard deviation of a pixel, as given or as found; the RMS over channels and frames.
    iterations
        The Krylov steps taken; the most that any tile or channel took.
    stop_reason
        Why it stopped; of several tiles or channels, the reason that matters most.
    residuals
        After each step, the RMS residual as a multiple of the noise.
    """

    image: Array
    noise: float
    iterations: int
    stop_reason: StopReason
    residuals: np.ndarray


def _fields(noise: float, history: History) -> dict[str, Any]:
    residuals = np.array(history.residuals)
    return {
        "noise": noise,
        "iterations": len(residuals),
        "stop_reason": history.reason,
        "residuals": residuals,
    }


class _Deferred(Deblurred):
    def __init__(self, image: Array, summary: Any) -> None:
        self.__dict__.update(image=image, _summary=summary)

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__ or "_summary" not in self.__dict__:
            raise AttributeError(name)
        self.__dict__.update(_fields(*self._summary.compute()))
        return self.__dict__[name]

    def __repr__(self) -> str:
        return f"Deblurred(image={self.image!r}, ...)"


def deblur(
    image: Any,
    psf: Any,
    *,
    noise: float | None = None,
    prior: str = "wavelet",
    boundary: str = "unknown",
    channel_axis: int | None = None,
    quality: str = "balanced",
    axes: Sequence[int] | None = None,
    method: str = "faflsqr",
    regularization: Any = None,
    nonnegative: bool | None = None,
    p: float = 1.0,
    gain: float | None = None,
    background: float | None = None,
    mask: Any = None,
    saturation: float | None = None,
    linear_light: bool = False,
    psf_center: Any = None,
    psf_pedestal: float | str = "auto",
    psf_error: float | None = None,
    max_iterations: int | None = None,
    tile: int | None = None,
    max_memory: int | str | None = None,
    device: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Deblurred:
    """Undo a known blur of a signal, an image or a volume.

    Parameters
    ----------
    image
        An array of any supported library. A Dask array gives a lazy result. Pixels that are NaN,
        infinite or masked are left out of the fit, and filled in from their surroundings.
    psf
        The image of a point, with one axis for each blurred axis; it is normalised. For a PSF
        that differs between channels, a list, or an array with the same channel axis.
    noise
        The standard deviation of a typical pixel, in the image's units. Estimated if not given.
    prior : {"wavelet", "sparse", "none"}
        "wavelet" suits photographs and most else. "sparse" suits points on a dark ground.
    boundary : {"unknown", "periodic", "zero", "reflective"}
        What lies outside the image. For a real image it is unknown.
    channel_axis
        The axis that holds colours or other channels, if there is one.
    quality : {"fast", "balanced", "best"}
        How much time to spend on the picture.

    Other Parameters
    ----------------
    axes
        The axes that are blurred; by default all but `channel_axis`. Along the others, each frame
        is deblurred by itself.
    method : {"faflsqr", "flsqr", "fcgls", "faflsmr"}
        The solver.
    regularization
        A λ or a rule, as in `faflsqr`, for one hybrid solve in place of the usual passes.
    nonnegative
        Whether to keep the result at or above 0; by default, if the image is.
    p
        The exponent of the sparse prior, from 0 to 2.
    gain
        How much the variance of a pixel grows for each unit of its value: for photon noise, the
        units that a photon gives. Estimated if not given; 0 makes the noise uniform.
    mask
        True at the pixels to leave out. It has the image's shape, or that of its blurred axes.
    saturation
        The value at which the sensor clips. By default the highest value, if several pixels have
        it; infinity turns this off.
    linear_light
        Treat the values as sRGB, and deblur the light that they stand for. White is the largest
        value of an integer dtype, or 1. `noise` is then in units of that light.
    psf_center : index, "middle" or "peak"
        The place in `psf` of the point itself. By default `psf.shape // 2`, or the peak of a PSF
        from which a pedestal was removed.
    psf_pedestal
        A level to subtract from `psf`. "auto" finds that of a measured PSF, and says so.
    psf_error
        How inexact the PSF is, as the share of the image's contrast that is taken as noise at the
        least. Lower it for simulated data with very little noise.
    max_iterations
        The most steps to take on a tile.
    tile
        The largest side of a tile. By default the image is cut only if memory or speed call for it.
    max_memory
        The memory that the work may take beside the image and the result, such as "2GB".
    device : {"auto", "cpu", "cuda"}, optional
        Where to work; by default where `image` is. The result is always returned there.
    progress
        Called now and then with the share of the work that is done.

    Returns
    -------
    Deblurred

    Warns
    -----
    DeblurWarning
        If the PSF was mended, if it cannot explain the image, or if memory ran out.
    """
    options = Options(
        noise, prior, boundary, quality, method, regularization, nonnegative, p, gain, saturation,
        psf_error, linear_light, max_iterations, background,
    )  # fmt: skip
    image, mask = arguments.pixels(image, mask)
    layout = arguments.layout_of(image, channel_axis, axes)
    dtype = arrays.host_dtype(image)
    if device is not None:
        checks.choice("device", device, devices.DEVICES)
    job = Job(
        image,
        layout,
        arguments.kernels_for(psf, layout, psf_center, psf_pedestal),
        Worker(options, dtype, float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0, device),
        arguments.mask_for(mask, layout, lazy=arrays.is_dask(image)),
        None if tile is None else checks.whole_number("tile", tile, 1),
        None if max_memory is None else parse_bytes(max_memory),
    )
    if arrays.is_dask(image):
        return _Deferred(*dask_graph.graph(job))
    xp = arrays.namespace(image)
    result = xp.empty(
        image.shape, dtype=getattr(xp, precision(dtype).name), device=arrays.device(image)
    )
    outcome = job.run(result, progress or float)
    return Deblurred(result, **_fields(outcome.noise, outcome.history))
