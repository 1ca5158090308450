"""Blur by a known point spread function, as an operator."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from ..backend import arrays, autodiff, devices
from ..backend.arrays import Array
from ..backend.convolution import Convolution
from ..backend.fft import fast_size
from ..backend.foreign import is_instance, unwrapped
from ..errors import InputValueError
from .algebra import LinearMap
from .field import Field, nodes_in
from .mirror import Mirror
from .protocol import apply_by_parts, as_grid
from .varying import Axis, VaryingBlur, VaryingInverse

BOUNDARIES = ("unknown", "periodic", "zero", "reflective")


class Blur(LinearMap):
    """Convolution with a PSF in one to three dimensions, by FFT, on flat row-major vectors.

    It follows the library, device and precision of each vector that it is given, and works in
    SciPy's solvers as it is. The PSF is used as given: it is not normalised.

    Parameters
    ----------
    psf
        The image of a point, or a `Field` of them. A tensor of PyTorch or JAX gets gradients.
    shape
        The shape of the observed image.
    boundary
        What lies outside the image. With "unknown", the argument is a larger scene, of which the
        image is a crop. "periodic", "zero" and "reflective" (the edge pixel is repeated) make the
        operator square.
    center
        The index in `psf` of the point itself; `psf.shape // 2` by default.

    Attributes
    ----------
    shape
        The operator's shape as a matrix.
    image_shape, scene_shape
        The shapes of a result and of an argument, before flattening.
    region
        The slices of the scene that lie under the image.
    """

    _tensor: Array = None

    def __init__(
        self,
        psf: Any,
        shape: int | Sequence[int],
        boundary: str = "unknown",
        center: int | Sequence[int] | None = None,
    ) -> None:
        self.image_shape = checks.grid_shape("shape", shape)
        self.boundary = checks.choice("boundary", boundary, BOUNDARIES)
        ndim = len(self.image_shape)
        if isinstance(psf, Field):
            self.psf: Any = psf
            self._psfs, nodes = psf.psfs, nodes_in(psf, self.image_shape)
        else:
            self.psf = checked_psf(psf, ndim)
            self._psfs, nodes = self.psf[(None,) * ndim], (np.zeros(1),) * ndim
        self.center = checked_center(center, self._psfs.shape[ndim:])
        self.dtype = self._psfs.dtype
        image, kernel = np.array(self.image_shape), np.array(self._psfs.shape[ndim:])
        before = kernel - 1 - self.center
        self._mirror: Mirror | None = None
        start, source = 0 * before, image
        if boundary == "unknown":
            # What rounding up to a fast size adds is never seen, and is shared between the ends.
            source = np.array([fast_size(int(n)) for n in image + kernel - 1])
            start = before + (source - (image + kernel - 1)) // 2
        self.scene_shape = tuple(source.tolist())
        self.region = tuple(
            slice(s, s + n) for s, n in zip(start.tolist(), self.image_shape, strict=True)
        )
        if boundary == "reflective":
            self._mirror = Mirror(self.image_shape, before.tolist(), self.center)
            start, source = before, image + kernel - 1
        self.shape = (math.prod(self.image_shape), math.prod(self.scene_shape))
        self._source, self._offset = tuple(source.tolist()), tuple((start + self.center).tolist())
        self._axes = [
            Axis(places, c, range(-first, size - first), size, first, n, boundary == "periodic")
            for places, c, size, first, n in zip(
                nodes, self.center, self._source, start.tolist(), self.image_shape, strict=True
            )
        ]
        self._plans: dict[object, Callable[[Array], Array]] = {}
        #: The PSF as it was given, if it can come to need a gradient.
        self._tensor = psf if arrays.is_foreign(psf) else None

    @property
    def _traced(self) -> Array:
        return self._tensor if autodiff.needs_gradient(self._tensor) else None

    def detached(self, name: str = "") -> Blur:
        """Return the same operator with no gradient by its PSF, whose products are quicker."""
        if self._traced is None:
            return self
        self._check_unchanged()
        autodiff.detached(self._traced, name)
        twin = copy.copy(self)  # Which is made as a pickle is, and so has no tensor.
        twin._plans = self._plans
        return twin

    def _check_unchanged(self) -> None:
        mutable = is_instance(self._traced, "torch", "Tensor")
        if mutable and not np.array_equal(arrays.to_host(self._traced), self.psf):
            raise InputValueError("the PSF has changed since its Blur was made; make a new Blur")

    def __repr__(self) -> str:
        psf = self.psf if isinstance(self.psf, Field) else f"psf of shape {self.psf.shape}"
        return f"Blur({psf}, {self.image_shape}, {self.boundary!r})"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_plans": {}, "_tensor": None}

    def matvec(self, x: Array) -> Array:
        """Blur the scene `x`. If that is flat, so is the result."""
        return self._product(x, adjoint=False)

    def rmatvec(self, y: Array) -> Array:
        """Apply the adjoint to the flattened image `y`."""
        return self._product(y, adjoint=True)

    def crop(self, x: Array) -> Array:
        """Return the part of the flattened scene `x` that lies under the image, as an image."""
        return arrays.namespace(x).reshape(x, self.scene_shape)[self.region]

    def _inverse(self, like: Array) -> VaryingInverse:
        """Return the approximate inverse of AᵀA + μ, for scenes such as `like`."""
        axes = self._axes
        if self._mirror is not None:
            axes = [a._replace(span=range(a.image), scene=a.image, origin=0) for a in axes]
        return VaryingInverse(self._psfs.real, axes, like)

    def _product(self, x: Array, *, adjoint: bool) -> Array:
        x = arrays.as_array(x, "the vector", traced=True)
        shapes = (self.image_shape, self.scene_shape)
        shape, result_shape = shapes if adjoint else shapes[::-1]
        if (
            not adjoint
            and tuple(x.shape) in (self.image_shape, (self.shape[0],))
            and shape != result_shape
        ):
            raise InputValueError(
                f"the vector has shape {tuple(x.shape)}, the image's, but with the unknown "
                f"boundary a Blur acts on a larger scene; pass one of length {self.shape[1]} or of "
                f"shape {shape}, or make the Blur with boundary='reflective'"
            )
        with devices.current(x):
            out = self._convolved(as_grid(x, shape), adjoint)
        flat = tuple(x.shape) != shape or x.ndim == 1
        return arrays.namespace(x).reshape(out, (-1, *x.shape[1:]) if flat else result_shape)

    def _convolved(self, x: Array, adjoint: bool) -> Array:
        out = apply_by_parts(lambda part: self._convolve(part, "real", adjoint), x)
        if self.dtype.kind == "c":
            rest = apply_by_parts(lambda part: self._convolve(part, "imag", adjoint), x)
            dtype = arrays.working_dtype(x, complex_valued=True)
            out = arrays.cast(out, dtype) + (-1j if adjoint else 1j) * arrays.cast(rest, dtype)
        return out

    def _convolve(self, x: Array, part: str, adjoint: bool) -> Array:
        apply = self._plan(x, part, adjoint)
        if self._mirror is None:
            return apply(x)
        return self._mirror.fold(apply(x)) if adjoint else apply(self._mirror.extend(x))

    def _plan(self, x: Array, part: str, adjoint: bool) -> Callable[[Array], Array]:
        key, psf = (part, adjoint, arrays.placement(x)), self._traced
        # A plan is kept, so it must not be made while JAX records the operations.
        plans = {} if psf is not None or autodiff.needs_gradient(x) else self._plans
        if key in plans:
            return plans[key]
        if isinstance(self.psf, Field):
            varying = VaryingBlur(self._psfs, self._axes, x)
            plans[part, False, key[2]], plans[part, True, key[2]] = varying.forward, varying.adjoint
            return plans[key]
        kernel, periodic = getattr(self.psf, part), self.boundary == "periodic"
        forward = Convolution(kernel, self._source, self.image_shape, self._offset, periodic)
        convolution = forward.transpose if adjoint else forward
        if psf is None:
            return plans.setdefault(key, convolution.plan(x))
        self._check_unchanged()
        xp = arrays.namespace(psf)
        psf = getattr(xp, part)(psf) if arrays.is_complex(psf) else psf
        return partial(convolution.traced, xp.flip(psf) if adjoint else psf)


def as_psf(psf: Any) -> np.ndarray:
    """Return `psf` as an array on the host, with no light where it is masked."""
    values, mask = unwrapped(psf)
    host = arrays.to_host(arrays.as_array(values, "psf"))
    return host if mask is None else np.where(mask, 0, host)


def checked_psf(psf: Any, ndim: int) -> np.ndarray:
    """Return a floating-point copy of `psf` on the host, if it can blur `ndim` axes."""
    host = as_psf(psf)
    if host.ndim != ndim or not host.size:
        raise InputValueError(
            f"psf has shape {host.shape}; pass one with {ndim} axes, like the image"
        )
    if not np.isfinite(host).all():
        raise InputValueError(
            "psf contains NaN or infinity; replace those values, with 0 if unknown"
        )
    if not host.any():
        raise InputValueError("psf is all zero; pass the image of a point")
    return host.astype(arrays.working_dtype(host))


def checked_center(center: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return `center` as an index into a PSF of `shape`; None means `shape // 2`."""
    if center is None:
        return tuple(n // 2 for n in shape)
    index = tuple(np.atleast_1d(arrays.to_host(center)).tolist())
    if len(index) != len(shape) or not all(
        isinstance(i, numbers.Integral) and 0 <= int(i) < n
        for i, n in zip(index, shape, strict=True)
    ):
        raise InputValueError(
            f"center is {center!r}; pass a whole-number index into the PSF, {shape}"
        )
    return index
