"""Validation error against time, for the default recipe and for each change to it.

All fit the default architecture, on one split. With --race, the paper's recipe gets 20 minutes on
torch and the default gets 1 minute or less.
"""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import accuracy
import common
import numpy as np
import scipy.optimize
import torch

import bobop
from bobop.blocks import whitening
from bobop.training.optimiser import loop
from bobop.training.optimiser.loss import Emphasis
from bobop.training.optimiser.recipes import SoapRecipe

FINISH_SHARE = 0.25  # of the time, for L-BFGS
AVERAGING = 0.005  # the weight of each step in the running mean
DECAY = 0.02


@contextmanager
def around(
    owner: type, name: str, before: Callable | None = None, after: Callable | None = None
) -> Iterator[None]:
    original = getattr(owner, name)

    def wrapped(self, *arguments, **options):
        if before:
            before(self)
        original(self, *arguments, **options)
        if after:
            after(self)

    with mock.patch.object(owner, name, wrapped):
        yield


@contextmanager
def weight_averaging() -> Iterator[None]:
    def track(fit: loop.Loop) -> None:
        values = fit.objective.values
        fit.mean = getattr(fit, "mean", values.clone()).lerp_(values, AVERAGING)

    def adopt(fit: loop.Loop) -> None:
        fit.objective.set_values(fit.mean)

    with around(loop.Loop, "_step", after=track), around(loop.Loop, "finish", before=adopt):
        yield


def weight_decay() -> AbstractContextManager:
    def shrink(recipe: SoapRecipe) -> None:
        for block in recipe._blocks:
            if isinstance(block.place, slice):
                recipe._values[block.place] *= 1 - recipe.rate * DECAY

    return around(SoapRecipe, "step", after=shrink)


def lbfgs_finish(seconds: float) -> AbstractContextManager:
    """On all the training frames at once, in the coordinates that SOAP has learnt."""

    def polish(fit: loop.Loop) -> None:
        objective, deadline = fit.objective, time.monotonic() + seconds
        start, batches = objective.values.clone(), list(fit.share_of(fit.train))

        def convert(vector: torch.Tensor, transposed: bool) -> torch.Tensor:
            result = torch.zeros_like(start)
            for block in fit.recipe._blocks:
                scale = (block.state["variance"] + 1e-24) ** -0.25
                piece = vector[block.place].view(block.shape) * (1 if transposed else scale)
                piece = whitening.transform(piece, block._bases, transposed)
                result[block.place] = (piece * (scale if transposed else 1)).flatten()
            return 1e-4 * result

        def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
            objective.set_values(start + convert(torch.from_numpy(point).to(start), False))
            loss, gradient = 0.0, torch.zeros_like(start)
            for batch in batches:
                value, slope = objective.loss_and_gradient(batch, Emphasis())
                share = len(batch.sizes) / len(fit.train)
                loss, gradient = loss + share * value, gradient + share * slope
            return loss, convert(gradient, True).double().numpy()

        def stop_in_time(_: np.ndarray) -> None:
            if time.monotonic() > deadline:
                raise StopIteration

        found = scipy.optimize.minimize(
            loss_and_gradient,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            callback=stop_in_time,
            options={"ftol": 0, "gtol": 0},
        )
        objective.set_values(start + convert(torch.from_numpy(found.x).to(start), False))

    return around(loop.Loop, "finish", before=polish)


def variants(seconds: float) -> dict[str, tuple[dict, AbstractContextManager]]:
    timed = {"max_time": seconds}
    return {
        "default": (timed, nullcontext()),
        "AdamW, on the engine": (timed | {"optimizer": "adamw"}, nullcontext()),
        "no whitening": (
            timed,
            mock.patch.object(whitening, "_inverse_root", lambda c, _: torch.eye(len(c)).to(c)),
        ),
        "no linear solve": (timed, mock.patch.object(loop, "SOLVE_SHARE", 0)),
        "weight averaging": (timed, weight_averaging()),
        "weight decay": (timed, weight_decay()),
        "L-BFGS finish": (
            {"max_time": (1 - FINISH_SHARE) * seconds},
            lbfgs_finish(FINISH_SHARE * seconds),
        ),
    }


def race() -> dict[str, tuple[dict, AbstractContextManager]]:
    paper = {"max_time": 1200, "optimizer": "adamw", "backend": "torch"}
    return {"paper's recipe, on torch": (paper, nullcontext())} | {
        f"default, {seconds} s": ({"max_time": seconds}, nullcontext()) for seconds in (20, 60)
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=accuracy.CASES, default=["silicon", "ethanol"])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--race", action="store_true")
    arguments = parser.parse_args()
    (folder := arguments.work / "optimizers").mkdir(parents=True, exist_ok=True)
    rows = []
    for name in arguments.sets:
        data = [arguments.data / path for path in accuracy.CASES[name].train.split()]
        contenders = race() if arguments.race else variants(arguments.seconds)
        for label, (options, change) in contenders.items():
            path = folder / f"{name}, {label}, {options['max_time']:g} s.bobop"
            if not Path(f"{path}.png").exists():
                with change:
                    bobop.fit(data, path, resume=True, progress=False, **options)
            log = list(map(json.loads, Path(f"{path}.log.jsonl").read_text().splitlines()))
            least = min(entry["valid_loss"] or np.inf for entry in log)
            errors = [log[-1][f"valid_{kind}_rmse"] for kind in ("energy", "force")]
            rows.append([name, label, log[-1]["epoch"], 1000 * least, *errors])
    headings = ["data", "recipe", "epochs", "least validation loss × 1000", "meV/atom", "meV/Å"]
    common.print_table(headings, rows)


if __name__ == "__main__":
    main()
