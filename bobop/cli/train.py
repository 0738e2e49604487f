"""Fit a model to energies, forces and stresses."""

import argparse
import shlex
import time
from pathlib import Path
from typing import Any

from bobop.cli import _options
from bobop.model.architecture import PRESETS

TABLE_ATOMS = 100_000  # the errors on a larger set are those of a sample
_SETTINGS = (
    "preset",
    "max_time",
    "epochs",
    "seed",
    "committee",
    "zbl",
    "collisions",
    "anchors",
    "hunt",
    "optimizer",
    "backend",
    "dtype",
    "threads",
    "device",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", metavar="DATA", help=_options.DATA_HELP)
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the file to write")
    parser.add_argument(
        "--valid", nargs="+", metavar="DATA", help="validation data; default: a twentieth of DATA"
    )
    parser.add_argument("--preset", metavar="NAME", help=f"one of {', '.join(PRESETS)}")
    parser.add_argument(
        "--init", metavar="MODEL", help="fine-tune this model, adding any new elements"
    )
    parser.add_argument("--config", metavar="FILE", help="TOML or YAML; options here override it")
    parser.add_argument(
        "--max-time",
        metavar="TIME",
        help="such as 90s, 10m or 2h; default: until validation stalls",
    )
    parser.add_argument("--epochs", type=int, metavar="N", help="passes over the data")
    parser.add_argument("--seed", type=int, metavar="N", help="default: 0")
    parser.add_argument(
        "--committee", type=int, metavar="N", help="fit N seeds, which share the time limit"
    )
    parser.add_argument(
        "--zbl", action="store_true", default=None, help="add a ZBL core, for collision cascades"
    )
    parser.add_argument(
        "--collisions",
        action="store_true",
        default=None,
        help="also teach the data's molecules to repel each other, so that they hold when hot",
    )
    parser.add_argument(
        "--anchors",
        action=argparse.BooleanOptionalAction,
        help="take cohesive energies and dimers that DATA lack from tables; default: yes",
    )
    parser.add_argument(
        "--hunt",
        action=argparse.BooleanOptionalAction,
        help="search for holes below DATA during the fit, and push them up; default: yes",
    )
    parser.add_argument(
        "--optimizer", choices=["soap", "adamw"], help="default: soap; adamw is the paper's recipe"
    )
    parser.add_argument("--device", help="a torch device, such as cuda; default: cpu")
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted fit")
    _options.add_force(parser)
    _options.add_computing(parser, dtype=None)
    _options.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    started = time.monotonic()
    from bobop.training.config import read_config
    from bobop.training.settings import Settings

    options = read_config(arguments.config) if arguments.config else {}
    options |= {k: getattr(arguments, k) for k in _SETTINGS if getattr(arguments, k) is not None}
    Settings.of(options)
    inputs = [*arguments.data, *(arguments.valid or []), *filter(None, [arguments.init])]
    _options.refuse_to_replace_input(arguments.output, inputs)
    frames, valid = _options.read_for_fit(arguments)

    from bobop.training.fitting import carry_out
    from bobop.training.request import Request
    from bobop.training.start import Start

    request = Request(
        frames,
        valid,
        options,
        Path(arguments.output),
        started,
        Start.fine_tuning(arguments.init, options) if arguments.init else Start(),
        resume=arguments.resume,
        force=arguments.force,
        provenance={"command": shlex.join(["bobop", *arguments.words])},
    )
    outcome = carry_out(request)
    if outcome.leads:
        sets = {"training": outcome.split.train, "validation": outcome.split.valid}
        _print_errors(outcome.models, sets, options.get("threads"))
        print(f"\nsaved {arguments.output}")


def _print_errors(models: list[Any], sets: dict[str, Any], threads: int | None) -> None:
    import warnings

    from bobop.analysis.errors import compare, group_table, warn_of_misordered_shears
    from bobop.calculator import BOBOPCalculator
    from bobop.training.data.sample import sample_indices

    with warnings.catch_warnings(action="ignore"):  # the fit has said why it runs on torch
        calculator = BOBOPCalculator(models, threads=threads, skin=0.0)
    for title, frames in sets.items():
        if frames:
            sample = [frames[index] for index in sample_indices(frames, TABLE_ATOMS)]
            title += " sample" * (len(sample) < len(frames))
            comparisons = compare(calculator, sample)
            print("\n" + group_table(title, comparisons))
            warn_of_misordered_shears(comparisons)
