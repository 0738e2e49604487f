"""Show a model's errors on labelled structures."""

import argparse
import json
import logging

from bobop.cli import _options
from bobop.errors import InputError
from bobop.files import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("data", nargs="+", metavar="DATA", help=_options.DATA_HELP)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--worst", type=_options.ranged(int, 1), metavar="N", help="list the N worst frames"
    )
    parser.add_argument(
        "--predictions", metavar="FILE", help="write predictions beside the labels, as extended XYZ"
    )
    _options.add_force(parser)
    _options.add_computing(parser, dtype="float64")
    _options.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    from bobop.analysis import errors
    from bobop.analysis.label_faults import label_faults
    from bobop.data.labels import SOURCE, Labels
    from bobop.data.writing import write_xyz

    if arguments.predictions:
        _options.refuse_to_replace_input(arguments.predictions, [arguments.model, *arguments.data])
        check_writable(arguments.predictions, arguments.force)
    calculator = _options.calculator(arguments, skin=0.0)
    frames = _options.read(arguments.data, arguments)
    if not arguments.predictions and not any(Labels.of(atoms).present for atoms in frames):
        raise InputError(f"{', '.join(arguments.data)}: no frame has an energy, forces or a stress")
    graded = "grades" in calculator.implemented_properties
    comparisons = errors.compare(calculator, frames, graded)
    for fault in label_faults(comparisons):
        logging.getLogger("bobop").warning("%s", fault)
    if arguments.predictions:
        grades = [c.grades for c in comparisons]
        write_xyz(arguments.predictions, frames, [c.predicted for c in comparisons], grades)
    listed = errors.worst(comparisons, arguments.worst) if arguments.worst else []
    worst = [(c.atoms.info[SOURCE], errors.statistics([c])) for c in listed]

    if arguments.json:
        result = errors.statistics(comparisons)
        result["config_types"] = errors.statistics_by_group(comparisons)
        if worst:
            result["worst"] = [{"frame": source, **values} for source, values in worst]
        print(json.dumps(result, indent=2))
        return
    print(errors.group_table("config_type", comparisons))
    if graded:
        found = errors.statistics(comparisons)
        print(
            f"\ngrades reach {found['max_grade']:.2f}; {found['frames_over_grade_2']} of "
            f"{len(frames)} frames have an atom over 2, which is far from the training data"
        )
    if worst:
        print("\n" + errors.error_table("worst frames", worst))
