"""A solved problem, and the questions that it answers."""

import math

import torch
from torch import Tensor

from lot.geometry.arrays import ArrayKind, ArrayLike, as_points, like_input
from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.randomness import fresh_stream, stream
from lot.reductions.kernel import Side
from lot.reductions.precision import full_precision
from lot.reductions.tiles import nearest_neighbours
from lot.results.layout import by_name
from lot.results.verdict import Verdict, judge_plan
from lot.solvers.solution import Solution

MAX_DENSE_ENTRIES = 100_000_000  # 800 MB in float64.
_MOST_DRAWN_PARTNERS = 1 << 15  # Each pair takes a pass over this many draws of a continuous side.


class Plan(Solution):
    """The regularized plan pi = H(u(x) + v(y) - c(x, y)) mu(dx) nu(dy), held as its potentials.

    Attributes:
        stop_reason: Why training ended: "tolerance", "max_steps", "max_seconds", "diverged",
            "stalled" when the cost stayed in doubt, or "stopped" when something else ended it.

    Example:
        >>> import lot
        >>> plan = lot.solve([0, 1], [2, 3], epsilon=0.05)
        >>> plan.dense().round(2).tolist(), plan.barycentric([0, 1]).round(2).tolist()
        ([[0.5, 0.0], [0.0, 0.5]], [2.0, 3.0])
        >>> x, y = plan.sample(3)
        >>> (y - x).tolist(), (plan.u(x) + plan.v(y)).round(1).tolist()
        ([2.0, 2.0, 2.0], [4.0, 4.0, 4.0])
    """

    @classmethod
    def of(cls, solution: Solution, kind: ArrayKind) -> "Plan":
        """A solver's result, answering in arrays of `kind`."""
        plan = cls.__new__(cls)
        vars(plan).update(vars(solution), kind=kind)
        return plan

    def __repr__(self) -> str:
        return (
            f"Plan(epsilon={self.epsilon:.4g}, transport_cost={self.transport_cost:.4g}, "
            f"marginal_error={self.marginal_error:.3g}, converged={self.converged})"
        )

    @property
    def epsilon(self) -> float:
        return self.problem.kernel.epsilon

    @property
    def transport_cost(self) -> float:
        """E_pi[c] per unit of mass, without the regularizer."""
        return self.diagnostics.transport_cost

    @property
    def dual_objective(self) -> float:
        return self.diagnostics.dual_objective

    @property
    def mass(self) -> float:
        """The mass moved: 1, unless a marginal has a penalty in place of its constraint."""
        return self.diagnostics.mass

    @property
    def converged(self) -> bool:
        if self.certified:
            return True
        finite = math.isfinite(self.dual_objective + self.transport_cost)
        return finite and self.marginal_error <= self.tol and self.diagnostics.cost_doubt <= 1

    @property
    def verdict(self) -> Verdict:
        """Whether the plan can be trusted, and what to change if not."""
        return judge_plan(self)

    def require_same_data(self, measures: tuple[Measure, Measure]) -> None:
        """A vector potential means nothing on other points."""
        for side, name in enumerate(("source", "target")):
            own, given = self.problem.measures[side], measures[side]
            same = given.dim == self.problem.dim
            if same and own is not given and isinstance(own, PointCloud):
                points = own.points[:, : given.dim].cpu()
                same = isinstance(given, PointCloud) and points.equal(given.points.to(points))
            if not same:
                raise ValueError(f"the plan was solved for another {name} than the one given")

    def potentials(self) -> tuple[ArrayLike, ArrayLike]:
        """u (n,) and v (m,) on two discrete supports, in the cost's units."""
        self._require_discrete("potentials()", "plan.u(x) and plan.v(y)")
        u, v = (self.kind.restore(side.potential.clone()) for side in self.sides)
        return u, v

    def u(self, x: ArrayLike) -> ArrayLike:
        """The source's potential at any points: (k, d) -> (k,)."""
        x = by_name(x, self.problem.source.columns)[0]
        points = as_points(x, self.problem.source_shape)
        return ArrayKind.of(x, points).restore(self.potential_at(self._placed(points)))

    def v(self, y: ArrayLike) -> ArrayLike:
        """The target's potential at any points: (k, d) -> (k,)."""
        return self.reversed().u(y)

    def barycentric(self, x: ArrayLike) -> ArrayLike:
        """E[Y | x] under the plan, at any points: (k, d) -> (k, d), in the columns' given order."""
        x, places = by_name(x, self.problem.source.columns)
        points = as_points(x, self.problem.source_shape)
        placed, target = self._placed(points), self.sides[1]
        values = target.points[:, : self.problem.dim]
        guess = self.source_potential.at(placed) if len(placed) else None
        means = self.problem.kernel.projection(placed, target, values, guess)
        return like_input(means[:, torch.tensor(places).argsort()] if places else means, x, points)

    def projection(self, values: Tensor | None = None) -> Tensor:
        """E[values | x] for the source's reference points; by default of the target's points."""
        source, target = self.sides
        values = target.points[:, : self.problem.dim] if values is None else values
        return self.problem.kernel.projection(source.points, target, values, source.potential)

    @torch.no_grad()
    @full_precision()
    def sample(self, n: int, *, seed: int | None = None) -> tuple[ArrayLike, ArrayLike]:
        """Draw x (n, ...) and y (n, ...) from the plan. Each call draws afresh, unless seeded.

        Each pair takes a pass over the target, or over a large fixed draw of a continuous one.
        """
        if n < 1:
            raise ValueError(f"the number of pairs must be positive, not {n}")
        generator = fresh_stream() if seed is None else stream(seed, "pairs")
        problem, (source, target) = self.problem, self.sides
        if not isinstance(problem.target, PointCloud):
            target = target.rows(slice(_MOST_DRAWN_PARTNERS))
            target = target._replace(weights=target.weights / target.weights.sum())
        marginal = problem.kernel.row_marginal
        if marginal.relaxed:
            masses = source.weights * marginal.density(source.potential)
            batch = PointCloud(source.points, masses).draw(n, generator)
        else:
            batch = problem.source.draw(n, generator)
        guess = None if batch.indices is None else source.potential[batch.indices]
        partners = problem.kernel.draw_partners(batch.points, target, generator, guess)
        x, y = batch.points[:, : problem.dim], target.points[partners, : problem.dim]
        x, y = x.reshape(n, *problem.source_shape), y.reshape(n, *problem.reversed().source_shape)
        return self.kind.restore(x), self.kind.restore(y)

    def dense(self) -> ArrayLike:
        """The (n, m) matrix of the plan. It sums to 1, or to `mass` if a marginal is relaxed."""
        self._require_discrete("dense()", "plan.sample(n)")
        (source, target), kernel = self.sides, self.problem.kernel
        if len(source.points) * len(target.points) > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"a dense {len(source.points):,} x {len(target.points):,} plan is over the limit "
                f"of {MAX_DENSE_ENTRIES:,} entries; use plan.sample(n) or plan.barycentric(x)"
            )
        matrix = kernel.dense(source, target).to(torch.promote_types(kernel.dtype, self.kind.dtype))
        matrix.mul_(source.weights[:, None].to(matrix.dtype)).mul_(target.weights.to(matrix.dtype))
        if kernel.balanced:
            if not 1e-20 < (total := float(matrix.sum())) < math.inf:
                raise ValueError("this plan has collapsed: raise epsilon or the budget")
            matrix /= total
        return self.kind.restore(matrix)

    def potential_at(self, points: Tensor) -> Tensor:
        values = self.source_potential.at(points)
        return self.problem.kernel.balance(points, self.sides[1])[0] if values is None else values

    def priced(self, batch: Batch) -> Side:
        """Any batch of source points, with u."""
        points = self._placed(batch.points)
        return Side(points, batch.weights.to(points.device), self.potential_at(points))

    def _placed(self, points: Tensor) -> Tensor:
        """Points on the plan's device, with the label columns of their nearest source point."""
        support, dim = self.sides[0].points, self.problem.dim
        points = points.to(support.device)
        if not self.problem.label_columns:
            return points
        nearest = nearest_neighbours(points, support[:, :dim])[:, 0]
        return torch.cat([points, support[nearest, dim:].to(points.dtype)], 1)

    def _require_discrete(self, question: str, instead: str) -> None:
        if not self.problem.discrete:
            raise ValueError(f"{question} needs two point clouds; use {instead}")
