"""Kernels that fail on a card: what is said of them, and what does their work."""

import json
from pathlib import Path

import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov.backend import arrays, devices

from helpers import difference, observed

pytestmark = pytest.mark.cupy

PSF = fk.psfs.shake(7, seed=2)
BLURRED = observed((33, 41), PSF)[1].astype(np.float32)
FIELD = fk.operators.Blur(fk.psfs.Field([[PSF, PSF.T]]), BLURRED.shape)
STEPS = {"preconditioner": fk.preconditioners.Sparse(), "max_iterations": 12, "rtol": 0}
JOBS = {
    "deblur": lambda x: fk.deblur(x, PSF, quality="fast").image,
    "solve": lambda x: fk.faflsqr(fk.operators.Blur(PSF, x.shape), x, **STEPS).x,
    "half": lambda x: fk.faflsqr(fk.operators.Blur(PSF, x.shape), x, storage="half", **STEPS).x,
    "field": lambda x: fk.faflsqr(FIELD, x, **STEPS).x,
    "minimize": lambda x: (
        fk.minimize(FIELD, x, regularization=0.01, method="subspace", max_iterations=3).x
    ),
}


@pytest.fixture
def trials(monkeypatch, tmp_path):
    """The module, with no verdict in memory or on disk, before the test and after it."""
    from flexkrylov.backend.gpu import trials

    monkeypatch.setenv("FLEXKRYLOV_CACHE", str(tmp_path / "cache"))
    with trials.afresh():
        pass
    yield trials
    with trials.afresh():
        pass


@pytest.fixture
def spoil(trials, monkeypatch):
    """Return a function that replaces some text in the source of the kernel with a name."""
    import cupy

    real = cupy.RawKernel

    def spoil(name, old, new):
        def kernel(code, its_name):
            assert its_name != name or old in code
            return real(code.replace(old, new) if its_name == name else code, its_name)

        monkeypatch.setattr(cupy, "RawKernel", kernel)

    return spoil


@pytest.mark.parametrize(
    ("job", "name", "old", "new"),
    [
        ("deblur", "fk_shrink_edges", "extern", "#error\nextern"),
        ("deblur", "fk_shrink_texture", "i += n;", "i += n - 1;"),
        ("deblur", "fk_divided", " + ", " - "),
        ("deblur", "fk_total", "b += BLOCK", "b += 1"),
        ("deblur", "fk_along", "k += lanes", "k += 2 * lanes"),
        ("deblur", "fk_indexed", "factors[i]", "factors[0]"),
        ("deblur", "fk_joined", "i - end0", "0"),
        ("solve", "fk_padded", ": T(0)", ": T(1)"),
        ("solve", "fk_project", "values[j] += x * a", "values[j] += x * a * T(0.99)"),
        ("solve", "fk_update", "along += h[j] * x", "along += T(0.99) * h[j] * x"),
        ("solve", "fk_rotate", "-s * before[0]", "s * before[0]"),
        ("half", "fk_pack", "rint(x[i] / unit)", "rint(x[i] / unit / 2)"),
        ("field", "fk_gather", "sum += x", "sum = x"),
        ("minimize", "fk_inners", "at < n ?", "at < 2 * n ?"),
    ],
)
def test_a_kernel_that_fails_is_named_and_its_twin_works(spoil, trials, job, name, old, new):
    import cupy

    spoil(name, old, new)
    with pytest.warns(fk.DeblurWarning, match="failed its trial") as said:
        found = JOBS[job](cupy.asarray(BLURRED))
    assert len(said) == 1
    assert difference(found.get(), JOBS[job](BLURRED)) < 1e-3
    basis = name in ("fk_update", "fk_pack")
    assert {v.kernel for v in trials.verdicts if v.error} == {"fk_project" if basis else name}


@pytest.mark.parametrize("name", ["any", "all", "count_nonzero"])
def test_a_total_that_ignores_its_flags_fails(spoil, name):
    import cupy

    spoil("fk_total", "= x0[i];", "= true;")
    with pytest.warns(fk.DeblurWarning, match="fk_total"):
        assert not getattr(arrays.namespace(flags := cupy.zeros(50, bool)), name)(flags)


def test_a_pass_is_kept_for_its_source_alone(trials, spoil, monkeypatch):
    import cupy

    from flexkrylov.backend.vectors import multiply

    compared, compare, x = [], trials._compare, cupy.ones(3, "f4")
    monkeypatch.setattr(trials, "_compare", lambda *pair: compared.append(compare(*pair)))
    for _ in range(2):
        trials._candidates.clear()  # As in a new process.
        multiply(x, x)
    assert len(compared) == 1
    trials._candidates.clear()
    spoil("fk_multiply", "t0 * t1", "t0 + t1")
    with pytest.warns(fk.DeblurWarning, match="fk_multiply"):
        assert multiply(x, x).get().tolist() == [1, 1, 1]


def test_the_report_of_devices_has_every_family_and_the_error(spoil, run):
    spoil("fk_rotate", "extern", "#error\nextern")
    outcome = run("devices", "--report", "report.json")
    card = json.loads(Path("report.json").read_text())["devices"]["cuda:0"]
    assert (outcome.code, card["passed"], "FAILED" in outcome.out) == (1, False, True)
    failed = {name: bool(family["errors"]) for name, family in card["families"].items()}
    others = ("formulas", "totals", "stencils", "copies", "basis")
    assert failed == dict.fromkeys(others, False) | {"steps": True}
    assert all(job["difference"] < 1e-3 for job in card["jobs"].values())
    assert run("devices", "--report", "report.json").code == 2


def test_a_card_that_fails_in_the_work_gives_way_to_the_cpu(monkeypatch):
    import cupy

    from flexkrylov.backend.fft import cuda

    def fail(*_):
        raise cupy.cuda.runtime.CUDARuntimeError(700)

    monkeypatch.setattr(cuda, "inverse", fail)
    with pytest.warns(fk.DeblurWarning, match="GPU failed .*llegal"):
        found = fk.deblur(BLURRED, PSF, device="auto").image
    np.testing.assert_array_equal(found, fk.deblur(BLURRED, PSF).image)
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError):
        fk.deblur(cupy.asarray(BLURRED), PSF)
    assert isinstance(devices.current_gpu(), devices.Device)


def test_the_benchmark_keeps_its_report_when_a_case_fails(monkeypatch, run):
    import cupy

    from flexkrylov.comparison import tasks

    def refused(x):
        if isinstance(x, cupy.ndarray):
            raise cupy.cuda.runtime.CUDARuntimeError(701)
        return x

    task = tasks.Task("refused", refused, BLURRED, None)
    monkeypatch.setattr(tasks, "basics", lambda *_: [task])
    monkeypatch.setattr(tasks, "jobs", lambda _: [])
    monkeypatch.setattr(tasks, "LONG_STEPS", 3)
    outcome = run("bench", "--sizes", 48, "--repeats", 1, "--json")
    report = json.loads(outcome.out)
    assert (outcome.code, len(report["errors"])) == (1, 2)
    assert report["errors"][0].startswith("refused, 48, float32, on cuda: cudaErrorLaunchOutOf")
    assert report["errors"][0] in outcome.err
    assert report["jobs"][0]["same_image"]
