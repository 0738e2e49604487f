"""Gaussian and GPAW, whose outputs ASE reads, with made-up numbers."""

import numpy as np
import pytest
from ase import units
from samples import GAUSSIAN, RULE

from bobop import InputError, read_dataset

GPAW = """  ___ ___ ___ _ _ _
Positions:
   0 Al     0.000000    0.000000    0.000000    ( 0.0000,  0.0000,  0.0000)
   1 Al     2.000000    2.000000    0.000000    ( 0.0000,  0.0000,  0.0000)

Unit cell:
           periodic     x           y           z      points  spacing
  1. axis:    yes    4.000000    0.000000    0.000000    18     0.2
  2. axis:    yes    0.000000    4.000000    0.000000    18     0.2
  3. axis:    yes    0.000000    0.000000    4.000000    18     0.2

Energy contributions relative to reference atoms: (reference = -1.0)

external:          0.000000
Free energy:      -5.600000
Extrapolated:     -5.400000

Forces: [  # eV/Ang
  [   -0.1000,     0.2000,     0.3000],  # Al 0
  [    0.1000,    -0.2000,    -0.3000]]  # Al 1

stress tensor: [  # eV/Ang^3
  [     0.100000,      0.000000,      0.000000],
  [     0.000000,      0.200000,      0.040000],
  [     0.000000,      0.040000,      0.300000]]

"""


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "a.log").write_text(text)
        return read_dataset(tmp_path / "a.log")

    return read_text


def gaussian(line="", energy="100.25"):
    return GAUSSIAN.format(rule=RULE, x=0.02, y=0, warning=f" {line}\n").replace("100.25", energy)


def test_gpaw_gives_its_free_energy_and_the_tables_of_its_new_code(read):
    (atoms,) = read(GPAW)
    assert atoms.get_potential_energy() == pytest.approx(-5.6)
    np.testing.assert_allclose(atoms.get_forces()[1], [0.1, -0.2, -0.3])
    np.testing.assert_allclose(atoms.get_stress(), [0.1, 0.2, 0.3, 0.04, 0, 0])


def test_every_job_of_a_file_is_read_once(read, caplog):
    archive = " 1\\1\\GINC-NODE\\Force\n"
    jobs = [gaussian(), gaussian(), gaussian("Charge = -1 Multiplicity = 2", "100.50")]
    frames = read(archive.join(jobs))
    assert [a.get_potential_energy() / units.Hartree for a in frames] == pytest.approx(
        [-100.25, -100.5]
    )
    assert [atoms.info.get("charge") for atoms in frames] == [None, -1]
    assert "charged" in caplog.text


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (GPAW.replace("0.000000\nFree", "-0.016118\nFree"), "in an applied field"),
        (gaussian("The following finite field(s) will be applied:"), "in an applied field"),
        (gaussian("Total Energy, E(TD-HF/TD-DFT) =  -100.0"), "with the forces of an excited"),
        (gaussian("ONIOM: extrapolated energy =  -100.0"), "from a force field"),
    ],
)
def test_runs_that_give_no_labels(read, text, reason):
    with pytest.raises(InputError, match=f"left out: 1 {reason}"):
        read(text)
