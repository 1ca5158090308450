"""What a step asks of the device: launches, waits and transfers, as counted on the host."""

import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov.regularizers.cosine import shrink_texture

from helpers import observed
from scenes import shaken

pytestmark = pytest.mark.hostcupy

PSF = fk.psfs.shake(7, seed=2)
BLURRED = observed((48, 48), PSF)[1].astype(np.float32)
COUNTS = ("launches", "library_calls", "syncs", "h2d_bytes", "d2h_bytes")


def counted(function):
    import hostcupy

    with hostcupy.trace() as trace:
        function()
    return np.array([getattr(trace, name) for name in COUNTS])


def step(solve, k):
    """Return what step k + 1 adds to a solve."""
    solve(k + 1)
    counts = counted(lambda: solve(k + 1)) - counted(lambda: solve(k))
    return dict(zip(COUNTS, counts.tolist(), strict=True))


@pytest.mark.parametrize("prior", ["wavelet", "sparse"])
@pytest.mark.parametrize("window", [None, 2])
def test_a_faflsqr_step(prior, window):
    import cupy

    A, b = fk.operators.Blur(PSF, BLURRED.shape), cupy.asarray(BLURRED.ravel())
    M = fk.preconditioners.Sparse()
    if prior == "wavelet":
        M = fk.preconditioners.Wavelet(A.scene_shape)

    def solve(k):
        return fk.faflsqr(A, b, preconditioner=M, window=window, max_iterations=k, rtol=0)

    early, late = step(solve, 4), step(solve, 20)
    assert 0 < late["launches"] == early["launches"]
    assert 0 < late["library_calls"] == early["library_calls"]
    assert late["syncs"] == (2 if window else 0)
    assert late["h2d_bytes"] + late["d2h_bytes"] < b.nbytes / 20


@pytest.mark.parametrize("quality", ["balanced", "best"])
def test_a_step_of_deblur(quality):
    import cupy

    image = cupy.asarray(BLURRED)

    def solve(k):
        return fk.deblur(image, PSF, quality=quality, max_iterations=k)

    # Over whole passes, so that the work between the solves counts too.
    steps = solve(None).iterations
    launches, calls, *_, fetched = (
        counted(lambda: solve(steps)) - counted(lambda: solve(0))
    ) / steps
    assert 0 < launches + calls <= 50
    assert fetched < image.nbytes / 20


def test_an_image_on_the_card_stays_there():
    import cupy

    image = cupy.asarray((case := shaken((768, 768))).blurred)
    *_, up, down = counted(lambda: fk.deblur(image, case.psf, quality="fast"))
    assert up + down < 0.11 * image.nbytes


def test_the_bytes_of_a_kernel_are_counted():
    import cupy

    import hostcupy

    x, row = cupy.ones((100, 50), "f4"), cupy.ones(50, "f4")
    with hostcupy.trace() as trace:
        x + row
    assert trace.device_bytes == 2 * x.nbytes + row.nbytes


def test_a_varying_blur_is_cut_and_joined_in_one_launch_each():
    import cupy

    A = fk.operators.Blur(fk.psfs.Field([[PSF, PSF.T], [PSF[::-1], PSF]]), BLURRED.shape)
    x = cupy.ones(A.shape[1], "f4")
    A @ x
    assert counted(lambda: A @ x)[0] <= 14


def test_a_volumes_texture_takes_few_launches():
    import cupy

    x = cupy.ones((6, 8, 8), "f4")
    assert counted(lambda: shrink_texture(x, 3, [0.1] * 27))[0] <= 30
