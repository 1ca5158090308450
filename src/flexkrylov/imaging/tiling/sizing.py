"""The choice of tiles that fit the memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import checks
from ...errors import InputValueError
from ...psfs.kernel import Kernel
from ..options import Options
from ..restoration.krylov import solve
from ..restoration.scene import scene_shape
from .tiles import FADE, Tiling

#: The peak memory of a Krylov solve in scene-sized arrays, FFT buffers included: that of one
#: channel, and what each further channel of the frame adds.
ARRAYS, ARRAYS_PER_CHANNEL = 22, 9
#: That of each channel in the splitting's stack, where V and D are both uneven.
STACK_ARRAYS = 36
#: What a field adds for each channel, by the number of axes: its blocks' spectra and weights.
FIELD_ARRAYS = {1: 24, 2: 36, 3: 90}
#: On a GPU, the stages of a volume's shrinkage are arrays of their own.
STAGE_ARRAYS = 26
#: cuFFT keeps a work area for each plan.
PLAN_ARRAYS = 3
#: And for each channel, the tiles before and after this one are on their way.
TRANSFER_ARRAYS = 3
#: A tile's edge disturbs its result over the PSF's width and this many pixels more, by the
#: number of axes: in a volume a wider halo would be most of the work.
HALOS = {1: 24, 2: 24, 3: 10}
#: That width is the one that holds all but this share of the PSF's light.
FAINT_SHARE = 0.02
MIN_CELL = 2 * FADE
#: Larger images are tiled on the CPU whatever the memory: their FFTs fall out of every cache.
MAX_HOST_PIXELS = 7_000_000
#: Unless the user allows more, so are those whose work would take more than this: it gains nothing.
FRUGAL_BYTES = 760_000_000
#: A field may take this many times as much: its blocks fill small tiles badly.
FIELD_ALLOWANCE = 2.0
#: And so may the full recurrence of a Krylov solve, whose tiles would else be mostly halo.
BASIS_ALLOWANCE = 2.75


def limits_of(tile: int | None, max_memory: float | str | None) -> tuple[int | None, int | None]:
    """Return the keywords `tile` and `max_memory`, checked, as whole numbers."""
    return (
        None if tile is None else checks.whole_number("tile", tile, 1),
        None if max_memory is None else checks.byte_count("max_memory (--max-memory)", max_memory),
    )


class TooLittleMemoryError(InputValueError):
    """Not even the smallest tile fits; `needed` is how many bytes it takes."""

    def __init__(self, budget: int, needed: int) -> None:
        super().__init__(
            f"{max(budget, 0) / 1e6:.0f} MB of memory is left for the work, but the smallest tile "
            f"for this PSF takes {needed / 1e6:.0f} MB; raise max_memory (--max-memory) by "
            f"{math.ceil((needed - budget) / 1e6)} MB or more"
        )


class OnePieceError(InputValueError):
    """The image would be cut into tiles, which its boundary does not allow."""


class Sizer:
    """Sizes tiles for frames of `shape` that have up to `channels` channels."""

    def __init__(
        self,
        shape: tuple[int, ...],
        kernels: Sequence[Kernel],
        channels: int,
        options: Options,
        itemsize: int,
    ) -> None:
        self._kernels = kernels
        #: Whether the blur of any channel varies across the frame.
        self.varies = any(kernel.varies for kernel in kernels)
        halo = (
            np.max([kernel.widths(FAINT_SHARE) for kernel in kernels], axis=0) + HALOS[len(shape)]
        )
        halo += np.ceil(options.resolution or 0).astype(int)
        self._whole = Tiling(shape, (1,) * len(shape), tuple(halo.tolist()))
        self._options, self._channels, self._itemsize = options, channels, itemsize

    def bytes_for(self, tiling: Tiling, *, on_host: bool) -> int:
        """Return the peak memory of the work on one tile, and of the fades that wait."""
        count = ARRAYS + ARRAYS_PER_CHANNEL * (self._channels - 1)
        if self._options.way == "krylov":
            count += solve.stored_vectors(self._options) * (1 if on_host else 2)
        else:  # Up to three channels are in a stack.
            count = max(count, STACK_ARRAYS * (3 if self._channels == 3 else 1))
            count += STAGE_ARRAYS * (not on_host and len(tiling.shape) == 3)
        count += 0 if on_host else TRANSFER_ARRAYS * self._channels + PLAN_ARRAYS
        if self.varies:
            count += FIELD_ARRAYS[len(tiling.shape)] * self._channels
        scene = math.prod(scene_shape(tiling.largest, self._kernels, "unknown"))
        waiting = FADE * math.prod(tiling.shape[1:]) * self._channels * (tiling.counts[0] > 1)
        return (count * scene + waiting) * self._itemsize

    def of_side(self, side: int) -> Tiling:
        """Return the tiling whose cells are at most `side` long."""
        counts = (max(1, min(math.ceil(n / side), n // FADE)) for n in self._whole.shape)
        return self._allowed(replace(self._whole, counts=tuple(counts)))

    def within(self, budget: int, *, on_host: bool, frugal: bool = False) -> Tiling:
        """Return the coarsest tiling within `budget` bytes; if `frugal`, within what helps."""
        tiling = self._whole
        enough = FRUGAL_BYTES * (FIELD_ALLOWANCE if self.varies else 1)
        enough *= BASIS_ALLOWANCE if self._options.algorithm == "krylov" else 1
        while (needed := self.bytes_for(tiling, on_host=on_host)) > budget or (
            on_host
            and self._options.boundary == "unknown"
            and (math.prod(tiling.largest) > MAX_HOST_PIXELS or (frugal and needed > enough))
            and self.is_mostly_cell(tiling)
        ):
            finer = self._finer(tiling)
            if finer is None:
                raise TooLittleMemoryError(budget, needed)
            tiling = finer
        return self._allowed(tiling)

    def is_mostly_cell(self, tiling: Tiling, halos: int = 16) -> bool:
        """Say whether the cells are longer than so many `halos`, along some axis."""
        return any(
            n / c > halos * h
            for n, c, h in zip(tiling.shape, tiling.counts, tiling.halo, strict=True)
        )

    def _finer(self, tiling: Tiling) -> Tiling | None:
        """Cut once more along the axis whose cells are the longest beside their halo."""
        axes = zip(tiling.shape, tiling.counts, tiling.halo, strict=True)
        room = [
            n / (c + 1) / (2 * h + FADE) if n // (c + 1) >= max(MIN_CELL, h) else 0
            for n, c, h in axes
        ]
        if not any(room):
            return None
        counts = list(tiling.counts)
        counts[int(np.argmax(room))] += 1
        return replace(tiling, counts=tuple(counts))

    def _allowed(self, tiling: Tiling) -> Tiling:
        if len(tiling) > 1 and self._options.boundary != "unknown":
            raise OnePieceError(
                f"boundary={self._options.boundary!r} needs the image in one piece, but it is cut "
                "into tiles; use the unknown boundary, or allow more memory and a larger tile"
            )
        return tiling
