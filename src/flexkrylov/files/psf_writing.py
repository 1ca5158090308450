"""`write_psf`: whatever a PSF's name means for an image, as a file."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from ..formats import atomic, registry, writing
from ..formats.picture import Draft, Picture
from ..imaging import psf_choice
from ..operators.field import Field, side_by_side
from .batch import Batch
from .images import images_in, with_psfs
from .opening import Name


def write_psf(source: Name, psf: Any, destination: Name, **options: Any) -> tuple[Any, str]:
    """Write the PSF that `deblur_file` would use on `source`, for a look or for other images.

    It keeps the image's pixel size. A field is an array of shape `(*grid, *psf)` in a `.npy`, and
    its PSFs side by side in any other format. The arguments are those of `deblur_file`.

    Returns
    -------
    psf, origin
        As `psf` and `psf_origin` of `Deblurred`.
    """
    batch, target = Batch("write_psf", psf, options), Path(destination)
    f, kind = batch.files, registry.to_write(target)
    batch.check_device()
    with ExitStack() as stack:
        path, opened = images_in(stack, batch, source)
        batch.protect([path])
        atomic.check_target(target, force=f.force, keep=batch.keep)
        if f.report:
            from . import report

            report.check(Path(f.report), target, force=f.force, keep=batch.keep)
        if len(opened) > 1:
            raise FileError(path, f"has {len(opened)} images; choose one with --image")
        (image,) = with_psfs(batch, path, opened)
        if f.report:
            views = report.overviews(image.subject, image.kernels)
    used, subject = psf_choice.as_used(image.kernels), image.subject
    bare = target.suffix.lower() == ".npy"
    pixels = _stacked(
        [_laid_out(one, bare) for one in (used if isinstance(used, list) else [used])]
    )
    letters = "ZYX"[-len(subject.layout.spatial) :]
    steps = batch.choices.spacing or subject.steps
    spacing = {
        a: (step, "µm")
        for a, step in zip("XYZ", steps[::-1], strict=False)
        if step and a in letters
    }
    axes = letters.rjust(pixels.ndim - isinstance(used, list), "Q")
    if isinstance(used, list):
        # Three channels are stored as a colour picture is, which every format can hold.
        color = len(used) == 3 and len(letters) == 2
        pixels, axes = (np.moveaxis(pixels, 0, -1), axes + "S") if color else (pixels, "C" + axes)
    if kind.dtypes:
        dtype = np.dtype(kind.dtypes[-1])
        pixels = (pixels.clip(0) / pixels.max() * np.iinfo(dtype).max).round().astype(dtype)
    picture = Picture(
        pixels,
        axes,
        "rgb" if "S" in axes else "grey",
        spacing=spacing,
        bottom_up=subject.bottom_up,
        history=[image.origin] * bool(image.origin),
    )
    with writing.create_pictures(target, [Draft(picture, pixels.dtype)], force=f.force) as (sink,):
        sink[tuple(slice(0, n) for n in pixels.shape)] = pixels
    if f.report:
        report.save_psf(Path(f.report), views, image.origin, subject.bottom_up, force=f.force)
    return used, image.origin


def _laid_out(psf: Any, bare: bool) -> np.ndarray:
    if not isinstance(psf, Field):
        return np.asarray(psf, np.float32)
    return (psf.psfs if bare else side_by_side(psf.psfs)).astype(np.float32)


def _stacked(psfs: list[np.ndarray]) -> np.ndarray:
    """Return the one PSF, or several along a first axis, padded about their centres."""
    shape = np.max([psf.shape for psf in psfs], axis=0)
    padded = [
        np.pad(
            p,
            [
                (n // 2 - k // 2, n - k - n // 2 + k // 2)
                for n, k in zip(shape, p.shape, strict=True)
            ],
        )
        for p in psfs
    ]
    return np.stack(padded) if len(psfs) > 1 else psfs[0]
