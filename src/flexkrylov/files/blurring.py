"""`blur_file`, which makes a test case."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..formats import writing
from ..formats.picture import Draft
from ..operators import Blur
from . import opening, outputs
from .batch import Batch
from .deblurring import images_in, with_psf
from .opening import Name


def blur_file(source: Name, psf: Any, destination: Name, *, seed: int = 0, **options: Any) -> float:
    """Blur an image file into another and add noise; return the noise's standard deviation.

    Beyond its edges the image is taken to be mirrored. `noise` is what is added, from `seed`. The
    other arguments are those of `deblur_file` that bear on the files and the PSF.
    """
    batch, rng = Batch("blur_file", psf, options), np.random.default_rng(seed)
    (target,), f = outputs.planned([str(Path(source))], destination), batch.files
    if any(source.finder in ("auto", "points") for source in batch.sources):
        raise ValueError("a sharp image has no PSF to find; pass a file or a model as the psf")
    with ExitStack() as stack:
        path, opened = images_in(stack, batch, source)
        drafts = [Draft(p, writing.output_dtype(target, p, floating=f.floating)) for p, _ in opened]
        sinks = outputs.create(stack, target, drafts, force=f.force, keep=(path, *batch.inputs))[1]
        for (picture, subject), sink in zip(opened, sinks, strict=True):
            noise = opening.noise_in_units(f.noise, picture) or 0.0
            for frame in subject.layout.frames(with_psf(batch, path, picture, subject).kernels):
                piece, blurred = picture.pixels[frame.whole], []
                for image, kernel in zip(frame.split(piece), frame.kernels, strict=True):
                    clean = (
                        Blur(kernel.as_used(), image.shape, "reflective")
                        @ image.astype(float).ravel()
                    )
                    blurred.append(
                        clean.reshape(image.shape) + noise * rng.standard_normal(image.shape)
                    )
                sink[frame.whole] = frame.join(blurred) if blurred else piece
    return noise
