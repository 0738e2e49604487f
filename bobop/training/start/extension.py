"""Giving a fitted model further elements before it is fitted on."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from ase.data import atomic_numbers, covalent_radii

from bobop.blocks.hooks import NewElements, hook, hooks
from bobop.data.labels import Array
from bobop.errors import InputError
from bobop.model import BOBOP


@torch.no_grad()
def with_elements(model: BOBOP, added: Sequence[str], lengths: Array) -> BOBOP:
    """A copy that predicts as before for its old elements.

    Each new element starts as the old one nearest to it in size, with its bonds stretched to
    `lengths`, which is indexed by the old elements and then the added ones.
    """
    contexts = () if model.modulation is None else model.modulation.contexts
    sized = (context for context in contexts if hasattr(context, "n_elements"))
    for part in (model.pair, model.basis, model.mixing, *model.terms, *sized):
        if part is not None and not hook(part, "add_elements"):
            raise InputError(
                f"the data have {', '.join(added)}, which the model lacks, and its "
                f"{type(part).__name__} cannot be given more elements: it has no add_elements"
            )
    old, elements = len(model.elements), [*model.elements, *added]
    numbers = [atomic_numbers[symbol] for symbol in elements]
    radii = covalent_radii[numbers]
    likes = [*range(old), *(int(np.abs(radii[:old] - radius).argmin()) for radius in radii[old:])]
    model = copy.deepcopy(model)
    for add_elements in hooks(model, "add_elements"):
        add_elements(NewElements(numbers, likes, torch.from_numpy(lengths)))
    model.elements, model._grade = elements, {}
    model.isolated_energies = np.concatenate([model.isolated_energies, np.zeros(len(added))])
    return model
