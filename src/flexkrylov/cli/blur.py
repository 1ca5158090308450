"""Blur an image and add noise, to make a test case."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import console, shared


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("input", type=Path, metavar="INPUT", help="the sharp image")
    shared.add_arguments(parser, "the file to write")
    parser.add_argument(
        "--noise", metavar="S", help="the noise's standard deviation: 2.5, or 1%% of white"
    )
    parser.add_argument(
        "--seed", type=shared.at_least(0), default=0, metavar="N", help="seeds the noise"
    )


def run(arguments: argparse.Namespace) -> int:
    """Write the blurred image. Beyond its edges, the image is taken to be mirrored."""
    import numpy as np

    from ..files import axes, psf
    from ..formats import atomic, reading, writing
    from ..operators import Blur

    path, rng = arguments.input, np.random.default_rng(arguments.seed)
    atomic.check_target(
        arguments.output, force=arguments.force, keep=(path, *map(Path, arguments.psf))
    )
    psfs = psf.load_psfs(arguments.psf)
    with reading.open_picture(path, arguments.max_pixels) as opened:
        picture = axes.with_axes(path, opened, arguments.axes)
        layout, kernels = psf.match(path, picture, psfs)
        noise = shared.noise_in_units(arguments.noise, picture) or 0.0
        dtype = writing.output_dtype(arguments.output, picture, floating=arguments.float)
        with writing.create_picture(
            arguments.output, picture, dtype, force=arguments.force
        ) as output:
            for frame in layout.frames(kernels):
                piece, blurred = picture.pixels[frame.whole], []
                for image, kernel in zip(frame.split(piece), frame.kernels, strict=True):
                    blur = Blur(kernel.values, image.shape, "reflective", kernel.center)
                    clean = blur.matvec(image.astype(float).ravel()).reshape(image.shape)
                    blurred.append(clean + noise * rng.standard_normal(image.shape))
                output[frame.whole] = frame.join(blurred) if blurred else piece
    console.say(f"{arguments.output}: blurred, with noise {noise:.3g}")
    return 0
