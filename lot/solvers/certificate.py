"""How far a plan's cost can be from the exact one, given the errors of its marginals.

A plan is exact for its own marginals, so its value is off by between <u, r> and <u*, r>, for its
potentials u, the true ones u* and the residual r of both marginals. A marginal error of 1% does
not bound that: the 1% may have to cross a gap that carries nearly all of the cost.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.geometry.regularizers import Entropy
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Deadline
from lot.solvers.quantize import cells_of, stratified_rows
from lot.solvers.sweeps import Swept, anneal_tightly, solve_by_sweeps, unpriced

COST_TOLERANCE = 0.05  # What `converged` promises of the cost.
_SAFETY = 0.5  # The bounds are of the objective, which the cost follows only roughly.
_NEGLIGIBLE = 0.01  # In blurs: a smaller cost is as good as zero, and no share of it is asked for.
_PARTNERS = 32  # They give a mean cost to a fifth, which is enough for a bound.
_CELLS, _SKETCH = 256, 1 << 14  # Enough to give each cluster its own, and solved in a moment.
_MOST_UNMERGED_PAIRS = 1 << 22  # Forbidden pairs and tables of costs allow no cells.
TIGHT_TOLS = (1e-4, 1e-6)  # The first, which is quicker, sees one row in a few thousand cross.
_SWEEPS = 200  # In a step of a tight solve; one that needs more has stalled.
_WIDEST = 1e15  # In blurs: float64 rounds a larger cost by more than the blur.
_NOISE = 3  # In standard errors: so much of a residual may be the luck of a continuous side's draw.


class Residuals(NamedTuple):
    """Some rows of one side, with the mass that each has too much."""

    rows: Side
    excess: Tensor


def allowed_error(cost: float, blur: float) -> float:
    return _SAFETY * COST_TOLERANCE * max(abs(cost), _NEGLIGIBLE * blur)


def mean_costs(cost: Cost, x: Tensor, other: Side) -> Tensor:
    """E|c(x, Y)| over the allowed pairs, (n,): the price of sending mass from x to anywhere."""
    if type(cost) is SquaredEuclidean:
        cloud = PointCloud.sharing(other.points, other.weights)
        return (x - cloud.mean).square_().sum(1) + cloud.variance
    rows, _ = stratified_rows(other.weights, other.weights, _PARTNERS, stream("prices"))
    with torch.no_grad():
        costs = cost.matrix(x.double(), other.points[rows].double()).abs()
    return costs.nan_to_num(posinf=torch.nan).nanmean(1).nan_to_num()


def rounding_price(cost: Cost, residuals: Residuals, other: Side) -> float:
    """About what it costs to mend one marginal by a plan of rank one (Altschuler et al. 2017)."""
    return float(residuals.excess.abs() @ mean_costs(cost, residuals.rows.points, other)) / 2


def is_plainly_right(kernel: Kernel, swept: Swept, clouds: tuple[PointCloud, PointCloud]) -> bool:
    """Whether the rounding's price is small beside a lower bound of the cost that takes no pass."""
    side, sides, (x, y) = int(swept.excess[0] is None), swept[:2], clouds
    if not kernel.balanced or (excess := swept.excess[side]) is None:
        return False
    # The potentials' means are the cost plus epsilon times the plan's information.
    least = sum(float((one.weights * one.potential).sum()) for one in sides)
    least -= kernel.epsilon * math.log(min(len(x), len(y)))
    if type(kernel.cost) is SquaredEuclidean:
        gap, radii = float(torch.dist(x.mean, y.mean)), (x.variance**0.5, y.variance**0.5)
        least = max(least, gap**2 + (radii[0] - radii[1]) ** 2)
        # The clouds know these already, and they bound `mean_costs`.
        costs = (clouds[side].squared_radii.sqrt() + gap).square_() + clouds[1 - side].variance
        price = float(excess.abs() @ costs) / 2
    else:
        cost = kernel.cost.reversed() if side else kernel.cost
        price = rounding_price(cost, Residuals(sides[side], excess), sides[1 - side])
    return price <= allowed_error(max(least, 0.0), kernel.blur)


def cost_error(
    kernel: Kernel,
    sides: tuple[Side, Side],
    residuals: list[Residuals],
    allowed: float,
    drawn: tuple[bool, bool],
    memo: dict,
) -> float:
    """A bound on the error. The sharper, slower one is only found if the first exceeds `allowed`.

    A side that is `drawn` is a sample of a continuous measure. `memo` keeps the coarse solution for
    later calls on the same problem.
    """
    kernels, others = (kernel, kernel.transposed()), sides[::-1]
    price = sum(map(rounding_price, (one.cost for one in kernels), residuals, others))
    if price > allowed and "coarse" not in memo:
        memo["coarse"] = coarse_solution(kernel, *sides)
    if price <= allowed or not (coarse := memo["coarse"]):
        return price
    wide, anchors = coarse
    own = true = noise = 0.0
    for side, rule in enumerate((wide, wide.transposed())):
        (rows, excess), other = residuals[side], anchors[1 - side]
        best = rule.balance(rows.points, other)[0]
        # A constant in the potentials changes no balanced plan, and here would only add noise.
        best, found = (_centred(one, rows, kernel) for one in (best, rows.potential))
        own, true = own + float(excess @ found), true + float(excess @ best)
        if drawn[side]:
            noise += float(rows.weights @ best.square()) / len(sides[side].points)
    return min(price, max(0.0, max(abs(own), abs(true)) - _NOISE * math.sqrt(noise)))


def _centred(values: Tensor, rows: Side, kernel: Kernel) -> Tensor:
    return values - (rows.weights * values).sum() / rows.weights.sum() * kernel.balanced


def coarse_solution(
    kernel: Kernel, source: Side, target: Side
) -> tuple[Kernel, tuple[Side, Side]] | None:
    """A tight entropic solution between cells, which hold the exact mass of each cluster."""
    if not kernel.merges and len(source.points) * len(target.points) > _MOST_UNMERGED_PAIRS:
        return None
    sides, sizes = [], []
    for side in (source, target):
        side, size = side.rows(side.weights > 0), 0.0
        if len(side.points) > _CELLS and kernel.merges:
            cloud = PointCloud.sharing(side.points, side.weights)
            cells = cells_of(cloud, 0, _SKETCH)(_CELLS)
            side, size = (
                unpriced(cells.points, cells.weights),
                _cell_size(kernel.cost, cells.points),
            )
        sides.append(side)
        sizes.append(size)
    blur = max(kernel.blur, math.sqrt(sizes[0] * sizes[1]))
    wide = replace(kernel, regularizer=Entropy(), epsilon=blur, blur=blur, dtype=torch.float64)
    first, second = (unpriced(side.points, side.weights) for side in sides)
    solved = tightly(wide, first, second, TIGHT_TOLS[-1], _SWEEPS, Deadline())
    return (wide, solved) if solved else None


def _widest_cost(cost: Cost, source: Side, target: Side) -> float:
    """A blur that spans every gap."""
    by_rows = mean_costs(cost, source.points, target).max()
    return float(max(by_rows, mean_costs(cost.reversed(), target.points, source).max()))


@torch.no_grad()
def _cell_size(cost: Cost, centroids: Tensor) -> float:
    """Half the cost between neighbouring cells; a finer blur than that only slows the sweeps."""
    costs = cost.matrix(centroids, centroids)
    gaps = (costs + costs.T - costs.diagonal() - costs.diagonal()[:, None]) / 2
    return float(gaps.fill_diagonal_(torch.inf).amin(1).median().nan_to_num(posinf=0).abs()) / 2


def tightly(
    kernel: Kernel, source: Side, target: Side, tol: float, sweeps: int, deadline: Deadline
) -> tuple[Side, Side] | None:
    """Solve in float64 from a blur that spans every gap; None if that is beyond its digits."""
    if not (widest := _widest_cost(kernel.cost, source, target)) < _WIDEST * kernel.blur:
        return None
    precise, sweeps = replace(kernel, dtype=torch.float64), min(sweeps, _SWEEPS)
    # Entropy's sweeps are the quickest, and its potentials are within a few blurs of any other's.
    entropic = replace(precise, regularizer=Entropy(), epsilon=kernel.blur)
    swept = anneal_tightly(entropic, source, target, widest / kernel.blur, tol, sweeps, deadline)
    if not kernel.regularizer.multiplicative:
        swept = solve_by_sweeps(precise, swept.source, swept.target, tol, sweeps, deadline)
    return swept[:2]
