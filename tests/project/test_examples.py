"""The demo runs as written, but with a shorter fit."""

import re
from pathlib import Path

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
