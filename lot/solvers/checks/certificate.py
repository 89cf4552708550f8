"""How far a plan's cost can be from the exact one, given the errors of its marginals.

A plan is exact for its own marginals, so its value is off by between <u, r> and <u*, r>, for its
potentials u, the true ones u* and the residual r of both marginals. A marginal error of 1% does
not bound that: the 1% may have to cross a gap that carries nearly all of the cost.

The error is set against the cost less what every plan pays alike. Otherwise a constant added to the
costs, or a shift of one side, would let a worse plan pass.
"""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.measures import PointCloud
from lot.geometry.regularizers import Entropy
from lot.problems.problem import Problem
from lot.reductions.kernel import Kernel, Side, Sides
from lot.solvers.budget import Budget
from lot.solvers.cells import Quantizer
from lot.solvers.checks.marginals import Residuals
from lot.solvers.checks.shared_cost import SharedCost, shared_cost
from lot.solvers.sinkhorn.annealing import Solved, anneal_tightly

#: The solution between a problem's cells, which every check of that problem uses again.
_coarse_solutions: WeakKeyDictionary[Problem, tuple[Kernel, Sides] | None] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True)
class CostCertificate:
    """Bounds the error of a plan's cost. The bounds are estimates, and not proofs.

    Attributes:
        cost_tolerance: What `converged` promises of the cost.
        safety: The share of that which a bound may use. The bounds are of the objective, which the
            cost follows only roughly.
        aim: Where passes are cheap, solvers go on until the bound is this share of what is allowed.
            That is 1% of the cost, so any two of them agree to 2%.
        max_aimed_pairs: They are that cheap up to this size.
        min_aimed_error: A plan whose marginal error is under this share of the tolerance has been
            solved far enough, as the bounds overstate what so small an error does.
        exact_tolerance: That share for a plan with no regularization.
        negligible_exact_cost: As a share of a cheap pair's cost. Its gap need not be smaller than
            for such a cost.
        negligible_cost: In blurs: a smaller cost is as good as zero, and no share of it is asked.
        sampled_points: A user's least cost is looked for between about this many points a side.
        cheap_share: In many dimensions a plan costs hardly more than that least. The excess then
            counts as at least that of this quantile of all pairs' costs.
        cells: The true potentials are estimated between this many cells a side, which is enough to
            give each cluster its own, and is solved in a moment.
        quantizer: What cuts them.
        max_unmerged_pairs: Forbidden pairs and tables of costs allow no cells, so up to this size
            the estimate is between the points.
        tol: The marginal error of that estimate.
        max_sweeps: At each of its epsilons; a solve that needs more has stalled.
        sigmas: So many standard errors of a residual may be the noise of a continuous side's draw.
    """

    cost_tolerance: float = 0.05
    exact_tolerance: float = 1e-6
    negligible_exact_cost: float = 1e-3
    safety: float = 0.5
    aim: float = 0.4
    max_aimed_pairs: int = 1 << 24
    min_aimed_error: float = 0.1
    negligible_cost: float = 0.01
    sampled_points: int = 128
    cheap_share: float = 0.01
    cells: int = 256
    quantizer: Quantizer = Quantizer(sketch_points=1 << 14)
    max_unmerged_pairs: int = 1 << 22
    tol: float = 1e-6
    max_sweeps: int = 200
    sigmas: float = 3.0

    def shared_cost(self, problem: Problem) -> SharedCost:
        return shared_cost(problem, points=self.sampled_points, cheap_share=self.cheap_share)

    def allowed_error(self, cost: float, blur: float) -> float:
        return self.safety * self.cost_tolerance * max(abs(cost), self.negligible_cost * blur)

    def allowed_gap(self, size: float, others: Tensor) -> float:
        """For a plan with no regularization whose costs have that mean size, and some other costs.

        Their mean would be no yardstick, as a huge number may stand for a forbidden pair.
        """
        others = others.abs()[others.isfinite() & (others != 0)]
        small = (
            float(others.sort().values[int(self.cheap_share * len(others))]) if len(others) else 1.0
        )
        return self.exact_tolerance * max(size, self.negligible_exact_cost * small)

    def aimed_ratio(self, problem: Problem, *, error: float, tol: float) -> float:
        """The `cost_error_ratio` that a solver should reach. Any up to 1 counts as converged."""
        could_gain = problem.pairs <= self.max_aimed_pairs and error > self.min_aimed_error * tol
        return self.aim if could_gain else 1.0

    def is_enough(self, problem: Problem, solved: Solved, *, tol: float) -> bool:
        """Whether what a solver knows of the marginals certifies its plan, with no further pass.

        It does if a crude repair of them is cheap beside a lower bound of the cost.
        """
        kernel, sides, clouds = problem.kernel, solved.sides, problem.clouds
        # For entropy a solver knows the error, unless that is so small that it may be rounding.
        known = kernel.regularizer.multiplicative and 1e-3 < solved.marginal_error / tol <= 1
        if not (known and kernel.balanced):
            return False
        # The potentials' means are the cost plus epsilon times the plan's information.
        least = sum(float((one.weights * one.potential).sum()) for one in sides)
        least -= kernel.epsilon * math.log(min(problem.shape))
        shared = self.shared_cost(problem)
        if type(kernel.cost) is SquaredEuclidean:
            radii = clouds[0].variance ** 0.5 - clouds[1].variance ** 0.5
            least = max(least, shared.constant + radii**2)
        prices = [
            _rounding_price(shared, side, Residuals(sides[side], excess))
            for side, excess in enumerate(solved.excess)
            if excess is not None
        ]
        aim = self.aimed_ratio(problem, error=solved.marginal_error, tol=tol)
        allowed = aim * self.allowed_error(shared.scale(max(least, 0.0)), kernel.blur)
        return bool(prices) and sum(prices) <= allowed

    def error_bound(
        self, shared: SharedCost, residuals: tuple[Residuals, Residuals], *, enough: float
    ) -> float:
        """The sharper and slower of two bounds is only found if the first exceeds `enough`."""
        problem = shared.problem
        price = sum(_rounding_price(shared, *one) for one in enumerate(residuals))
        if price > enough and problem not in _coarse_solutions:
            _coarse_solutions[problem] = self._coarse_solution(problem)
        if price <= enough or not (coarse := _coarse_solutions[problem]):
            return price
        wide, anchors = coarse
        by_own = by_true = noise = 0.0
        for side, rule in enumerate((wide, wide.transposed())):
            rows, excess, draws = residuals[side]
            own, true = rows.potential, rule.balance(rows.points, anchors[1 - side])[0]
            if problem.kernel.balanced:
                # Neither those terms nor a constant change a balanced plan.
                terms = shared.row_terms(side, rows.points)
                own, true = (_centred(one - terms, rows.weights) for one in (own, true))
            by_own, by_true = by_own + float(excess @ own), by_true + float(excess @ true)
            if not isinstance(problem.measures[side], PointCloud):
                noise += float(rows.weights @ true.square()) / problem.shape[side]
            noise += float(rows.weights @ torch.maximum(own.square(), true.square())) / draws
        change = max(abs(by_own), abs(by_true)) - self.sigmas * math.sqrt(noise)
        return min(price, max(0.0, change))

    def _coarse_solution(self, problem: Problem) -> tuple[Kernel, Sides] | None:
        """A tight entropic solution between cells, which hold the exact mass of each cluster."""
        kernel = problem.kernel
        if not kernel.merges and problem.pairs > self.max_unmerged_pairs:
            return None
        sides, sizes = [], []
        for whole in problem.sides():
            side, size = whole.rows(whole.weights > 0), 0.0
            if len(side.points) > self.cells and kernel.merges:
                cloud = PointCloud.sharing(side.points, side.weights)
                cells = self.quantizer.cells_of(cloud, seed=0)(self.cells)
                side = Side.at(cells.points, cells.weights)
                size = _cell_size(kernel.cost, cells.points) if problem.same_space else 0.0
            sides.append(side)
            sizes.append(size)
        blur = max(kernel.blur, math.sqrt(sizes[0] * sizes[1]))
        wide = replace(kernel, regularizer=Entropy(), epsilon=blur, blur=blur, dtype=torch.float64)
        budget = Budget(tol=self.tol)
        solved = anneal_tightly(
            wide, (sides[0], sides[1]), max_sweeps=self.max_sweeps, budget=budget
        )
        return (wide, solved) if solved else None


def _rounding_price(shared: SharedCost, side: int, residuals: Residuals) -> float:
    """About what it costs to mend one marginal by a plan of rank one (Altschuler et al. 2017)."""
    return float(residuals.excess.abs() @ shared.mean_costs(side, residuals.rows.points)) / 2


def _centred(values: Tensor, weights: Tensor) -> Tensor:
    return values - (weights * values).sum() / weights.sum()


@torch.no_grad()
def _cell_size(cost: Cost, centroids: Tensor) -> float:
    """Half the cost between neighbouring cells; a finer blur than that only slows the sweeps."""
    costs = cost.matrix(centroids, centroids)
    gaps = (costs + costs.T - costs.diagonal() - costs.diagonal()[:, None]) / 2
    return float(gaps.fill_diagonal_(torch.inf).amin(1).median().nan_to_num(posinf=0).abs()) / 2
