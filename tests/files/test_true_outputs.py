"""What a file says of its values is heard, and what the output says of itself is true."""

import gzip
import io
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import flexkrylov as fk

from helpers import observed, write_dng

pytestmark = pytest.mark.usefixtures("run")

PSF = fk.psfs.gaussian(1.5)
TRUTH, BLURRED = observed((64, 72), PSF, noise=0.004)[:2]
RGB = np.dstack([BLURRED.clip(0, 1)] * 3)


def is_sharper(image):
    return np.std(image - TRUTH) < 0.8 * np.std(BLURRED - TRUTH)


@pytest.mark.parametrize("suffix", [".avif", ".jxl"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_avif_and_jpeg_xl_keep_their_depth(suffix, dtype):
    white = np.iinfo(dtype).max
    imagecodecs.imwrite("in.png", (white * RGB).astype(dtype))
    fk.deblur_file("in.png", [[1.0]], f"in{suffix}")
    fk.deblur_file(f"in{suffix}", PSF, f"out{suffix}")
    pixels = fk.read_image(f"out{suffix}").pixels
    assert pixels.dtype == dtype
    fk.deblur_file(f"out{suffix}", [[1.0]], "out.png")
    assert b"gAMA" not in Path("out.png").read_bytes()  # It was not called linear.
    assert is_sharper(pixels[..., 1] / white)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("suffix", [".avif", ".jxl"])
def test_they_keep_the_exif(suffix):
    (exif := Image.Exif()).update({272: "a camera", 274: 6})
    Image.fromarray(np.uint8(255 * RGB)).save("in.jpg", exif=exif)
    fk.deblur_file("in.jpg", [[1.0]], f"in{suffix}")
    fk.deblur_file(f"in{suffix}", [[1.0]], "out.png")
    assert (Image.open("out.png").getexif()[272], Image.open("out.png").size) == (
        "a camera",
        (64, 72),
    )


def test_a_jpeg_xl_of_ten_bits():
    Path("in.jxl").write_bytes(
        imagecodecs.jpegxl_encode(np.uint16(1023 * RGB), lossless=True, bitspersample=10)
    )
    with pytest.warns(UserWarning, match="10 bits"):
        fk.deblur_file("in.jxl", PSF, "out.png")
    assert is_sharper(fk.read_image("out.png").pixels[..., 1] / 65535)


def test_an_hdr_colour_space_is_stated_or_its_loss_told():
    heif = pillow_heif.from_bytes("RGB;16", (72, 64), np.uint16(40_000 * RGB).tobytes())
    heif.save("in.heic", save_nclx_profile=True, color_primaries=9, transfer_characteristics=16)
    fk.deblur_file("in.heic", PSF, "out.avif")
    fk.deblur_file("out.avif", [[1.0]], "out.png")
    assert b"cICP\x09\x10" in Path("out.png").read_bytes()
    with pytest.warns(UserWarning, match="HDR"):
        fk.deblur_file("in.heic", PSF, "out.tif")


@pytest.mark.parametrize(
    "claim", ['c:MotionPhoto="1" c:MicroVideoOffset="9">', "><c:MicroVideo>1</c:MicroVideo>"]
)
def test_a_motion_photo_no_longer_claims_its_video(claim):
    Image.fromarray(np.uint8(255 * RGB)).save("in.jpg", xmp=f'<d x:Rating="4" {claim}</d>'.encode())
    with pytest.warns(UserWarning, match="video"):
        fk.deblur_file("in.jpg", PSF, "out.jpg")
    assert Image.open("out.jpg").info["xmp"].replace(b" >", b">") == b'<d x:Rating="4"></d>'


def test_a_raw_file_keeps_its_exif_and_its_exposure():
    write_dng("model.dng")
    with tifffile.TiffFile("model.dng") as file:
        counts, page = file.asarray(), file.pages.first
        tags = [
            (t.code, t.dtype, t.count, t.value)
            for t in page.tags
            if t.code in (33421, 33422, 50706)
        ]
    levels = []
    for glint in (0, 60_000):
        counts[:4, :4] = glint
        tifffile.imwrite(
            "in.dng",
            counts // 8 + (counts == 60_000) * np.uint16(50_000),
            photometric="cfa",
            extratags=[*tags, (272, 2, 0, "a camera")],
            metadata=None,
        )
        fk.deblur_file("in.dng", [[1.0]], "out.png", force=True)
        levels.append(fk.read_image("out.png").pixels[20:].mean())
    assert levels[1] == pytest.approx(levels[0], rel=0.01)
    assert Image.open("out.png").getexif()[272] == "a camera"


def test_a_deep_tiff_with_a_colour_table_holds_counts():
    table = np.outer((0, 1, 0), np.arange(65536)).astype("u2")
    tifffile.imwrite("in.tif", np.uint16(3000 * BLURRED + 99), colormap=table, metadata=None)
    fk.deblur_file("in.tif", PSF, "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert is_sharper(file.asarray() / 3000)
        assert np.array_equal(file.pages.first.colormap, table)


def test_ome_outranks_a_shape_beside_it():
    stack, sizes = np.zeros((5, 2, 8, 8), "u2"), {f"PhysicalSize{a}": 0.2 for a in "XYZ"}
    tifffile.imwrite("model.ome.tif", stack, metadata={"axes": "ZCYX"} | sizes)
    tifffile.imwrite(
        "in.tif",
        stack,
        description=tifffile.tiffcomment("model.ome.tif").encode(),
        photometric="minisblack",
    )
    image = fk.read_image("in.tif")
    assert (image.axes, image.spacing) == ("ZCYX", (0.2,) * 3)


@pytest.mark.parametrize(
    "info",
    [
        "LensNA = 1.4\nObjective|Immersion = Oil\nEmissionWavelength = 519",
        "dObjectiveNA = 1.4\ndRefractIndex1 = 1.515\nEmission wavelength = 519",
    ],
)
def test_optics_in_a_makers_words(info):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 0.3, "Info": info}
    tifffile.imwrite(
        "in.tif", np.ones((8, 24, 24), "u2"), imagej=True, resolution=(8, 8), metadata=metadata
    )
    assert "NA 1.4, 519 nm, index 1.515" in fk.write_psf("in.tif", "widefield", "psf.tif")[1]


@pytest.mark.parametrize("named", [{"CTYPE3": "WAVE"}, {}])
def test_the_bands_of_a_cube_are_no_volume(named):
    fits.writeto("in.fits", np.stack([BLURRED, 0 * BLURRED + 5]), fits.Header({"CTYPE3": "FREQ"}))
    fits.writeto("psf.fits", np.stack([PSF] * 2), fits.Header(named))
    fk.deblur_file("in.fits", "psf.fits", "out.fits", prior="wavelet")
    assert is_sharper(fits.getdata("out.fits")[0])


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("WHT", 2.0, 0.0), ("ERR", 1.0, np.inf), ("DQ", 4, 5)]
)
def test_pixels_with_no_weight_are_left_out(name, good, bad):
    (gaps := np.zeros(BLURRED.shape, bool))[20:23, 10:50] = True
    planes = {"SCI": np.where(gaps, 0, 5 + BLURRED), name: np.where(gaps, bad, good)}
    fits.HDUList(
        [fits.PrimaryHDU(), *(fits.ImageHDU(x, name=n) for n, x in planes.items())]
    ).writeto("in.fits")
    fk.deblur_file("in.fits", PSF, "out.fits")
    assert np.std(fits.getdata("out.fits") - TRUTH) < np.std(BLURRED - TRUTH)


def test_an_oversampled_psf_says_so():
    np.save("in.npy", BLURRED)
    fits.writeto("psf.fits", fk.psfs.gaussian(4.5), fits.Header({"OVERSAMP": 3}))
    with pytest.warns(fk.DeblurWarning, match="oversampled 3"):
        fk.deblur_file("in.npy", "psf.fits", "out.npy")
    assert is_sharper(np.load("out.npy"))


def test_a_tab_in_a_header_loses_nothing():
    fits.PrimaryHDU(BLURRED, fits.Header({"NOTE": "a~b"})).writeto(buffer := io.BytesIO())
    Path("in.fits").write_bytes(buffer.getvalue().replace(b"a~b", b"a\tb", 1))
    fk.deblur_file("in.fits", PSF, "out.fits")
    assert fits.getheader("out.fits")["NOTE"] == "a b"


@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("DICOM", b"II*\0" + bytes(124) + b"DICM"),
        ("XISF", b"XISF0100"),
        ("Imaris", b"\x89HDF\r\n\x1a\n"),
        ("MRC", bytes(208) + b"MAP "),
        ("DeltaVision", bytes(96) + b"\xa0\xc0"),
        ("SER", b"LUCAM-RECORDER"),
        ("EXR", b"v/1\x01"),
        ("NIfTI", gzip.compress(bytes(344) + b"n+1\0", mtime=0)),
        ("video", b"\0\0\0\x18ftypmp42"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_known_format_that_is_not_read_is_named(name, head):
    Path("in").write_bytes(head + bytes(400))
    with pytest.raises(fk.InputError, match=f"{name}.*which is not read; (export|save|stack)"):
        fk.read_image("in")
