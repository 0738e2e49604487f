"""Dropping elements, or the channels of ζ that matter least."""

import copy
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.data import chemical_symbols

from bobop.blocks.hooks import hook, hooks
from bobop.calculator import BOBOPCalculator
from bobop.data.labels import for_each
from bobop.errors import InputError
from bobop.model import BOBOP
from bobop.model.potential import check_elements
from bobop.model.sharing import edited
from bobop.storage.file import GRADE
from bobop.training.data.sample import sample_indices
from bobop.training.start.extension import block_without

SAMPLE_ATOMS = 300
ROUNDS = 4  # channels stand in for one another, so they are ranked afresh as they go


@torch.no_grad()
def with_only(model: BOBOP, elements: Sequence[str]) -> BOBOP:
    """A copy that knows only these elements, and gives the same results and grades for them."""
    elements = check_elements(elements)
    if lacking := [symbol for symbol in elements if symbol not in model.elements]:
        raise InputError(f"has no {', '.join(lacking)}; it knows {', '.join(model.elements)}")
    if block := block_without(model, "keep_elements"):
        raise InputError(f"its {block} cannot drop elements: it has no keep_elements")
    kept, model = list(map(model.elements.index, elements)), copy.deepcopy(model)
    keeping = hooks(model, "keep_elements")
    with edited(model):
        for keep_elements in keeping:
            keep_elements(kept)
    model.elements, model.isolated_energies = elements, model.isolated_energies[kept]
    model._grade = {k: v if k == GRADE + "range" else v[kept] for k, v in model._grade.items()}
    model.provenance.pop("test", None)  # measured on frames that it can no longer run
    if isinstance(fit := model.provenance.get("fit"), dict):
        model.provenance["fit"] = _about_only(fit, set(elements))
    return model


def _about_only(record: Any, elements: set[str]) -> Any:
    """Without the entries that are named for a pair or a formula with other elements."""

    def is_kept(name: Any) -> bool:
        is_formula = isinstance(name, str) and re.fullmatch(r"([A-Z][a-z]?\d*-?)+", name)
        named = set(re.findall("[A-Z][a-z]?", name)) if is_formula else set()
        return not named <= set(chemical_symbols) or named <= elements

    if isinstance(record, dict):
        return {k: _about_only(value, elements) for k, value in record.items() if is_kept(k)}
    return list(filter(is_kept, record)) if isinstance(record, list) else record


def channel_count(model: BOBOP) -> int:
    if model.mixing is None:
        raise InputError("a pair potential has no channels to drop")
    for part in (model.mixing, model.bond_order):
        if not hook(part, "keep_channels"):
            raise InputError(f"its {type(part).__name__} has no keep_channels")
    return model.mixing.channels


@torch.no_grad()
def with_channels(model: BOBOP, kept: Sequence[int]) -> BOBOP:
    model = copy.deepcopy(model)
    for keep_channels in hooks(model, "keep_channels"):
        keep_channels(list(kept))
    return model


def prune(model: BOBOP, frames: Sequence[Atoms], channels: int) -> BOBOP:
    """Keep the channels whose loss would change the forces in `frames` most."""
    sample = [frames[index] for index in sample_indices(frames, SAMPLE_ATOMS)]

    def forces(kept: Sequence[int]) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # the fit will say if it runs on torch
            calculator = BOBOPCalculator(with_channels(model, kept), threads=1, skin=0.0)
        return np.concatenate(list(for_each(sample, calculator.get_forces)))

    kept = list(range(channel_count(model)))
    whole = forces(kept)
    for target in np.geomspace(len(kept), channels, ROUNDS + 1)[1:].round().astype(int):
        if target < len(kept):
            harm = {p: np.square(forces([q for q in kept if q != p]) - whole).sum() for p in kept}
            kept = sorted(sorted(kept, key=harm.__getitem__)[-target:])
    return with_channels(model, kept)
