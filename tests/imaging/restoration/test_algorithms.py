"""`algorithm="krylov"`: one flexible solve, with all that the default has."""

import json

import numpy as np
import pytest

import flexkrylov as fk

from helpers import difference, observed, observed_color, psnr

PSF = fk.psfs.shake(9, seed=2)
TRUTH, BLURRED = observed((72, 80), PSF, 0.01)


def krylov(image=BLURRED, psf=PSF, **keywords):
    return fk.deblur(image, psf, algorithm="krylov", **keywords)


def test_it_stops_at_the_noise_and_beats_plain_lsqr(xp):
    result = krylov(xp(BLURRED))
    assert result.stop_reason is fk.StopReason.DISCREPANCY
    assert result.residuals[-1] < 1 < result.residuals[0]
    assert psnr(xp.host(result.image), TRUTH) > psnr(krylov(prior="none").image, TRUTH) + 1.5


def test_the_splitting_says_that_it_made_its_passes():
    assert fk.deblur(BLURRED, PSF).stop_reason is fk.StopReason.COMPLETED


def test_fcgls_has_the_iterates_of_faflsqr_and_flsqr_has_others():
    first, second, third = (
        krylov(method=method, max_iterations=6).image for method in ("faflsqr", "fcgls", "flsqr")
    )
    assert difference(first, second) < 1e-10
    assert difference(first, third) > 1e-4


def test_a_preconditioner_of_ones_own_sees_every_step():
    steps = []
    result = krylov(preconditioner=lambda x, k: steps.append(k) or np.ones_like(x))
    assert steps == list(range(1, result.iterations + 1))
    assert difference(result.image, krylov(prior="none").image) < 1e-8
    with pytest.raises(ValueError, match="algorithm='krylov'"):
        fk.deblur(BLURRED, PSF, preconditioner=fk.preconditioners.Sparse())


@pytest.mark.parametrize("case", ["tiles", "mask", "field", "colour", "total variation"])
def test_what_the_default_has(case):
    truth, image, psf, keywords = TRUTH, BLURRED.copy(), PSF, {}
    if case == "tiles":
        keywords = {"tile": 40}
    elif case == "mask":
        image[30:33, 30:33] = 50
        keywords = {"mask": image > 40}
    elif case == "field":
        psf = fk.psfs.Field([[PSF, 0.99 * PSF + 0.01 * PSF.T]])
    elif case == "colour":
        (truth, image), keywords = observed_color((72, 80), PSF, 0.01), {"channel_axis": -1}
    else:
        keywords = {"preconditioner": fk.preconditioners.TotalVariation((1, 1)), "tile": 40}
    assert psnr(krylov(image, psf, **keywords).image, truth) > psnr(BLURRED, TRUTH) + 7


def test_a_window_is_taken_only_where_the_basis_cannot_fit():
    keywords = {"boundary": "reflective", "noise": 0.02}
    assert krylov(max_memory="30MB", **keywords).iterations > 0
    with pytest.warns(fk.DeblurWarning, match="keeps a window of"):
        assert psnr(krylov(max_memory="3.3MB", **keywords).image, TRUTH) > psnr(BLURRED, TRUTH) + 3


def test_the_command_gives_the_method_and_its_residuals(run):
    np.save("in.npy", BLURRED)
    flags = ("--algorithm", "krylov", "--method", "flsqr", "--json", "--device", "cpu")
    record = json.loads(run("deblur", "in.npy", "--psf", "shake:9,2", "-o", "out.npy", *flags).out)
    assert (record["algorithm"], record["method"]) == ("krylov", "flsqr")
    np.testing.assert_allclose(record["residuals"], krylov(method="flsqr").residuals)


def test_a_result_prints_in_a_few_lines():
    for result in (krylov(), fk.faflsqr(np.eye(500), np.ones(500))):
        assert repr(result).count("\n") == 2
        assert str(result.stop_reason) in repr(result)
