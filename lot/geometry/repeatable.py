"""Stand-ins for the calls that a GPU refuses under `torch.use_deterministic_algorithms`."""

from torch import Tensor


def median_row(values: Tensor) -> Tensor:
    """`values.median(0).values`, which also finds the medians' places, in no fixed order."""
    if values.is_cpu:
        return values.median(0).values
    return values.sort(0).values[(len(values) - 1) // 2]


def totals_by(places: Tensor, weights: Tensor, count: int | None = None) -> Tensor:
    """`places.bincount(weights)`, with `count` entries if it is given."""
    count = int(places.max()) + 1 if count is None else count
    return weights.new_zeros(count).index_add_(0, places, weights)
