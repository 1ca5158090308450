"""GeoTIFF against rasterio, and tiles and pyramids in TIFF, OME-TIFF and OME-Zarr."""

from pathlib import Path

import numpy as np
import ome_types
import pytest
import rasterio
import rasterio.shutil
import tifffile
import xarray
import zarr
from rasterio.control import GroundControlPoint

import flexkrylov as fk
from flexkrylov.formats.tiff import segments

from helpers import observed

pytestmark = [
    pytest.mark.usefixtures("run"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]

PSF = fk.psfs.gaussian(1.2)
TRUTH, BLURRED = (1000 + 4000 * x for x in observed((130, 150), PSF, noise=0.002)[:2])
BANDS = np.stack([BLURRED, BLURRED[::-1]])
GONE = np.add(*np.indices(BLURRED.shape)) < 50
QUICK = {"prior": "wavelet", "quality": "fast"}
TILED = {"tile": (32, 48), "compression": "lzw"}


def write_map(name, dtype="u2", mask=None, **profile):
    values = BANDS.astype(dtype)
    if "nodata" in profile:
        values[:, GONE] = profile["nodata"]
    if "gcps" not in profile:
        profile["transform"] = rasterio.Affine(10, 1, 5e5, 2, -10, 4e6)
    size = {"count": 2, "height": 130, "width": 150}
    with rasterio.open(name, "w", dtype=values.dtype, crs="EPSG:32633", **size, **profile) as file:
        file.write(values)
        file.descriptions, file.scales, file.offsets = ("red", "près"), (1e-4, 2), (-0.1, 3)
        file.update_tags(1, STATISTICS_MEAN="1")
        if mask is not None:
            file.write_mask(mask)


def stated(name):
    with rasterio.open(name) as f:
        points = [(p.row, p.col, p.x, p.y) for p in f.gcps[0]], f.gcps[1]
        bands = f.descriptions, f.scales, f.offsets, f.dtypes, f.colorinterp
        return (
            f.crs,
            f.transform,
            points,
            str(f.nodata),
            bands,
            f.overviews(1),
            f.read_masks().tobytes(),
        )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("cloud", [False, True])
@pytest.mark.parametrize(
    "profile",
    [
        {"nodata": 0},
        {"nodata": -9999, "dtype": "i2", "interleave": "band"},
        {"nodata": np.nan, "dtype": "f4", "compress": "zstd"},
        {"nodata": float(np.finfo("f4").min), "dtype": "f4", "bigtiff": "yes"},
        {"mask": ~GONE},
        {"gcps": [GroundControlPoint(r, c, 10 * c, -10 * r) for r, c in ((0, 0), (0, 9), (9, 0))]},
    ],
    ids=["zero", "planes", "nan", "lowest", "mask", "points"],
)
def test_a_map_states_what_it_did(profile, cloud):
    write_map(name := "in.tif", **profile)
    if cloud:
        rasterio.shutil.copy("in.tif", name := "cog.tif", driver="COG", overview_count=2)
    fk.deblur_file(name, PSF, "out.tif", **QUICK)
    assert stated("out.tif") == stated(name)
    with rasterio.open("out.tif") as file:
        assert np.std((file.read(1) - TRUTH)[~GONE]) < 0.8 * np.std((BLURRED - TRUTH)[~GONE])
        assert "STATISTICS_MEAN" not in file.tags(1)
        if cloud:
            assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
            halved = file.read(1).astype(float).reshape(65, 2, 75, 2).mean(axis=(1, 3))
            assert abs(file.read(1, out_shape=(65, 75)) - halved)[26:].max() <= 0.51
    with tifffile.TiffFile("out.tif") as file:
        firsts = [page.dataoffsets[0] for page in file.pages if not page.is_mask]
        assert firsts == sorted(firsts, reverse=True)
        assert not cloud or max(page.offset for page in file.pages) < min(firsts)


def test_no_valid_pixel_becomes_nodata():
    dark = (BLURRED - np.median(BLURRED)).clip(1).astype("u2")
    tifffile.imwrite("in.tif", dark, extratags=[(42113, "s", 0, "2")])
    fk.deblur_file("in.tif", PSF, "out.tif", floating=True)
    assert np.array_equal(tifffile.imread("out.tif") == 2, dark == 2)


def test_what_another_format_drops_is_told():
    write_map("in.tif", nodata=0)
    Path("in.tfw").touch()
    with pytest.warns(UserWarning, match="out.npy") as said:
        fk.deblur_file("in.tif", PSF, "out.npy")
    text = " ".join(str(warning.message) for warning in said)
    assert all(words in text for words in ("place on the map", "nodata", "in.tfw"))


def write_pyramid(name, image, axes, **options):
    with tifffile.TiffWriter(name) as file:
        sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
        file.write(image, subifds=2, metadata={"axes": axes} | sizes, **TILED, **options)
        for step in 2, 5:
            key = tuple(slice(None, None, step if a in "YX" else 1) for a in axes)
            file.write(image[key], subfiletype=1, **TILED, **options)


@pytest.mark.parametrize("name", ["in.ome.tif", "in.tif"])
@pytest.mark.parametrize(
    ("axes", "options"),
    [("CYX", {}), ("SYX", {"planarconfig": "separate"}), ("YXS", {"planarconfig": "contig"})],
)
def test_a_pyramid_is_made_again_in_pieces(monkeypatch, name, axes, options):
    image = np.stack([*BANDS, BLURRED], axis=-axes.endswith("S")).astype("u2")
    write_pyramid(name, image, axes, photometric="rgb" if options else "minisblack", **options)
    monkeypatch.setattr(segments, "MAX_WHOLE_BYTES", 0)
    assert np.array_equal(fk.read_image(name).pixels, image)
    fk.deblur_file(name, PSF, output := name.replace("in", "out"), tile=100, **QUICK)
    with tifffile.TiffFile(name) as before, tifffile.TiffFile(output) as after:
        levels, given = ([f.pages.first, *f.pages.first.pages] for f in (after, before))
        assert [x.shape for x in levels] == [x.shape for x in given]
        assert {(x.tile, x.compression) for x in levels} == {((32, 48), 8)}
        full, fifth = (
            levels[n].asarray()[{"C": np.s_[:], "S": 0, "Y": np.s_[..., 0]}[axes[0]]]
            for n in (0, 2)
        )
        assert np.std(full - TRUTH) < 0.8 * np.std(BLURRED - TRUTH)
        assert abs(fifth - full.reshape(26, 5, 30, 5).mean(axis=(1, 3))).mean() < 60
        if after.is_ome:
            assert (
                ome_types.from_xml(after.ome_metadata, validate=True)
                .images[0]
                .pixels.physical_size_x
                == 0.5
            )


def test_ome_zarr_from_a_tiff_and_from_itself():
    write_pyramid("in.ome.tif", np.dstack([*BANDS, BLURRED]).astype("u2"), "YXS", photometric="rgb")
    fk.deblur_file("in.ome.tif", PSF, "same.ome.tif", **QUICK)
    fk.deblur_file("in.ome.tif", PSF, "out.ome.zarr", **QUICK)
    fk.deblur_file("out.ome.zarr", [[1.0]], "again.zarr")
    for name in ("out.ome.zarr", "again.zarr"):
        group = zarr.open(name, mode="r")
        (pyramid,) = group.attrs["ome"]["multiscales"]
        assert [axis["name"] for axis in pyramid["axes"]] == ["c", "y", "x"]
        assert pyramid["datasets"][1]["coordinateTransformations"][0]["scale"] == [1, 1, 1]
        assert np.array_equal(np.dstack(group["0"][:]), tifffile.imread("same.ome.tif"))
        assert np.array_equal(np.dstack(group["2"][:]), tifffile.imread("same.ome.tif", level=2))
        assert fk.read_image(name).spacing == (0.5, 0.5)


def test_a_pyramid_whose_axes_are_not_named():
    group = zarr.create_group(
        "in.zarr", attributes={"multiscales": [{"datasets": [{"path": "a"}, {"path": "b"}]}]}
    )
    for name, step in ("a", 1), ("b", 2):
        group.create_array(name, data=BLURRED[::step, ::step])
    fk.deblur_file("in.zarr", PSF, "out.zarr")
    full, half = (zarr.open("out.zarr", mode="r")[name][:] for name in "ab")
    np.testing.assert_allclose(half, full.reshape(65, 2, 75, 2).mean(axis=(1, 3)))


def test_the_scale_that_all_levels_share():
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    own, shared = (
        {"coordinateTransformations": [{"type": "scale", "scale": s}]} for s in ([2, 2], [50, 100])
    )
    pyramid = {"axes": axes, "datasets": [{"path": "0"} | own]} | shared
    zarr.create_group("in.zarr", attributes={"multiscales": [pyramid]}).create_array(
        "0", data=BLURRED
    )
    assert fk.read_image("in.zarr").spacing == (0.1, 0.2)


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
def test_a_store_of_xarray_keeps_its_coordinates_and_gaps(version):
    places = {"lat": np.arange(130.0), "lon": np.arange(150.0)}
    heat = xarray.DataArray(
        np.where(GONE, np.nan, BLURRED), places, name="heat", attrs={"units": "K"}
    )
    heat.to_zarr("in.zarr", zarr_format=version)
    fk.deblur_file("in.zarr", PSF, "out.zarr")
    sharp = xarray.open_zarr("out.zarr", consolidated=False).heat
    assert sharp.isnull().identical(heat.isnull())
    assert np.nanstd(sharp - TRUTH) < 0.8 * np.nanstd(heat - TRUTH)


def test_a_slide_keeps_its_pages():
    rgb = np.dstack([BLURRED / 25] * 3).astype("u1")
    head = "Aperio Image Library v1\n"
    with tifffile.TiffWriter("in.svs") as file:
        file.write(
            rgb, description=f"{head}150x130 JPEG/RGB Q=70|MPP = 0.4990", metadata=None, **TILED
        )
        file.write(rgb[::5, ::5], description=head, metadata=None)
        file.write(rgb[::2, ::2], description=head, metadata=None, **TILED)
        file.write(rgb[:20, :20], description=f"{head}label 20x20", subfiletype=1, metadata=None)
    assert fk.deblur_file("in.svs", PSF, "out.svs").images == 1
    with tifffile.TiffFile("in.svs") as before, tifffile.TiffFile("out.svs") as after:
        assert [(s.name, s.shape, len(s.levels)) for s in after.series] == [
            (s.name, s.shape, len(s.levels)) for s in before.series
        ]
        assert np.array_equal(after.series[-1].asarray(), rgb[:20, :20])
    with pytest.warns(UserWarning, match="label"):
        fk.deblur_file("in.svs", PSF, "out.ome.tif")
    assert {fk.read_image(name).spacing for name in ("out.svs", "out.ome.tif")} == {(0.499, 0.499)}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["cog_gcps", "cog_scale", "cog_rgb_mask", "mosaic_cog3"])
def test_public_maps(data, name):
    source = data / f"formats/large/{name}.tif"
    fk.deblur_file(source, "mtf:0.3", "out.tif", quality="fast")
    assert stated("out.tif") == stated(source)
    assert Path("out.tif").stat().st_size < 1.5 * source.stat().st_size
