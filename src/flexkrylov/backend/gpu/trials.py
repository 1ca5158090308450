"""No kernel is trusted untried: before its first use it must match its plain twin on a tiny input.

The twin of a trial runs on the host, so a trial compiles nothing more. A pass is kept on disk, by
the kernel's source and by card, driver and versions. A failure is not, since its cause may go away.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

import cupy
import numpy as np

from ... import notices
from .. import cache, devices
from ..arrays import Array

#: The relative difference from the twin that rounding can explain, by the bytes of a real number.
TOLERANCES = {4: 1e-3, 8: 1e-9}


class Candidate(Protocol):
    """Some kernels, with the code that launches them."""

    @property
    def kernels(self) -> Sequence[cupy.RawKernel]:
        """Those that it launches."""

    def trial(self, rng: np.random.Generator) -> Iterable[tuple[Array, np.ndarray]]:
        """Yield results on the card, each with what the twin gives."""


class Verdict(NamedTuple):
    """The outcome of a trial."""

    family: str
    kernel: str
    #: What went wrong; empty if nothing did.
    error: str


P = ParamSpec("P")
C = TypeVar("C", bound=Candidate)

#: Those of this process, in their order.
verdicts: list[Verdict] = []
_candidates: dict[Hashable, Any] = {}
_trusts_disk = True


def tried(family: str) -> Callable[[Callable[P, C]], Callable[P, C | None]]:
    """Make a candidate of `family` once for each card; give None for one that fails its trial."""

    def decorate(make: Callable[P, C]) -> Callable[P, C | None]:
        def get(*form: P.args, **_: P.kwargs) -> Any:
            key = cupy.cuda.runtime.getDevice(), make, form
            try:
                return _candidates[key]
            except KeyError:
                pass
            return _candidates.setdefault(key, _judged(family, make(*form, **_)))

        return get

    return decorate


@contextmanager
def afresh() -> Iterator[list[Verdict]]:
    """Try again each kernel that this block uses; yield the list that gains the verdicts."""
    global _trusts_disk
    _candidates.clear()
    verdicts.clear()
    _trusts_disk = False
    try:
        yield verdicts
    finally:
        _trusts_disk = True


def _judged(family: str, candidate: C) -> C | None:
    name, error = candidate.kernels[0].name, ""
    sources = (_circumstances(cupy.cuda.runtime.getDevice()), *(k.code for k in candidate.kernels))
    key = "passed-" + hashlib.sha256("".join(sources).encode()).hexdigest()[:32]
    try:
        for kernel in candidate.kernels:
            kernel.compile()
        if not _trusts_disk or cache.load(key) is None:
            with np.errstate(all="ignore"):
                for found, expected in candidate.trial(np.random.default_rng(0)):
                    _compare(cupy.asnumpy(found), np.asarray(expected))
            cache.store(key, b"")
    except Exception as failure:  # CuPy fails with errors of many unrelated types.
        if devices.is_out_of_memory(failure):
            raise
        error = devices.cause_of(failure)
        cache.discard(key)
    is_first = not any(verdict.error and verdict.family == family for verdict in verdicts)
    verdicts.append(Verdict(family, name, error))
    if error and is_first:
        notices.warn(
            f"the GPU kernel {name} failed its trial ({error}), so slower code does its work; "
            "please send us the file from: flexkrylov devices --report report.json"
        )
    return None if error else candidate


def _compare(found: np.ndarray, expected: np.ndarray) -> None:
    """Raise an error unless they agree wherever the random input has suited the twin."""
    valid = np.isfinite(expected)
    size = np.linalg.norm(expected[valid].astype(complex))
    error = np.linalg.norm(found.reshape(expected.shape)[valid].astype(complex) - expected[valid])
    if not error <= TOLERANCES.get(found.real.itemsize, 0) * size:
        raise ArithmeticError(f"it differs from its twin by {error / (size or 1):.1e}")


@functools.cache
def _circumstances(card: int) -> str:
    """Return all that a verdict depends on, beside the source."""
    from ... import __version__

    runtime = cupy.cuda.runtime
    name, compiler = runtime.getDeviceProperties(card)["name"], cupy.cuda.nvrtc.getVersion()
    return str((name, runtime.driverGetVersion(), compiler, cupy.__version__, __version__))
