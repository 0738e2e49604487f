"""Pick the frames of a trajectory to label next: uncertain ones, and unlike each other."""

import argparse
import json
import logging

from bobop.cli import _options
from bobop.errors import InputError
from bobop.files import check_writable
from bobop.support.terminal import table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="COMMITTEE", help="from bobop train --committee N")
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
    from bobop.data.labels import SOURCE
    from bobop.data.reading import read_spooled
    from bobop.data.writing import write_xyz

    if arguments.output:
        _options.refuse_to_replace_input(arguments.output, [arguments.model, *arguments.trajectory])
        check_writable(arguments.output, arguments.force)
    committee = _options.calculator(arguments, skin=0.0)
    if committee.members < 2:
        raise InputError(f"{arguments.model}: one model has no spread; fit with --committee 4")
    frames = read_spooled(arguments.trajectory, _options.read_options(arguments), None)
    doubts = selection.doubts(committee, frames)
    picks = selection.select(frames, doubts, arguments.count, committee.elements)
    if len(picks) < arguments.count:
        logging.getLogger("bobop").warning("only %d of the frames are distinct", len(picks))
    rows = [
        {
            "index": index,
            "source": frames[index].info[SOURCE],
            "force_std": 1000 * doubts[index].force,
            "energy_std": 1000 * doubts[index].energy,
        }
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
    lines = [["frame", "force spread", "energy spread"], ["", "meV/Å", "meV/atom"]]
    lines += [[r["source"], f"{r['force_std']:.1f}", f"{r['energy_std']:.2f}"] for r in rows]
    print(table(lines))
    if arguments.output:
        print(f"\nsaved {len(picks)} frames in {arguments.output}")
