"""Keeping the certificate meaningful for pairs of elements that never come close in the data."""

import math

import torch

from bobop.heads import BondOrderHead, MorseHead
from bobop.model import BOBOP
from bobop.model.certificate import largest_order

CORE = 0.3  # of a pair's bond length


@torch.no_grad()
def hold_up_cores(model: BOBOP) -> None:
    """Raise any α that is too low for repulsion to win throughout the core, whatever b is."""
    pair, head = model.pair, model.bond_order
    if not isinstance(pair, MorseHead) or not pair.log_alpha.requires_grad:
        return
    if head is None:
        order = 1.0
    elif type(head) is BondOrderHead:
        sigma = 1 + head.log_sigma_excess.exp().item()
        order = largest_order(head.projection.norm().item(), sigma, head.delta)
    else:
        return
    edge = CORE * pair.reference_length
    repulsion = pair.log_repulsion + torch.log1p(pair.log_core.exp() / edge)
    shortfall = (math.log(order) + pair.log_attraction - repulsion).clamp(min=0)
    least = pair.log_beta.exp() + shortfall / (pair.reference_length - edge)
    pair.log_alpha.clamp_(min=least.log())
