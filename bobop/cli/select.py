"""Pick the frames of a trajectory to label next: uncertain ones, and unlike each other."""

import argparse
import json
import logging
from typing import NamedTuple

from bobop.cli import _options
from bobop.errors import InputError
from bobop.files import check_writable
from bobop.support.terminal import table


class _Column(NamedTuple):
    field: str
    key: str
    heading: str
    unit: str
    factor: float
    digits: int


_COLUMNS = (
    _Column("force", "force_std", "force spread", "meV/Å", 1000, 1),
    _Column("energy", "energy_std", "energy spread", "meV/atom", 1000, 2),
    _Column("grade", "grade", "grade", "", 1, 2),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model with a grade, or a committee")
    parser.add_argument("trajectory", nargs="+", metavar="TRAJECTORY", help="needs no labels")
    parser.add_argument(
        "-n", "--count", type=_options.ranged(int, 1), default=10, metavar="K", help="default: 10"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write the picks as extended XYZ")
    parser.add_argument("--json", action="store_true", help="print one JSON list")
    _options.add_force(parser)
    _options.add_computing(parser, dtype="float32")
    _options.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    from ase import Atoms

    from bobop.analysis import selection
    from bobop.calculator.ase_calculator import NO_GRADE
    from bobop.data.labels import SOURCE
    from bobop.data.reading import read_spooled
    from bobop.data.writing import write_xyz

    if arguments.output:
        _options.refuse_to_replace_input(arguments.output, [arguments.model, *arguments.trajectory])
        check_writable(arguments.output, arguments.force)
    calculator = _options.calculator(arguments, skin=0.0)
    if calculator.members < 2 and "grades" not in calculator.implemented_properties:
        raise InputError(f"{arguments.model}: {NO_GRADE}; or fit with --committee 4")
    frames = read_spooled(arguments.trajectory, _options.read_options(arguments), None)
    doubts = selection.doubts(calculator, frames)
    picks = selection.select(frames, doubts, arguments.count, calculator.elements)
    if len(picks) < arguments.count:
        logging.getLogger("bobop").warning("only %d of the frames are distinct", len(picks))
    columns = [column for column in _COLUMNS if getattr(doubts[0], column.field) is not None]
    rows = [
        {"index": index, "source": frames[index].info[SOURCE]}
        | {c.key: c.factor * getattr(doubts[index], c.field) for c in columns}
        for index in picks
    ]
    if arguments.output:
        # Without labels: a trajectory's energies are a model's, and must not pass for DFT's.
        bare = [
            Atoms(
                a.numbers, a.positions, cell=a.cell, pbc=a.pbc, info={"picked_from": a.info[SOURCE]}
            )
            for a in map(frames.__getitem__, picks)
        ]
        write_xyz(arguments.output, bare)
    if arguments.json:
        print(json.dumps(rows, indent=2))
        return
    lines = [["frame", *(c.heading for c in columns)], ["", *(c.unit for c in columns)]]
    lines += [[row["source"], *(f"{row[c.key]:.{c.digits}f}" for c in columns)] for row in rows]
    print(table(lines))
    if arguments.output:
        print(f"\nsaved {len(picks)} frames in {arguments.output}")
