"""A user's bond-order head takes its whole part in a fit through the optional methods."""

import logging

import pytest
import torch
from helpers import TINY, emt_frames, quick_fit

import bobop
from bobop.model.certificate import certify
from bobop.storage import read_members
from bobop.training.start.pruning import prune

pytestmark = pytest.mark.filterwarnings("ignore:.*running on torch")


@bobop.register("tests.BareHead")
class BareHead(torch.nn.Module):
    """b = 1 / (1 + Σ w ζ²), which lies between 0 and 1 as long as no w is negative."""

    def __init__(self, channels):
        super().__init__()
        self.channels = channels
        self.widths = torch.nn.Parameter(torch.ones(channels))

    def forward(self, zeta):
        return 1 / (1 + zeta.square() @ self.widths)


@bobop.register("tests.SpeakingHead")
class SpeakingHead(BareHead):
    def start_from_data(self, data):
        self.widths.copy_(0.25 / data.zeta().square().mean(dim=0))
        self.limits = 0.9999 * self.widths, 1.0001 * self.widths  # far less than one step

    def keep_constraints(self):
        self.widths.clamp_(*self.limits)

    def order_bound(self):
        return 1.0

    def keep_channels(self, kept):
        self.channels, self.widths = len(kept), torch.nn.Parameter(self.widths[kept])


def fitted(head, path=None, **options):
    return quick_fit(emt_frames(20), path, architecture=TINY | {"bond_order": head}, **options)


@pytest.mark.parametrize("optimizer", ["soap", "adamw"])
def test_starting_values_constraint_and_certificate(tmp_path, optimizer):
    head = fitted(SpeakingHead(4), tmp_path / "m.bobop", optimizer=optimizer).bond_order
    low, high = head.limits
    assert (low - 1).abs().min() > 0.1
    assert ((low <= head.widths) & (head.widths <= high)).all()
    certificate = certify(read_members(tmp_path / "m.bobop"))
    assert certificate.largest_order == 1
    assert certificate.pairs["Cu-Au"].repulsive_below > 0.7


def test_it_loses_channels():
    assert prune(fitted(SpeakingHead(4)), emt_frames(4), 2).bond_order.widths.shape == (2,)


def test_the_fit_says_which_hooks_a_block_lacks(tmp_path, caplog):
    caplog.set_level(logging.INFO, "bobop")
    model = fitted(BareHead(4), tmp_path / "m.bobop")
    lacking = "start_from_data, keep_constraints, order_bound, keep_channels"
    assert f"BareHead (bond_order) lacks {lacking}" in " ".join(caplog.text.split())
    assert certify(read_members(tmp_path / "m.bobop")) is None
    with pytest.raises(bobop.InputError, match="BareHead has no keep_channels"):
        prune(model, emt_frames(4), 2)
