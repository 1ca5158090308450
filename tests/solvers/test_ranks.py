"""One solve on two real MPI ranks: `nox -s mpi`."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("check", ["agreement", "complex_data", "other_splits", "failures"])
def test_two_ranks(check):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not (mpiexec and importlib.util.find_spec("mpi4py")):
        assert not os.environ.get("FLEXKRYLOV_NEEDS_MPI")
        pytest.skip("needs mpi4py and mpiexec")
    script = Path(__file__).with_name("on_ranks.py")
    command = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py", script, check]
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    outcome = subprocess.run(command, capture_output=True, text=True, env=env, timeout=240)
    assert outcome.stdout.count("done") == 2, outcome.stderr[-3000:]
