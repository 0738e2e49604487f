import importlib.util

import pytest
from helpers import python
from simulation import Simulation


@pytest.fixture(scope="session")
def plugin():
    if importlib.util.find_spec("lammps") is None:
        pytest.skip('needs pip install ".[lammps]"')
    result = python("-m", "bobop", "lammps-plugin")
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


@pytest.fixture
def lammps(plugin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Simulation(plugin)
