"""Tiles, in this process and as a Dask graph."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flexkrylov as fk
from flexkrylov.checks import byte_count
from flexkrylov.imaging.tiling.tiles import FADE, Tiling, blend

from helpers import observed, observed_color, psnr

PSF = fk.psfs.shake(13, seed=4)


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(0, 20)), min_size=1, max_size=3))
def test_blending_the_tiles_of_an_image_gives_the_image(axes):
    shape = tuple(count * FADE + extra for count, extra in axes)
    tiling = Tiling(shape, tuple(count for count, _ in axes), (5,) * len(axes))
    image = np.random.default_rng(0).random(shape)
    shares = {
        index: tiling.shares(index, image[tiling.window(index)].copy(), tuple(range(len(axes))))
        for index in tiling
    }
    for index in tiling:
        cell = blend([shares[tile][index] for tile in tiling.contributors(index)])
        np.testing.assert_allclose(cell, image[tiling.cell(index)])


@pytest.mark.parametrize("psf", [PSF, fk.psfs.gaussian(2), fk.psfs.disk(4)], ids=range(3))
@pytest.mark.parametrize("noise", [0.003, 0.02])
def test_tiles_match_the_whole_and_have_no_seams(psf, noise):
    truth, blurred = observed((300, 300), psf, noise)
    whole, tiled = fk.deblur(blurred, psf), fk.deblur(blurred, psf, tile=100)
    assert tiled.noise == pytest.approx(whole.noise, rel=1e-12)
    assert not np.array_equal(tiled.image, whole.image)
    assert (
        psnr(whole.image, truth) - 0.15 < psnr(tiled.image, truth) < psnr(whole.image, truth) + 0.7
    )
    near = (abs(np.arange(300) - 104) < 10) | (abs(np.arange(300) - 204) < 10)
    seams = near[:, None] | near
    assert psnr(tiled.image[seams], truth[seams]) > psnr(whole.image[seams], truth[seams]) - 0.15


@pytest.mark.parametrize(
    ("keywords", "color"),
    [({}, False), ({}, True), ({"prior": "none"}, False), ({"prior": "sparse"}, False)],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::flexkrylov.DeblurWarning")
def test_the_work_fits_in_max_memory(keywords, color):
    blurred = (observed_color if color else observed)((800, 800), PSF)[1].astype(np.float32)
    keywords = keywords | {"channel_axis": -1 if color else None, "max_memory": "60MB"}
    fk.deblur(blurred[:150, :150], PSF, **keywords)  # Loads the kernels.
    tracemalloc.start()
    try:
        fk.deblur(blurred, PSF, **keywords)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60e6 + blurred.nbytes


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), (" 2 g", 2e9), ("1.5GiB", 1.5 * 2**30), (5e8, 5e8)]
)
def test_sizes_are_read_as_people_write_them(text, size):
    assert byte_count("size", text) == size


def test_a_dask_array_gives_a_lazy_one():
    blurred, reads = observed_color((120, 130), PSF)[1], []
    source = da.from_array(blurred, (50, 60, 3))
    source = source.map_blocks(lambda block: reads.append(1) or block, meta=source._meta)
    result = fk.deblur(source, PSF, channel_axis=-1, tile=64)
    assert isinstance(result.image, da.Array)
    assert not reads
    eager = fk.deblur(blurred, PSF, channel_axis=-1, tile=64)
    np.testing.assert_allclose(result.image.compute(), eager.image, atol=1e-9)
    assert (result.noise, result.iterations) == (pytest.approx(eager.noise), eager.iterations)


def test_a_dask_graph_grows_with_its_frames():
    def tasks(count):
        frames = da.zeros((count, 32, 32), chunks=(1, 32, 32))
        return len(fk.deblur(frames, PSF, axes=(1, 2)).image.dask)

    assert tasks(400) < 4.1 * tasks(100)
