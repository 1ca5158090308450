"""xarray, and the progress of Dask."""

import time

import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr

import flexkrylov as fk

from helpers import observed

PSF = fk.psfs.gaussian(0.7, 2.0)
BLURRED = observed((60, 70), PSF)[1]
PLACES = {"y": np.arange(60.0), "x": np.arange(70.0), "time": [3, 4]}
FRAMES = xr.DataArray(np.dstack([BLURRED, 2 * BLURRED]), PLACES, name="heat", attrs={"units": "K"})


@pytest.mark.parametrize("lazy", [False, True])
def test_all_but_the_values_stay(lazy):
    frames = FRAMES.transpose("x", "time", "y")
    sharp = fk.deblur_xarray(frames.chunk(40) if lazy else frames, PSF, dims=("y", "x"))
    assert bool(sharp.chunks) == lazy
    assert sharp.copy(data=frames.data).identical(frames)
    np.testing.assert_allclose(sharp.sel(time=3).T, fk.deblur(BLURRED, PSF).image, atol=1e-6)


def test_gaps_are_left_out_and_stay():
    image = FRAMES.sel(time=3).copy().assign_attrs(nodata=-9, actual_range=(0, 1))
    image[:9, :9], image[30, 30] = -9, np.nan
    sharp, gaps = fk.deblur_xarray(image, PSF), ~(image.data > -9)
    assert sharp.attrs == {"units": "K", "nodata": -9}
    np.testing.assert_allclose(
        sharp, np.where(gaps, image, fk.deblur(BLURRED, PSF, mask=gaps).image)
    )


def test_bad_names_and_the_plain_function():
    with pytest.raises(fk.InputError, match="names of"):
        fk.deblur_xarray(FRAMES, PSF, dims=("lat", "x"))
    with pytest.warns(UserWarning, match="deblur_xarray"):
        assert isinstance(fk.deblur(FRAMES.sel(time=3).chunk(40), PSF).image, np.ndarray)


def test_progress_is_told_while_dask_computes():
    shares, frames = [], da.from_array(FRAMES.data)
    lazy = fk.deblur(frames, PSF, axes=(0, 1), progress=shares.append).image
    assert not shares
    lazy.compute()
    assert shares == [0.5, 1.0]
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None):
        fk.deblur(frames, PSF, axes=(0, 1), progress=shares.append).image.compute()
        deadline = time.monotonic() + 30
        while len(shares) < 4 and time.monotonic() < deadline:
            time.sleep(0.05)
    assert shares == [0.5, 1.0] * 2
