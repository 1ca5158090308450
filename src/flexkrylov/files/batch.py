"""What the files of one call have in common: the keywords, checked once, and the PSF."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks, notices
from ..backend import devices
from ..errors import InputTypeError, InputValueError
from ..formats import atomic, memory, reading
from ..formats.picture import Picture
from ..imaging import psf_choice
from ..imaging.options import Options
from ..imaging.psf_choice import PsfOptions
from ..imaging.tiling.sizing import limits_of
from ..limits import LIMITS
from ..psfs.sources import Source, is_name
from .opening import is_noise_file

DEFAULT = Source("auto", finder="auto", is_default=True)


@dataclass(frozen=True)
class FileOptions:
    """The keywords of `deblur_file` that are neither the picture's nor the PSF's."""

    noise: Any = None
    axes: Any = None
    channel_axis: int | None = None
    mask: Any = None
    image: int | None = None
    floating: bool = False
    force: bool = False
    skip_existing: bool = False
    max_pixels: int | None = None
    report: str | os.PathLike[str] | None = None
    device: str | None = "auto"
    tile: int | None = None
    max_memory: int | str | None = None
    workers: int | None = None
    scheduler: str | None = None
    progress: Callable[[float], object] | None = None


class Batch:
    """Checks all that it can before any long work."""

    def __init__(self, function: str, psf: Any, keywords: dict[str, Any]) -> None:
        rest = dict(keywords)

        def take(kind: Any) -> Any:
            names = {f.name for f in fields(kind)} & set(rest) - {"window", "noise_is_mapped"}
            return kind(**{name: rest.pop(name) for name in names})

        self.files: FileOptions = take(FileOptions)
        self.options: Options = take(Options)
        self.choices: PsfOptions = take(PsfOptions)
        if rest:
            raise InputTypeError(
                f"{function} has no keyword {next(iter(rest))!r}; see help(flexkrylov.deblur_file)"
            )
        self.tile, self.max_memory = limits_of(self.files.tile, self.files.max_memory)
        if self.files.workers and self.files.scheduler:
            raise InputValueError(
                "--workers starts a cluster and --scheduler joins one; pass only one of them"
            )
        if self.files.workers:
            checks.whole_number("workers", self.files.workers, 1, LIMITS["workers"].most)
        if self.files.force and self.files.skip_existing:
            raise InputValueError(
                "--force replaces an output and --skip-existing leaves it; pass only one of them"
            )
        self.device = checks.choice("device", self.files.device or "cpu", devices.DEVICES)
        listed = self.choices.psf_points
        psf = DEFAULT if psf is None and listed is None else psf
        #: The limit of this process. With a scheduler, `max_memory` is that of a worker's tile.
        self.own_memory = None if self.files.scheduler else self.max_memory
        # The warnings of the PSF's file bear on every image.
        with notices.about("") as self.warnings, memory.limited(self.own_memory):
            self.sources = psf_choice.sources_of(psf, self.choices)
        names = [*(psf if isinstance(psf, list | tuple) else [psf]), self.files.mask]
        names += [self.files.noise] * is_noise_file(self.files.noise)
        self._beside = [reading.split_name(name)[0] for name in names if is_name(name)]
        self._beside += [listed.path] if listed and listed.path else []
        #: The files that are read, and must not be written over.
        self.keep = atomic.Inputs(self._beside)
        #: How many files there are.
        self.count = 1
        #: The memory for a tile, by the kind of image. It is measured once, so that like files
        #: are cut into like tiles.
        self.budgets: dict[object, int] = {}

    def sources_for(self, picture: Picture) -> list[Source]:
        """Return the PSFs. A stack with a plane for each band of a flat image is one for each."""
        sizes, (first, *others) = (
            dict(zip(picture.axes, picture.pixels.shape, strict=False)),
            self.sources,
        )
        by_band = not (
            others or self.choices.psf_grid or self.files.axes or set(sizes) & set("ZIQ")
        )
        if by_band and np.ndim(first.values) == 3 and len(first.values) == sizes.get("C"):
            return [replace(first, values=plane, steps=first.steps[1:]) for plane in first.values]
        return self.sources

    def protect(self, images: Iterable[Path]) -> None:
        """Add the `images` to the files that must not be written over."""
        self.keep = atomic.Inputs([*images, *self._beside])

    def has_done(self, outputs: Iterable[Path]) -> bool:
        """Say whether an earlier run has left all of an input's `outputs`, and it is skipped."""
        report = [self.files.report] if self.files.report else []
        return self.files.skip_existing and all(map(os.path.exists, [*outputs, *report]))

    def check_device(self) -> None:
        """Refuse a device that was insisted on, and cannot be had."""
        if self.files.scheduler is None and self.device != "auto":
            devices.choose(self.device)

    def device_for(self, values: int) -> str:
        """Return the device for a file of `values` values. A scheduler's workers find their own."""
        if self.files.scheduler:
            return self.device
        return devices.for_job(self.device, values, (self.count - 1) * values).name
