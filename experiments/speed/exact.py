"""Exact plans, against POT's network simplex and against a bare product of all pairs."""

import resource
import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import lot
from experiments.common import Table, best_time, timed
from experiments.speed import problems
from experiments.speed.reduction import bare_product

Case = tuple[str, Tensor, Tensor, np.ndarray | None]


def _emd(
    x: Tensor, y: Tensor, weights: np.ndarray | None, costs: np.ndarray | None = None
) -> float:
    import ot

    if costs is None:
        costs = ot.dist(x.double().cpu().numpy(), y.double().cpu().numpy())
    a = ot.unif(len(x)) if weights is None else weights / weights.sum()
    return float(ot.emd(a, ot.unif(len(y)), costs, numItermax=10**10, log=True)[1]["cost"])


def _cases(count: int, device: str) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for dim in (2, 16, 64):
        yield f"w2, D = {dim}", *problems.w2(count, dim, device), None
    x, y = problems.w2(count * 5 // 4, 16, device)
    yield "w2, D = 16, weighted, a quarter more rows", x, y[:count], rng.random(len(x)) + 0.1
    yield "Mixtures in the plane", *problems.mixtures(count, 2, device), None
    counts = (torch.tensor(rng.poisson(rate, (count, 6)), device=device).float() for rate in (2, 3))
    yield "Counts, with ties", next(counts), next(counts), None


def judged_gap(plan: lot.Plan, x: Tensor, y: Tensor) -> float:
    """The duality gap over the cost, for equal weights, in float64 and by none of lot's code."""
    entries, x, y = plan.coupling.tensors(), x.double(), y.double()  # type: ignore[attr-defined]
    i, j, masses, v = (entries[name] for name in ("rows", "columns", "masses", "v"))
    for places, count in ((i, len(x)), (j, len(y))):
        assert (places.bincount(masses, count) * count - 1).abs().max() < 1e-9
    cost, terms = masses @ (x[i] - y[j]).square().sum(1), y.square().sum(1) - v
    least = [torch.addmm(terms, rows, y.T, alpha=-2).amin(1) for rows in x.split(64)]
    return float(1 - ((torch.cat(least) + x.square().sum(1)).mean() + v.mean()) / cost)


def run_small(device: str) -> None:
    columns = ["Data", "Points", "lot, ms", "POT, ms", "POT / lot"]
    table = Table("Exact plans; POT's time includes its matrix of costs", columns)
    for count in (256, 512, 1024, 2048):
        for name, x, y, weights in _cases(count, device):
            ours = partial(lot.solve, x, y, epsilon=0, source_weights=weights)
            works = (ours, partial(_emd, x, y, weights))
            assert abs(ours().transport_cost / works[1]() - 1) < 1e-6
            # Interleaved, so that a slow spell of the machine hits both alike.
            repeats = 20 * 256**2 // count**2 + 2
            rounds = [[best_time(work, 1) for work in works] for _ in range(repeats)]
            own, theirs = map(statistics.median, zip(*rounds, strict=True))
            table.row(name, f"{count:,}", 1e3 * own, 1e3 * theirs, f"{theirs / own:.1f}x")


def run(device: str) -> None:
    import ot

    columns = ["Data", "lot, s", "ot.emd, s", "ot.emd / lot", "Relative difference of the costs"]
    table = Table("Exact plans at 10,000 points; POT is given its matrix of costs", columns)
    for name, x, y, weights in _cases(10_000, device):
        own, plan = timed(partial(lot.solve, x, y, epsilon=0, source_weights=weights))
        costs = ot.dist(x.double().cpu().numpy(), y.double().cpu().numpy())
        theirs, cost = timed(partial(_emd, x, y, weights, costs))
        table.row(name, own, theirs, f"{theirs / own:.0f}x", abs(plan.transport_cost / cost - 1))


def run_large(device: str) -> None:
    """Run it alone, as the memory is the peak of the whole process."""
    columns = ["Dimension", "lot, s", "Bare products", "Peak memory, GB", "Relative gap, judged"]
    table = Table("Exact plans between 100,000 points of w2", columns)
    for dim in (16, 2):
        x, y = problems.w2(100_000, dim, device)
        own, plan = timed(partial(lot.solve, x, y, epsilon=0))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        table.row(
            dim, own, own / best_time(partial(bare_product, x, y), 2), peak, judged_gap(plan, x, y)
        )
