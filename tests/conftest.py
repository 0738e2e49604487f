import os
from pathlib import Path

# Tests run side by side, one to a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from helpers import emt_frames, with_emt_labels
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the public reference data are not in ../shared")
    return folder


@pytest.fixture(scope="session")
def alloy_file(tmp_path_factory):
    """Rattled, strained Cu3Au, labelled by ASE's EMT."""
    import ase.io

    path = tmp_path_factory.mktemp("alloy") / "alloy.xyz"
    ase.io.write(path, emt_frames(40))
    return path


@pytest.fixture(scope="session")
def alloy_model(alloy_file):
    import bobop

    path = alloy_file.with_suffix(".bobop")
    # Tests run this model in supercells, where four-atom cells alone would leave it to chance.
    wide = [atoms.repeat(2) for atoms in emt_frames(8, seed=2, rattle=0.02)]
    for seed, atoms in enumerate(wide):
        atoms.rattle(0.04 + 0.015 * seed, seed=seed)
    frames = [*bobop.read_dataset(alloy_file), *map(with_emt_labels, wide)]
    bobop.fit(frames, path, epochs=150, progress=False)
    return path


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A current folder with a POSCAR of copper, in which `learn` runs and fits only briefly."""
    from ase.build import bulk

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bobop.learning.loop.RUNS", 4)
    monkeypatch.setattr("bobop.learning.loop.RUN_STEPS", 100)
    monkeypatch.setattr("bobop.learning.student.ROUND_EPOCHS", (3, 3))
    monkeypatch.setattr("bobop.learning.student.FINAL_FACTOR", 1)
    bulk("Cu").write("POSCAR")
    return tmp_path


@pytest.fixture
def run(capsys):
    """Runs the command in this process, and returns its exit status, output and messages."""
    from bobop.cli import main

    def run_command(*words):
        capsys.readouterr()
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run_command
