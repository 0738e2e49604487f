"""Carrying out a request to learn: beginning or resuming, and the files that it leaves."""

import dataclasses
import logging
import os
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ase import Atoms

from bobop import engine
from bobop.analysis.crystals import bare
from bobop.analysis.report import write_up
from bobop.analysis.report.subject import Subject
from bobop.bonds import find_bonds
from bobop.data.options import ReadOptions
from bobop.data.reading import read_paths
from bobop.data.structure import read_structure
from bobop.data.writing import write_xyz
from bobop.errors import InputError
from bobop.files import check_writable
from bobop.learning import progress
from bobop.learning.cells import Starts
from bobop.learning.ledger import Ledger
from bobop.learning.loop import Loop
from bobop.learning.plan import Plan
from bobop.learning.teaching.labelling import LEAST_TIMEOUT, Labeller
from bobop.learning.teaching.teachers import MANUAL, Teacher
from bobop.model import load
from bobop.support.terminal import headed_lines, printable

log = logging.getLogger("bobop")

BESIDE = {"labelled set": ".xyz", "plot": ".png", "report": ".html"}
SHOWN_REASONS = 5


@dataclass(frozen=True)
class Request:
    """The arguments of `bobop.learn`. `options` are the plan's, and `started` is monotonic."""

    structures: Any
    teacher: Any
    output: Path
    data: Any
    init: Any
    executor: Executor | None
    workers: int | None
    scheduler: str | None
    threads: int | None
    resume: bool
    force: bool
    report: bool
    command: str | None
    reading: ReadOptions
    options: dict[str, Any]
    started: float

    def beside(self, what: str) -> Path:
        return self.output.with_name(self.output.name + BESIDE[what])


def carry_out(request: Request) -> Any:
    _check(request)
    ledger = Ledger(request.output)
    resumed = ledger.read_state() if request.resume and ledger.exists else None
    plan = Plan.of((resumed["plan"] if resumed else {}) | request.options)
    teacher = _teacher(request, ledger, resumed)
    beginning = None if resumed else _beginning(request, ledger, plan)
    first_timeout = plan.max_time and max(plan.max_time / 5, LEAST_TIMEOUT)
    ways = request.executor, request.workers, request.scheduler
    with Labeller(teacher, *ways, plan.label_timeout, first_timeout) as labeller:
        labeller.start()
        if beginning:
            _begin(ledger, *beginning)
        state = resumed or {"rounds": [], "seconds": 0.0}
        source = teacher.source if isinstance(teacher.source, str) else None
        state["teacher"] = {"name": teacher.name, "version": teacher.version, "source": source}
        threads = request.threads or engine.default_threads()
        loop = Loop(ledger, state, plan, labeller, request.reading, threads, request.started)
        loop.save_state()
        log.info("%s\n", headed_lines(_announcement(loop, teacher)))
        try:
            ended = loop.run()
        except KeyboardInterrupt as stop:
            raise KeyboardInterrupt(
                f"the labels are in {ledger.folder}; --resume goes on"
            ) from stop
    if ended is None:
        log.info(
            "\nCalculate the structures in %s, and put the outputs anywhere in that folder. Then "
            "run the same command with --resume.",
            ledger.round_folder(len(loop.rounds)),
        )
        return None
    return _finish(request, loop, teacher, ended)


def _check(request: Request) -> None:
    if sum(way is not None for way in (request.executor, request.workers, request.scheduler)) > 1:
        raise InputError("give only one of workers, scheduler and executor")
    for name in ("workers", "threads"):
        if (count := getattr(request, name)) is not None and not (
            isinstance(count, int) and count > 0
        ):
            raise InputError(f"{name} must be a whole number, 1 or more; got {count!r}")
    given = [*_listed(request.structures), *_listed(request.data), request.init]
    inputs = {Path(path).resolve() for path in given if isinstance(path, str | os.PathLike)}
    for path in (request.output, *map(request.beside, BESIDE)):
        if path.resolve() in inputs:
            raise InputError(f"{path}: is also an input; choose another name for the output")


def _listed(value: Any) -> list[Any]:
    is_one = isinstance(value, str | os.PathLike | Atoms)
    return [] if value is None else [value] if is_one else list(value)


def _teacher(request: Request, ledger: Ledger, resumed: dict[str, Any] | None) -> Teacher:
    earlier = resumed["teacher"] if resumed else {}
    if (source := earlier.get("source") if request.teacher is None else request.teacher) is None:
        raise InputError("name a teacher, such as --teacher sevennet")
    teacher = Teacher.of(source)
    has_labels = resumed and ledger.labels()
    if has_labels and earlier["name"] not in (teacher.name, MANUAL) and not teacher.is_manual:
        raise InputError(
            f"the run began with the teacher {earlier['name']}, and {teacher.name}'s labels would "
            "not match; start another run, with this one's model as --init"
        )
    return teacher


def _beginning(request: Request, ledger: Ledger, plan: Plan) -> tuple[Any, ...]:
    """Everything that a new run reads, before it writes anything."""
    if ledger.exists and not request.force:
        raise InputError(
            f"{ledger.folder}: holds an earlier run; pass --resume to go on with it, or --force "
            "to start again"
        )
    for path in (request.output, *map(request.beside, BESIDE)):
        check_writable(path, request.force)
    structures = [_structure(given, request.reading) for given in _listed(request.structures)]
    if not structures:
        raise InputError("name a structure to start from")
    Starts(structures, plan)
    data = read_paths(request.data, request.reading) if _listed(request.data) else []
    return structures, data, request.init and load(request.init)


def _structure(given: Any, reading: ReadOptions) -> Atoms:
    if not isinstance(given, Atoms | str | os.PathLike):
        raise InputError(f"a structure is a path or an ase.Atoms; got a {type(given).__name__}")
    if isinstance(given, Atoms):
        name, atoms = "the structure", given
    else:
        atoms = read_structure(name := os.fspath(given), type_map=reading.type_map)
    try:
        if not len(atoms) or not atoms.numbers.all():
            raise InputError("it has no atoms, or one that is of no element")
        find_bonds(atoms, 3.0)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return bare(atoms)


def _begin(ledger: Ledger, structures: Sequence[Atoms], data: Sequence[Atoms], init: Any) -> None:
    if moved := ledger.begin():
        log.warning("the earlier run's labels are kept in %s", moved)
    ledger.keep("structures", structures)
    ledger.keep("data", data)
    ledger.student(0).unlink(missing_ok=True)
    if init:
        init.save(ledger.student(0))


def _announcement(loop: Loop, teacher: Teacher) -> list[tuple[str, str]]:
    plan = loop.plan
    cells = [atoms.get_chemical_formula("metal") for atoms in loop.starts.cells]
    limits = [f"{plan.max_time:g} s"] if plan.max_time else []
    limits += [f"{plan.label_limit} labels"] * (plan.label_limit < float("inf"))
    return [
        ("cells", ", ".join(cells) + f"; swapping {', '.join(plan.swap)}" * bool(plan.swap)),
        ("teacher", f"{teacher.name} ({teacher.version})"),
        ("range", "{:g} to {:g} K, and {:g} to {:g} GPa".format(*plan.temperature, *plan.pressure)),
        ("limits", ", ".join(limits)),
    ]


def _finish(request: Request, loop: Loop, teacher: Teacher, ended: str) -> Any:
    log.info("\nThe rounds ended because %s.", ended)
    frames, failures = loop.frames(), loop.ledger.failures()
    write_xyz(request.beside("labelled set"), frames)
    progress.plot(request.beside("plot"), loop.rounds)
    _warn_of_losses(loop, failures)
    model = loop.final_model()
    # The rounds' own fits are in the table, so only those of a model from --init are kept.
    start = load(path).provenance if (path := loop.ledger.student(0)).exists() else {}
    model.provenance.pop("earlier_fits", None)
    if "fit" in start:
        model.provenance["earlier_fits"] = [*start.get("earlier_fits", []), {"fit": start["fit"]}]
    model.provenance["fit"] |= {"command": request.command} if request.command else {}
    model.provenance["teacher"] = {"name": teacher.name, "version": teacher.version}
    counts = {"labels": len(loop.ledger.labels()), "failed": len(failures), "wild": len(loop.wild)}
    record = {"plan": dataclasses.asdict(loop.plan), "ended": ended, "rounds": loop.rounds}
    model.provenance["learning"] = counts | record
    model.save(request.output)
    saved = [request.output, request.beside("labelled set"), request.beside("plot")]
    if request.report:
        options = {"dtype": "float64", "threads": loop.threads}
        given = None if loop.plan.swap else loop.structures[0]
        report = write_up(Subject.of(str(request.output), frames, given, **options))
        report.write_page(request.beside("report"))
        log.info("\n%s", "\n".join(map(printable, report.lines())))
        saved.append(request.beside("report"))
    log.info("\nsaved %s", ", ".join(map(str, saved)))
    return model


def _warn_of_losses(loop: Loop, failures: dict[str, str]) -> None:
    for reason, count in Counter(failures.values()).most_common(SHOWN_REASONS):
        log.warning("the teacher failed on %d frame%s: %s", count, "s" * (count > 1), reason)
    for name, reason in list(loop.wild.items())[:SHOWN_REASONS]:
        log.warning("the label %s is set aside as wild: %s", name, reason)
    if loop.rounds[-1].get("stopped"):
        log.warning(
            "%d of the last round's %d runs left the data, so the range is not yet covered; go on "
            "with --resume and a higher limit",
            loop.rounds[-1]["stopped"],
            loop.rounds[-1]["runs"],
        )
