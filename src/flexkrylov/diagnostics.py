"""Records of a solve, measures of a process, and plots of both (the extra `plot`)."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .backend import arrays, devices
from .backend.arrays import Array
from .backend.vectors import norm
from .checks import import_extra
from .errors import InputValueError
from .operators.blur import Blur
from .solvers.interface.decompositions import Decomposition
from .solvers.result import Iterate

__all__ = [
    "History",
    "orthogonality_loss",
    "plot_history",
    "plot_orthogonality",
    "plot_singular_values",
    "singular_values",
    "triangularity_loss",
]


class History:
    """A callback that records each step.

    Parameters
    ----------
    truth
        The true solution, if it is known.
    blur
        The `Blur`, if `truth` is only the part of its scene that lies under the image.

    Attributes
    ----------
    residual_norms, regularizations, errors, seconds
        A list each, with an entry a step. The errors are relative, and need `truth`. The seconds
        run from when the history was made, and leave out its own work.
    """

    def __init__(self, truth: Array = None, *, blur: Blur | None = None) -> None:
        self._truth, self._blur = truth, blur
        self.residual_norms: list[float] = []
        self.regularizations: list[float] = []
        self.errors: list[float] = []
        self.seconds: list[float] = []
        self._start = time.perf_counter()

    def __call__(self, iterate: Iterate) -> None:
        """Record a step."""
        devices.synchronize(iterate.x)
        self.seconds.append(time.perf_counter() - self._start)
        self.residual_norms.append(iterate.residual_norm)
        self.regularizations.append(iterate.regularization)
        if self._truth is not None:
            x = arrays.namespace(iterate.x).reshape(iterate.x, (-1,))
            x = self._under_the_truth(x)
            self.errors.append(norm(x - self._truth) / norm(self._truth))
        self._start = time.perf_counter() - self.seconds[-1]

    def _under_the_truth(self, x: Array) -> Array:
        xp = arrays.namespace(x)
        self._truth = xp.reshape(arrays.to_like(self._truth, x), (-1,))
        if self._blur is not None and x.shape != self._truth.shape:
            x = xp.reshape(self._blur.crop(x), (-1,))
        if x.shape != self._truth.shape:
            raise InputValueError(
                f"truth has {self._truth.shape[0]} entries but x has {x.shape[0]}; the x of a Blur "
                "is a scene larger than the image, so pass History(truth, blur=A)"
            )
        return x


def _products(left: Array, right: Array) -> np.ndarray:
    """Return leftᴴ right in double precision, so that the measure adds no error of its own."""
    a, b = (arrays.to_host(x) for x in (left, right))
    return np.asarray(a.conj().T.astype(np.promote_types(a.dtype, float)) @ b)


def _distances_from_identity(matrices: Iterable[np.ndarray]) -> np.ndarray:
    return np.array([np.linalg.norm(np.eye(len(m)) - m, 2) for m in matrices])


def orthogonality_loss(decomposition: Decomposition) -> np.ndarray:
    """Return ‖I − U_kᴴ U_k‖₂ for k = 1, 2, ..."""
    gram = _products(decomposition.U, decomposition.U)
    return _distances_from_identity(gram[:k, :k] for k in range(1, len(gram)))


def triangularity_loss(decomposition: Decomposition) -> np.ndarray:
    """Return ‖I − Tᴴ T‖₂ for k = 1, 2, ..., with T the lower triangle of V_kᴴ Z_k from `fafgk`."""
    lower = np.tril(_products(decomposition.V, decomposition.Z))
    return _distances_from_identity(
        lower[:k, :k].conj().T @ lower[:k, :k] for k in range(1, len(lower) + 1)
    )


def singular_values(decomposition: Decomposition, k: int | None = None) -> np.ndarray:
    """Return the singular values of the projected matrix after `k` steps; by default, the last."""
    steps = decomposition.N.shape[1]
    if k is not None and not 1 <= k <= steps:
        raise InputValueError(f"k is {k!r}; pass a step from 1 to {steps}")
    return np.linalg.svd(decomposition.N[: (k or steps) + 1, :k], compute_uv=False)


def _figure(panels: int) -> Any:
    return import_extra("matplotlib.figure", "plot", "plotting").Figure(
        (4.8 * panels, 3.8), layout="constrained"
    )


def _plot(
    axes: Any, curves: Mapping[str, Any], places: Mapping[str, Any] | None = None, **labels: str
) -> Any:
    axes = _figure(1).subplots() if axes is None else axes
    for n, (label, values) in enumerate(curves.items()):
        shown = np.where(np.greater(values, 0), values, np.nan)  # A logarithmic axis has no 0.
        along = places[label] if places else range(1, len(shown) + 1)
        # Each curve is thinner than the last and broken otherwise, so two that coincide both show.
        width = 1.3 + 0.9 * min(len(curves) - 1 - n, 3)
        axes.plot(
            along, shown, label=label, linewidth=width, linestyle=("-", "--", ":", "-.")[n % 4]
        )
    axes.set(yscale="log", **labels)
    if any(curves):
        axes.legend()
    return axes.figure


def plot_history(histories: History | Mapping[str, History], *, against_time: bool = False) -> Any:
    """Return a matplotlib figure of residual, error and λ against k, as far as they are known.

    With `against_time`, a last panel has the error, or else the residual, against the seconds.
    """
    named = {"": histories} if isinstance(histories, History) else histories
    panels = {"residual norm": "residual_norms", "relative error": "errors", "λ": "regularizations"}
    curves = {
        title: {label: getattr(h, field) for label, h in named.items() if any(getattr(h, field))}
        for title, field in panels.items()
    }
    shown = [title for title in panels if curves[title]] or ["residual norm"]
    figure = _figure(len(shown) + against_time)
    row = figure.subplots(1, len(shown) + against_time, squeeze=False)[0]
    for axes, title in zip(row, shown, strict=False):
        _plot(axes, curves[title], xlabel="k", ylabel=title)
    if against_time:
        title = "relative error" if curves["relative error"] else "residual norm"
        seconds = {label: history.seconds for label, history in named.items()}
        _plot(row[-1], curves[title], seconds, xlabel="seconds", ylabel=title)
    return figure


def plot_orthogonality(decomposition: Decomposition, axes: Any = None) -> Any:
    """Plot both losses of a decomposition from `fafgk` against k; return the figure."""
    curves = {"U": orthogonality_loss(decomposition), "V and Z": triangularity_loss(decomposition)}
    return _plot(axes, curves, xlabel="k", ylabel="loss of orthogonality")


def plot_singular_values(
    decomposition: Decomposition, steps: Iterable[int] = (), axes: Any = None
) -> Any:
    """Plot the projected matrix's singular values after each of `steps`; return the figure."""
    curves = {
        f"k = {k}": singular_values(decomposition, k)
        for k in list(steps) or [decomposition.N.shape[1]]
    }
    return _plot(axes, curves, xlabel="index", ylabel="singular value")
