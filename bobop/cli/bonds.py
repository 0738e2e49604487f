"""Write each bond's order and energy to a file that OVITO opens."""

import argparse
from pathlib import Path

from bobop.cli import _options
from bobop.errors import InputError
from bobop.files import check_writable, replacing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument(
        "structure", metavar="STRUCTURE", help="a file that ASE reads; its last frame"
    )
    parser.add_argument("-o", "--output", required=True, metavar="FILE.gsd")
    parser.add_argument(
        "--max-length",
        type=_options.ranged(float, 0, above=True),
        metavar="Å",
        help="default: 1.3 times the sum of the two covalent radii",
    )
    _options.add_type_map(parser)
    _options.add_force(parser)
    _options.add_computing(parser, dtype="float64")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np
    from ase.data import covalent_radii

    from bobop.analysis.cells.shape import compact
    from bobop.analysis.molecules import BONDED
    from bobop.data.ovito import boxed, write_gsd
    from bobop.data.structure import read_structure

    _options.refuse_to_replace_input(arguments.output, [arguments.model, arguments.structure])
    check_writable(arguments.output, arguments.force)
    calculator, atoms = (
        _options.calculator(arguments),
        read_structure(arguments.structure, type_map=arguments.type_map),
    )
    try:
        reach = calculator.get_bonds(atoms)["length"].max(initial=0.0)
    except InputError as error:
        raise InputError(f"{arguments.structure}: {error}") from error
    longest = arguments.max_length or 2 * BONDED * covalent_radii[atoms.numbers].max()
    atoms = boxed(compact(atoms), min(longest, reach))
    bonds = calculator.get_bonds(atoms)
    ends = np.column_stack([bonds["centre"], bonds["neighbour"]])
    limits = arguments.max_length or BONDED * covalent_radii[atoms.numbers[ends]].sum(axis=1)
    kept = bonds["length"] < limits
    pairs, index = np.unique(np.sort(ends[kept], axis=1), axis=0, return_inverse=True)

    def total(name: str) -> np.ndarray:
        return np.bincount(index.ravel(), bonds[name][kept], len(pairs))

    properties = {"Order": total("order") / 2, "Energy": total("energy")}
    with replacing(Path(arguments.output)) as temporary:
        write_gsd(temporary, atoms, pairs, properties)
    print(f"saved {len(atoms)} atoms and {len(pairs)} bonds in {arguments.output}")
