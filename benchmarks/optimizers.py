"""Validation error against time, for the default recipe and for each change to it.

All fit the default architecture, on one split. With --race, the paper's recipe gets 20 minutes on
torch and the default gets 1 minute or less.
"""

import json
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest import mock

import accuracy
import common
import torch

import bobop
from bobop.blocks.hooks import whitening
from bobop.training import setup
from bobop.training.optimiser import deflation


def variants(seconds: float) -> dict[str, tuple[dict, AbstractContextManager]]:
    timed = {"max_time": seconds}
    return {
        "default": (timed, nullcontext()),
        "AdamW, on the engine": (timed | {"optimizer": "adamw"}, nullcontext()),
        "no whitening": (
            timed,
            mock.patch.object(whitening, "_inverse_root", lambda c, _: torch.eye(len(c)).to(c)),
        ),
        "no energy correction": (
            timed,
            mock.patch.object(setup, "EnergyCorrection", lambda *_: None),
        ),
        "no deflation": (timed, mock.patch.object(deflation, "RANK", 0)),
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
            errors = [log[-1][f"valid_{kind}_rmse"] for kind in ("energy", "force")]
            rows.append([name, label, log[-1]["epoch"], 1000 * log[-1]["valid_loss"], *errors])
    headings = ["data", "recipe", "epochs", "validation loss × 1000", "meV/atom", "meV/Å"]
    common.print_table(headings, rows)


if __name__ == "__main__":
    main()
