"""The pytest plugin for a released commit's tests, and what they get for a private name."""

import fnmatch
import tomllib
import types
from pathlib import Path

import pytest

from flexkrylov.backend.compiler import dispatch

#: Private names through which the tests only list public choices, or turn the compiler on.
KNOWN = {
    "flexkrylov.backend.dispatch": types.SimpleNamespace(
        compile_from=dispatch.compile_from, MIN_COMPILED_SIZE=dispatch.MIN_COMPILED_SIZE
    ),
    "flexkrylov.operators.blur.BOUNDARIES": ("unknown", "periodic", "zero", "reflective"),
    "flexkrylov.solvers.rules.RULES": ("discrepancy", "gcv", "wgcv", "upre", "lcurve", "ncp"),
}


class Private:
    def __init__(self, name):
        self._name = name

    def __call__(self, *_, **__):
        pytest.fail(f"{self._name} is private: list this test in left_out.toml")

    def __getattr__(self, name):
        if name.startswith(("_", "pytest")):
            raise AttributeError(name)
        return Private(f"{self._name}.{name}")


def stand_in(name):
    return KNOWN.get(name) or Private(name)


def left_out(config):
    tables = tomllib.loads(Path(__file__).with_name("left_out.toml").read_text("utf-8"))
    return tables["all"] | tables[config.getoption("release")]


def pytest_addoption(parser):
    parser.addoption("--release")
    parser.addoption("--every", type=int, default=1, help="of each test's cases, run every n-th")
    parser.addoption("--thin", type=int, default=1, help="of the tests, run every n-th")


def pytest_ignore_collect(collection_path, config):
    return any(collection_path.match(name) for name in left_out(config) if "::" not in name) or None


def pytest_collection_modifyitems(config, items):
    patterns, seen, kept = [f"tests/{name}*" for name in left_out(config)], {}, []
    for item in items:
        number = seen[item.function] = seen.get(item.function, -1) + 1
        listed = any(fnmatch.fnmatch(item.nodeid, pattern) for pattern in patterns)
        if not listed and number % config.getoption("every") == 0 == len(seen) % config.getoption(
            "thin"
        ):
            kept.append(item)
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def pytest_terminal_summary(terminalreporter, config):
    for name, reason in left_out(config).items():
        terminalreporter.write_line(f"left out: {name}: {reason}")
