"""A format's own reader reads from the output what it read from the input, but for the pixels."""

import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import ome_types
import openslide
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from PIL import Image, ImageCms

import flexkrylov as fk
from flexkrylov.formats import avif, units
from flexkrylov.formats.gaps import NoData

from helpers import observed

pytestmark = [
    pytest.mark.usefixtures("run"),
    pytest.mark.filterwarnings(
        "error::UserWarning", "ignore:.*[Cc]onsolidated", "ignore:.*cannot hold"
    ),
    pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning"),
]

PSF = fk.psfs.gaussian(1.2)
TRUTH, BLURRED = (50 + 150 * x for x in observed((48, 64), PSF, noise=0.002)[:2])
COLOURS = np.stack([BLURRED, 0.8 * BLURRED, 0.6 * BLURRED])
GONE = np.zeros(TRUTH.shape, bool)
GONE[10:22, 30:45] = True
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}


def deblur(source, output, psf=PSF, **options):
    return fk.deblur_file(source, psf, output, quality="fast", prior="wavelet", **options)


def is_sharper(image, factor=1.0):
    before, after = (np.linalg.norm((x - TRUTH)[~GONE]) for x in (BLURRED, image / factor))
    return after < 0.85 * before


def write_map(values, tags=None, overviews=(), **profile):
    count, height, width = values.shape
    size = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open("in.tif", "w", **size, **PLACE, **profile) as file:
        file.write(values)
        file.update_tags(**tags or {})
        file.build_overviews(overviews)


def as_a_map(name):
    with rasterio.open(name) as f:
        gaps = f.read_masks().tobytes(), np.isnan(f.read()).tobytes()
        return f.transform, str(f.nodata), f.tags().get("NODATA_VALUES"), f.colorinterp, gaps


@pytest.mark.parametrize(
    "profile",
    [
        {"compress": "lerc", "nodata": np.nan},
        {"compress": "lerc_zstd", "tiled": True, "blockxsize": 32, "blockysize": 32},
        {"compress": "lerc_deflate", "interleave": "band", "blockysize": 20},
        {"nodata": -9999},
    ],
    ids=["lerc", "tiles", "planes", "beside a value"],
)
@pytest.mark.parametrize("count", [1, 3])
def test_nan_in_a_map_stays(profile, count):
    write_map(np.where(GONE, np.nan, COLOURS[:count]).astype("f4"), **profile)
    deblur("in.tif", "out.tif")
    assert as_a_map("out.tif") == as_a_map("in.tif")
    with rasterio.open("out.tif") as file:
        assert is_sharper(file.read(1))


def test_lerc_in_the_other_byte_order():
    write_map(values := COLOURS.astype("u2"), compress="lerc", endianness="big")
    assert np.array_equal(fk.read_image("in.tif").pixels, np.dstack(values))


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_no_value_moves_from_one_marker_to_another(dtype):
    nodata, values = (
        NoData.stated([255, 254, np.inf], np.dtype(dtype)),
        np.arange(250, 256).astype(dtype),
    )
    assert not nodata.marks(nodata.put(values, (), np.zeros(6, bool))).any()


def test_a_variable_in_a_group_keeps_its_coordinates():
    sea = xr.Dataset({"v": (("y", "x"), BLURRED)}, {"x": np.arange(64.0)}, {"title": "sea"})
    xr.DataTree.from_dict({"/": xr.Dataset(coords={"y": np.arange(48.0)}), "sea": sea}).to_zarr(
        "in.zarr"
    )
    deblur("in.zarr", "out.zarr")
    before, after = (
        xr.open_datatree(n, engine="zarr")["sea"].to_dataset() for n in ("in.zarr", "out.zarr")
    )
    assert after.assign(v=before.v).identical(before)


def test_the_alpha_that_lerc_keeps_as_a_mask():
    values = np.concatenate([COLOURS, [255 * ~GONE]]).round().astype("u1")
    write_map(values, compress="lerc")
    deblur("in.tif", "out.tif")
    assert as_a_map("out.tif") == as_a_map("in.tif")


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("colour", [(0, 0, 0), (255, 0, 90)])
def test_a_colour_of_no_data(colour, interleave):
    values = np.where(GONE, np.reshape(colour, (3, 1, 1)), COLOURS).round().astype("u1")
    tags = {"NODATA_VALUES": " ".join(map(str, colour))}
    write_map(values, tags, [2], interleave=interleave)
    deblur("in.tif", "out.tif", tile=40)
    assert as_a_map("out.tif") == as_a_map("in.tif")
    with rasterio.open("out.tif") as file:
        assert is_sharper(file.read(1))
        assert tuple(file.read(out_shape=(3, 24, 32))[:, 7, 18]) == colour


def test_a_fourth_band_is_told_of_and_can_be_deblurred():
    write_map(np.concatenate([COLOURS, [BLURRED]]).round().astype("u1"))
    with pytest.warns(UserWarning, match="band 4 is labelled as alpha.*--axes YXC"):
        deblur("in.tif", "copied.tif")
    deblur("in.tif", "out.tif", axes="YXC")
    assert as_a_map("out.tif")[:-1] == as_a_map("in.tif")[:-1]  # GDAL's mask is that band.
    with rasterio.open("out.tif") as file:
        assert is_sharper(file.read(4))


@pytest.mark.parametrize("output", ["out.tif", "out.png"])
def test_colours_that_are_stored_times_alpha(output):
    alpha = np.broadcast_to(np.interp(range(64), [30, 34, 50, 60], [255, 128, 128, 0]), GONE.shape)
    stored = np.dstack([*COLOURS * alpha.round() / 255, alpha]).round().astype("u1")
    tifffile.imwrite("in.tif", stored, photometric="rgb", extrasamples=["assocalpha"])
    deblur("in.tif", output)
    shown = np.asarray(Image.open(output).convert("RGBA"))
    assert np.array_equal(shown[..., 3], stored[..., 3])
    before, after = (np.std((x - TRUTH)[:, :50]) for x in (BLURRED, shown[..., 0]))
    assert after < 0.9 * before


def test_what_accompanies_a_sky_frame_keeps_every_bit():
    wcs, rng = WCS(naxis=2), np.random.default_rng(0)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [1 / 3600] * 2
    tables = rng.normal(size=(2, 24, 32)).astype("f4")
    wcs.cpdis1, wcs.det2im2 = (DistortionLookupTable(t, (1, 1), (1, 1), (2, 2)) for t in tables)
    wcs.cpdis2, wcs.det2im1 = wcs.cpdis1, wcs.det2im2
    hdus = wcs.to_fits()
    hdus[0].data, exposure = BLURRED, fits.ImageHDU(rng.uniform(1, 2, GONE.shape), name="EXP")
    exposure.scale("int16", "minmax")
    errors = fits.CompImageHDU(rng.uniform(0.3, 0.4, GONE.shape).astype("f4"), name="SCI_ERR")
    fits.HDUList([*hdus, exposure, errors]).writeto("in.fits")
    assert deblur("in.fits", "out.fits").images == 1
    assert is_sharper(fits.getdata("out.fits"))
    with fits.open("in.fits") as before, fits.open("out.fits") as after:
        assert fits.FITSDiff(fits.HDUList(before[1:]), fits.HDUList(after[1:])).identical
        places = [WCS(x[0].header, x).all_pix2world([[5, 9]], 0) for x in (before, after)]
    assert np.array_equal(*places)


@pytest.mark.parametrize(
    "order",
    [
        "SCI MASK SCI -",
        "SCI SCI MASK -",
        "SCI MASK SCI",
        "A A.MASK B B.-",
        "A B A.MASK",
        "A B B.- MASK_A",
    ],
)
def test_each_chip_has_its_own_mask(order):
    chips, hdus = [np.where(GONE, 1e4, BLURRED), BLURRED], [fits.PrimaryHDU()]
    for name in order.split():
        values = (
            (GONE * ("-" not in name)).astype("u1")
            if "MASK" in name or "-" in name
            else chips.pop(0)
        )
        hdus.append(fits.ImageHDU(values, name=name.replace("-", "MASK")))
    fits.HDUList(hdus).writeto("in.fits")
    deblur("in.fits", "out.fits")
    with fits.open("out.fits") as found:
        first, second = (x.data for x in found[1:] if "MASK" not in x.name)
    assert is_sharper(first)
    assert np.std((second - TRUTH)[GONE]) < np.std((BLURRED - TRUTH)[GONE])


def test_only_some_bits_of_a_mask_are_bad():
    mask = fits.ImageHDU(np.where(GONE, 2, 32).astype("i4"), name="MASK")
    mask.data[:5] = 0
    mask.header.update({"MP_SAT": 1, "HIERARCH MP_DETECTED": 5})
    fits.HDUList([fits.PrimaryHDU(np.where(GONE, 1e4, BLURRED)), mask]).writeto("in.fits")
    deblur("in.fits", "out.fits")
    assert is_sharper(fits.getdata("out.fits"))


def test_a_psf_on_another_scale_of_the_sky():
    turned = {"CTYPE1": "RA---TAN", "CD1_2": 0.2 / 3600, "CD2_1": -0.2 / 3600}
    fits.writeto("in.fits", BLURRED, fits.Header(turned))
    fits.writeto("psf.fits", fk.psfs.gaussian(2.4), fits.Header({"PIXSCALE": 0.1}))
    with pytest.warns(fk.DeblurWarning, match=r"0\.1 × 0\.1 arcseconds .* was resampled"):
        deblur("in.fits", "out.fits", "psf.fits")
    assert is_sharper(fits.getdata("out.fits"))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("encoding", "floating"),
    [
        ({"dtype": "f4", "missing_value": 1e20, "_FillValue": None}, False),
        ({"dtype": "i2", "scale_factor": 0.1, "_FillValue": -32768}, True),
        ({"dtype": "u2", "scale_factor": 0.1, "_FillValue": 0}, False),
        ({"dtype": "i1", "_Unsigned": "true", "_FillValue": -1}, False),
    ],
    ids=["missing", "unpacked", "zero", "unsigned"],
)
def test_a_store_of_xarray(version, encoding, floating):
    lat = np.arange(48.0)
    store = xr.Dataset(
        {
            "sst": (("lat", "lon"), np.where(GONE, np.nan, BLURRED), {"ancillary_variables": "sd"}),
            "sd": (("lat", "lon"), BLURRED / 100),
            "land": (("lat", "lon"), GONE),
            "lat_bnds": (("lat", "nv"), np.add.outer(lat, [-0.5, 0.5])),
        },
        {"lat": ("lat", lat, {"bounds": "lat_bnds"})},
        {"title": "sea"},
    )
    store.to_zarr("in.zarr", zarr_format=version, encoding={"sst": encoding})
    assert deblur("in.zarr", "out.zarr", floating=floating).outputs == (Path("out.zarr"),)
    before, after = (xr.open_zarr(name, consolidated=True) for name in ("in.zarr", "out.zarr"))
    assert is_sharper(after.sst.values)
    assert after.assign(sst=after.sst * 0).identical(before.assign(sst=before.sst * 0))


@pytest.mark.parametrize(
    "dims",
    [
        "y x variable",
        "year lat lon",
        "row band col",
        "i j time",
        "y_rho season x_rho",
        "band line sample",
        "height width rgb",
    ],
)
def test_axes_go_by_their_names(dims):
    names = dims.split()
    other = next(n for n in names if n in ("variable", "year", "band", "time", "season", "rgb"))
    array = xr.DataArray(
        [BLURRED] * (3 if other == "rgb" else 2),
        dims=[other, *(n for n in names if n != other)],
        name="v",
    )
    array.transpose(*names).to_zarr("in.zarr")
    deblur("in.zarr", "out.zarr")
    direct = fk.deblur_xarray(array.transpose(*names), PSF, quality="fast")
    for sharp in (xr.open_zarr("out.zarr").v, direct):
        assert is_sharper(sharp.isel({other: 1}).values)
    fk.blur_file("in.zarr", [[1.0]], "out.ome.tif")
    (image,) = ome_types.from_tiff("out.ome.tif", validate=True).images
    assert (image.pixels.size_y, image.pixels.size_x) == BLURRED.shape


def test_a_psf_goes_by_the_names_of_its_axes():
    psfs = np.stack([fk.psfs.gaussian(0.6, 1.4), fk.psfs.gaussian(0.6, 1.4) ** 2])
    image = xr.DataArray(COLOURS[:2], dims=("band", "y", "x")).where(~GONE, np.float32(1e20))
    image = image.astype("f4").assign_attrs(missing_value=np.array([-1, 1e20]))
    psf = xr.DataArray(psfs, dims=image.dims).transpose("x", "band", "y")
    plain = fk.deblur(image.data, list(psfs), channel_axis=0, mask=GONE, quality="fast").image
    sharp = fk.deblur_xarray(image, psf, quality="fast")
    np.testing.assert_allclose(sharp, np.where(GONE, image, plain), rtol=1e-5)


@pytest.mark.parametrize("version", [2, 3])
def test_a_plate_stays_a_plate(version):
    def stated(**attributes):
        return {"ome": attributes} if version == 3 else attributes

    plate = stated(plate={"wells": [{"path": "B/2"}, {"path": "B/3"}]})
    root = zarr.create_group("in.zarr", zarr_format=version, attributes=plate)
    for well in ("B/2", "B/3"):
        root.create_group(well, attributes=stated(well={"images": [{"path": "0"}]}))
        pyramid = stated(multiscales=[{"datasets": [{"path": "0"}], "name": well}])
        root.create_group(f"{well}/0", attributes=pyramid).create_array("0", data=BLURRED)
    assert deblur("in.zarr", "out.zarr").outputs == (Path("out.zarr"),)
    before, after = (
        {name: dict(x.attrs) for name, x in [("", g), *g.members(max_depth=None)]}
        for g in (root, zarr.open("out.zarr", mode="r"))
    )
    assert after == before
    assert is_sharper(zarr.open("out.zarr", mode="r")["B/3/0/0"][:])
    assert deblur("in.zarr", "out.zarr", skip_existing=True) is None


def test_every_unit_of_ome_is_understood():
    from ome_types import model

    lengths = {unit.value for unit in model.UnitsLength} - {"pixel", "reference frame"}
    assert set(units.MICROMETRES) == lengths
    assert set(units.SECONDS) == {unit.value for unit in model.UnitsTime}
    sizes = [units.converted(2, name) for name in ("dm", "Decimetres", "Mm", "mm", "inches")]
    assert sizes == pytest.approx([2e5, 2e5, 2e12, 2e3, 50800])


def test_an_ome_tiff_states_only_what_is_true():
    sizes = {"PhysicalSizeX": 3e-6, "PhysicalSizeXUnit": "dm", "PhysicalSizeY": 0.3}
    with tifffile.TiffWriter("in.ome.tif") as file:
        stated = {"axes": "YX", "SignificantBits": 12} | sizes
        file.write((20 * BLURRED).astype("u2"), metadata=stated)
        file.write(BLURRED.astype("u1"), metadata={"Name": "label image"})
    with pytest.warns(fk.DeblurWarning, match="image 1 is copied"):
        deblur("in.ome.tif", "out.ome.tif")
    before, after = (
        ome_types.from_tiff(name, validate=True) for name in ("in.ome.tif", "out.ome.tif")
    )
    changed = {
        "description": True,
        "pixels": {"significant_bits", "tiff_data_blocks", "big_endian"},
    }
    for ours, theirs in zip(after.images, before.images, strict=True):
        assert ours.model_dump(exclude=changed) == theirs.model_dump(exclude=changed)
    assert after.images[0].pixels.significant_bits is None
    assert np.array_equal(tifffile.imread("out.ome.tif", series=1), BLURRED.astype("u1"))
    deblur("in.ome.tif", "out.ome.zarr", image=0)
    assert fk.read_image("out.ome.zarr").spacing == pytest.approx((0.3, 0.3))


def test_a_plain_slide_against_openslide():
    rgb = np.dstack(COLOURS).astype("u1")
    with tifffile.TiffWriter("in.tif") as file:
        for step in 1, 2:
            size = {"resolution": (2e4 / step,) * 2, "resolutionunit": "CENTIMETER"}
            file.write(
                rgb[::step, ::step], tile=(16, 16), subfiletype=step - 1, metadata=None, **size
            )
    for name in ("out.tif", "out.ome.tif", "out.ome.zarr"):
        deblur("in.tif", name)
        assert fk.read_image(name).spacing == (0.5, 0.5)
    before, after = map(openslide.OpenSlide, ("in.tif", "out.tif"))
    assert after.level_dimensions == before.level_dimensions
    assert after.properties["openslide.mpp-x"] == before.properties["openslide.mpp-x"] == "0.5"


def test_a_real_slide_against_openslide(data):
    source = data / "formats/large/cmu_small_region.svs"
    fk.blur_file(source, [[1.0]], "out.svs")
    before, after = (
        (x.level_dimensions, list(x.associated_images), x.properties["openslide.mpp-x"])
        for x in map(openslide.OpenSlide, (source, "out.svs"))
    )
    assert after == before


@pytest.mark.parametrize("output", ["out.tif", "out.ome.tif"])
def test_a_multiplexed_slide(output):
    planes, rgb = COLOURS.astype("u1"), np.dstack(COLOURS).astype("u1")
    with tifffile.TiffWriter("in.qptiff") as file:

        def page(pixels, name="", **more):
            text = f"<PerkinElmer-QPI-ImageDescription><Name>{name}</Name>"
            file.write(pixels, description=text, software="PerkinElmer-QPI", metadata=None, **more)

        for plane, name in zip(planes, ["DAPI", "CD8 &amp; CD4", "CK"], strict=True):
            page(plane, name, tile=(16, 16), resolution=(2e4, 2e4), resolutionunit="CENTIMETER")
        page(rgb[::4, ::4])
        for plane in planes:
            page(plane[::2, ::2], tile=(16, 16), subfiletype=1)
        page(rgb[:30])
        page(rgb[:20])
    with pytest.warns(UserWarning, match="lacks the slide's thumbnail .* label image"):
        assert deblur("in.qptiff", output).images == 1
    (image,) = ome_types.from_tiff(output, validate=True).images
    assert [channel.name for channel in image.pixels.channels] == ["DAPI", "CD8 & CD4", "CK"]
    assert image.pixels.physical_size_x == 0.5
    assert is_sharper(fk.read_image(output).pixels[0])


@pytest.mark.parametrize(
    ("info", "expected"),
    [
        ('<Channel EmissionWavelength="520.5"/>', [520.5, 520.5]),
        (
            "A|EmWavelen #2 = 610\nA|EmWavelen #1 = 520\nB|EmWavelen #1 = 520",
            [520, 610],
        ),
        (
            "Emission Wavelength = 5.2E-7\nEmission Wavelength = 0\nEmission Wavelength = 6.1E-7",
            [520, 610],
        ),
    ],
)
def test_what_imagej_states(info, expected):
    stated = {"axes": "ZCYX", "unit": "micron", "Info": info}
    stack = np.tile(BLURRED.astype("u2"), (3, 2, 1, 1))
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(4, 4), metadata=stated)
    assert fk.read_image("in.tif").spacing == (1, 0.25, 0.25)
    fk.blur_file("in.tif", [[1.0]], "out.ome.tif")
    channels = ome_types.from_tiff("out.ome.tif").images[0].pixels.channels
    assert [channel.emission_wavelength for channel in channels] == expected


@pytest.mark.parametrize("compression", [5, 6])
def test_a_czi_with_zstandard(compression):
    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    image = (200 * BLURRED).astype("<u2")
    packed = imagecodecs.zstd_encode(image.tobytes())
    if compression == 6:
        packed = b"\3\1\1" + imagecodecs.zstd_encode(image.view("u1").reshape(-1, 2).T.tobytes())
    entry = struct.pack("<2siqii6xi", b"DV", 1, 544, 0, compression, 2)
    entry += b"".join(struct.pack("<4siifi", a, 0, n, 0, n) for a, n in [(b"X", 64), (b"Y", 48)])
    sizes = struct.pack("<iiq", 0, 0, len(packed))
    block = segment(b"ZISRAWSUBBLOCK", sizes + entry.ljust(240, b"\0") + packed)
    head = struct.pack("<i48xq", 1, 544 + len(block)).ljust(512, b"\0")
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", 1) + entry)
    Path("in.czi").write_bytes(segment(b"ZISRAWFILE", head) + block + directory)
    assert np.array_equal(fk.read_image("in.czi").pixels, image)


def test_a_sweep_of_wavelengths_is_one_image_of_channels():
    pixels = np.arange(3 * 48 * 64, dtype="u2").reshape(3, 48, 64)
    axes = [(1, 64, 1e-6, 63e-6, 2), (2, 48, 0, 47e-6, 128), (5, 3, 5e-7, 4e-8, 6144)]
    dimensions = "".join(
        '<DimensionDescription DimID="{}" NumberOfElements="{}" Origin="{}" Length="{}" '
        'Unit="m" BitInc="0" BytesInc="{}"/>'.format(*axis)
        for axis in axes
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="f"><Children><Element Name="sweep">'
        '<Data><Image><ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" '
        'Resolution="16" Min="0" Max="1" Unit="" LUTName="" IsLUTInverted="0" BytesInc="0" '
        f'BitInc="0" NameOfMeasuredQuantity=""/></Channels><Dimensions>{dimensions}</Dimensions>'
        f'</ImageDescription></Image></Data><Memory Size="{pixels.nbytes}" MemoryBlockID="m"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, pixels.nbytes, 0x2A, 1) + b"m\0"
    Path("in.lif").write_bytes(head + block + pixels.tobytes())
    image = fk.read_image("in.lif")
    assert image.axes == "CYX"
    assert np.array_equal(image.pixels, pixels)
    fk.blur_file("in.lif", [[1.0]], "out.ome.tif")
    channels = ome_types.from_tiff("out.ome.tif").images[0].pixels.channels
    assert [channel.emission_wavelength for channel in channels] == [500, 520, 540]


def as_shown(name):
    """Return the mean that a viewer shows: a JPEG has the curve of sRGB, whatever its input had."""
    fk.blur_file(name, [[1.0]], "shown.jpg", force=True)
    return np.mean(Image.open("shown.jpg"))


@pytest.mark.parametrize("bits", [8, 12, 16])
@pytest.mark.parametrize("suffix", ["jxl", "avif", "webp", "png", "tif"])
def test_linear_light_is_shown_as_bright_in_every_format(bits, suffix):
    light = np.full((16, 16, 3), 0.216 * (2**bits - 1)).round().astype("u2" if bits > 8 else "u1")
    if bits == 8:
        from PIL.PngImagePlugin import PngInfo

        (info := PngInfo()).add(b"gAMA", struct.pack(">I", 100_000))
        Image.fromarray(light).save(source := "in.png", pnginfo=info)
    else:
        stream = imagecodecs.jpegxl_encode(light, lossless=True, bitspersample=bits)
        Path(source := "in.jxl").write_bytes(stream)
    fk.blur_file(source, [[1.0]], output := f"out.{suffix}")
    assert as_shown(output) == pytest.approx(128, abs=2)
    if suffix == "tif" and bits == 8:
        with Image.open(output) as image:
            profile = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
            shown = ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"))
        assert np.mean(shown) == pytest.approx(128, abs=2)


def test_an_avif_is_cropped_as_a_viewer_crops_it():
    pixels = np.arange(48 * 64).reshape(48, 64)
    box = struct.pack(">I4s8i", 40, b"clap", 20, 1, 10, 1, -3, 1, 8, 2)
    assert np.array_equal(avif._cropped(pixels, box), pixels[23:33, 19:39])
