"""Numbers for every pair of elements, from a short vector for each element."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from bobop.blocks._arguments import MAX_ELEMENTS, weight_shape, whole
from bobop.blocks.hooks import FitData, NewElements, of_kept, per_pair
from bobop.blocks.hooks.whitening import Whitening
from bobop.chemistry.descriptors import descriptors
from bobop.registry import register

# Each is a share of the learning rate: the size of a step, and the decay towards 0.
VECTOR_STEP, VECTOR_DECAY = 0.3, 0.01
NETWORK_STEP, NETWORK_DECAY = 0.1, 0.003
OUTPUT_STEP, OUTPUT_DECAY = 0.1, 0.003
CORRECTION_STEP, CORRECTION_DECAY = 0.3, 0.01
STARTING_OUTPUT = 0.3
# A pair has a correction from the first number of frames, and half its share at the second.
SUPPORTING_FRAMES, TRUSTED_FRAMES = 10, 100


@register("bobop.ElementVectors")
class ElementVectors(nn.Module):
    """t(a, b) = t₀(a, b) + s [W tanh(A e_a + B e_b + (C e_a)(D e_b)) + δ(a, b)].

    t holds the tensors that other blocks would train for each pair of elements, side by side. An
    element's vector e starts from its place in the periodic table and its tabulated properties. t₀
    is where the tensors start, and is not trained. The small correction δ exists only for the
    pairs that the data support, and is damped where they have few frames.
    `bobop.model.share_between_elements` adds this block to a model.

    Args:
        numbers: the atomic number of each element.
        tensors: the name, within the model, of each tensor that it gives.
        widths: the length of each one's last axis, or 0 for a number for each unordered pair.
        scales: s, for each tensor.
        hidden: the number of rows of A.
        corrected: the ordered pairs that have a correction, as a Z + b.

    Example:
        >>> block = ElementVectors([26, 28, 24], ["basis.chi", "pair.log_alpha"], [6, 0], [1, 0.3])
        >>> {name: tuple(tensor.shape) for name, tensor in block.split(block()).items()}
        {'basis.chi': (3, 3, 6), 'pair.log_alpha': (6,)}
    """

    start: Tensor
    descriptors: Tensor
    shares: Tensor
    _corrected: Tensor
    _scales: Tensor

    def __init__(
        self,
        numbers: Sequence[int],
        tensors: Sequence[str],
        widths: Sequence[int],
        scales: Sequence[float],
        hidden: int = 32,
        corrected: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.numbers = [whole("an atomic number", z, 1, MAX_ELEMENTS) for z in numbers]
        self.tensors, self.widths, self.scales = list(tensors), list(widths), list(scales)
        self.hidden, count = whole("hidden", hidden), len(numbers)
        pairs = [whole("a corrected pair", pair, 0, count**2 - 1) for pair in corrected]
        self.register_buffer("_corrected", torch.tensor(pairs, dtype=torch.int64), persistent=False)
        each = torch.tensor(scales).float().repeat_interleave(torch.tensor(self._columns))
        self.register_buffer("_scales", each, persistent=False)
        self.register_buffer("descriptors", torch.tensor(descriptors(numbers).tolist()))
        size, outputs = self.descriptors.shape[1], sum(self._columns)
        self.register_buffer("start", torch.zeros(weight_shape(count, count, outputs)))
        self.vectors = nn.Parameter(torch.zeros(count, size))  # beyond the descriptors
        self.inner = nn.Parameter(0.5 * torch.randn(weight_shape(size + 1, 4 * hidden)) / size**0.5)
        self.outer = nn.Parameter(STARTING_OUTPUT * torch.randn(hidden, outputs) / hidden**0.5)
        self.mean = nn.Parameter(torch.zeros(outputs))
        self.corrections = nn.Parameter(torch.zeros(len(corrected), outputs))
        self.register_buffer("shares", torch.ones(len(corrected), 1))

    @property
    def n_elements(self) -> int:
        return len(self.numbers)

    @property
    def corrected(self) -> list[int]:
        return self._corrected.tolist()

    @corrected.setter
    def corrected(self, pairs: list[int]) -> None:
        self._corrected = self._corrected.new_tensor(pairs)

    @property
    def _columns(self) -> list[int]:
        return [max(width, 1) for width in self.widths]

    def forward(self) -> Tensor:
        """t, as [elements, elements, columns]. A pair's two orders may differ in any column."""
        vectors = self.descriptors + self.vectors
        a, b, c, d = torch.addmm(self.inner[-1], vectors, self.inner[:-1]).chunk(4, dim=1)
        hidden = torch.addcmul(a[:, None] + b, c[:, None], d).tanh().flatten(0, 1)
        table = torch.addmm(self.mean, hidden, self.outer)
        table = table.index_add(0, self._corrected, self.shares * self.corrections)
        return torch.addcmul(self.start, table.view_as(self.start), self._scales)

    def split(self, table: Tensor) -> dict[str, Tensor]:
        """Each tensor in its block's own shape. An unordered pair has the mean of its orders."""
        parts = self._parts(table).items()
        return {name: one if one is other else (one + other) / 2 for name, (one, other) in parts}

    def places(self) -> dict[str, tuple[Tensor, Tensor]]:
        """For each tensor, the two flat places in the table whose mean each of its numbers is."""
        return self._parts(torch.arange(self.start.numel()).view_as(self.start))

    def _parts(self, table: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        high, low = torch.tril_indices(*table.shape[:2])
        parts = zip(self.tensors, table.split(self._columns, dim=2), self.widths, strict=True)
        return {
            name: (own := part.contiguous(), own)
            if width
            else (part[high, low, 0], part[low, high, 0])
            for name, part, width in parts
        }

    @torch.no_grad()
    def move_start(self, wanted: dict[str, Tensor]) -> None:
        """So that the tensors have these values."""
        flat, now = self.start.view(-1), self.split(self())
        changes = {name: wanted[name] - now[name] for name in now}
        if not any(change.any() for change in changes.values()):
            return
        for name, (one, other) in self.places().items():
            flat[one], flat[other] = flat[one] + changes[name], flat[other] + changes[name]

    def correct(self, frame_counts: Tensor) -> None:
        """Adds a correction for each further pair that enough frames show."""
        supported = (frame_counts.flatten() >= SUPPORTING_FRAMES).nonzero()[:, 0].tolist()
        if added := sorted(set(supported) - set(self.corrected)):
            grown = nn.functional.pad(self.corrections.detach(), (0, 0, 0, len(added)))
            self.corrected, self.corrections = self.corrected + added, nn.Parameter(grown)
            counts = frame_counts.view(-1, 1)[added].to(grown)
            self.shares = torch.cat([self.shares, counts / (counts + TRUSTED_FRAMES)])

    def preconditioning(self, data: FitData) -> dict[Tensor, Whitening]:
        def layout(shape: Sequence[int], step: float, decay: float) -> Whitening:
            basis = step * torch.eye(shape[-1])[None]
            return Whitening((1, *shape), [None] * (len(shape) - 1) + [basis], decay)

        steps = {
            self.vectors: (VECTOR_STEP, VECTOR_DECAY),
            self.inner: (NETWORK_STEP, NETWORK_DECAY),
            self.outer: (OUTPUT_STEP, OUTPUT_DECAY),
            self.corrections: (CORRECTION_STEP, CORRECTION_DECAY),
        }
        return {p: layout(p.shape, *step) for p, step in steps.items() if p.numel()}

    def add_elements(self, elements: NewElements) -> None:
        old, count = self.n_elements, len(elements.numbers)
        self.numbers = list(elements.numbers)
        added = self.descriptors.new_tensor(descriptors(self.numbers[old:]))
        self.descriptors = torch.cat([self.descriptors, added])
        self.vectors = nn.Parameter(torch.cat([self.vectors, 0 * added]))
        self.start = per_pair(self.start, elements)[0].contiguous()
        self.corrected = [pair // old * count + pair % old for pair in self.corrected]

    def keep_elements(self, kept: Sequence[int]) -> None:
        old, kept = self.n_elements, list(kept)
        renamed = {a * old + b: k for k, (a, b) in enumerate((a, b) for a in kept for b in kept)}
        pairs = self.corrected
        rows = [row for row, pair in enumerate(pairs) if pair in renamed]
        self.corrected = [renamed[pairs[row]] for row in rows]
        self.corrections, self.shares = nn.Parameter(self.corrections[rows]), self.shares[rows]
        self.numbers = [self.numbers[k] for k in kept]
        self.descriptors, self.vectors = self.descriptors[kept], nn.Parameter(self.vectors[kept])
        self.start = of_kept(self.start, kept)
