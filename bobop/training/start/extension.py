"""Giving a fitted model further elements, or a ZBL core, before it is fitted on."""

import copy
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from ase.data import atomic_numbers, covalent_radii
from torch import Tensor

from bobop import registry
from bobop.blocks import AtomBasis, ZetaMixing
from bobop.data.labels import Array
from bobop.errors import InputError
from bobop.heads import MorseHead, MorseZBLHead
from bobop.model import BOBOP

MAX_EMBEDDING_SIZE = 32
CHI_NOISE = 0.3  # lets a neighbour of a new element be told from the one that it is modelled on
_PER_PAIR = "reference_length log_repulsion log_attraction log_alpha log_beta log_core"


def with_zbl_core(model: BOBOP) -> BOBOP:
    if type(model.pair) is MorseHead:
        numbers = [atomic_numbers[symbol] for symbol in model.elements]
        head = MorseZBLHead(numbers, model.pair.cutoff).to(model._working_tensor())
        head.load_state_dict(model.pair.state_dict())
        model.pair = head
    elif type(model.pair) is not MorseZBLHead:
        raise InputError(f"a ZBL core needs the Morse head, not {type(model.pair).__name__}")
    return model


@torch.no_grad()
def with_elements(model: BOBOP, added: Sequence[str], lengths: Array) -> BOBOP:
    """A copy that predicts as before for its old elements.

    Each new element starts as the old one nearest to it in size, with its bonds stretched to
    `lengths`, which is indexed by the old elements and then the added ones.
    """
    for part, kinds in (
        (model.pair, (MorseHead, MorseZBLHead)),
        (model.basis, (AtomBasis, type(None))),
        (model.mixing, (ZetaMixing, type(None))),
    ):
        if type(part) not in kinds:
            raise InputError(
                f"the data have {', '.join(added)}, which the model lacks, and its "
                f"{type(part).__name__} cannot be given more elements"
            )
    old, elements = len(model.elements), [*model.elements, *added]
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in elements]]
    likes = [*range(old), *(int(np.abs(radii[:old] - radius).argmin()) for radius in radii[old:])]
    is_new = torch.ones(len(elements), len(elements), dtype=torch.bool)
    is_new[:old, :old] = False

    model = copy.deepcopy(model)
    basis, mixing = model.basis, model.mixing
    if basis is not None and isinstance(mixing, ZetaMixing):
        chi = basis.chi[likes][:, likes]
        chi[is_new] *= 1 + CHI_NOISE * torch.randn_like(chi[is_new])
        basis.n_elements, basis.chi = len(elements), torch.nn.Parameter(chi)
        _extend_mixing(mixing, mixing.embedding[likes][:, likes], is_new)
    assert isinstance(model.pair, MorseHead)
    model.pair = _extended_pair(model.pair, elements, likes, lengths)
    model.elements = elements
    model.isolated_energies = np.concatenate([model.isolated_energies, np.zeros(len(added))])
    return model


def _extend_mixing(mixing: ZetaMixing, embedding: Tensor, is_new: Tensor) -> None:
    """Each new pair gets a channel of its own, if there is room, with its model's weights."""
    rows = embedding[is_new]
    if mixing.embedding_size + len(rows) <= MAX_EMBEDDING_SIZE:
        for weights in mixing.weights:
            name = "full" if hasattr(weights, "full") else "radial"
            tensor = getattr(weights, name)
            grown = torch.cat([tensor, torch.tensordot(rows, tensor, dims=1)])
            setattr(weights, name, torch.nn.Parameter(grown))
        embedding = torch.nn.functional.pad(embedding, (0, len(rows)))
        embedding[is_new] = torch.eye(embedding.shape[2]).to(embedding)[-len(rows) :]
    mixing.n_elements, _, mixing.embedding_size = embedding.shape
    mixing.embedding = torch.nn.Parameter(embedding.contiguous())


def _extended_pair(
    pair: MorseHead, elements: list[str], likes: list[int], lengths: Array
) -> MorseHead:
    description = registry.describe(pair)
    if isinstance(pair, MorseZBLHead):
        description["arguments"]["numbers"] = [atomic_numbers[symbol] for symbol in elements]
    else:
        description["arguments"]["n_elements"] = len(elements)
    head = registry.rebuild(description).to(pair.log_alpha)
    head.cutoff = pair.cutoff
    pairs = [(a, b) for a, b in itertools.product(range(len(elements)), repeat=2) if b <= a]
    sources = MorseHead._pair_index(torch.tensor([[likes[a], likes[b]] for a, b in pairs]))
    for name in _PER_PAIR.split():
        getattr(head, name).copy_(getattr(pair, name)[sources])
    first = len(pair.log_alpha)
    stretch = pair.log_alpha.new_tensor([lengths[index] for index in pairs[first:]])
    stretch /= head.reference_length[first:]
    head.reference_length[first:] *= stretch
    head.log_alpha[first:] -= stretch.log()
    head.log_beta[first:] -= stretch.log()
    head.log_core[first:] += stretch.log()
    return head
