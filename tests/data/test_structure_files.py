"""Elements in capitals, atoms' free names, and partial occupancy."""

import re

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.singlepoint import SinglePointCalculator

from bobop import InputError, read_dataset
from bobop.data.structure import read_structure

REFUSAL = "partial occupancy.*ordered supercell"


@pytest.fixture
def read(tmp_path):
    def read_text(name, text, **options):
        (tmp_path / name).write_text(text)
        return read_structure(str(tmp_path / name), **options)

    return read_text


def cif(columns, *rows, group="F m -3 m"):
    cell = "".join(f"_cell_length_{axis} 5.6\n" for axis in "abc")
    cell += "".join(f"_cell_angle_{angle} 90\n" for angle in ("alpha", "beta", "gamma"))
    tags = "".join(f"_atom_site_{t}\n" for t in f"{columns} fract_x fract_y fract_z".split())
    return f"data_x\n{cell}_symmetry_space_group_name_H-M '{group}'\nloop_\n{tags}" + "\n".join(
        rows
    )


@pytest.mark.parametrize(
    ("columns", "first", "second", "formula"),
    [
        ("label type_symbol", "NA1 NA", "CL1 CL", "Na4Cl4"),
        ("label type_symbol", "A CO2+", "B O-2", "Co4O4"),
        ("type_symbol occupancy", "ni 1.0", "o ?", "Ni4O4"),
        ("label", "NA1", "CL1", "Na4Cl4"),
        ("label", "Ca1", "OW", "Ca4O4"),
        ("label type_symbol", "LI1 ?", "D1 D", "Li4H4"),
    ],
)
def test_a_cifs_elements(read, columns, first, second, formula):
    atoms = read("a.cif", cif(columns, f"{first} 0 0 0", f"{second} 0.5 0.5 0.5"))
    assert str(atoms.symbols) == formula
    assert atoms.get_all_distances(mic=True)[:4, 4:].min() == pytest.approx(2.8)


def test_a_cifs_symmetry_gives_the_atoms_that_ase_finds(read, tmp_path):
    atoms = read("a.cif", cif("label", "Ti1 0 0 0", "O1 0.3 0.3 0", group="P 42/m n m"))
    expected = ase.io.read(tmp_path / "a.cif")
    assert str(atoms.symbols) == "Ti2O4"
    np.testing.assert_allclose(atoms.positions, expected.positions, atol=1e-12)


FORMATS = {
    "a.cif": "cif",
    "a.pdb": "proteindatabank",
    "POSCAR": "vasp",
    "XDATCAR": "vasp-xdatcar",
    "a.xyz": "extxyz",
    "a.res": "res",
    "a.gro": "gromacs",
    "a.g96": "gromos",
    "a.cell": "castep-cell",
    "a.gen": "gen",
    "geometry.in": "aims",
    "a.config": "dlp4",
    "a.car": "dmol-car",
}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", FORMATS)
def test_elements_in_capitals(read, tmp_path, name):
    places = [[0, 0, 0], [2.4, 0, 0], [0, 2.4, 0], [0, 0, 2.4], [2.4, 2.4, 0], [3, 3, 3]]
    atoms = Atoms("NaClCoSiMgC", places, cell=[6, 7, 8], pbc=True)
    ase.io.write(tmp_path / name, atoms, format=FORMATS[name])
    text = (tmp_path / name).read_text()
    for symbol in ("Na", "Cl", "Co", "Si", "Mg"):
        text = re.sub(rf"(?<![A-Za-z]){symbol}(?![a-z])", symbol.upper(), text)
    assert "CL" in text
    found = read(name, text)
    assert str(found.symbols) == "NaClCoSiMgC"
    np.testing.assert_allclose(found.get_all_distances(True), atoms.get_all_distances(True), 1e-5)


def gro(names, atoms):
    rows = [
        f"{1:5}{'RES':5}{name:>5}{k + 1:5}" + "".join(f"{x / 10:8.3f}" for x in place)
        for k, (name, place) in enumerate(zip(names, atoms.positions, strict=True))
    ]
    return "\n".join(["title", str(len(rows)), *rows, " 2.0 2.0 2.0", "", ""])


def pdb(names, atoms, shares=None):
    return "".join(
        f"ATOM  {k + 1:5} {name:4} RES A   1    "
        + "".join(f"{x:8.3f}" for x in atoms.positions[k])
        + f"{shares[k] if shares else 1:6.2f}  0.00\n"
        for k, name in enumerate(names)
    )


@pytest.mark.parametrize(("name", "build"), [("a.gro", gro), ("a.pdb", pdb)])
def test_an_atoms_bonds_tell_a_force_fields_name_from_a_symbol(read, name, build):
    atoms = molecule("CH3OH") + Atoms("CaNaCl", [[5, 0, 0], [0, 5, 0], [0, 0, 5]])
    names = ["CA", "OS", "HE1", "HO", "HG", "1HB", "CA", "NA", "CL"]
    assert str(read(name, build(names, atoms)).symbols) == "COH4CaNaCl"


def test_a_name_that_is_no_element_is_refused(read):
    text = gro(["POT", "CL"], Atoms("KCl", [[0, 0, 0], [3, 0, 0]]))
    with pytest.raises(InputError, match=r"a\.gro: .*POT cannot be told.*--type-map"):
        read("a.gro", text)
    assert str(read("a.gro", text, type_map=["K", "Cl"]).symbols) == "KCl"


def test_capitals_in_a_data_set(tmp_path):
    (path := tmp_path / "a.xyz").write_text("2\nenergy=-1\nC 0 0 0\nCL 1.78 0 0\n")
    assert str(read_dataset(path)[0].symbols) == "CCl"
    path.write_text("2\nenergy=-1\nC 0 0 0\nCA 1.5 0 0\n")
    with pytest.raises(InputError, match="may be an element or a label"):
        read_dataset(path)


def test_capitals_in_a_lammps_dump(read):
    text = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n" + "0 9\n" * 3
    atoms = read("a.dump", text + "ITEM: ATOMS element x y z q\nNA 0 0 0 1\nCL 2 0 0 -1\n")
    assert str(atoms.symbols) == "NaCl" and atoms.get_initial_charges().tolist() == [1, -1]


PAIR = Atoms("KCl", [[0, 0, 0], [3, 0, 0]])
RES = "TITL a\nCELL 1.5 5 5 5 90 90 90\nLATT -1\nSFAC K CL\nK1 1 0.0 0.0 0.0 11.0\n{}\nEND\n"
CELL = (
    "%block lattice_cart\na0\n10 0 0\n0 10 0\n0 0 10\n%endblock lattice_cart\n"
    "%block positions_frac\nK 0 0 0 {}\nCl 0.5 0 0\n%endblock positions_frac\n"
)
XYZ = "2\nProperties=species:S:1:pos:R:3:occupancy:R:1\nK 0 0 0 1\nCl 3 0 0 {}\n"
PARTIAL = {
    "vacancies.cif": cif("label occupancy", "K1 1 0 0 0", "Cl1 0.75(2) 0.5 0.5 0.5"),
    "alloy.cif": cif("label occupancy", "Cu1 0.5 0 0 0", "Au1 0.5 0 0 0"),
    "unstated.cif": cif("label", "Cu1 0 0 0", "Au1 0.5 0.5 0"),
    "a.pdb": pdb(["K", "CL"], PAIR, [1, 0.5]),
    "a.res": RES.format("CL1 2 0.5 0.0 0.0 10.5"),
    "a.cell": CELL.format("MIXTURE=(1 0.5)"),
    "column.xyz": XYZ.format(0.5),
    "table.xyz": '1\noccupancy="_JSON {\\"0\\": {\\"K\\": 0.5}}"\nK 0 0 0\n',
}


@pytest.mark.parametrize("name", PARTIAL)
def test_partial_occupancy_is_refused(read, tmp_path, name):
    with pytest.raises(InputError, match=f"{name}: .*{REFUSAL}"):
        read(name, PARTIAL[name])
    if name.endswith(".xyz"):
        with pytest.raises(InputError, match=REFUSAL):
            read_dataset(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("zeros.pdb", pdb(["K", "CL"], PAIR, [0, 0])),
        ("charges.pdb", pdb(["K", "CL"], PAIR, [0.8, -0.8])),
        ("a.res", RES.format("CL1 2 10.5 0.0 0.0 11.0 0.05")),
        ("a.xyz", XYZ.format(1)),
    ],
)
def test_full_sites_are_read(read, name, text):
    assert str(read(name, text).symbols) == "KCl"


def test_a_table_of_occupancies_does_not_spoil_a_computed_frame(tmp_path, caplog):
    atoms = bulk("Cu")
    atoms.info["occupancy"] = {"0": {"Cu": 0.5, "Au": 0.5}}
    ase.io.write(tmp_path / "a.traj", atoms)
    with pytest.raises(InputError, match=f"Cu and Au has a {REFUSAL}"):
        read_structure(str(tmp_path / "a.traj"))
    atoms.calc = SinglePointCalculator(atoms, energy=-3.5)
    assert read_dataset([atoms])[0].get_potential_energy() == -3.5
    assert "partial occupancies" in caplog.text


def test_a_res_file_that_needs_its_symmetry_is_refused(read):
    with pytest.raises(InputError, match=r"line 3: .*save it as a CIF"):
        read("a.res", RES.format("").replace("LATT -1", "LATT 4"))


def test_a_cell_files_unit_and_spins(read):
    atoms = read("a.cell", CELL.format("spin = 2"))
    assert atoms.cell[0, 0] == pytest.approx(5.29177)
    assert atoms.get_initial_magnetic_moments().tolist() == [2, 0]


def test_each_of_espressos_species_keeps_its_own_magnetisation(read):
    text = """&system
ibrav=0, nat=2, ntyp=2, tot_charge=1, starting_magnetization(1)=0.5, starting_magnetization(2)=-0.5
/
ATOMIC_SPECIES
CR1 52.0 Cr.upf
CR2 52.0 Cr.upf
CELL_PARAMETERS angstrom
3 0 0
0 3 0
0 0 3
ATOMIC_POSITIONS crystal
CR1 0 0 0
CR2 0.5 0.5 0.5
"""
    atoms = read("a.pwi", text)
    assert (str(atoms.symbols), atoms.info) == ("Cr2", {"charge": 1})
    assert atoms.get_initial_magnetic_moments().tolist() == [0.5, -0.5]
