"""Check whether a model stays physical far from its data, and write one page about it."""

import argparse

from bobop.cli import _options
from bobop.files import check_writable, replacing
from bobop.support.terminal import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model or a committee")
    parser.add_argument("data", nargs="*", metavar="DATA", help=_options.DATA_HELP)
    parser.add_argument(
        "-o", "--output", default="report.html", metavar="FILE", help="default: report.html"
    )
    parser.add_argument(
        "--structure",
        metavar="FILE",
        help="the molecule or crystal to examine; default: chosen from DATA or the model",
    )
    _options.add_force(parser)
    _options.add_computing(parser, dtype="float64")
    _options.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    from bobop.analysis.report import write_up
    from bobop.analysis.report.subject import Subject
    from bobop.data.structure import read_structure

    inputs = [arguments.model, *arguments.data, *filter(None, [arguments.structure])]
    _options.refuse_to_replace_input(arguments.output, inputs)
    check_writable(arguments.output, arguments.force)
    subject = Subject.of(
        arguments.model,
        _options.read(arguments.data, arguments) if arguments.data else [],
        read_structure(arguments.structure, type_map=arguments.type_map)
        if arguments.structure
        else None,
        backend=arguments.backend or "auto",
        dtype=arguments.dtype,
        threads=arguments.threads,
    )
    verdict, page = write_up(subject)
    with replacing(arguments.output) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
    print("\n".join(map(printable, verdict)))
    print(f"\nsaved {arguments.output}")
