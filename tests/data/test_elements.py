"""Elements come from a file's most authoritative field, and are never guessed."""

import numpy as np
import pytest
from ase import Atoms, units
from samples import ESPRESSO_HEAD, OUTCAR_HEAD, espresso_step, outcar_step

from bobop import InputError, read_dataset
from bobop.data.structure import read_structure


@pytest.fixture
def write(tmp_path):
    def write_file(name, text):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    return write_file


def symbols(path, **options):
    return read_dataset(path, **options)[0].get_chemical_symbols()


def outcar(title="PAW_PBE O_s 07Sep2000", symbol=None):
    head = OUTCAR_HEAD.replace("PAW_PBE O_s 07Sep2000", title)
    details = f"   VRHFIN =Si: s2p2\n   VRHFIN ={symbol}: s2p4\n" if symbol else ""
    return head.replace("   ions per type", details + "   ions per type") + outcar_step()


@pytest.mark.parametrize(
    ("title", "symbol", "element"),
    [
        ("^PAW_PBE F 08Apr2002", None, "F"),
        ("PAW_PBE H1.25 07Sep2000", None, "H"),
        ("PAW_PBE my_oxygen", "O", "O"),
        ("PAW_PBE Zr_sv 04Jan2005", "r", "Zr"),
    ],
)
def test_an_outcars_potentials(write, title, symbol, element):
    assert symbols(write("OUTCAR", outcar(title, symbol))) == ["Si", element]


@pytest.mark.parametrize(("title", "symbol"), [("PAW_PBE N 2002", "O"), ("PAW_PBE mine", None)])
def test_a_doubtful_potential_is_refused_until_a_type_map_names_it(write, title, symbol):
    path = write("OUTCAR", outcar(title, symbol))
    with pytest.raises(InputError, match=r"OUTCAR: .*--type-map"):
        read_dataset(path)
    assert symbols(path, type_map=["Si", "O"]) == ["Si", "O"]


def test_a_type_map_wins_over_the_file(write):
    assert symbols(write("OUTCAR", outcar()), type_map="Ge,S") == ["Ge", "S"]


def espresso(label, potential=None):
    table = (
        f"""     atomic species   valence    mass     pseudopotential
        Si1            4.00    28.08550     Si( 1.00)
        {label}            4.00    12.01070     {potential:2}( 1.00)

"""
        if potential
        else ""
    )
    head = ESPRESSO_HEAD.replace("Oup", label).replace("     site n.", table + "     site n.")
    return head + espresso_step()


@pytest.mark.parametrize(("label", "element"), [("CO", "C"), ("Ha", "O"), ("Fe1", "Ni")])
def test_espressos_pseudopotential_outranks_its_label(write, label, element):
    assert symbols(write("a.pwo", espresso(label, element))) == ["Si", element]


def test_an_espresso_label_with_two_readings_is_refused(write):
    with pytest.raises(InputError, match=r"'CO' is unclear.*--type-map"):
        read_dataset(write("a.pwo", espresso("CO")))


POSCAR = "{}\n1.0\n4 0 0\n0 4 0\n0 0 4\n{}1 1\nDirect\n0 0 0\n0.5 0.5 0.5\n"


def test_a_poscars_title_serves_only_if_it_lists_the_species(write):
    assert str(read_structure(write("POSCAR", POSCAR.format("Cu Au", ""))).symbols) == "CuAu"
    named = POSCAR.format("Cu Au", "Na_pv Cl/1a2b\n")
    assert str(read_structure(write("POSCAR", named)).symbols) == "NaCl"
    path = write("POSCAR", POSCAR.format("Bulk In vacuum", ""))
    with pytest.raises(InputError, match="--type-map"):
        read_structure(path)
    assert str(read_structure(path, type_map=["K", "Br"]).symbols) == "KBr"


def dump(columns, *rows, head=""):
    box = "ITEM: BOX BOUNDS pp pp pp\n" + "-1 9\n" * 3
    return (
        f"{head}ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(rows)}\n{box}"
        f"ITEM: ATOMS {columns}\n" + "".join(row + "\n" for row in rows)
    )


@pytest.mark.parametrize(
    ("column", "first", "second", "is_clear"),
    [
        ("element", "O", "H", True),
        ("typelabel", "O", "H", True),
        ("mass", "15.9994", "1.008", True),
        ("element", "C", "C", False),  # what LAMMPS writes until it is told the elements
        ("typelabel", "OW", "HW", False),
        ("mass", "1", "1", False),
        ("q", "-1", "1", False),
    ],
)
def test_a_dumps_elements(write, column, first, second, is_clear):
    path = write(
        "a.dump", dump(f"id type {column} x y z", f"2 2 {second} 1 0 0", f"1 1 {first} 0 0 0")
    )
    if not is_clear:
        with pytest.raises(InputError, match="--type-map"):
            read_structure(path)
    atoms = read_structure(path, type_map=None if is_clear else ["O", "H"])
    assert str(atoms.symbols) == "OH"
    np.testing.assert_allclose(atoms.positions, [[1, 1, 1], [2, 1, 1]])


@pytest.mark.parametrize(
    ("head", "speed"),
    [("", 5), ("", 0.005), ("ITEM: UNITS\nreal\n", 0.005), ("ITEM: UNITS\nmetal\n", 5)],
)
def test_a_dumps_velocities_in_metal_and_real_units(write, head, speed):
    text = dump("id element x y z vx vy vz", f"1 Si 0 0 0 {speed} 0 0", head=head)
    assert read_structure(write("a.dump", text)).get_velocities()[0, 0] * units.fs == pytest.approx(
        0.005
    )


@pytest.mark.parametrize(
    ("style", "rows"),
    [
        ("", "2 2 1 0 0\n1 1 0 0 0"),
        (" # charge", "2 2 0.4 1 0 0\n1 1 -0.4 0 0 0"),
        (" # full", "2 7 2 0.4 -9 0 0 1 0 0\n1 7 1 -0.4 0 0 0 0 0 0"),
    ],
)
def test_a_data_file_is_a_structure(write, style, rows):
    box = "".join(f"0 10 {axis}lo {axis}hi\n" for axis in "xyz")
    text = f"water\n\n2 atoms\n2 atom types\n{box}\nMasses\n\n1 15.999\n2 1.008\n\n"
    atoms = read_structure(write("w.data", f"{text}Atoms{style}\n\n{rows}\n"))
    assert atoms == Atoms("OH", [[0, 0, 0], [1, 0, 0]], cell=[10] * 3, pbc=True)


@pytest.mark.parametrize("command", ["md", "bonds", "select"])
def test_each_command_that_reads_a_structure_takes_a_type_map(run, write, tmp_path, command):
    path = write("a.dump", dump("id type x y z", "1 1 0 0 0", "2 1 2.3 0 0"))
    words = [
        command,
        "silicon",
        path,
        "-o",
        tmp_path / ("out.gsd" if command == "bonds" else "o.xyz"),
    ]
    status, _, errors = run(*words)
    assert status == 1 and "--type-map" in errors
    assert run(*words, "--type-map", "Si")[0] == 0
