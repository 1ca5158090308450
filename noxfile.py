"""The project's checks, each in an environment of its own. `nox -l` lists them."""

from __future__ import annotations

import shutil

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.default_venv_backend = "uv|virtualenv"

#: Running CuPy on the host relies on private parts of this very version.
HOST_CUPY = "cupy-cuda13x[ctk]==14.2.0"
#: For 3.15, Zarr's numcodecs has no wheel yet.
NEWEST_PYTHON = "3.14"


def pytest(session: nox.Session, *arguments: str) -> None:
    """Run pytest on all cores."""
    session.run("pytest", "-q", "-n", "auto", *arguments, *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style of all code, and that imports point down."""
    session.install("-e", ".", "ruff~=0.17.8", "import-linter")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("lint-imports")


@nox.session
def types(session: nox.Session) -> None:
    """Check the types of the package."""
    session.install("-e", ".[fits,plot,zarr]", "mypy~=2.5.0")
    session.run("mypy", "src")


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests on NumPy and array-api-strict."""
    session.install("-e", ".[test]")
    pytest(session)


@nox.session
def slow(session: nox.Session) -> None:
    """Run the tests that take long, and those on outside data."""
    session.install("-e", ".[test]")
    pytest(session, "--slow")


@nox.session
def released(session: nox.Session) -> None:
    """Run the released commits' tests against today's code; --every N and --thin N run fewer."""
    session.install("-e", ".[test]", env={"UV_COMPILE_BYTECODE": "1"})
    session.run("python", "-m", "compileall", "-q", "src")
    session.run("python", "tests/released/run.py", "-n", "auto", *session.posargs)


@nox.session(venv_backend="none")
def windows(session: nox.Session) -> None:
    """Run the tests of the kernels, and the command, on a Windows Python under Wine."""
    emulated(session, "windows")


@nox.session(venv_backend="none")
def arm64(session: nox.Session) -> None:
    """Run the tests of the kernels, and the command, on an ARM Python under QEMU."""
    # QEMU does not get through the tests that interrupt and fork.
    emulated(session, "arm64", "--ignore", "tests/backend/test_running.py")


def emulated(session: nox.Session, system: str, *flags: str) -> None:
    """Build a Python for `system`, and run it. `tools/` says what that needs, and cannot show."""
    folder = f".nox/{system}"
    session.run("bash", f"tools/{system}.sh", folder, ".")
    tests = session.posargs or ["tests/backend", "--ignore", "tests/backend/gpu", *flags]
    session.run(f"{folder}/python", "-m", "pytest", "-q", *tests)
    command = ("deblur", "examples/blurred.png", "--psf", "shake:21,1", "--force")
    session.run(f"{folder}/python", "-m", "flexkrylov", *command, "-o", f"{folder}/sharp.png")


@nox.session
def mpi(session: nox.Session) -> None:
    """Run the solvers on two MPI ranks."""
    session.install("-e", ".[test,mpi]", "mpich")
    session.run("pytest", "-q", "tests/solvers/test_ranks.py", env={"FLEXKRYLOV_NEEDS_MPI": "1"})


@nox.session
def torch(session: nox.Session) -> None:
    """Run the tests that take arrays on PyTorch."""
    session.install("-e", ".[test]", "pip")
    # With pip itself, whose configuration may offer a small build for the CPU.
    session.run_install("python", "-m", "pip", "install", "-q", "--no-compile", "torch==2.13.0")
    pytest(session, "--library", "torch")


@nox.session
def jax(session: nox.Session) -> None:
    """Run the tests that take arrays on JAX. It compiles each operation, so `--cases 1` helps."""
    session.install("-e", ".[test]", "jax")
    pytest(session, "--library", "jax")


@nox.session(venv_backend="uv")
def floors(session: nox.Session) -> None:
    """Run the tests with each dependency at its declared floor."""
    extras = "dask,fits,heic,microscopes,plot,raw,zarr,test"
    session.install("--resolution", "lowest-direct", "-e", f".[{extras}]")
    pytest(session)


@nox.session(python=NEWEST_PYTHON)
def newest(session: nox.Session) -> None:
    """Run the tests on the newest Python that the dependencies support."""
    session.install("-e", ".[test]")
    pytest(session)


@nox.session
def hostcupy(session: nox.Session) -> None:
    """Test CuPy with no GPU: as it is, with no driver, and then executed on the CPU."""
    session.install("-e", ".[test]", HOST_CUPY)
    session.run("pytest", "-q", "tests/cli/test_no_gpu.py", env={"CUDA_VISIBLE_DEVICES": ""})
    pytest(session, "--library", "hostcupy")


@nox.session
@nox.parametrize("cuda", ["13", "12"], ids=["cuda13", "cuda12"])
def gpu(session: nox.Session, cuda: str) -> None:
    """Run the whole suite on a real card, with the CUDA version that its driver has."""
    driver = session.run("nvidia-smi", external=True, silent=True)
    if (cuda == "12") != ("CUDA Version: 12" in str(driver)):
        session.skip("the driver is for another version of CUDA")
    session.install("-e", f".[test,cuda{cuda}]")
    session.run("flexkrylov", "devices")
    session.run("flexkrylov", "bench", "--device", "cuda")
    session.run("pytest", "-q", "--library", "cupy", *session.posargs)
    pytest(session)


@nox.session
def bench(session: nox.Session) -> None:
    """Measure picture, time and memory against the peers; takes --quick or --docs."""
    session.install("-e", ".[test,mpi]", "mpich", "diplib", "numba", "psfmodels", "RedLionfish")
    session.run("python", "bench/run.py", "bench", *session.posargs)


@nox.session
def paper(session: nox.Session) -> None:
    """Rerun the paper's tables and figures; takes --quick or --docs."""
    session.install("-e", ".[test]")
    session.run("python", "bench/run.py", "paper", *session.posargs)


@nox.session
def counts(session: nox.Session) -> None:
    """Count the calls and the waits that jobs ask of a GPU, with none; takes --quick or --docs."""
    session.install("-e", ".[test]", HOST_CUPY)
    session.run("python", "bench/run.py", "card.counts", *session.posargs)


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into site/, running its examples; and run the notebook."""
    session.install("-e", ".[docs]")
    session.run("mkdocs", "build", "--strict")
    notebook = shutil.copy("examples/gpu_benchmark.ipynb", session.create_tmp())
    session.run("jupyter", "execute", notebook, env={"BENCH_SIZES": "64"})
