"""Default solves on awkward data, each against its neighbour between Gaussians."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import lot
from experiments.common import Table, timed

Maker = Callable[[np.random.Generator, int, int], np.ndarray]  # Of a count, and the side 0 or 1.

_DIM, _COUNT, _LIMIT = 8, 20_000, 25.0
#: On both sides of the sizes at which a solver changes its way: 2^19, 2^22, 2^24 and 2^25 pairs.
_SIZES = (700, 750, 2000, 2100, 4000, 4200, 5700, 5900)


def _gaussian(rng: np.random.Generator, count: int, side: int) -> np.ndarray:
    return rng.normal(size=(count, _DIM)) * (1 + 0.3 * side) + 0.5 * side


def _clusters(rng: np.random.Generator, count: int, side: int) -> np.ndarray:
    """A tenth of the mass must cross gaps of about twenty deviations."""
    centres = 5 * np.random.default_rng(0).normal(size=(3, _DIM))
    shares = ([0.5, 0.3, 0.2], [0.4, 0.35, 0.25])[side]
    return centres[rng.choice(3, count, p=shares)] + rng.normal(size=(count, _DIM))


def _curve(rng: np.random.Generator, count: int, side: int) -> np.ndarray:
    turns = rng.beta(2, 2 + side, (count, 1)) * np.arange(1, _DIM + 1) + side / 3
    return np.sin(turns) + 0.003 * rng.normal(size=(count, _DIM))


KINDS: dict[str, Maker] = {
    "Log-normal": lambda rng, count, side: rng.lognormal(0.2 * side, 1, (count, _DIM)),
    "Student's t (3)": lambda rng, count, side: rng.standard_t(3, (count, _DIM)) + 0.5 * side,
    "Counts": lambda rng, count, side: rng.negative_binomial(1, 0.3 - 0.05 * side, (count, _DIM)),
    "Repeated rows": lambda rng, count, side: _gaussian(rng, count // 40, side).repeat(40, 0),
    "Unequal clusters": _clusters,
    "A thin curve": _curve,
}
OPTIONS: dict[str, dict[str, Any]] = {
    "Euclidean cost": {"cost": "euclidean"},
    "City-block cost": {"cost": "cityblock"},
    "Cosine cost": {"cost": "cosine"},
    "L2": {"regularizer": "l2"},
    "Both penalties": {"source_penalty": 5.0, "target_penalty": 5.0},
    "One penalty": {"target_penalty": 50.0},
}


def solved(maker: Maker, count: int, device: str, **options: Any) -> tuple[float, lot.Plan]:
    rng = np.random.default_rng(1)
    x, y = (torch.tensor(maker(rng, count, side), device=device).float() for side in (0, 1))
    with warnings.catch_warnings(action="ignore"):
        runs = [timed(solve := partial(lot.solve, x, y, max_seconds=_LIMIT, **options))]
        runs += [timed(solve) for _ in range(2 if runs[0][0] < 1 else 0)]
    return min(runs, key=lambda run: run[0])


def _cells() -> Iterator[tuple[str, Maker, dict[str, Any]]]:
    yield from ((name, maker, {}) for name, maker in KINDS.items())
    yield from ((name, _gaussian, options) for name, options in OPTIONS.items())


def run(device: str) -> None:
    sizes = (*_SIZES, _COUNT)
    title = "Time over that between Gaussians; a star marks a plan that has not converged"
    table = Table(title, ["Points", *(f"{count:,}" for count in sizes)])
    table.row("Gaussians, ms", *(1e3 * solved(_gaussian, count, device)[0] for count in sizes))

    def cell(maker: Maker, count: int, options: dict[str, Any]) -> str:
        # The neighbour is timed again each time, as the machine has slow spells.
        usual = solved(_gaussian, count, device)[0]
        own, plan = solved(maker, count, device, **options)
        return f"{own / usual:.1f}" + "*" * (not plan.converged)

    for name, maker, options in _cells():
        table.row(name, *(cell(maker, count, options) for count in sizes))
