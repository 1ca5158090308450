"""Files from other programs, read before and after by Pillow or, where it cannot, by libtiff."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageOps, ImageSequence


def shown(path):
    """Return the frames as a viewer shows them, and their bits a sample."""
    content = path.read_bytes()
    if path.suffix == ".png" and content[24] == 16:  # Pillow drops colour to 8 bits.
        pixels = imagecodecs.png_decode(content) / 65535
        return pixels * (pixels[..., -1:] > 0 if pixels.shape[2:] in ((2,), (4,)) else 1), 16
    if path.name.startswith(("BigTIFF", "flower", "rgb-3c-16b", "shapes_hyper")):
        pixels = imagecodecs.tiff_decode(content)
        return pixels / pixels.max(), 8 * pixels.itemsize
    if path.suffixes == [".ome", ".tif"]:  # Nor does it read signed bytes.
        return imagecodecs.tiff_decode(content, index=None) / 127, 8
    with Image.open(path) as image:
        frames = [ImageOps.exif_transpose(frame) for frame in ImageSequence.Iterator(image)]
    frames = [frame for frame in frames if frame.size == frames[0].size]
    if frames[0].mode in ("I", "F") or frames[0].mode.startswith("I;"):
        pixels = np.array([np.asarray(frame) for frame in frames])
        return pixels / np.ptp(pixels.astype(float)), 8 * pixels.itemsize
    pixels = np.array([np.asarray(frame.convert("RGBA")) for frame in frames]) / 255
    return pixels * (pixels[..., 3:] > 0), 8


@pytest.mark.parametrize("folder", ["png", "jpeg", "tiff"])
@pytest.mark.filterwarnings("ignore")
def test_each_file_still_shows_its_picture_in_its_own_depth(run, data, folder):
    paths = [path for path in sorted((data / "formats" / folder).iterdir()) if path.suffix]
    flags = ("--psf", "gaussian:0.3", "--quality", "fast", "--device", "cpu")
    assert run("deblur", *paths, *flags, "-o", ".").code == 0
    for path in paths:
        (before, bits), (after, found_bits) = shown(path), shown(Path(path.name))
        assert (after.shape, found_bits) == (before.shape, bits), path.name
        assert np.corrcoef(after.ravel(), before.ravel())[0, 1] > 0.98, path.name
