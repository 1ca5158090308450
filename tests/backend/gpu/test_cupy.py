"""What is particular to CuPy. Every test that takes `xp` runs on it too."""

import json

import numpy as np
import pytest
import scipy.sparse

import flexkrylov as fk
from flexkrylov.backend import arrays

from helpers import SOLVERS, difference, observed
from skies import psf_error, seeing, sky

pytestmark = pytest.mark.cupy

PSF = fk.psfs.shake(7, seed=2)
BLURRED = observed((33, 41), PSF)[1]


@pytest.fixture
def cupy():
    import cupy

    return cupy


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@pytest.mark.parametrize("prior", ["wavelet", "sparse"])
def test_solvers_match_numpy(cupy, solver, dtype, tolerance, prior):
    A, b = fk.operators.Blur(PSF, BLURRED.shape), BLURRED.ravel().astype(dtype)
    M = fk.preconditioners.Sparse()
    if prior == "wavelet":
        M = fk.preconditioners.Wavelet(A.scene_shape)
    on_host, on_device = (
        solver(A, y, preconditioner=M, max_iterations=10, rtol=0).x for y in (b, cupy.asarray(b))
    )
    assert on_device.dtype == dtype
    assert difference(on_device.get(), on_host) < tolerance


@pytest.mark.parametrize("data_on_device", [False, True])
def test_a_cupy_sparse_matrix(cupy, data_on_device, rng):
    import cupyx.scipy.sparse

    A, b = scipy.sparse.random(40, 30, 0.3, "csr", rng=rng), rng.standard_normal(40)
    x = fk.faflsqr(cupyx.scipy.sparse.csr_matrix(A), cupy.asarray(b) if data_on_device else b).x
    assert isinstance(x, cupy.ndarray) == data_on_device
    assert difference(cupy.asnumpy(x), np.linalg.lstsq(A.toarray(), b)[0]) < 1e-6


def test_the_result_returns_to_where_the_image_was(cupy):
    image = fk.deblur(BLURRED, PSF, device="cuda").image
    assert isinstance(image, np.ndarray)
    assert (
        difference(fk.deblur(cupy.asarray(BLURRED), PSF, device="cpu").image.get(), image) < 1e-10
    )


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_the_deblur_command(run, device):
    np.save("in.npy", BLURRED)
    outcome = run("deblur", "in.npy", "--psf", "shake:7,2", "-o", "out.npy", "--device", device)
    assert "device cuda" in outcome.err
    assert difference(np.load("out.npy"), fk.deblur(BLURRED, PSF).image) < 1e-10


def test_the_devices_command(run):
    outcome = run("devices")
    assert outcome.code == 0
    assert outcome.out.splitlines()[1].startswith("cuda:0")
    assert "check passed" in outcome.out.splitlines()[1]


def test_the_bench_command(run):
    outcome = run("bench", "--sizes", 48, "--repeats", 1, "--json", "--plot", "plot.png")
    cases = json.loads(outcome.out)["cases"]
    assert (outcome.code, len(cases)) == (0, 10)
    *jobs, long = json.loads(outcome.out)["jobs"]
    assert all(job["same_image"] and job["cuda"]["peak_bytes"] for job in jobs)
    assert long["cuda"]["bandwidth_share"] > 0
    assert long["cuda"]["peak_bytes"]
    for case in cases:
        assert case["same_image"]
        assert case["speedup"] == case["cpu"]["seconds"] / case["cuda"]["seconds"]
        assert case["cuda"]["transfer_seconds"] > 0


@pytest.fixture
def capped(cupy, run):
    """Return a function that deblurs a 240² image with the memory pool capped at some bytes."""
    blurred = observed((240, 240), PSF)[1].astype(np.float32)
    np.save("in.npy", blurred)
    pool = cupy.get_default_memory_pool()

    def deblur(size):
        pool.free_all_blocks()
        pool.set_limit(pool.total_bytes() + size)
        outcome = run("deblur", "in.npy", "--psf", "shake:7,2", "-o", "out.npy", "--json")
        assert outcome.code == 0, outcome.err
        assert difference(np.load("out.npy"), fk.deblur(blurred, PSF).image) < 0.01
        return json.loads(outcome.out), outcome.err

    yield deblur
    pool.set_limit(0)


def test_tiles_are_planned_from_free_memory(capped):
    record, said = capped(5_000_000)
    assert (record["device"], record["tiles"] > 1) == ("cuda", True)
    assert "memory" not in said


@pytest.mark.filterwarnings("default::flexkrylov.DeblurWarning")
def test_memory_that_runs_out_leads_to_smaller_tiles(capped, monkeypatch):
    monkeypatch.setattr("flexkrylov.backend.devices.free_memory", lambda like: 10**10)
    record, said = capped(4_000_000)
    assert (record["device"], record["tiles"] > 1) == ("cuda", True)
    assert "the GPU ran out of memory" in said


@pytest.mark.filterwarnings("default::flexkrylov.DeblurWarning")
def test_next_to_no_memory_leads_to_the_cpu(capped):
    record, said = capped(100_000)
    assert record["device"] == "cpu"
    assert "the CPU is used" in said


def test_vectors_that_start_at_odd_addresses(cupy):
    frames = np.stack([BLURRED] * 2).astype(np.float32)
    keywords = {"axes": (1, 2), "boundary": "periodic"}
    found = fk.deblur(cupy.asarray(frames), PSF, **keywords).image
    assert difference(found.get(), fk.deblur(frames, PSF, **keywords).image) < 1e-3
    A = fk.operators.Blur(PSF, BLURRED.shape, "periodic")
    x = fk.flsqr(A, cupy.asarray(BLURRED), max_iterations=4).x
    assert difference(x.get(), fk.flsqr(A, BLURRED, max_iterations=4).x) < 1e-10


def test_finding_a_psf(cupy):
    blurred = observed((96, 96), fk.psfs.disk(3))[1]
    assert psf_error(fk.psfs.estimate(cupy.asarray(blurred), 9), fk.psfs.disk(3)) < 0.1
    stars = sky(seeing(), 200, 30)
    assert difference(fk.psfs.from_points(cupy.asarray(stars)), fk.psfs.from_points(stars)) < 1e-6


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_another_librarys_array_on_the_card_does_not_visit_the_host(cupy, library, monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    theirs, image = pytest.importorskip(library), BLURRED.astype(np.float32)
    if not (
        theirs.cuda.is_available() if library == "torch" else theirs.default_backend() == "gpu"
    ):
        pytest.skip(f"{library} has no GPU")
    x = theirs.asarray(image, device="cuda") if library == "torch" else theirs.numpy.asarray(image)
    to_host, sizes = arrays.to_host, []
    monkeypatch.setattr(arrays, "to_host", lambda y: (sizes.append(np.shape(y)), to_host(y))[1])
    found = fk.deblur(x, PSF, device="cuda").image
    assert image.shape not in sizes
    assert (type(found), found.device) == (type(x), x.device)
    expected = fk.deblur(image, PSF).image
    assert difference(to_host(found), expected) < 1e-3
    assert difference(to_host(fk.deblur(x, PSF).image), expected) < 1e-3
