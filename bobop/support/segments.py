"""Sums over segments, through torch-scatter where it is installed."""

from torch import Tensor

try:
    # Not segment_csr: its second derivative, which a force loss needs, is silently wrong.
    from torch_scatter import scatter_sum
except Exception:  # one that was built for another torch or CUDA fails in many ways
    scatter_sum = None


def segment_sum(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Add row k of `values` to row `index[k]` of a result with `size` rows."""
    if scatter_sum is not None:
        return scatter_sum(values, index, dim=0, dim_size=size)
    return values.new_zeros((size, *values.shape[1:])).index_add(0, index, values)
