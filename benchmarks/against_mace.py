"""Test force errors of bobop and MACE, each fitted for the same time on the same cores."""

import json
import os
import re
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import ase.io
import common
from ase import Atoms

import bobop

DATA = {
    "silicon": ("silicon/train.xyz", "silicon/test.xyz"),
    "ethanol": ("ethanol/train.xyz", "ethanol/test_MD.xyz"),
}
SIZES = {"small": "32x0e", "default": "128x0e + 128x1o"}
BATCH_FRAMES = {"silicon": 2, "ethanol": 5}  # below MACE's 10, as short fits need many steps
CHECKPOINT_SECONDS = 4

FORCE_ERROR = """
import sys, ase.io, numpy
from mace.calculators import MACECalculator
calculator = MACECalculator(sys.argv[1], device="cpu", default_dtype="float32")
frames = ase.io.read(sys.argv[2], ":")
errors = numpy.concatenate([calculator.get_forces(a) - a.arrays["REF_forces"] for a in frames])
print(1000 * numpy.sqrt(numpy.mean(errors**2)))
"""


def write_for_mace(source: Path, target: Path) -> Path:
    frames = []
    for frame in bobop.read_dataset(source):
        atoms = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.pbc)
        atoms.info["REF_energy"] = frame.get_potential_energy()
        atoms.arrays["REF_forces"] = frame.get_forces()
        frames.append(atoms)
    ase.io.write(target, frames)
    return target


def fit_mace(python: Path, folder: Path, name: str, size: str, data: Path, seconds: float) -> dict:
    """MACE's clock starts after its set-up, and it may finish the epoch that is under way."""
    train, test = (write_for_mace(data / p, folder / Path(p).name) for p in DATA[name])
    command = [python, "-m", "mace.cli.run_train", "--name=peer", f"--train_file={train}"]
    command += [f"--hidden_irreps={SIZES[size]}", f"--batch_size={BATCH_FRAMES[name]}"]
    command += ["--valid_fraction=0.05", "--E0s=average", "--r_max=5.0", "--device=cpu", "--ema"]
    command += ["--default_dtype=float32", "--plot=False", "--restart_latest"]
    started, epochs, spent = time.monotonic(), 0, 0.0
    with (
        (folder / "errors.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=log, text=True) as fit,
    ):
        for line in fit.stdout:
            if "Started training" in line:
                started = time.monotonic()
            if re.search(r"Epoch \d+:", line):
                epochs, spent = epochs + 1, time.monotonic() - started
                if spent > seconds:
                    time.sleep(CHECKPOINT_SECONDS)
                    fit.kill()
                    break
    # With no epochs left, MACE exports its best checkpoint, and then scores the training set.
    model = folder / "peer.model"
    export = [*command, "--max_num_epochs=0"]
    with subprocess.Popen(export, cwd=folder, stdout=subprocess.DEVNULL) as exporting:
        while exporting.poll() is None and not model.exists():
            time.sleep(1)
        time.sleep(CHECKPOINT_SECONDS)
        exporting.kill()
    error = subprocess.check_output([python, "-c", FORCE_ERROR, model, test], text=True)
    return {"seconds": spent, "epochs": epochs, "force_rmse": float(error.split()[-1])}


def fit_bobop(folder: Path, name: str, data: Path, seconds: float) -> dict:
    train, test = (data / part for part in DATA[name])
    model, command = folder / "model.bobop", [sys.executable, "-m", "bobop"]
    options = ["-o", model, "--max-time", str(seconds), "--force"]
    subprocess.run([*command, "train", train, *options], check=True, stdout=sys.stderr)
    errors = json.loads(subprocess.check_output([*command, "eval", model, test, "--json"]))
    result = bobop.load(model).provenance["fit"]["result"]
    return {"seconds": seconds, "epochs": result["epoch"], "force_rmse": errors["force_rmse"]}


def mace_python(work: Path) -> Path | None:
    """That of an environment of MACE's own, made the first time; None if it does not install."""
    folder = work / "peers" / "mace-torch"
    python = folder / "bin" / "python"
    if not folder.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        torch = f"torch=={metadata.version('torch').split('+')[0]}"
        with (folder / "install.log").open("w") as log:
            command = [python, "-m", "pip", "install", torch, "mace-torch"]
            subprocess.run(command, stdout=log, stderr=log, check=False)
    shown = subprocess.run(
        [python, "-m", "pip", "show", "mace-torch"], capture_output=True, check=False
    )
    return None if shown.returncode else python


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=DATA, default=list(DATA))
    parser.add_argument("--models", nargs="+", choices=[*SIZES, "bobop"], default=[*SIZES, "bobop"])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = str(arguments.threads)
    work, data, seconds = arguments.work.resolve(), arguments.data.resolve(), arguments.seconds
    rows = []
    for name in arguments.sets:
        for model in arguments.models:
            folder = work / f"{name}-{model}-{seconds:g}s-{arguments.threads}-threads"
            kept = folder / "result.json"
            if not kept.exists():
                folder.mkdir(parents=True, exist_ok=True)
                if model == "bobop":
                    result = fit_bobop(folder, name, data, seconds)
                elif python := mace_python(work):
                    result = fit_mace(python, folder, name, model, data, seconds)
                else:
                    sys.exit(f"mace-torch did not install; see {work / 'peers'}")
                kept.write_text(json.dumps(result))
            label = model if model == "bobop" else f"MACE, {SIZES[model]}"
            rows.append([name, label, *json.loads(kept.read_text()).values()])
    common.print_table(["data", "model", "seconds", "epochs", "test force RMSE, meV/Å"], rows)


if __name__ == "__main__":
    main()
