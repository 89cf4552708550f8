"""A solved problem, and the questions that it answers."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.geometry.arrays import ArrayKind, ArrayLike, as_points, like_input
from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.randomness import fresh_stream
from lot.reductions.kernel import Side
from lot.reductions.meter import Shown, metered
from lot.reductions.precision import full_precision
from lot.reductions.tiles import nearest_neighbours
from lot.results.carrying import pulled, pulled_labels
from lot.results.draws import between
from lot.results.layout import by_name
from lot.results.matches import MAX_SPARSE_ENTRIES, Matcher, Matches, compressed, require_selection
from lot.results.verdict import Verdict, as_html, judge_plan
from lot.solvers.solution import Solution

MAX_DENSE_ENTRIES = 100_000_000  # 800 MB in float64.
_MOST_DRAWN_PARTNERS = 1 << 15  # Each pair takes a pass over this many draws of a continuous side.
_DEFAULT_MASS = 0.99
_COLLAPSED = "this plan has collapsed: raise epsilon or the budget"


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

    def _repr_html_(self) -> str:
        return as_html("Plan", self, self.verdict)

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
        self.require_points("a potential at new points")
        x = by_name(x, self.problem.source.columns)[0]
        points = as_points(x, self.problem.source_shape)
        return ArrayKind.of(x, points).restore(self.potential_at(self.placed(points)))

    def v(self, y: ArrayLike) -> ArrayLike:
        """The target's potential at any points: (k, d) -> (k,)."""
        return self.reversed().u(y)

    def barycentric(self, x: ArrayLike) -> ArrayLike:
        """E[Y | x] under the plan, at any points: (k, d) -> (k, d), in the columns' given order."""
        self.require_points("barycentric()")
        x, places = by_name(x, self.problem.source.columns)
        points = as_points(x, self.problem.source_shape)
        placed, target = self.placed(points), self.sides[1]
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
        The plan of a cost matrix gives the pairs' rows and columns.
        """
        generator = fresh_stream(seed, "pairs")
        problem, (source, target) = self.problem, self.sides
        if not isinstance(problem.target, PointCloud):
            target = target.rows(slice(_MOST_DRAWN_PARTNERS))
            target = target._replace(weights=target.weights / target.weights.sum())
        batch = self._starts(n, generator)
        guess = None if batch.indices is None else source.potential[batch.indices]
        with metered("sample"):
            partners = problem.kernel.draw_partners(batch.points, target, generator, guess)
        x, y = batch.points[:, : problem.dim], target.points[partners, : problem.dim]
        x, y = x.reshape(n, *problem.source_shape), y.reshape(n, *problem.reversed().source_shape)
        kind = self.kind if problem.kernel.cost.geometric else replace(self.kind, dtype=torch.long)
        return kind.restore(x), kind.restore(y)

    def _starts(self, n: int, generator: torch.Generator) -> Batch:
        """A draw of the plan's first marginal."""
        if n < 1:
            raise ValueError(f"the number of samples must be positive, not {n}")
        source, marginal = self.sides[0], self.problem.kernel.row_marginal
        if not marginal.relaxed:
            return self.problem.source.draw(n, generator)
        masses = source.weights * marginal.density(source.potential)
        return PointCloud(source.points, masses).draw(n, generator)

    @torch.no_grad()
    @full_precision()
    def interpolate(
        self,
        t: float,
        n: int,
        *,
        seed: int | None = None,
        debias: bool = False,
        progress: Shown = "auto",
    ) -> ArrayLike:
        """(n, ...) draws of (1 - t) x + t y + sqrt(t (1 - t) epsilon / 2) z, for t in [0, 1].

        (x, y) is from the plan and z is standard normal. That noise makes this the Schroedinger
        bridge; other costs and regularizers have none. One seed gives the same pairs at every t.

        In many dimensions a sample's points have no close partners, so their midpoints spread too
        little. `debias` adds the noise that makes up for it, as measured within the source.

        Example:
            >>> import lot
            >>> lot.solve([0], [8], epsilon=1e-6).interpolate(0.25, 2).round(1)
            array([2., 2.])
        """
        self.require_points("interpolate()")
        if not 0 <= t <= 1:
            raise ValueError(f"t must be in [0, 1], not {t!r}")
        problem, generator = self.problem, fresh_stream(seed, "interpolate")
        with metered("interpolate", progress):
            points = between(self, self._starts(n, generator), float(t), debias, generator)
        return self.kind.restore(points.reshape(n, *problem.source_shape))

    def matches(
        self, mass: float | None, top_k: int | None, most_entries: float = MAX_SPARSE_ENTRIES
    ) -> Iterator[Matches]:
        """The entries of `sparse`, some rows at a time."""
        self._require_discrete("sparse()", "plan.sample(n)")
        require_selection(mass, top_k)
        if not 1e-20 < (total := self.mass if self.problem.kernel.balanced else 1.0) < math.inf:
            raise ValueError(_COLLAPSED)
        source = self.sides[0]._replace(weights=self.sides[0].weights / total)
        matcher = Matcher(self.problem.kernel, source, self.sides[1], mass or _DEFAULT_MASS, top_k)
        return matcher.blocks(most_entries)

    def sparse(
        self, *, mass: float | None = None, top_k: int | None = None, progress: Shown = "auto"
    ) -> Any:
        """The largest entries of `dense()`, as a CSR matrix of SciPy's or, for tensors, of torch's.

        It takes about one pass over the pairs and a sort of the entries that it keeps. It never
        holds n x m numbers.

        Args:
            mass: Keep the fewest entries that hold this share of each row; by default 0.99.
            top_k: Keep this many entries of each row instead.
            progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

        Example:
            >>> import lot
            >>> lot.solve([0, 1], [3, 2], epsilon=0.05).sparse(top_k=1).indices.tolist()
            [1, 0]
        """
        dtype = np.dtype(np.float64 if self.kind.dtype == torch.float64 else np.float32)
        with metered("sparse", progress):
            values, columns, starts = compressed(self.matches(mass, top_k), dtype)
        shape = tuple(len(side.points) for side in self.sides)
        if self.kind.numpy:
            from scipy.sparse import csr_array

            return csr_array((values, columns, starts), shape)
        parts = (torch.from_numpy(one).to(self.kind.device) for one in (starts, columns, values))
        with warnings.catch_warnings(action="ignore"):  # Torch calls its CSR a beta.
            return torch.sparse_csr_tensor(*parts, shape, check_invariants=False)  # type: ignore[call-arg, arg-type]

    def push(self, values: ArrayLike, *, progress: Shown = "auto") -> ArrayLike:
        """E[values | y] for each target row: (n, ...) values on the source -> (m, ...).

        Example:
            >>> import lot
            >>> lot.solve([0, 1], [3, 2], epsilon=0.05).push([10, 20]).round().tolist()
            [20.0, 10.0]
        """
        self._require_discrete("push()", "plan.sample(n)")
        with metered("push", progress):
            return pulled(self.reversed(), values, "the source")

    def pull(self, values: ArrayLike, *, progress: Shown = "auto") -> ArrayLike:
        """E[values | x] for each source row: (m, ...) values on the target -> (n, ...)."""
        self._require_discrete("pull()", "plan.barycentric(x)")
        with metered("pull", progress):
            return pulled(self, values, "the target")

    def transfer_labels(
        self, labels: ArrayLike = None, *, missing: Any = None, progress: Shown = "auto"
    ) -> tuple[ArrayLike, ArrayLike]:
        """Each target row's likeliest class (m,), and every class's probability (m, classes).

        Classes are in sorted order, or in that of their categories. Rows without a label have no
        vote. A pandas Series gives a Series and a DataFrame.

        Args:
            labels: The source's (n,) classes; by default those that it came with. None, NaN and ""
                are missing labels.
            missing: Another value that means so, such as -1.
            progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

        Example:
            >>> import lot
            >>> plan = lot.solve([0, 0.1, 5], [5, 0, 0.1], epsilon=0.1)
            >>> plan.transfer_labels(["low", None, "high"])[0].tolist()
            ['high', 'low', 'low']
        """
        self._require_discrete("transfer_labels()", "plan.sample(n)")
        with metered("labels", progress):
            return pulled_labels(self.reversed(), labels, "the source", missing)

    def dense(self) -> ArrayLike:
        """The (n, m) matrix of the plan. It sums to 1, or to `mass` if a marginal is relaxed."""
        self._require_discrete("dense()", "plan.sample(n)")
        (source, target), kernel = self.sides, self.problem.kernel
        if len(source.points) * len(target.points) > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"a dense {len(source.points):,} x {len(target.points):,} plan is over the limit "
                f"of {MAX_DENSE_ENTRIES:,} entries; use plan.sparse(), plan.push() or plan.pull()"
            )
        matrix = kernel.dense(source, target).to(torch.promote_types(kernel.dtype, self.kind.dtype))
        matrix.mul_(source.weights[:, None].to(matrix.dtype)).mul_(target.weights.to(matrix.dtype))
        if kernel.balanced:
            if not 1e-20 < (total := float(matrix.sum())) < math.inf:
                raise ValueError(_COLLAPSED)
            matrix /= total
        return self.kind.restore(matrix)

    def potential_at(self, points: Tensor) -> Tensor:
        values = self.source_potential.at(points)
        return self.problem.kernel.balance(points, self.sides[1])[0] if values is None else values

    def priced(self, batch: Batch) -> Side:
        """Any batch of source points, with u."""
        points = self.placed(batch.points)
        return Side(points, batch.weights.to(points.device), self.potential_at(points))

    def placed(self, points: Tensor) -> Tensor:
        """Points on the plan's device, with the label columns of their nearest source point."""
        support, dim = self.sides[0].points, self.problem.dim
        points = points.to(support.device)
        if not self.problem.label_columns:
            return points
        nearest = nearest_neighbours(points, support[:, :dim])[:, 0]
        return torch.cat([points, support[nearest, dim:].to(points.dtype)], 1)

    def require_points(self, question: str) -> None:
        if not self.problem.kernel.cost.geometric:
            instead = "use plan.potentials(), plan.sparse(), plan.push() or plan.pull()"
            raise ValueError(f"{question} needs points, but this plan has only costs; {instead}")

    def _require_discrete(self, question: str, instead: str) -> None:
        if not self.problem.discrete:
            raise ValueError(f"{question} needs two point clouds; use {instead}")
