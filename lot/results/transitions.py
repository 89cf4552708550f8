"""The mass that a plan moves from class to class."""

from typing import Any

import torch

from lot.couplings.base import Coupling
from lot.geometry.arrays import ArrayLike
from lot.reductions.precision import full_precision
from lot.results.carrying import classes_of


@torch.no_grad()
@full_precision()
def transition_table(
    coupling: Coupling, source_labels: ArrayLike, target_labels: ArrayLike, *, missing: Any
) -> Any:
    """A DataFrame with a row for each class of the source, and a column for each of the target."""
    import pandas as pd

    source, target = coupling.problem.clouds
    rows, starts = classes_of(source, source_labels, "the source", missing)
    columns, ends = classes_of(target, target_labels, "the target", missing)
    # The code -1, of a row without a label, takes one more class, which is then left out.
    arrivals = torch.eye(len(columns) + 1, dtype=coupling.problem.kernel.dtype)[ends]
    masses = coupling.apply(arrivals.to(target.device)).cpu().double()
    table = masses.new_zeros(len(rows) + 1, len(columns) + 1)
    table.index_add_(0, torch.from_numpy(starts) % len(table), masses)
    if coupling.problem.kernel.balanced:
        table /= table.sum()
    index, header = pd.Index(rows, name="source"), pd.Index(columns, name="target")
    return pd.DataFrame(table[:-1, :-1].numpy(), index, header)
