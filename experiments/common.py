"""Timing, tables and a distance."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that `work` takes, and its result."""
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    """The fastest of `repeats` calls, which leaves out compilation."""
    return min(timed(work)[0] for _ in range(repeats))


class Table:
    """Prints a Markdown table a row at a time."""

    def __init__(self, title: str, columns: Sequence[str]) -> None:
        print(f"\n{title}\n")
        self.row(*columns)
        print("|" + "---|" * len(columns))

    def row(self, *cells: object) -> None:
        texts = (
            f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in cells
        )
        print(f"| {' | '.join(texts)} |", flush=True)


def energy_distance(x: np.ndarray, y: np.ndarray, *, unbiased: bool = True) -> float:
    """E|x - y| - E|x - x'| / 2 - E|y - y'| / 2. If `unbiased`, no row pairs with itself."""
    within = (cdist(one, one).sum() / (len(one) * (len(one) - unbiased)) for one in (x, y))
    return float(cdist(x, y).mean() - sum(within) / 2)
