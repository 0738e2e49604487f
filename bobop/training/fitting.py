"""Carrying out a request to fit: one model, or a committee of them."""

import copy
import dataclasses
import logging
import time
from dataclasses import dataclass

from bobop.data.checks.survey import describe, survey
from bobop.errors import InputError
from bobop.files import check_writable
from bobop.model import BOBOP, load
from bobop.storage import write_committee
from bobop.support.terminal import headed_lines
from bobop.training.data.split import Split, split_frames
from bobop.training.optimiser.team import Team, joined_team
from bobop.training.outputs.files import Outputs
from bobop.training.request import Request
from bobop.training.run import Task, run_fit
from bobop.training.settings import Settings

log = logging.getLogger("bobop")


@dataclass(frozen=True)
class Outcome:
    models: list[BOBOP]
    split: Split
    leads: bool  # false in the processes of a team that should stay silent


def carry_out(request: Request) -> Outcome:
    settings = Settings.of(request.options)
    outputs = None if request.output is None else Outputs(request.output)
    with joined_team(settings.device) as team:
        if settings.committee > 1:
            return _fit_committee(request, settings, outputs, team)
        resumed = outputs.check(request.resume, request.force) if outputs else None
        if resumed is not None:
            settings = Settings.resumed(resumed.settings, request.options)
        task = _task(request, settings, team)
        model = run_fit(task, settings, request.start, outputs, resumed, request.started)
        return Outcome([model], task.split, team.leads)


def _task(request: Request, settings: Settings, team: Team) -> Task:
    found = survey(request.frames, request.valid or ())
    if team.leads:
        log.info("%s", headed_lines(describe(found)))
        for warning in found.warnings:
            log.warning("%s", warning)
    seed = settings.seed if settings.split_seed is None else settings.split_seed
    split = split_frames(
        request.frames, request.valid, settings.valid_fraction, seed, settings.isolated_energies
    )
    return Task(request, found, split, split.key(), team)


def _fit_committee(
    request: Request, settings: Settings, outputs: Outputs | None, team: Team
) -> Outcome:
    """Members are fitted in turn, each as a model of its own, so that any can be resumed."""
    count = settings.committee
    places = [outputs.member(index) if outputs else None for index in range(count)]
    if outputs is not None:
        check_writable(outputs.model, request.force, size=1 << 20)
    for place in places:
        if place is not None and not request.resume:
            place.check(resume=False, force=request.force)
    task = _task(request, settings, team)
    models: list[BOBOP] = []
    started, resuming = request.started, request.resume
    for index, place in enumerate(places):
        own = settings.of_member(index)
        if resuming and place is not None and (model := _finished(place, own, task)):
            models.append(model)
            continue
        if team.leads:
            log.info("\nmember %d of %d, with seed %d", index + 1, count, own.seed)
        resumed = place.check(resuming, request.force) if place else None
        if resumed is not None:
            own = Settings.resumed(resumed.settings, own.plain())
        start = dataclasses.replace(request.start, model=copy.deepcopy(request.start.model))
        models.append(run_fit(task, own, start, place, resumed, started))
        started, resuming = time.monotonic(), False  # later files are from some other run
    if outputs is not None and team.leads:
        write_committee(outputs.model, [model._to_saved_file() for model in models])
    team.wait()
    return Outcome(models, task.split, team.leads)


def _finished(place: Outputs, settings: Settings, task: Task) -> BOBOP | None:
    """The member, if an earlier run of this same fit completed it."""
    if place.checkpoint.exists() or not place.model.is_file():
        return None
    try:
        model = load(place.model)
        fit = model.provenance["fit"]
        Settings.resumed(fit["settings"], settings.plain())
        return model if fit["data"] == task.data_key and "result" in fit else None
    except (InputError, KeyError, TypeError):
        return None
