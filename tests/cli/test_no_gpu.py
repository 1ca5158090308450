"""A machine with no GPU: with CuPy absent, or installed but with no driver."""

import json
from pathlib import Path

import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov.backend import devices

from helpers import observed


@pytest.fixture(autouse=True)
def reason(run):
    if not isinstance(found := devices.current_gpu(), str):
        pytest.skip("this machine has a GPU")
    np.save("in.npy", observed((40, 40), fk.psfs.disk(2))[1])
    assert "pip install" in found or "install the NVIDIA driver" in found
    return found


@pytest.mark.parametrize("card", [False, True])
def test_auto_takes_the_cpu_and_speaks_only_of_an_idle_card(run, reason, monkeypatch, card):
    monkeypatch.setattr(devices, "has_nvidia_card", lambda: card)
    outcome = run("deblur", "in.npy", "--psf", "disk:2", "-o", "out.npy")
    assert outcome.code == 0
    assert (len(outcome.err.splitlines()), reason in outcome.err) == (1 + card, card)
    expected = fk.deblur(np.load("in.npy"), fk.psfs.disk(2)).image
    np.testing.assert_allclose(np.load("out.npy"), expected)


def test_cuda_is_refused(run, reason):
    outcome = run("deblur", "in.npy", "--psf", "disk:2", "-o", "out.npy", "--device", "cuda")
    assert (outcome.code, len(outcome.err.splitlines())) == (2, 1)
    assert reason in outcome.err
    assert not Path("out.npy").exists()


def test_devices_lists_the_cpu(run, reason):
    outcome = run("devices")
    cpu, cuda = outcome.out.splitlines()
    assert (outcome.code, cuda) == (0, f"cuda: {reason}")
    assert "check passed" in cpu


def test_bench_measures_the_cpu_alone(run):
    outcome = run("bench", "--sizes", 48, "--repeats", 1, "--json", "--plot", "plot.png")
    cases = json.loads(outcome.out)["cases"]
    assert "only the CPU is measured" in outcome.err
    assert len(cases) == 10
    for case in cases:
        assert not {"cuda", "speedup"} & set(case)
        assert 0 < sum(case["cpu"]["shares"].values()) < 1
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    report = json.loads(outcome.out)
    assert report["versions"]["numpy"] == np.__version__
    assert [job["solver"] for job in report["jobs"]] == [
        "colour",
        "volume",
        "auto",
        "krylov",
        "starlet",
        "varying",
        "frames",
        "minimize",
        "sparse",
        "file",
        "long solve",
    ]
    *jobs, long = report["jobs"]
    assert all(c["cpu"]["psnr"] > 12 and c["cpu"]["peak_bytes"] > 48**2 for c in cases + jobs)
    assert long["cpu"]["bandwidth_share"] > 0
    assert long["cpu"]["peak_bytes"] > 48**2
    assert report["errors"] == []


def test_bench_takes_a_file_and_compares_reports(run):
    np.save("in.npy", np.random.default_rng(0).random((40, 40)))
    report = json.loads(run("bench", "in.npy", "--psf", "disk:2", "--repeats", 1, "--json").out)
    Path("a.json").write_text(json.dumps(report), "utf-16")
    report["cases"][0]["cpu"]["seconds"] /= 4
    Path("b.json").write_text(json.dumps(report))
    assert run("bench", "--compare", "a.json", "b.json", "--plot", "both.png").out.endswith(
        "4.00\n"
    )
    assert "is no report" in run("bench", "--compare", "a.json", "both.png").err


def test_devices_writes_its_report_with_no_gpu_too(run, reason):
    assert run("devices", "--report", "report.json").code == 0
    found = json.loads(Path("report.json").read_text())["devices"]
    assert (found["cpu"]["passed"], found["cuda"]) == (True, {"unusable": reason})


def test_auto_starts_cupy_only_once_the_work_is_worth_it(monkeypatch):
    monkeypatch.setattr(devices, "_values_so_far", 0)
    monkeypatch.setattr(devices, "would_start_cupy", lambda name: name == "auto")
    monkeypatch.setattr(devices, "current_gpu", lambda: devices.Device("cuda", ""))
    third = devices.QUICK_JOB // 3 + 1
    assert devices.for_job("cuda", 0).name == "cuda"
    assert devices.for_job("auto", 0, to_come=3 * third).name == "cuda"
    assert [devices.for_job("auto", third).name for _ in range(3)] == ["cpu", "cpu", "cuda"]


@pytest.mark.parametrize("text", ["RESOURCE_EXHAUSTED: Out of memory", "CUDA out of memory."])
def test_each_librarys_words_for_a_full_card(text):
    assert devices.is_out_of_memory(RuntimeError(text))
