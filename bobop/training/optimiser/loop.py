"""The training loop: steps, validation, the best parameters so far, and rollbacks."""

import dataclasses
import logging
import math
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bobop.errors import InputError
from bobop.training.data.examples import Batch, Examples, partition
from bobop.training.guards.guards import Guards
from bobop.training.optimiser.budget import Budget
from bobop.training.optimiser.constraints import Constraints
from bobop.training.optimiser.loss import Sums
from bobop.training.optimiser.objective import Objective
from bobop.training.optimiser.offsets import solve_offsets
from bobop.training.optimiser.recipes import Recipe
from bobop.training.optimiser.runaway import RUNAWAY, UNSETTLED, loss_rise
from bobop.training.outputs.monitor import Monitor, finite_or_none
from bobop.training.settings import Settings

log = logging.getLogger("bobop")

VALIDATION_STEPS = (100, 1000)  # once an epoch, within these bounds
MAX_ROLLBACKS = 12
MAX_RUNAWAYS = 6  # a fit that still runs away goes on, and ends with its best parameters
CONSTRAINT_STEPS = 8
# An older checkpoint lacks these tensors, and its fit starts them afresh.
SINCE_VERSION_4 = ("optimizer.decay", "optimizer.deflation.", "optimizer.tether.")
CLEARLY_WORSE, SLIGHTLY_WORSE = 1.5, 1.05  # ratios of validation losses
SLIGHT_BREACH = 0.5  # one guard's miss of its whole scale
MAX_LOSS_JUMP = 30  # over the running mean, beyond which a batch's gradient is scaled down


class Loop:
    """Everything in `record()` and `tensors()` together determines the rest of the fit."""

    def __init__(
        self,
        objective: Objective,
        recipe: Recipe,
        train: Examples,
        valid: Examples,
        settings: Settings,
        guards: Guards,
        widening: float = 1.0,
    ) -> None:
        assert settings.batch_bonds is not None
        self.objective, self.recipe, self.settings = objective, recipe, settings
        self.guards = guards
        self.widening = widening  # of the batch, for the sake of several threads
        self.train, self.batch_bonds = train, settings.batch_bonds
        self.valid, self.processes = valid or train, objective.processes
        self.budget, self.constraints = Budget(), Constraints(objective.model)
        self.history: list[dict[str, Any]] = []
        self.best_values = objective.values.clone()
        self.best_loss = min(math.inf, self.score().loss())  # infinity if NaN
        self.rollbacks = 0
        self.stacked = True  # false for a fit that began with a version 1 checkpoint's layout
        self.running_loss: float | None = None
        steps_an_epoch = len(partition(train.bonds, self.batch_bonds))
        self._validation_steps = int(np.clip(steps_an_epoch, *VALIDATION_STEPS))
        self._keep_safe_state()

    def score(self) -> Sums:
        """On the validation frames."""
        return self.objective.score(self.share_of(self.valid))

    def share_of(self, examples: Examples) -> Iterator[Batch]:
        return examples.batches(self.processes.share(range(len(examples))), self.batch_bonds)

    def tensors(self) -> dict[str, Tensor]:
        own = {"best_values": self.best_values, "base_energies": self.objective.base_energies}
        return own | self.constraints.state | self._moving_tensors()

    def _moving_tensors(self) -> dict[str, Tensor]:
        state = {f"optimizer.{name}": tensor for name, tensor in self.recipe.tensors().items()}
        return {"values": self.objective.values, **state}

    def record(self) -> dict[str, Any]:
        return {
            "budget": dataclasses.asdict(self.budget),
            "history": self.history,
            "best_loss": finite_or_none(self.best_loss),
            "rollbacks": self.rollbacks,
            "running_loss": self.running_loss,
            "free": self.objective.free,
            "offset_scale": self.objective.offset_scale,
            "batch_bonds": self.batch_bonds,
            "widening": self.widening,
            "stacked": self.stacked,
            "guards": self.guards.state(),
        }

    def restore(self, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        self.budget = Budget(**record["budget"])
        self.history, self.rollbacks = record["history"], record["rollbacks"]
        self.best_loss = math.inf if record["best_loss"] is None else record["best_loss"]
        self.running_loss, self.stacked = record["running_loss"], record["stacked"]
        self.widening = record["widening"]
        self.guards.restore(record["guards"])
        self.objective.offset_scale = record["offset_scale"]
        for name, tensor in self.tensors().items():
            if record["version"] > 3 or not name.startswith(SINCE_VERSION_4):
                tensor.copy_(tensors[name].view_as(tensor))
        self.objective.sync()
        self._keep_safe_state()

    def steps(self, max_seconds: float | None, monitor: Monitor) -> Iterator[None]:
        """Train, yielding after each step so that the caller can save or stop."""
        epochs = self.settings.epochs
        limits = (max_seconds, None if epochs is None else epochs * len(self.train))
        start = time.monotonic() - self.budget.seconds
        for frames in self._batches():
            progress = self.budget.progress(*limits)
            if progress >= 1:
                return
            self._step(frames, progress)
            (seconds,) = self.processes.largest(time.monotonic() - start)
            self.budget.seconds = seconds
            if self._is_time_to_validate():
                monitor.validated(self._validate(progress))
            left = seconds * (1 / progress - 1) if progress > 0 else max_seconds or 0.0
            if limits == (None, None):
                stalled_at, step = self.budget.stalled_at, self.budget.step
                left = math.nan if stalled_at is None else seconds * (2 * stalled_at / step - 1)
            monitor.update(progress, seconds, finite_or_none(left))
            yield

    def _is_time_to_validate(self) -> bool:
        """Energies wander between two of the correction's samples, so this waits for the next."""
        waited = self.budget.step - (self.history[-1]["step"] if self.history else 0)
        correction = self.recipe.correction
        is_steady = (
            not (correction and correction.holds) or correction.sampled_at == self.budget.step
        )
        return waited >= self._validation_steps and is_steady

    def _batches(self) -> Iterator[list[int]]:
        """Each epoch's order follows from the seed, so a resumed fit meets the same batches."""
        while True:
            epoch, done = divmod(self.budget.frames_seen, len(self.train))
            order = np.random.default_rng([self.settings.seed, epoch]).permutation(len(self.train))
            for run in partition(self.train.bonds[order], self.batch_bonds):
                if run.start >= done:
                    yield order[run].tolist()

    def _step(self, frames: list[int], progress: float) -> None:
        self.budget.step += 1
        self.budget.frames_seen += len(frames)
        batch = self.train.join(share) if (share := self.processes.share(frames)) else None
        push = partial(self.guards.push, self.budget.step)
        emphasis = self.recipe.emphasis(progress)
        loss, gradient = self.objective.loss_and_gradient(
            batch, emphasis, push, self.guards.most_push
        )
        if not math.isfinite(loss + torch.linalg.vector_norm(gradient).item()):
            return self._recover_from_nan()
        limit = MAX_LOSS_JUMP * (self.running_loss or loss)
        if loss > limit:
            gradient *= math.sqrt(limit / loss)
        self.running_loss = running = 0.98 * (self.running_loss or loss) + 0.02 * min(loss, limit)
        self.recipe.step(gradient, self.budget.step, progress, caution=0.7**self.rollbacks)
        if self.budget.step % CONSTRAINT_STEPS == 0:
            self.constraints.keep()
        self.processes.follow_leader(self.objective.values)
        if not math.isfinite(self.objective.values.sum()):
            return self._recover_from_nan()
        self.objective.sync()
        # The correction and the hunt gain little from threads, so they follow one thread's work.
        bonds = self.train.bonds[frames].sum() / self.widening
        if self.recipe.correction:
            self.recipe.correction.trained(
                frames, bonds, self.budget.step, self.recipe.rate, progress, running
            )
        if self.guards.hunt:
            self.guards.hunt.trained(bonds, progress)

    def _keep_safe_state(self) -> None:
        self._safe_state = {name: t.clone() for name, t in self._moving_tensors().items()}
        self._safe_losses = self.running_loss, self.guards.loss

    def _recover_from_nan(self) -> None:
        if self.rollbacks >= MAX_ROLLBACKS:
            raise InputError(
                "the fit keeps reaching NaN, even with shorter steps; look for extreme frames "
                "with `bobop info`, or lower learning_rate"
            )
        self._roll_back(f"step {self.budget.step} gave NaN")

    def _roll_back(self, reason: str) -> None:
        log.warning("%s; going back, with a lower learning rate", reason)
        self.rollbacks += 1
        self.running_loss, self.guards.loss = self._safe_losses  # the penalties scale with these
        for name, tensor in self._moving_tensors().items():
            tensor.copy_(self._safe_state[name])
        self.objective.sync()

    def _validate(self, progress: float) -> dict[str, Any]:
        score = self.score()
        if self.objective.free:  # the lone atoms' energies are solved for at the end
            score = score.without_shared_error()
        if score.loss() < self.best_loss:
            self.best_loss = score.loss()
            self.best_values.copy_(self.objective.values)
        emphasised = min(1e300, score.loss(self.recipe.emphasis(progress)))  # also if NaN
        self.budget.validated(emphasised)
        self.recipe.validated(emphasised, progress)
        entry = self._log(score)
        if (rise := loss_rise(self.history)) > RUNAWAY and self.rollbacks < MAX_RUNAWAYS:
            self._roll_back(f"the loss rose {rise:.0f} times by step {self.budget.step}")
        elif rise < UNSETTLED and math.isfinite(score.loss()):
            self._keep_safe_state()
        if self.recipe.correction and self.recipe.correction.is_awaited(
            progress
        ):  # energies come later
            return entry | {"valid_energy_rmse": None}
        return entry

    def _log(self, score: Sums) -> dict[str, Any]:
        self.history.append(
            {
                "step": self.budget.step,
                "epoch": round(self.budget.frames_seen / len(self.train), 2),
                "seconds": round(self.budget.seconds, 2),
                "learning_rate": self.recipe.rate,
                "train_loss": self.running_loss,
                "valid_loss": finite_or_none(score.loss()),
                "valid_energy_rmse": finite_or_none(score.energy_rmse),
                "valid_force_rmse": finite_or_none(score.force_rmse),
            }
        )
        return self.history[-1]

    def finish(self) -> None:
        """Leave the model at its final parameters, with a last correction of the energies."""
        objective, score = self.objective, self._choose_values()
        if self.recipe.correction and self.recipe.correction.holds:
            kept = objective.base_energies.clone(), objective.values.clone()
            breach = self.guards.breach()
            self.recipe.correction.finish(self.budget.frames_seen, self.running_loss or 0.0)
            corrected = self._settle(objective.values)
            # The correction knows the data alone, so it could reopen what the guards have closed.
            is_safe = self.guards.breach() <= breach + SLIGHT_BREACH
            if corrected.loss() < SLIGHTLY_WORSE * score.loss() and is_safe:
                score = corrected
            else:
                objective.base_energies.copy_(kept[0])
                objective.set_values(kept[1])
        self._log(score)

    def _choose_values(self) -> Sums:
        """The last, or the best if those validate far better.

        The last have settled, while a small validation set can favour a noisy step by chance.
        Those of the latest validation have settled too, so they need only be a little better.
        """
        last = self.objective.values.clone()
        score = self._settle(last)
        if not score.loss() < CLEARLY_WORSE * self.best_loss:
            return self._settle(self.best_values)
        best_is_latest = self.history and self.history[-1]["valid_loss"] == self.best_loss
        if best_is_latest and score.loss() > SLIGHTLY_WORSE * self.best_loss:
            breach, best = self.guards.breach(), self._settle(self.best_values)
            if best.loss() < score.loss() and self.guards.breach() <= breach + SLIGHT_BREACH:
                return best
            return self._settle(last)
        return score

    def _settle(self, values: Tensor) -> Sums:
        self.objective.set_values(values)
        self.constraints.keep()
        self.objective.sync()
        solve_offsets(self.objective, self.share_of(self.train))
        return self.score()
