"""What the files of one call have in common: the keywords, checked once, and the PSF."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from .. import checks
from ..backend import devices
from ..formats import reading
from ..imaging import psf_choice
from ..imaging.options import Options
from ..imaging.psf_choice import PsfOptions
from ..imaging.tiling.planning import limits_of
from ..psfs.sources import is_name


@dataclass(frozen=True)
class FileOptions:
    """The keywords of `deblur_file` that are neither the picture's nor the PSF's."""

    noise: float | str | None = None
    axes: Any = None
    channel_axis: int | None = None
    mask: Any = None
    image: int | None = None
    floating: bool = False
    force: bool = False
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
            return kind(**{f.name: rest.pop(f.name) for f in fields(kind) if f.name in rest})

        self.files: FileOptions = take(FileOptions)
        self.options: Options = take(Options)
        self.choices: PsfOptions = take(PsfOptions)
        if rest:
            raise TypeError(
                f"{function} has no keyword {next(iter(rest))!r}; see help(flexkrylov.deblur_file)"
            )
        self.tile, self.max_memory = limits_of(self.files.tile, self.files.max_memory)
        if self.files.workers and self.files.scheduler:
            raise ValueError(
                "--workers starts a cluster and --scheduler joins one; pass only one of them"
            )
        self.device = checks.choice("device", self.files.device or "cpu", devices.DEVICES)
        self.sources = psf_choice.sources_of(psf, self.choices)
        self.rank = psf_choice.rank(self.sources[0], self.choices)
        names = [*(psf if isinstance(psf, list | tuple) else [psf]), self.files.mask]
        #: The files that are read beside the images, and must not be written over.
        self.inputs: tuple[Path, ...] = tuple(reading.split_name(n)[0] for n in names if is_name(n))

    def find_device(self) -> None:
        """Settle the device. A scheduler's workers each find their own."""
        if self.files.scheduler is None:
            self.device = devices.choose(self.device)[0].name
