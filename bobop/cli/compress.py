"""Make a model faster: drop the channels of ζ that matter least, and refit briefly."""

import argparse
import shlex
from pathlib import Path

from bobop.cli import _options
from bobop.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("data", nargs="+", metavar="DATA", help="the model's training data")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the file to write")
    parser.add_argument(
        "--channels",
        type=_options.ranged(int, 1),
        metavar="N",
        help="how many to keep; default: half",
    )
    parser.add_argument("--valid", nargs="+", metavar="DATA", help="default: as the first fit")
    parser.add_argument(
        "--max-time", default="1m", metavar="TIME", help="of the refit; default: 1m"
    )
    _options.add_force(parser)
    _options.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    from bobop.analysis import cost, errors
    from bobop.calculator import BOBOPCalculator
    from bobop.model import load
    from bobop.training import fit
    from bobop.training.fitting import split_for
    from bobop.training.outputs.files import Outputs
    from bobop.training.settings import Settings
    from bobop.training.start import pruning

    model = load(arguments.model)
    try:
        before = pruning.channel_count(model)
    except InputError as error:
        raise InputError(f"{arguments.model}: cannot be compressed: {error}") from error
    after = arguments.channels or max(before // 2, 1)
    if after >= before:
        raise InputError(f"{arguments.model}: has {before} channels; keep fewer than that")
    # The first fit's settings give the same loss, and hold out the same frames.
    options = model.provenance.get("fit", {}).get("settings", {})
    options = {name: options[name] for name in Settings.OF_THE_LOSS if name in options}
    options["max_time"] = arguments.max_time
    Settings.of(options)
    inputs = [arguments.model, *arguments.data, *(arguments.valid or [])]
    _options.refuse_to_replace_input(arguments.output, inputs)
    Outputs(Path(arguments.output)).check(resume=False, force=arguments.force)
    frames, valid = _options.read_for_fit(arguments)

    fit(
        frames,
        arguments.output,
        model=pruning.prune(model, frames, after),
        valid=valid,
        initialize=False,
        force=arguments.force,
        command=shlex.join(["bobop", *arguments.words]),
        **options,
    )
    split = split_for(frames, valid, Settings.of(options))
    judged = split.valid or split.train
    calculators = [BOBOPCalculator(path, threads=1) for path in (arguments.model, arguments.output)]
    names = [f"before, {before} channels", f"after, {after} channels"]
    rows = [errors.statistics(errors.compare(calculator, judged)) for calculator in calculators]
    title = "validation" if split.valid else "training"
    print("\n" + errors.error_table(title, list(zip(names, rows, strict=True))))
    slow, fast = cost.costs(calculators, max(judged, key=len))
    print(
        f"\none core: {slow:.2f} µs an atom and step before, {fast:.2f} after "
        f"({slow / fast:.2f} times as fast)"
    )
