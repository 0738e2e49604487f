"""The demo, and the Python in the README and the manual, run as written but with shorter fits."""

import re
from pathlib import Path

import pytest
from helpers import python

ROOT = Path(__file__).parents[2]


def test_the_demo(tmp_path):
    result = python(
        ROOT / "examples/demo.py", "--folder", tmp_path, "--max-time", "8s", "--steps", 200
    )
    assert result.returncode == 0, result.stderr
    assert "NVE on the engine back end" in result.stdout
    error, spread = map(
        float, re.search(r"forces (\S+) meV/Å.* over (\S+)", result.stdout).groups()
    )
    assert error < spread / 2
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "page", ["README.md", "docs/models.md", "docs/analysis.md", "docs/adding-a-block.md"]
)
def test_the_documented_python_runs(tmp_path, page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    result = python(
        "-c", re.sub(r'max_time="\w+"|epochs=\d+', "epochs=2", "\n".join(blocks)), cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
