"""What a model's parameters alone guarantee, whatever a bond's surroundings. No torch needed."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from bobop.errors import InputError
from bobop.storage import ModelFile

_CELLS = 20_000  # of the distance, on each of which the energy is bounded
_MORSE_HEADS = ("bobop.MorseHead", "bobop.MorseZBLHead")


@dataclass(frozen=True)
class PairBound:
    """For one pair of elements.

    Attributes:
        lowest_energy: no directed bond has an energy below this, in eV.
        repulsive_below: every bond shorter than this, in Å, has a positive energy.
        bond_length: the pair's length in the data, for comparison.
    """

    lowest_energy: float
    repulsive_below: float
    bond_length: float


@dataclass(frozen=True)
class Certificate:
    """`largest_order` bounds |b|. `pairs` has keys such as "H-O"."""

    largest_order: float
    pairs: dict[str, PairBound]


def largest_order(norm: float, sigma: float, delta: float) -> float:
    """A bound on |b|, given ‖v‖.

    With y = 1 + x, ‖ζ̂‖ ≤ x + δ gives |b| ≤ (1 + ‖v‖) y^−σ − ‖v‖ (1 − δ) y^−(σ + 1), which has
    one maximum.
    """
    y = max(1.0, norm * (1 - delta) * (sigma + 1) / ((1 + norm) * sigma))
    return y**-sigma * (1 + norm - norm * (1 - delta) / y)


def certify(members: Sequence[ModelFile]) -> Certificate | None:
    """What holds for every member. None where a model's heads have no such bounds."""
    try:
        found = list(filter(None, map(_certify, members)))
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{members[0].source}: does not match its own header") from error
    if len(found) < len(members):
        return None
    pairs = {
        pair: PairBound(*np.min([astuple(c.pairs[pair]) for c in found], axis=0).tolist())
        for pair in found[0].pairs
    }
    return Certificate(max(c.largest_order for c in found), pairs)


def _certify(file: ModelFile) -> Certificate | None:
    """A ZBL core blends in a positive energy, which breaks neither bound."""
    pair, head = file.architecture["pair"], file.architecture["bond_order"]
    cutoff = pair["arguments"].get("cutoff")
    if pair["class"] not in _MORSE_HEADS or cutoff["class"] != "bobop.TanhCutoff":
        return None
    tensors = {name: tensor.astype(float) for name, tensor in file.tensors.items()}
    order = 1.0
    if head is not None:
        if head["class"] != "bobop.BondOrderHead":
            return None
        norm = float(np.linalg.norm(tensors["bond_order.projection"]))
        sigma = 1 + math.exp(tensors["bond_order.log_sigma_excess"])
        order = largest_order(norm, sigma, head["arguments"]["delta"])

    radius, steepness = cutoff["arguments"]["radius"], np.exp(tensors["pair.cutoff.log_steepness"])
    edges = np.linspace(0, radius, _CELLS + 1)
    near, far = edges[:-1], edges[1:]
    envelope = (np.tanh(steepness * (1 - near / radius)) / np.tanh(steepness)) ** 3
    pairs = {}
    for index, (high, low) in enumerate(zip(*np.tril_indices(len(file.elements)), strict=True)):
        reference = tensors["pair.reference_length"][index]
        repulsion, attraction, alpha, beta, core = (
            np.exp(tensors[f"pair.log_{name}"][index])
            for name in ("repulsion", "attraction", "alpha", "beta", "core")
        )
        # Each factor falls with the distance, so its extremes in a cell are at the cell's edges.
        with np.errstate(over="ignore", invalid="ignore"):
            least = (1 + core / far) * repulsion * np.exp(-alpha * (far - reference))
            least -= order * attraction * np.exp(-beta * (near - reference))
        pairs[f"{file.elements[low]}-{file.elements[high]}"] = PairBound(
            lowest_energy=float(np.nanmin(envelope * least, initial=0.0)),
            repulsive_below=float(edges[np.argmax([*(least <= 0), True])]),
            bond_length=float(reference),
        )
    return Certificate(order, pairs)


def describe_certificate(certificate: Certificate | None) -> list[tuple[str, str]]:
    if certificate is None:
        return [("certificate", "none: the model's heads give no bound on a bond's energy")]
    rows = [
        (
            "certificate",
            f"in any surroundings, |b| ≤ {math.ceil(100 * certificate.largest_order) / 100}",
        )
    ]
    for pair, bound in certificate.pairs.items():
        # Rounded towards what is still true.
        energy, length = (
            math.floor(100 * x) / 100 for x in (bound.lowest_energy, bound.repulsive_below)
        )
        rows.append(("", f"{pair}: V ≥ {energy:.2f} eV, and V > 0 below {length:.2f} Å"))
    return rows
