"""Run the tests of each released commit against today's code: `nox -s released`.

They are taken from git history. What they import from private modules is replaced by a stand-in
that fails the test which uses it, so such modules are free to move. `left_out.toml` lists the tests
that cannot run, each with its reason. Arguments are passed on to pytest.
"""

import ast
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
RELEASES = ("2cda6ff", "9a66d30")
#: `flexkrylov.cli` holds the entry point of the command.
PUBLIC = {"flexkrylov"} | {
    f"flexkrylov.{name}"
    for name in ("cli", "diagnostics", "operators", "preconditioners", "problems", "psfs")
}


class WithoutPrivateImports(ast.NodeTransformer):
    def visit_ImportFrom(self, node):
        module = node.module or ""
        if not module.startswith("flexkrylov.") or module in PUBLIC:
            return node
        lines = [f"{n.asname or n.name} = stand_in('{module}.{n.name}')" for n in node.names]
        return ast.parse("\n".join(["from stand_ins import stand_in", *lines])).body


def unpack(commit, folder):
    parts = ["tests", "bench", "examples", "pyproject.toml"]
    archive = subprocess.check_output(["git", "archive", commit, *parts], cwd=HERE.parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for path in folder.rglob("*.py"):
        tree = WithoutPrivateImports().visit(ast.parse(path.read_text("utf-8")))
        path.write_text(ast.unparse(tree), "utf-8")
    for name in ("stand_ins.py", "left_out.toml"):
        shutil.copy(HERE / name, folder)


def passes(commit, arguments):
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, Path(folder))
        print(f"The tests of {commit}", flush=True)
        command = [sys.executable, "-m", "pytest", "-q", "-p", "stand_ins", "--release", commit]
        # Under the tests' full disks, Python would leave bytecode that is cut short.
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.run([*command, *arguments], cwd=folder, env=env).returncode == 0


if __name__ == "__main__":
    outcomes = [passes(commit, sys.argv[1:]) for commit in RELEASES]
    sys.exit(not all(outcomes))
