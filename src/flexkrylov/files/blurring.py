"""`blur_file`, which makes a test case."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputValueError
from ..operators import Blur
from ..psfs.sources import IN_THE_IMAGE
from . import opening, outputs
from .batch import Batch
from .images import images_in, with_psfs
from .opening import Name


def blur_file(source: Name, psf: Any, destination: Name, *, seed: int = 0, **options: Any) -> float:
    """Blur an image file into another and add noise; return the noise's standard deviation.

    Beyond its edges the image is taken to be mirrored. `noise` is what is added, from `seed`. The
    other arguments are those of `deblur_file` that bear on the files and the PSF.
    """
    batch, rng = Batch("blur_file", psf, options), np.random.default_rng(seed)
    (target,), f = outputs.planned([str(Path(source))], destination), batch.files
    if any(source.finder in IN_THE_IMAGE for source in batch.sources):
        raise InputValueError("a sharp image has no PSF to find; pass a file or a model as the psf")
    with ExitStack() as stack:
        path, opened = images_in(stack, batch, source)
        batch.protect([path])
        images = with_psfs(batch, path, opened)
        drafts = [outputs.draft(target, image.picture, floating=f.floating) for image in images]
        paths = outputs.files_for(target, [draft.picture for draft in drafts])
        sinks = outputs.create(stack, paths, drafts, batch)
        for image, sink in zip(images, sinks, strict=True):
            picture, noise = image.picture, opening.noise_in_units(f.noise, image.picture) or 0.0
            for frame in image.subject.layout.frames(image.kernels):
                piece, blurred = picture.pixels[frame.whole], []
                for plane, kernel in zip(frame.split(piece), frame.kernels, strict=True):
                    blur = Blur(kernel.as_used(), plane.shape, "reflective")
                    clean = (blur @ plane.astype(float).ravel()).reshape(plane.shape)
                    blurred.append(clean + noise * rng.standard_normal(plane.shape))
                sink[frame.whole] = frame.join(blurred) if blurred else piece
    return noise
