"""The `xp` fixture runs a test on every array library; `--library` chooses which."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from flexkrylov.backend.compiler import dispatch

import helpers

DEFAULT_LIBRARIES = ("numpy", "compiled", "strict")

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=20,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--library",
        choices=("torch", "jax", "cupy", "hostcupy"),
        help="run only the tests on arrays, with this library",
    )
    parser.addoption("--slow", action="store_true", help="run the slow tests, and no others")
    parser.addoption("--cases", type=int, help="run only this many of each test's cases")


def pytest_configure(config):
    if config.getoption("library") == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_disable_most_optimizations", True)  # Compiling is most of the time.
    if config.getoption("library") == "hostcupy":
        import hostcupy

        hostcupy.install()
        hostcupy.set_device_count(2)


def pytest_generate_tests(metafunc):
    if "xp" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("library")
        names = [chosen.removeprefix("host")] if chosen else DEFAULT_LIBRARIES
        metafunc.parametrize("xp", names, indirect=True)


def is_slow(item):
    """Those on outside data are, too."""
    return "data" in item.fixturenames or bool(item.get_closest_marker("slow"))


def pytest_collection_modifyitems(config, items):
    chosen = config.getoption("library")

    def wanted(item):
        if item.get_closest_marker("hostcupy"):
            return chosen == "hostcupy"
        if item.get_closest_marker("cupy"):
            return chosen in ("cupy", "hostcupy")
        if chosen is None:
            return is_slow(item) == config.getoption("slow")
        return "xp" in item.fixturenames

    kept = []
    for _, group in itertools.groupby(filter(wanted, items), lambda item: item.function):
        cases = list(group)
        count = min(config.getoption("cases") or len(cases), len(cases))
        kept += [cases[-1 - n * len(cases) // count] for n in reversed(range(count))]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


@pytest.fixture
def xp(request):
    """An array library. "compiled" is NumPy with the compiled kernels used at every size."""
    with dispatch.compile_from(1 if request.param == "compiled" else dispatch.MIN_COMPILED_SIZE):
        yield helpers.Library(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of outside data."""
    if not (folder := os.environ.get("FLEXKRYLOV_DATA")):
        pytest.skip("FLEXKRYLOV_DATA does not name the folder of outside data")
    return Path(folder).resolve()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; return its exit code and what it printed."""
    from flexkrylov.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return helpers.Run(code, *capsys.readouterr())

    return run
