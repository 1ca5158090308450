"""`deblur`: arrays in, a sharp image out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from .. import checks, notices
from ..backend import arrays, autodiff, devices
from ..backend.arrays import Array
from ..preconditioners import Preconditioner
from ..solvers.result import StopReason
from . import arguments, psf_choice
from .options import Denoiser, Options
from .psf_choice import PsfOptions
from .restoration.convergence import Convergence, unreported
from .tiling import dask_graph
from .tiling.executor import ArraySink, run
from .tiling.job import Job
from .tiling.sizing import limits_of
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
    psf
        The PSF as it was used, centred at `shape // 2`: a NumPy array or a `Field`, or a list of
        them if the channels have their own.
    psf_origin
        How the PSF was found, in words; empty if it was given.
    defects, border
        How many values were left out as hot pixels or cosmic rays, and as a black border.
    prior
        The prior that was used.
    resolution
        The FWHM of the restoring beam in pixels, for each blurred axis, and 0 for none. A list of
        them if the channels have their own.
    """

    image: Array
    noise: float
    iterations: int
    stop_reason: StopReason
    residuals: np.ndarray
    psf: Any = None
    psf_origin: str = ""
    # With no default in the class, which would hide that of a result that is not yet computed.
    defects: int = field(default_factory=int)
    border: int = field(default_factory=int)
    prior: str | Denoiser = "wavelet"
    resolution: Any = ()

    def __repr__(self) -> str:
        return (
            f"Deblurred: image of shape {tuple(self.image.shape)}, {self.image.dtype}\n"
            f"  noise {self.noise:.3g}, {self.iterations} iterations\n"
            f"  stopped because {self.stop_reason}"
        ) + f"\n  PSF {self.psf_origin}" * bool(self.psf_origin)


def _fields(noise: float, convergence: Convergence) -> dict[str, Any]:
    residuals = np.array(convergence.residuals)
    return {
        "noise": noise,
        "iterations": len(residuals),
        "stop_reason": convergence.reason,
        "residuals": residuals,
        "defects": convergence.defects,
        "border": convergence.border,
    }


class _Deferred(Deblurred):
    def __init__(self, image: Array, summary: Any, used: dict[str, Any]) -> None:
        self.__dict__.update(used, image=image, _summary=summary)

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
    noise: Any = None,
    prior: str | Denoiser | None = None,
    boundary: str = "unknown",
    channel_axis: int | None = None,
    quality: str = "balanced",
    strength: float = 1.0,
    resolution: float | Sequence[float] | None = None,
    axes: Sequence[int] | None = None,
    algorithm: str = "splitting",
    method: str = "faflsqr",
    preconditioner: Preconditioner | None = None,
    regularization: Any = None,
    nonnegative: bool | None = None,
    p: float = 1.0,
    gain: float | None = None,
    background: float | None = None,
    mask: Any = None,
    saturation: float | None = None,
    linear_light: bool = False,
    steady: bool = False,
    psf_center: Any = None,
    psf_pedestal: float | str = "auto",
    psf_error: float | None = None,
    psf_scale: float | Sequence[float] | None = None,
    psf_grid: Sequence[int] | None = None,
    psf_size: int | Sequence[int] | None = None,
    psf_points: Any = None,
    spacing: Sequence[float] | None = None,
    max_iterations: int | None = None,
    tile: int | None = None,
    max_memory: int | str | None = None,
    device: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Deblurred:
    """Undo the blur of a signal, an image or a volume.

    Parameters
    ----------
    image
        An array of any supported library. A Dask array gives a lazy result. Pixels that are NaN,
        infinite or masked are left out of the fit, and filled in from their surroundings. An image
        of Pillow or astropy keeps its palette, its alpha and its mask.
    psf
        The image of a point, with one axis for each blurred axis; it is normalised. Or a `Field`
        of them. Or a text as for `--psf`: a file, a model such as "gaussian:2", or "auto",
        "points", "edge", "widefield" or "confocal" to find it. For a PSF that differs between
        channels, a list, or an array with the same channel axis.
    noise
        The standard deviation of a typical pixel, in the image's units. Or that of each pixel, in
        an array like `mask`; where it is NaN or infinite, the pixel is left out. Estimated if not
        given.
    prior : {"wavelet", "starlet", "sparse", "none"} or callable
        "wavelet" suits photographs and most else, "starlet" skies and fluorescence, and "sparse"
        points on a dark ground. The default is "starlet" with the PSFs "points", "widefield" and
        "confocal", and else "wavelet". Or your own denoiser `f(x, sigma)`: x is a tile with its
        margins, on the device, with three colours along a last axis if it has them.
    boundary : {"unknown", "periodic", "zero", "reflective"}
        What lies outside the image. For a real image it is unknown.
    channel_axis
        The axis that holds colours or other channels, if there is one.
    quality : {"fast", "balanced", "best"}
        How much time to spend on the picture.
    strength
        Under 1 gives a smoother result, and over 1 a sharper and noisier one.
    resolution
        The result is given under a Gaussian restoring beam of this FWHM in pixels, for all axes or
        for each; 0 for none. By default half the PSF's with "starlet", and else none.

    Other Parameters
    ----------------
    axes
        The axes that are blurred; by default all but `channel_axis`. Along the others, each frame
        is deblurred by itself.
    algorithm : {"splitting", "krylov", "richardson-lucy"}
        "splitting" alternates a data step with shrinkage. "krylov" is one flexible solve, stopped
        at the noise; the priors "sparse" and "none", and `regularization`, imply it.
        "richardson-lucy" is the plain iteration, for `max_iterations` steps (25).
    method : {"faflsqr", "flsqr", "fcgls", "faflsmr"}
        The solver.
    preconditioner
        With "krylov", your own in place of the prior's, as `faflsqr` takes it. Its x is the flat
        scene of a tile's `Blur`; a `Wavelet` or a `TotalVariation` is given that shape.
    regularization
        A λ or a rule, as in `faflsqr`, which makes the Krylov solve hybrid.
    nonnegative
        Whether to keep the result at or above 0; by default, if the image is.
    p
        The exponent of the sparse prior, from 0 to 2.
    gain
        How much the variance of a pixel grows for each unit of its value: for photon noise, the
        units that a photon gives. Estimated if not given; 0 makes the noise uniform.
    background
        The level of no light, such as a camera's offset: the result does not go below it by more
        than half the noise. By default the image's own ground is found.
    mask
        True at the pixels to leave out. It has the image's shape, or that of its blurred axes.
    saturation
        The value at which the sensor clips. By default the highest value, if several pixels have
        it; infinity turns this off.
    linear_light
        Treat the values as sRGB, and deblur the light that they stand for. White is the largest
        value of an integer dtype, or 1. `noise` is then in units of that light.
    steady
        In a stack, even out a lamp's flicker between the planes first. Leave it off for a specimen
        with thin layers, whose planes truly differ.
    psf_center : index, "middle" or "peak"
        The place in `psf` of the point itself. By default `psf.shape // 2`, or the peak of a bead.
    psf_pedestal
        A level to subtract from `psf`. "auto" finds that of a measured PSF, and says so.
    psf_error
        How inexact the PSF is, as a share of the image's contrast that counts as noise. Measured
        if not given.
    psf_scale
        How many of the PSF's pixels make one of the image's, in all or along each axis.
    psf_grid
        The nodes along each axis of a PSF that varies: "points" fits a field with them, and an
        array or a file is taken as one.
    psf_size
        The side of a PSF that is to be found; by default that is found too.
    psf_points
        The stars or beads for "points" to stack: a row of indices for each, or a text file.
    spacing
        The size of a pixel in µm along each blurred axis.
    max_iterations
        The most steps to take on a tile.
    tile
        The largest side of a tile. By default the image is cut only if memory or speed call for it.
    max_memory
        The memory that the work may take beside the image and the result, such as "2GB".
    device : {"auto", "cpu", "cuda"}, optional
        Where to work; by default where `image` is. The result is always returned there.
    progress
        Called now and then with the share of the work that is done; for a Dask image, while it is
        computed.

    Returns
    -------
    Deblurred

    Warns
    -----
    DeblurWarning
        If the PSF was mended, if it cannot explain the image, if the result fails its check, or if
        memory ran out.
    """
    given: dict[str, Any] = locals() | {"noise": None if arguments.is_map(noise) else noise}
    options = Options(**{f.name: given[f.name] for f in fields(Options) if f.name in given})
    choices = PsfOptions(**{f.name: given[f.name] for f in fields(PsfOptions)})
    if device is not None:
        checks.choice("device", device, devices.DEVICES)
    if any(map(autodiff.needs_gradient, (image, psf, noise))):
        notices.warn(
            "deblur passes no gradient on, as faflsqr with a Blur does; detach the data to say "
            "that none is wanted",
            UserWarning,
        )
    subject = arguments.subject_of(image, mask, channel_axis, axes)
    if device == "auto" and arrays.is_numpy(subject.pixels):
        device = devices.for_job(device, subject.pixels.size).name
    subject = replace(subject, device=device)
    if arguments.is_map(noise):
        errors = arguments.errors_for(noise, subject.layout, lazy=arrays.is_dask(subject.pixels))
        subject, options = replace(subject, errors=errors), replace(options, noise_is_mapped=True)
    image, dtype = subject.pixels, arrays.host_dtype(subject.pixels)
    white = float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0
    subject = replace(subject, white=white if linear_light else None)
    limits = limits_of(tile, max_memory)
    with devices.current(image):
        sources = psf_choice.sources_of(psf, choices, subject.layout)
        declared = psf_choice.is_of_sky_or_cells(sources)
        options = options.settled(len(subject.layout.spatial), of_sky_or_cells=declared)
        kernels, origin = psf_choice.kernels_for(sources, subject, choices)
        worker = Worker(options, dtype, white, device)
        job = Job(
            image, subject.layout, kernels, worker, subject.mask, *limits, errors=subject.errors
        )
        used = {
            "psf": psf_choice.as_used(kernels),
            "psf_origin": origin,
            "prior": options.prior,
            "resolution": psf_choice.beam_used(kernels, options),
        }
        if arrays.is_dask(image):
            return _Deferred(*dask_graph.graph(job, progress), used)
        result = ArraySink(image, getattr(arrays.namespace(image), precision(dtype).name))
        outcome = run(job, result, progress or unreported)
    return Deblurred(result.array, **_fields(outcome.noise, outcome.convergence), **used)
