"""Solving between two weighted clouds: at one epsilon, or coming down from a wider one."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stratified_rows, stream
from lot.geometry.regularizers import Entropy
from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.precision import full_precision
from lot.solvers.budget import Budget
from lot.solvers.sinkhorn.compiled import compiled_sweep
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.sinkhorn.sweeper import Sweep
from lot.solvers.sinkhorn.sweeps import CloudSweeper, ScalingSweeper


class Solved(NamedTuple):
    """Both sides with their potentials, and what is known of their marginals.

    Attributes:
        marginal_error: It is exact for entropy, and infinite if no sweep was finished.
        excess: The mass that each row, and each column, has too much; None for a balanced side.
        sums: The row sums and the column sums of H, if a pass has given both.
    """

    sides: Sides
    marginal_error: float
    excess: tuple[Tensor | None, Tensor | None] = (None, None)
    sums: tuple[Tensor, Tensor] | None = None


@torch.no_grad()
@full_precision()
def solve_at(
    kernel: Kernel,
    sides: Sides,
    *,
    max_sweeps: int,
    budget: Budget,
    loop: SinkhornLoop = SinkhornLoop(),
) -> Solved:
    """Improve the sides' potentials at the kernel's own epsilon. Weights must be positive."""
    source, target = sides
    if len(source.points) < len(target.points):
        # The extrapolation is cheaper, and better, on the side with fewer numbers.
        turned = solve_at(
            kernel.transposed(),
            (target, source),
            max_sweeps=max_sweeps,
            budget=budget.transposed(),
            loop=loop,
        )
        return Solved(turned.sides[::-1], turned.marginal_error, excess=turned.excess[::-1])
    rounded = budget.with_tol(max(budget.tol, loop.finest_compiled_tol))
    compiled = compiled_sweep(loop, kernel, sides, max_sweeps=max_sweeps, budget=rounded)
    best, taken = compiled or (None, 0)
    if best and _needs_more_digits(kernel, best, budget, loop):
        sides = (source.with_potential(best.u), target.with_potential(best.v))
        best, max_sweeps = None, max(1, max_sweeps - taken)
    if best is None:
        if kernel.regularizer.multiplicative:
            sweeper: CloudSweeper = ScalingSweeper(kernel, sides, loop=loop)
        else:
            sweeper = CloudSweeper(kernel, sides, accuracy=budget.tol)
        sweeper.slow = math.prod(sweeper.shape) > loop.max_cached_pairs
        best = loop.iterate(sweeper, max_sweeps=max_sweeps, budget=budget)
    if best is None:
        return Solved(sides, math.inf)
    sides = (source.with_potential(best.u), target.with_potential(best.v))
    return Solved(sides, best.marginal_error, excess=(None, best.excess))


def _needs_more_digits(kernel: Kernel, best: Sweep, budget: Budget, loop: SinkhornLoop) -> bool:
    """Whether sweeps in C, which are in float32, claim an error that only float64 can confirm."""
    precise = kernel.dtype == torch.float64 and budget.tol < loop.trusted_compiled_error
    return precise and best.marginal_error < loop.trusted_compiled_error


def anneal(
    kernel: Kernel,
    sides: Sides,
    *,
    widening: float,
    max_sweeps: int,
    budget: Budget,
    loop: SinkhornLoop = SinkhornLoop(),
) -> Solved:
    """Solve at `kernel`, coming down from `widening` times its epsilon in roughly solved steps."""
    for factor in loop.widenings(widening):
        if budget.deadline.passed():
            break
        rough = budget.with_tol(max(budget.tol, loop.annealing_tol))
        wide = kernel.widened(factor)
        sides = solve_at(
            wide, sides, max_sweeps=loop.annealing_sweeps, budget=rough, loop=loop
        ).sides
    return solve_at(kernel, sides, max_sweeps=max_sweeps, budget=budget, loop=loop)


def anneal_tightly(
    kernel: Kernel,
    sides: Sides,
    *,
    max_sweeps: int,
    budget: Budget,
    loop: SinkhornLoop = SinkhornLoop(),
) -> Sides | None:
    """Solve in float64 from a blur that spans every gap; None if that is beyond its digits.

    Mass only crosses a gap that the blur spans, so every step is solved to the tolerance.
    Potentials are nearly linear in the blur, so each step starts on the line through the last two.
    Otherwise the share of mass that crosses a gap would be cubed at each step, and soon lost.
    """
    widening = _widest_cost(kernel.cost, sides) / kernel.blur
    if not widening < 1e15:
        return None
    precise = replace(kernel, dtype=torch.float64)
    # Entropy's sweeps are the quickest, and its potentials are within a few blurs of any other's.
    entropic = replace(precise, regularizer=Entropy(), epsilon=kernel.blur)
    path: list[tuple[float, Sides]] = []
    for factor in [*loop.widenings(widening, gentle=True), 1.0]:
        if len(path) > 1:
            (wider, before), (last, after) = path[-2:]
            ahead = 1 + (factor - last) / (last - wider)
            sides = (
                after[0].with_potential(before[0].potential.lerp(after[0].potential, ahead)),
                after[1].with_potential(before[1].potential.lerp(after[1].potential, ahead)),
            )
        wide = entropic.widened(factor)
        sides = solve_at(wide, sides, max_sweeps=max_sweeps, budget=budget, loop=loop).sides
        path = [*path[-1:], (factor, sides)]
    if not kernel.regularizer.multiplicative:
        sides = solve_at(precise, sides, max_sweeps=max_sweeps, budget=budget, loop=loop).sides
    return sides


def mean_costs(
    cost: Cost, x: Tensor, other: Side, *, less: float = 0.0, partners: int = 32
) -> Tensor:
    """E|c(x, Y) - less| over the allowed pairs, (n,). So many `partners` give it to a fifth."""
    if type(cost) is SquaredEuclidean and not less:
        cloud = PointCloud.sharing(other.points, other.weights)
        return (x - cloud.mean).square_().sum(1) + cloud.variance
    rows, _ = stratified_rows(other.weights, other.weights, partners, stream("prices"))
    with torch.no_grad():
        costs = (cost.matrix(x.double(), other.points[rows].double()) - less).abs()
    return costs.nan_to_num(posinf=torch.nan).nanmean(1).nan_to_num()


def _widest_cost(cost: Cost, sides: Sides) -> float:
    source, target = sides
    by_rows = mean_costs(cost, source.points, target).max()
    return float(max(by_rows, mean_costs(cost.reversed(), target.points, source).max()))
