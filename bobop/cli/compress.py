"""Make a model smaller or faster: keep some of its elements, or refit it in a cheaper shape."""

import argparse
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bobop.cli import _options
from bobop.errors import InputError

if TYPE_CHECKING:
    from ase import Atoms

    from bobop.model import BOBOP
    from bobop.training.data.split import Split


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    # With nargs="*", DATA could not follow an option.
    parser.add_argument(
        "data", nargs="+", metavar="DATA", help="the model's training data; --elements needs none"
    ).required = False
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the file to write")
    parser.add_argument(
        "--elements",
        type=lambda text: text.replace(",", " ").split(),
        metavar="Fe,Ni",
        help="keep these elements alone, with the same results for them",
    )
    ways = parser.add_mutually_exclusive_group()
    ways.add_argument(
        "--speedup",
        type=_options.ranged(float, 1, above=True),
        metavar="N",
        help="search for the most accurate shape that is N times as fast",
    )
    ways.add_argument(
        "--channels",
        type=_options.ranged(int, 1),
        metavar="N",
        help="keep the N channels of ζ that matter most; default: half",
    )
    parser.add_argument("--valid", nargs="+", metavar="DATA", help="default: as the first fit")
    parser.add_argument("--max-time", metavar="TIME", help="default: 1m, or 5m with --speedup")
    parser.add_argument(
        "--threads", type=_options.ranged(int, 1), metavar="N", help="default: every core"
    )
    _options.add_force(parser)
    _options.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    from bobop.model import load
    from bobop.training.outputs.files import Outputs
    from bobop.training.start import pruning

    model, data = load(arguments.model), arguments.data or []
    refits = arguments.speedup or arguments.channels or arguments.elements is None
    if refits and not data:
        raise InputError("name the model's training data, which a faster model is fitted to")
    _options.refuse_to_replace_input(
        arguments.output, [arguments.model, *data, *(arguments.valid or [])]
    )
    Outputs(Path(arguments.output)).check(resume=False, force=arguments.force)
    if arguments.elements is not None:
        with _about(arguments.model):
            model = pruning.with_only(model, arguments.elements)
    if refits:
        return _refit(model, arguments)
    model.save(arguments.output)
    print(f"saved {arguments.output}, for {', '.join(model.elements)}")


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _refit(model: "BOBOP", arguments: argparse.Namespace) -> None:
    from bobop.training import fit
    from bobop.training.fitting import split_for
    from bobop.training.settings import Settings, seconds
    from bobop.training.speedup import speed_up
    from bobop.training.start import pruning

    names = ["before", "after"]
    if not arguments.speedup:
        with _about(f"{arguments.model}: cannot be compressed"):
            before = pruning.channel_count(model)
        if (after := arguments.channels or max(before // 2, 1)) >= before:
            raise InputError(f"{arguments.model}: has {before} channels; keep fewer than that")
        names = [f"before, {before} channels", f"after, {after} channels"]
    # The first fit's settings give the same loss, and hold out the same frames.
    settings = model.provenance.get("fit", {}).get("settings", {})
    settings = {name: settings[name] for name in Settings.OF_THE_LOSS if name in settings}
    settings["max_time"] = seconds(arguments.max_time or ("5m" if arguments.speedup else "1m"))
    settings["threads"] = arguments.threads
    Settings.of(settings)
    frames, valid = _options.read_for_fit(arguments)
    if arguments.elements:
        frames, valid = _within(frames, model), valid and _within(valid, model)
    split = split_for(frames, valid, Settings.of(settings))
    options = {"output": arguments.output, "force": arguments.force}
    options["command"] = shlex.join(["bobop", *arguments.words])
    if arguments.speedup:
        small = speed_up(model, split, arguments.speedup, settings, **options)
    else:
        pruned = pruning.prune(model, frames, after)
        small = fit(frames, model=pruned, valid=valid, initialize=False, **options, **settings)
    _compare(dict(zip(names, (model, small), strict=True)), split)


def _within(frames: "Sequence[Atoms]", model: "BOBOP") -> "list[Atoms]":
    if not (kept := [atoms for atoms in frames if set(atoms.symbols) <= set(model.elements)]):
        raise InputError(f"no frame of the data has only {', '.join(model.elements)}")
    return kept


def _compare(models: "dict[str, BOBOP]", split: "Split") -> None:
    from bobop.analysis import cost, errors
    from bobop.calculator import BOBOPCalculator
    from bobop.storage.provenance import ENOUGH_FRAMES
    from bobop.training.speedup import typical_frame

    calculators = [BOBOPCalculator(model, threads=1) for model in models.values()]
    is_enough = len(split.valid) >= ENOUGH_FRAMES
    title, frames = ("validation", split.valid) if is_enough else ("training", split.train)
    rows = [errors.statistics(errors.compare(c, frames)) for c in calculators]
    print("\n" + errors.error_table(title, list(zip(models, rows, strict=True))))
    slow, fast = cost.costs(calculators, typical_frame(split.train))
    print(
        f"\none core: {slow:.2f} µs an atom and step before, {fast:.2f} after "
        f"({slow / fast:.2f} times as fast)"
    )
