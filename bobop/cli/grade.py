"""Give an older model the extrapolation grade, from its training data."""

import argparse

from bobop.cli import _options
from bobop.files import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model or a committee")
    parser.add_argument("data", nargs="+", metavar="DATA", help="the model's training data")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the file to write")
    _options.add_force(parser)
    _options.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    from bobop.data.reading import read_spooled
    from bobop.storage import read_members, write_committee
    from bobop.training.data.grading import with_grade

    _options.refuse_to_replace_input(arguments.output, [arguments.model, *arguments.data])
    check_writable(arguments.output, arguments.force)
    members = read_members(arguments.model)
    frames = read_spooled(arguments.data, _options.read_options(arguments), None)
    graded = with_grade(members, frames)
    if len(graded) > 1:
        write_committee(arguments.output, graded)
    else:
        graded[0].write(arguments.output)
    print(f"graded by {len(frames)} frames; saved {arguments.output}")
