"""The README's examples run as they are shown."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
README = (ROOT / "README.md").read_text("utf-8")
SOLVING, DEBLURRING = re.findall(r"```python\n(.*?)```", README, re.DOTALL)


@pytest.mark.parametrize(
    ("example", "printed"),
    [(SOLVING, "the residual reached the noise level"), (DEBLURRING, ", 3) noise: ")],
    ids=["solving", "deblurring"],
)
def test_an_example(example, printed, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(example, {})
    assert printed in capsys.readouterr().out


def test_the_first_command(run):
    shutil.copytree(ROOT / "examples", "examples")
    outcome = run(*re.search(r"bin/flexkrylov (.*)", README)[1].split())
    assert (outcome.code, "warning" in outcome.err) == (0, False)
    assert "PSF a free shape" in outcome.err
