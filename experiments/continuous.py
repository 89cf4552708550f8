"""Plans with a continuous side, with all defaults, against closed forms and plain torch."""

import argparse
import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

import lot
from experiments.common import Table, best_time, timed
from experiments.conditionals import MixturePair
from lot.datamodules.digits import read_digits
from lot.geometry.gaussian import conditional_mean_matrix, matrix_power
from lot.geometry.randomness import stream

_JUDGING_DRAWS, _BLOCK = 50_000, 500
_DISCRETE_POINTS = 100_000


def _solved(source: object, target: object, **options: float) -> tuple[float, lot.Plan]:
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: lot.solve(source, target, **options))  # type: ignore[arg-type]


def _off(found: float, true: float) -> str:
    return f"{100 * (found / true - 1):+.2f}%"


def gaussians() -> None:
    columns = ["D", "Cost off by", "L2-UVP of the mean, %", "Converged", "Seconds"]
    table = Table("Two Gaussians, given as sampling functions", columns)
    for dim in (2, 4, 8, 16, 32, 64, 128):
        generator = stream("gaussians", dim)
        axes = torch.linalg.qr(torch.randn(2, dim, dim, generator=generator).double()).Q
        a, b = axes * 4 ** (2 * torch.rand(2, 1, dim, generator=generator) - 1) @ axes.mT

        def sampler(covariance: Tensor, mean: float) -> Callable[[int], Tensor]:
            root = matrix_power(covariance, 0, 0.5).float()
            return lambda count: torch.randn(count, len(root)) @ root + mean

        seconds, plan = _solved(source := sampler(a, 0.0), sampler(b, 0.5))
        matrix, x = conditional_mean_matrix(a, b, plan.epsilon), source(2000)
        cost = float(dim / 4 + (a + b - 2 * matrix @ a).trace())
        misses = plan.barycentric(x) - (0.5 + x.double() @ matrix.T)
        uvp = float(100 * misses.square().sum(1).mean() / b.trace())
        table.row(dim, _off(plan.transport_cost, cost), uvp, plan.converged, seconds)


def others() -> None:
    table = Table("Other measures", ["Pair", "D", "Cost off by", "Converged", "Seconds"])
    for dim in (2, 16, 64):
        pair = MixturePair(dim, seed=1)
        seconds, plan = _solved(pair.source, pair, epsilon=2 * pair.epsilon)
        x = pair.source.sample(4 * _JUDGING_DRAWS, stream("pairs"))
        cost = float((pair.given(x, stream("partners")) - x).square().sum(1).mean())
        table.row("mixtures", dim, _off(plan.transport_cost, cost), plan.converged, seconds)
    for dim in (2, 16, 64):
        measures = lot.W2BenchmarkDataModule(f"$LOT_DATA_DIR/w2/d{dim}.npz").measures
        seconds, plan = _solved(*measures)
        x, y = (one.sample(_DISCRETE_POINTS, stream("w2", k)) for k, one in enumerate(measures))
        cost = lot.solve(x, y, epsilon=plan.epsilon).transport_cost
        table.row("w2", dim, _off(plan.transport_cost, cost), plan.converged, seconds)


def _chi_squared(plan: lot.Plan, points: Tensor) -> float:
    """From two independent sets of draws, by plain torch."""
    terms = plan.v(points) - points.square().sum(1)

    def errors() -> Tensor:
        blocks = (torch.randn(_BLOCK, points.shape[1]) for _ in range(_JUDGING_DRAWS // _BLOCK))
        rows = (((terms + 2 * x @ points.T) / plan.epsilon).softmax(1).sum(0) for x in blocks)
        return sum(rows) * len(points) / _JUDGING_DRAWS - torch.ones(())

    return float((errors() * errors()).mean())


def digits(counts: tuple[int, ...] = (10_000, 60_000)) -> None:
    columns = ["Digits", "Chi-squared reported", "Judged", "Draws a digit", "Converged", "Seconds"]
    table = Table("N(0, I) in 784 dimensions onto MNIST", columns)
    torch.set_flush_denormal(True)  # The judge's softmax would crawl through them.
    for count in counts:
        seconds, plan = _solved(lot.Gaussian(torch.zeros(784)), points := _digits(count))
        draws = math.ceil((plan.steps or 0) * 1024 / count)
        figures = (plan.chi_squared, _chi_squared(plan, points), draws, plan.converged, seconds)
        table.row(count, *figures)


def partners(counts: tuple[int, ...] = (10_000, 60_000)) -> None:
    """The time does not depend on the prices, so the plan is only started."""
    table = Table("The time of plan.partners over the bare product's", ["Digits", "256", "1,024"])

    def ratio(plan: lot.Plan, x: Tensor, points: Tensor) -> float:
        works = (lambda: plan.partners(x), lambda: x @ points.T)
        ours, bare = zip(*([best_time(work, 2) for work in works] for _ in range(4)), strict=True)
        return min(ours) / min(bare)

    for count in counts:
        points = _digits(count)
        _, plan = _solved(lot.Gaussian(torch.zeros(784)), points, max_steps=0, warm_start=False)
        table.row(count, *(ratio(plan, torch.randn(rows, 784), points) for rows in (256, 1024)))


def _digits(count: int) -> Tensor:
    return 2 * read_digits("mnist", "train")[0][:count].flatten(1) - 1


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gaussians, others, digits, partners)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()  # type: ignore[operator]
