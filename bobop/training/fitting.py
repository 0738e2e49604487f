"""Carrying out a request to fit: one model, or a committee of them."""

import copy
import logging
import time
from collections.abc import Sequence
from typing import Any

from ase import Atoms

from bobop.data.checks.survey import describe, survey
from bobop.errors import InputError
from bobop.files import check_writable
from bobop.model import BOBOP, load
from bobop.storage import write_committee
from bobop.support.terminal import headed_lines
from bobop.training.data.split import Split, split_frames
from bobop.training.optimiser.process_group import ProcessGroup, joined_group
from bobop.training.outputs.files import Outputs
from bobop.training.request import Request
from bobop.training.review import review
from bobop.training.run import Task, run_fit
from bobop.training.settings import Settings

log = logging.getLogger("bobop")


def carry_out(request: Request) -> list[BOBOP]:
    settings = Settings.of(request.options)
    outputs = None if request.output is None else Outputs(request.output)
    with joined_group(settings.device) as processes:
        if settings.committee > 1:
            task, models = _fit_committee(request, settings, outputs, processes)
        else:
            resumed = outputs.check(request.resume, request.force) if outputs else None
            if resumed is not None:
                settings = Settings.resumed(resumed.settings, request.options)
            task = _task(request, settings, processes, resumed.record["data"] if resumed else None)
            models = [run_fit(task, settings, request.start, outputs, resumed, request.started)]
        if processes.leads:
            seconds = time.monotonic() - request.started
            review(models, task.split, settings.threads, seconds, request)
            if outputs is not None:
                log.info("saved %s", outputs.model)
        return models


def _task(
    request: Request, settings: Settings, processes: ProcessGroup, begun_with: str | None
) -> Task:
    """`begun_with` is the key of the split that a resumed fit has."""
    found = survey(request.frames, request.valid or ())
    if processes.leads:
        log.info("%s", headed_lines(describe(found)))
        for warning in found.warnings:
            log.warning("%s", warning)
    split = split_for(request.frames, request.valid, settings)
    if begun_with is not None and begun_with != split.key():
        split = split_for(request.frames, request.valid, settings, pooled=False)
    return Task(
        request, found, split, {"data": split.key(), "labels": split.labels_key()}, processes
    )


def split_for(
    frames: Sequence[Atoms], valid: Sequence[Atoms] | None, settings: Settings, pooled: bool = True
) -> Split:
    seed = settings.seed if settings.split_seed is None else settings.split_seed
    fraction, energies = settings.valid_fraction, settings.isolated_energies
    return split_frames(frames, valid, fraction, seed, energies, pooled)


def _fit_committee(
    request: Request, settings: Settings, outputs: Outputs | None, processes: ProcessGroup
) -> tuple[Task, list[BOBOP]]:
    """Members are fitted in turn, each as a model of its own, so that any can be resumed."""
    count = settings.committee
    places = [outputs.member(index) if outputs else None for index in range(count)]
    if outputs is not None:
        check_writable(outputs.model, request.force, size=1 << 20)
    for place in places:
        if place is not None and not request.resume:
            place.check(resume=False, force=request.force)
    begun = _earlier_fit(places[0]) if request.resume and places[0] else None
    task = _task(request, settings, processes, begun.provenance["fit"]["data"] if begun else None)
    models: list[BOBOP] = []
    started, resuming = request.started, request.resume
    for index, place in enumerate(places):
        own = settings.of_member(index)
        if resuming and place is not None and (model := _finished(place, own, task)):
            models.append(model)
            continue
        if processes.leads:
            log.info("\nmember %d of %d, with seed %d", index + 1, count, own.seed)
        resumed = place.check(resuming, request.force) if place else None
        if resumed is not None:
            own = Settings.resumed(resumed.settings, own.plain())
        start = copy.deepcopy(request.start)
        models.append(run_fit(task, own, start, place, resumed, started))
        started, resuming = time.monotonic(), False  # later files are from some other run
    if outputs is not None and processes.leads:
        write_committee(outputs.model, [model._to_saved_file() for model in models])
    processes.wait()
    return task, models


def _earlier_fit(place: Outputs) -> BOBOP | None:
    try:
        model = load(place.model) if place.model.is_file() else None
    except InputError:
        return None
    fit: Any = model and model.provenance.get("fit")
    return model if isinstance(fit, dict) and {"data", "settings"} <= set(fit) else None


def _finished(place: Outputs, settings: Settings, task: Task) -> BOBOP | None:
    """The member, if an earlier run of this same fit completed it."""
    model = None if place.checkpoint.exists() else _earlier_fit(place)
    if model is None or "result" not in (fit := model.provenance["fit"]):
        return None
    try:
        Settings.resumed(fit["settings"], settings.plain())
    except InputError:
        return None
    if fit["data"] != task.keys["data"]:
        return None
    if task.request.force and fit.get("labels", task.keys["labels"]) != task.keys["labels"]:
        return None
    task.check_resumes(fit)
    return model
