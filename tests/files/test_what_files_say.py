"""Files with several images, and what a file or an object says about its pixels."""

import sys
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.nddata import CCDData
from PIL import Image

import flexkrylov as fk

from helpers import difference, observed, observed_color, psnr, write_dng

PSF = fk.psfs.shake(9, seed=2)
TRUTHS, IMAGES = np.float32([observed((48, 52), PSF, seed=n) for n in range(3)]).swapaxes(0, 1)
TRUTH, IMAGE = TRUTHS[0], IMAGES[0]
RGB_TRUTH, RGB = observed_color((48, 52), PSF)


def as_bytes(image):
    return (image * 255).round().astype(np.uint8)


def is_sharp(found, truth):
    return psnr(found, truth) > psnr(IMAGE, TRUTH) + 5


def write_all(name):
    if name.endswith(".fits"):
        fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(x, name="SCI") for x in IMAGES)]).writeto(
            name
        )
    elif name.endswith(".zarr"):
        group = zarr.create_group(name)
        for n, image in enumerate(IMAGES):
            group.create_array(str(n), data=image)
    else:
        with tifffile.TiffWriter(name, ome=True) as file:
            for image in IMAGES:
                file.write(image)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(run):
    np.save("psf.npy", PSF)


@pytest.mark.parametrize("suffix", [".fits", ".ome.tif", ".zarr"])
def test_every_image_is_done_or_one_is_chosen(suffix):
    write_all("in" + suffix)
    done = fk.deblur_file("in" + suffix, "psf.npy", "all.npy")
    assert done.images == len(done.outputs) == 3
    assert all(is_sharp(np.load(path), x) for path, x in zip(done.outputs, TRUTHS, strict=True))
    fk.deblur_file(f"in{suffix}[2]", "psf.npy", "one.npy")
    assert is_sharp(np.load("one.npy"), TRUTHS[2 - (suffix == ".fits")])
    with pytest.raises(ValueError, match="no image 7; choose from"):
        fk.deblur_file("in" + suffix, "psf.npy", "none.npy", image=7)
    with pytest.warns(fk.DeblurWarning, match="of its 3 images"):
        fk.read_image("in" + suffix)


def test_pages_that_were_appended_are_a_stack():
    for image in IMAGES:
        tifffile.imwrite("in.tif", image, append=True)
    fk.deblur_file("in.tif", PSF, "out.tif")
    assert is_sharp(tifffile.imread("out.tif"), TRUTHS)


def test_each_file_of_an_ome_set_gives_its_own_pixels():
    images = "".join(
        f'<Image ID="Image:{n}" Name="well {n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYCZT" '
        'Type="float" SizeX="52" SizeY="48" SizeC="1" SizeZ="1" SizeT="1">'
        f'<Channel ID="Channel:{n}:0" SamplesPerPixel="1"/><TiffData IFD="0" PlaneCount="1">'
        f'<UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID></TiffData></Pixels></Image>'
        for n in range(2)
    )
    for n in range(2):
        head = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{n}">'
        )
        tifffile.imwrite(
            f"{n}.ome.tif", IMAGES[n], description=f"{head}{images}</OME>", metadata=None
        )
    fk.deblur_file("1.ome.tif", PSF, "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        assert is_sharp(file.asarray(), TRUTHS[1])
        assert 'Name="well 1"' in file.ome_metadata
        assert "quality=balanced" in file.ome_metadata


def test_a_fits_image_is_upright_in_a_png_and_under_a_model():
    fits.writeto("in.fits.gz", as_bytes(IMAGE)[::-1])
    fk.deblur_file("in.fits.gz", "shake:9,2", "out.png")
    assert is_sharp(np.asarray(Image.open("out.png")) / 255, TRUTH)
    assert np.array_equal(fk.read_image("in.fits.gz").pixels, as_bytes(IMAGE))


def test_a_bayer_mosaic_keeps_its_colours():
    psf = fk.psfs.gaussian(2)
    truth, blurred = observed((96, 96), psf, 0.002)
    filters = np.tile([[1.0, 0.5], [0.5, 0.2]], (48, 48))
    fits.writeto("in.fits", blurred * filters, fits.Header({"BAYERPAT": "RGGB"}))
    fk.deblur_file("in.fits", psf, "out.fits", prior="wavelet")
    assert fits.getval("out.fits", "BAYERPAT") == "RGGB"
    assert psnr(fits.getdata("out.fits") / filters, truth) > psnr(blurred, truth) + 1


@pytest.mark.parametrize("stated", [True, False])
def test_a_finer_psf_is_resampled(stated):
    truth, blurred = observed((64, 64), fk.psfs.gaussian(1.5))
    for name, pixels, step in (("in.tif", blurred, 10), ("psf.tif", fk.psfs.gaussian(4.4), 30)):
        extras = {"resolution": (step, step), "metadata": {"unit": "um"}}
        tifffile.imwrite(name, np.float32(pixels), imagej=True, **extras if stated else {})
    if stated:
        with pytest.warns(fk.DeblurWarning, match="resampled"):
            fk.deblur_file("in.tif", "psf.tif", "out.npy", prior="wavelet")
    else:
        fk.deblur_file("in.tif", "psf.tif", "out.npy", psf_scale=3, prior="wavelet")
    assert psnr(np.load("out.npy"), truth) > psnr(blurred, truth) + 4


@pytest.mark.parametrize("holder", ["png", "pillow", "astropy"])
def test_hidden_pixels_are_left_out(holder):
    hidden = np.zeros(IMAGE.shape, bool)
    hidden[10:20, 30:] = True
    spoilt = np.where(hidden, 255, as_bytes(IMAGE))
    picture = Image.fromarray(np.uint8(np.dstack([spoilt, 255 * ~hidden])))
    if holder == "png":
        picture.save("in.png")
        found = fk.read_image(fk.deblur_file("in.png", PSF, "out.png").output).pixels[..., 0]
    elif holder == "pillow":
        found = fk.deblur(picture, PSF).image[..., 0]
    else:
        found = fk.deblur(CCDData(spoilt, unit="adu", mask=hidden), PSF).image
    assert is_sharp(found[~hidden] / 255, TRUTH[~hidden])


@pytest.mark.parametrize("suffix", [".webp", ".bmp", ".gif"])
def test_formats_of_the_web(suffix):
    Image.fromarray(as_bytes(IMAGE)).save("in" + suffix, lossless=True)
    fk.deblur_file("in" + suffix, PSF, "out" + suffix)
    assert is_sharp(np.asarray(Image.open("out" + suffix).convert("L")) / 255, TRUTH)


def test_an_animation_keeps_its_frames_and_their_times():
    first, *others = (Image.fromarray(as_bytes(x)) for x in IMAGES)
    first.save("in.gif", save_all=True, append_images=others, duration=[50, 80, 30])
    fk.deblur_file("in.gif", PSF, "out.gif")
    with Image.open("out.gif") as found:
        found.seek(1)
        assert (found.n_frames, found.info["duration"]) == (3, 80)
        assert is_sharp(np.asarray(found.convert("L")) / 255, TRUTHS[1])


def test_a_raw_file_is_deblurred_as_light(run):
    truth, blurred = write_dng("in.dng")
    assert run("deblur", "in.dng", "--psf", "gaussian:2", "-o", "results/").code == 0
    green = tifffile.imread("results/in.tif")[..., 1]
    assert psnr(green * (truth.mean() / green.mean()), truth) > psnr(blurred, truth) + 2


def test_heic_is_read_but_not_written(run):
    pillow_heif.from_pillow(Image.fromarray(as_bytes(RGB))).save("in.heic", quality=95)
    outcome = run("deblur", "in.heic", "--psf", "psf.npy", "-o", "out.heic")
    assert (outcome.code, "write a .png" in outcome.err) == (2, True)
    fk.deblur_file("in.heic", PSF, "out.png")
    assert psnr(np.asarray(Image.open("out.png")) / 255, RGB_TRUTH) > psnr(RGB, RGB_TRUTH) + 3


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("in.dng", "rawpy", "raw"), ("in.heic", "pillow_heif", "heic")]
)
def test_a_missing_decoder_is_named(monkeypatch, name, module, extra):
    write_dng("in.dng")
    pillow_heif.from_pillow(Image.fromarray(as_bytes(RGB))).save("in.heic")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"\[{extra}\]"):
        fk.read_image(name)


def test_exif_and_xmp_go_from_jpeg_to_tiff():
    exif = Image.Exif()
    exif[271], exif.get_ifd(34665)[34855] = "A camera", 800
    Image.fromarray(as_bytes(RGB)).save("in.jpg", exif=exif, xmp=b"<x:xmpmeta/>", quality=98)
    fk.deblur_file("in.jpg", PSF, "out.tif")
    with Image.open("out.tif") as found:
        assert (found.getexif()[271], found.getexif().get_ifd(34665)[34855]) == ("A camera", 800)
        assert found.info["xmp"] == b"<x:xmpmeta/>"


def test_a_description_is_kept_and_gains_the_settings():
    tifffile.imwrite("in.tif", IMAGE, description="5 µm section".encode(), metadata=None)
    fk.deblur_file("in.tif", PSF, "out.tif", quality="fast")
    text = tifffile.TiffFile("out.tif").pages[0].description
    assert text.startswith("5 µm section")
    assert "quality=fast" in text


def test_wildcards_are_expanded_and_a_folder_is_made(run):
    for n, image in enumerate(IMAGES):
        np.save(f"frame{n}.npy", image)
    assert run("deblur", "frame*.npy", "--psf", "psf.npy", "-o", "new/").code == 0
    assert is_sharp(np.load("new/frame2.npy"), TRUTHS[2])


def test_a_result_survives_an_output_that_cannot_be_replaced(monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "The file is open in another program")

    np.save("in.npy", IMAGE)
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(ValueError, match="the result is in"):
        fk.deblur_file("in.npy", PSF, "out.npy")
    assert difference(np.load(next(Path().glob("*-out.npy"))), fk.deblur(IMAGE, PSF).image) < 1e-6


@pytest.mark.parametrize("order", [1, -1])
def test_an_overview_is_copied_beside_its_volume(order):
    volume, overview = np.stack([IMAGE] * 8), as_bytes(IMAGE[::4, ::4])
    with tifffile.TiffWriter("in.tif") as file:
        for pixels in [volume, overview][::order]:
            file.write(pixels, metadata={"axes": "ZYX"[-pixels.ndim :]})
    with pytest.warns(fk.DeblurWarning, match="copied, not deblurred"):
        fk.deblur_file("in.tif", PSF[None], "out.tif")
    sharp, copy = [tifffile.imread("out.tif", series=n) for n in (0, 1)][::order]
    assert is_sharp(sharp[3], TRUTH)
    np.testing.assert_array_equal(copy, overview)


@pytest.mark.parametrize("pixels", [as_bytes(IMAGE), as_bytes(RGB)], ids=["L", "RGB"])
def test_a_transparent_colour_is_a_mask_and_no_band(pixels):
    (pixels := pixels.copy())[20:24, 20:24] = 7
    Image.fromarray(pixels).save("in.png", transparency=7 if pixels.ndim == 2 else (7, 7, 7))
    hidden = np.pad(np.ones((4, 4), bool), ((20, 24), (20, 28)))
    expected = fk.deblur(pixels, PSF, mask=hidden, channel_axis=2 if pixels.ndim == 3 else None)
    np.testing.assert_array_equal(fk.deblur(Image.open("in.png"), PSF).image, expected.image)


def test_alpha_may_have_a_psf_too():
    image = Image.fromarray(as_bytes(RGB)).convert("RGBA")
    np.testing.assert_array_equal(
        fk.deblur(image, [PSF] * 4).image, fk.deblur(image, [PSF] * 3).image
    )
