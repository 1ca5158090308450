"""Each kind of file goes through the command, and is read back by other means than ours."""

import json
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr
from astropy.io import fits
from PIL import Image, ImageCms, ImageOps

import flexkrylov as fk

from helpers import observed, observed_color, psnr

PSF = fk.psfs.shake(7, seed=2)
GREY = observed((36, 44), PSF)[1]
RGB = observed_color((36, 44), PSF)[1]
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def stored(image, dtype):
    return (image * np.iinfo(dtype).max).round().astype(dtype)


def expected(pixels, **keywords):
    """Return what the library makes of the pixels that a file shows."""
    if pixels.ndim == 3 and not set(keywords) - {"prior"}:
        keywords |= {"channel_axis": -1}
    image = fk.deblur(pixels, keywords.pop("psf", PSF), **keywords).image
    if pixels.dtype.kind == "f":
        return image
    return np.clip(image.round(), np.iinfo(pixels.dtype).min, np.iinfo(pixels.dtype).max)


def assert_deblurred(found, shown, **keywords):
    assert found.dtype.newbyteorder("=") == shown.dtype
    tolerance = 1e-4 if shown.dtype.kind == "f" else 1
    np.testing.assert_allclose(found, expected(shown, **keywords), atol=tolerance, rtol=0)


@pytest.fixture
def deblur(run):
    def deblur(source, target, *flags, psf="shake:7,2"):
        outcome = run("deblur", source, "--psf", psf, "-o", target, "--device", "cpu", *flags)
        assert outcome.code == 0, outcome.err
        return outcome

    return deblur


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("image", [GREY, RGB], ids=["grey", "rgb"])
@pytest.mark.parametrize("alpha", [False, True])
def test_png_keeps_depth_and_alpha(deblur, image, dtype, alpha, rng):
    pixels, opacity = stored(image, dtype), stored(rng.uniform(0.1, 1, GREY.shape), dtype)
    imagecodecs.imwrite("in.png", np.dstack([pixels, opacity]) if alpha else pixels)
    deblur("in.png", "out.png")
    found = imagecodecs.imread("out.png")
    if alpha:
        assert np.array_equal(found[..., -1], opacity)
        found = found[..., :-1].squeeze()
    assert_deblurred(found, pixels)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("mode", ["P", "1"])
@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_palettes_and_single_bits_are_deblurred_as_shown(deblur, mode, suffix):
    image = Image.fromarray(stored(RGB, np.uint8))
    image = image.quantize(16) if mode == "P" else image.convert("1", dither=Image.Dither.NONE)
    image.save("in" + suffix)
    deblur("in" + suffix, "out.png")
    shown = np.asarray(image.convert("RGB" if mode == "P" else "L"))
    assert_deblurred(np.asarray(Image.open("out.png")), shown)


@pytest.mark.parametrize("orientation", range(9))
@pytest.mark.parametrize("target", ["out.png", "out.JPG"])
def test_jpeg_is_turned_upright_and_keeps_its_profile(deblur, orientation, target):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "A camera"
    turned = Image.fromarray(stored(RGB, np.uint8))
    turned.getexif()[274] = {6: 8, 8: 6}.get(orientation, orientation)
    ImageOps.exif_transpose(turned).save(
        "é 1.JPG", exif=exif, icc_profile=PROFILE, quality=100, subsampling=0
    )
    deblur("é 1.JPG", target)
    shown, found = ImageOps.exif_transpose(Image.open("é 1.JPG")), Image.open(target)
    difference = np.asarray(ImageOps.exif_transpose(found)) - expected(np.asarray(shown))
    assert abs(difference).mean() < (3 if target == "out.JPG" else 0.01)
    assert (found.info["icc_profile"], found.getexif()[271]) == (PROFILE, "A camera")


def test_the_error_of_jpeg_counts_as_noise(deblur):
    truth, blurred = observed((96, 96), PSF, 0.002)
    Image.fromarray(stored(blurred, np.uint8)).save("in.jpg", quality=50)
    deblur("in.jpg", "out.npy", "--float")
    unaware = fk.deblur(np.asarray(Image.open("in.jpg")), PSF, noise=0.5).image
    assert psnr(np.load("out.npy") / 255, truth) > psnr(unaware / 255, truth) + 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw", "predictor": True},
        {"tile": (16, 16)},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"planarconfig": "separate"},
    ],
    ids=str,
)
def test_the_layout_of_a_tiff_does_not_matter(deblur, options):
    pixels = stored(RGB, np.uint16)
    planar = "planarconfig" in options
    written = np.moveaxis(pixels, -1, 0) if planar else pixels
    tifffile.imwrite("in.TIFF", written, photometric="rgb", iccprofile=PROFILE, **options)
    deblur("in.TIFF", "out.tif")
    assert_deblurred(np.moveaxis(tifffile.imread("out.tif"), 0, -1 if planar else 0), pixels)
    assert tifffile.TiffFile("out.tif").pages[0].iccprofile == PROFILE


@pytest.mark.parametrize(
    "pixels",
    [(GREY * 2000 - 1000).astype(np.int16), GREY.astype(np.float32), GREY],
    ids=["signed", "float32", "float64"],
)
@pytest.mark.parametrize("suffix", [".tif", ".npy", ".zarr", ".fits"])
def test_values_keep_their_dtype(deblur, pixels, suffix):
    write, read = {
        ".tif": (tifffile.imwrite, tifffile.imread),
        ".npy": (np.save, np.load),
        ".zarr": (zarr.save, zarr.load),
        ".fits": (fits.writeto, fits.getdata),
    }[suffix]
    write("in" + suffix, pixels)
    np.save("psf.npy", PSF)
    deblur("in" + suffix, "out" + suffix, psf="psf.npy")
    assert_deblurred(read("out" + suffix), pixels, prior="starlet" if suffix == ".fits" else None)


def test_min_is_white(deblur):
    pixels = stored(GREY, np.uint8)
    tifffile.imwrite("in.tif", 255 - pixels, photometric="miniswhite")
    deblur("in.tif", "out.tif")
    assert_deblurred(np.asarray(Image.open("out.tif")), pixels)


def test_cmyk_stays_cmyk(deblur):
    inks = np.dstack([stored(RGB, np.uint8), stored(GREY / 2, np.uint8)])
    tifffile.imwrite("in.tif", inks, photometric="separated")
    deblur("in.tif", "out.tif")
    assert Image.open("out.tif").mode == "CMYK"
    assert_deblurred(np.asarray(Image.open("out.tif")), inks)


def test_twelve_bits_stay_twelve(deblur):
    pixels = (GREY * 4095).astype(np.uint16)
    tifffile.imwrite("in.tif", pixels, bitspersample=12)
    deblur("in.tif", "out.tif")
    assert tifffile.TiffFile("out.tif").pages[0].bitspersample == 12
    assert_deblurred(np.asarray(Image.open("out.tif")), pixels)


@pytest.mark.parametrize("count", [3, 4])
def test_a_short_stack_is_not_rgb(deblur, count):
    stack = stored(np.stack([GREY * (1 - i / 9) for i in range(count)]), np.uint8)
    tifffile.imwrite("in.tif", stack, photometric="minisblack", metadata=None)
    deblur("in.tif", "out.tif")
    found = Image.open("out.tif")
    assert (found.mode, found.n_frames) == ("L", count)
    assert_deblurred(tifffile.imread("out.tif"), stack, axes=(1, 2))


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize("psf_axes", [2, 3])
def test_a_hyperstack_keeps_axes_and_voxel_size(deblur, kind, psf_axes):
    psf = fk.psfs.gaussian(*[0.8] * psf_axes)
    volumes = [observed((6, 24, 28), fk.psfs.gaussian(0.8, 0.8, 0.8), seed=i)[1] for i in range(4)]
    stack = stored(np.reshape(volumes, (2, 2, 6, 24, 28)).swapaxes(1, 2), np.uint16)
    metadata = {"axes": "TZCYX"} | (
        {"spacing": 0.3, "unit": "um"} if kind == "imagej" else {"PhysicalSizeZ": 0.3}
    )
    tifffile.imwrite("in.tif", stack, resolution=(10, 10), metadata=metadata, **{kind: True})
    np.save("psf.npy", psf)
    deblur("in.tif", "out.tif", psf="psf.npy")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.pages[0].resolution) == ("TZCYX", (10, 10))
        if kind == "imagej":
            assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.3, "um")
        else:
            assert 'PhysicalSizeZ="0.3"' in file.ome_metadata
        assert_deblurred(
            file.asarray(), stack, psf=psf, axes=(1, 3, 4)[-psf_axes:], prior="starlet"
        )


def test_a_psf_for_each_channel(deblur):
    stack = stored(np.stack([GREY, observed(GREY.shape, fk.psfs.disk(2))[1]]), np.uint16)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "CYX"})
    deblur("in.tif", "out.tif", "--psf", "disk:2")
    psfs = [PSF, fk.psfs.disk(2)]
    assert_deblurred(tifffile.imread("out.tif"), stack, psf=psfs, channel_axis=0, prior="starlet")


def test_fits_keeps_its_header_and_its_other_units(deblur):
    pixels = GREY.astype(np.float32)
    pixels[5, 6] = np.nan
    primary, image = fits.PrimaryHDU(), fits.ImageHDU(pixels, name="SCI")
    primary.header["TELESCOP"], image.header["CRVAL1"] = "Small", 210.9
    fits.HDUList([primary, image]).writeto("in.fits")
    np.save("psf.npy", PSF)
    deblur("in.fits", "out.fits", psf="psf.npy")
    with fits.open("out.fits") as units:
        assert (units[0].header["TELESCOP"], units["SCI"].header["CRVAL1"]) == ("Small", 210.9)
        assert "quality=balanced" in str(units["SCI"].header["HISTORY"])
        assert_deblurred(units["SCI"].data, pixels, prior="starlet")


def test_ome_zarr_keeps_its_scale(deblur):
    scale = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [0.2, 0.2]}]}
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    attributes = {"ome": {"multiscales": [{"axes": axes, "datasets": [scale]}]}}
    zarr.create_group("in.zarr", attributes=attributes).create_array("0", data=GREY)
    deblur("in.zarr", "out.zarr")
    assert dict(zarr.open("out.zarr").attrs) == attributes
    assert_deblurred(zarr.open("out.zarr")["0"][...], GREY, prior="starlet")


@pytest.mark.parametrize("target", ["out.tif", "out.npy", "out.zarr"])
def test_pieces_are_read_and_written_where_they_belong(deblur, target):
    pixels = stored(observed_color((90, 100), PSF)[1], np.uint16)
    tifffile.imwrite("in.tif", pixels, photometric="rgb")
    deblur("in.tif", target, "--tile", 40, "--quality", "fast")
    read = {"out.tif": tifffile.imread, "out.npy": np.load, "out.zarr": zarr.load}[target]
    assert_deblurred(read(target), pixels, channel_axis=-1, tile=40, quality="fast")


def test_a_large_compressed_tiff_is_read_in_pieces(deblur, monkeypatch):
    monkeypatch.setattr("flexkrylov.files.images.DECODED_SHARE", 0)
    monkeypatch.delattr(tifffile.TiffPageSeries, "asarray")
    tifffile.imwrite("in.tif", stored(GREY, np.uint16), compression="zlib", tile=(16, 16))
    deblur("in.tif", "out.npy")
    assert_deblurred(np.load("out.npy"), stored(GREY, np.uint16))


def test_clipping_that_matters_is_said_and_float_avoids_it(deblur):
    Image.fromarray(stored(GREY / GREY.max(), np.uint8)).save("in.png")
    assert "clipped" not in deblur("in.png", "slightly.png").err
    stars = np.zeros((40, 40))
    stars[8::12, 8::12] = 1
    stars = scipy.ndimage.convolve(stars, PSF) + np.random.default_rng(0).normal(
        0.01, 1e-3, (40, 40)
    )
    Image.fromarray(stored(0.9 * stars / stars.max(), np.uint8)).save("in.png")
    outcome = deblur("in.png", "out.png", "--json")
    assert "clipped" in outcome.err
    assert "--float" in outcome.err
    assert "clipped" not in deblur("in.png", "out.tif", "--float").err
    assert (tifffile.imread("out.tif").round() > 255).sum() == json.loads(outcome.out)["clipped"]


def test_a_header_that_claims_too_much_is_refused(run):
    header = b"IHDR" + struct.pack(">IIBBBBB", 100_000, 100_000, 8, 0, 0, 0, 0)
    chunk = struct.pack(">I", 13) + header + struct.pack(">I", zlib.crc32(header))
    Path("in.png").write_bytes(b"\x89PNG\r\n\x1a\n" + chunk)
    outcome = run("deblur", "in.png", "--psf", "disk:2", "-o", "out.png")
    assert outcome.code == 2
    assert "500,000,000" in outcome.err
    assert "--max-pixels" in outcome.err
