"""A solved problem, and the questions that it answers."""

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.couplings.entries import MAX_SPARSE_ENTRIES, Matches, compressed, require_selection
from lot.couplings.mixture import dual_coupling
from lot.geometry.arrays import ArrayKind, ArrayLike, as_points, like_input
from lot.geometry.devices import working_device
from lot.geometry.measures import Batch, Measure, PointCloud, equal_weights
from lot.geometry.randomness import derive_seed, fresh_stream
from lot.networks.potentials import Potential, VectorPotential
from lot.populations.matching import PopulationMatching
from lot.populations.novelty import Novelty
from lot.problems.problem import Problem
from lot.problems.recipe import Recipe
from lot.reductions.kernel import Side, Sides
from lot.reductions.meter import Shown, metered
from lot.reductions.precision import full_precision
from lot.results.carrying import pulled, pulled_labels
from lot.results.draws import Draws
from lot.results.layout import Layout, by_name
from lot.results.transitions import transition_table
from lot.results.verdict import Verdict, as_html, judge_plan
from lot.solvers.checks.figures import Diagnostics, Totals
from lot.solvers.outcome import Outcome
from lot.solvers.solution import Solution

MAX_DENSE_ENTRIES = 100_000_000  # 800 MB in float64.
_DEFAULT_MASS = 0.99
_COLLAPSED = "this plan has collapsed: raise epsilon or the budget"


class Plan:
    """A solved plan, which takes and gives points by the user's column names and in their units.

    `lot.solve` and `DualOTModule.plan` give one. The constructor makes the regularized plan
    pi = H(u(x) + v(y) - c(x, y)) mu(dx) nu(dy) of two potentials, and `of` that of any solution.

    Attributes:
        solution: The solver's result: the coupling, in dual or sparse form, and its figures.
        recipe: What each "auto" became, and why.
        layouts: Each side's column names, and how its units relate to those of the problem.
        kind: The kind of array in which questions without an input are answered.

    Example:
        >>> import lot
        >>> plan = lot.solve([0, 1], [2, 3], epsilon=0.05)
        >>> plan.dense().round(2).tolist(), plan.barycentric([0, 1]).round(2).tolist()
        ([[0.5, 0.0], [0.0, 0.5]], [2.0, 3.0])
        >>> x, y = plan.sample(3)
        >>> (y - x).tolist(), (plan.u(x) + plan.v(y)).round(1).tolist()
        ([2.0, 2.0, 2.0], [4.0, 4.0, 4.0])
    """

    solution: Solution
    recipe: Recipe
    layouts: tuple[Layout, Layout]
    kind: ArrayKind

    def __init__(
        self,
        problem: Problem,
        source_potential: Potential,
        target_potential: Potential,
        tol: float = 0.01,
        seed: int = 0,
        totals: Totals | float | None = None,
        stop_reason: str = "stopped",
        kind: ArrayKind | None = None,
    ) -> None:
        coupling = dual_coupling(problem, source_potential, target_potential)
        outcome = Outcome(stop_reason)
        solution = Solution(coupling, tol=tol, seed=seed, totals=totals, outcome=outcome)
        vars(self).update(vars(self.of(solution, kind or ArrayKind())))

    @classmethod
    def of(
        cls,
        solution: "Solution | Plan",
        kind: ArrayKind,
        *,
        layouts: tuple[Layout, Layout] | None = None,
        recipe: Recipe | None = None,
    ) -> Self:
        """A solver's result, answering in arrays of `kind`."""
        if isinstance(solution, Plan):
            layouts, recipe = layouts or solution.layouts, recipe or solution.recipe
            solution = solution.solution
        problem, plan = solution.problem, cls.__new__(cls)
        plan.solution, plan.kind, plan.recipe = solution, kind, recipe or Recipe.of(problem)
        plan.layouts = layouts or (Layout(problem.source.columns), Layout(problem.target.columns))
        if not solution.coupling.epsilon and plan.recipe.epsilon != 0:
            reason = "the solver gave a plan with no regularization"
            plan.recipe = plan.recipe.choosing("epsilon", 0.0, reason)
        return plan

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled the arguments of the constructor."""
        if "solution" not in state:
            problem = state["problem"]
            self.__init__(  # type: ignore[misc]
                problem,
                state["source_potential"],
                state["target_potential"],
                totals=state["_totals"],
                **{name: state[name] for name in ("tol", "seed", "stop_reason", "kind")},
            )
            self.solution.steps = state.get("steps")
            self.recipe = Recipe.of(problem, vars(problem).pop("default_epsilon", False))
            state = {name: state[name] for name in state.keys() & {"backend"}}
        vars(self).update(state)

    def _viewing(self, solution: Solution, layouts: tuple[Layout, Layout]) -> Self:
        other = self.of(solution, self.kind, layouts=layouts, recipe=self.recipe)
        vars(other).update({name: vars(self)[name] for name in vars(self).keys() & {"backend"}})
        return other

    def with_layouts(self, layouts: tuple[Layout, Layout]) -> Self:
        """The same plan, taking and giving points in other units."""
        return self if layouts is self.layouts else self._viewing(self.solution, layouts)

    def reversed(self) -> Self:
        """The same plan, from the target to the source."""
        return self._viewing(self.solution.reversed(), self.layouts[::-1])

    def to(self, device: str | torch.device) -> Self:
        """The same plan, computing on `device`."""
        moved = self.solution.to(working_device(device))
        return self if moved is self.solution else self._viewing(moved, self.layouts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file. `lot.load(path).plan` gives the plan back."""
        from lot.results.transport import Transport

        Transport(self).save(path)

    def __repr__(self) -> str:
        return (
            f"Plan(epsilon={self.epsilon:.4g}, transport_cost={self.transport_cost:.4g}, "
            f"marginal_error={self.marginal_error:.3g}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        return as_html("Plan", self, self.verdict)

    @property
    def coupling(self) -> Coupling:
        """The plan on tensors, in the units of the problem."""
        return self.solution.coupling

    @property
    def problem(self) -> Problem:
        return self.coupling.problem

    @property
    def epsilon(self) -> float:
        return self.coupling.epsilon

    @property
    def tol(self) -> float:
        return self.solution.tol

    @property
    def seed(self) -> int:
        return self.solution.seed

    @property
    def steps(self) -> int | None:
        """The stochastic steps behind it, if they are known."""
        return self.solution.steps

    @property
    def stop_reason(self) -> str:
        """Why the solver ended, as the value of an `Outcome`."""
        return (self.solution.outcome or Outcome.STOPPED).value

    @cached_property
    def backend(self) -> str:
        """The code that summed over pairs: "native" and its instructions, "triton" or "torch"."""
        problem = self.problem.embedded
        return problem.kernel.backend(*(cloud.points for cloud in problem.clouds))

    @property
    def diagnostics(self) -> Diagnostics:
        return replace(self.solution.diagnostics, transport_cost=self.transport_cost)

    @property
    def marginal_error(self) -> float:
        """(E_mu |E_nu H - 1| + E_nu |E_mu H - 1|) / 2."""
        return self.solution.marginal_error

    @property
    def chi_squared(self) -> float | None:
        """The divergence of the second marginal, if draws of a continuous side measured it."""
        found = self.solution.diagnostics.chi_squared
        return found if found < math.inf else None

    @property
    def transport_cost(self) -> float:
        """E_pi[c] per unit of mass, without the regularizer."""
        return self.solution.transport_cost

    @property
    def dual_objective(self) -> float:
        return self.solution.diagnostics.dual_objective

    @property
    def duality_gap(self) -> float | None:
        """For an exact plan, a bound on how far its cost is above the least; otherwise None."""
        return None if self.epsilon else max(0.0, self.transport_cost - self.dual_objective)

    @property
    def mass(self) -> float:
        """The mass moved: 1, unless a marginal has a penalty in place of its constraint."""
        return self.solution.diagnostics.mass

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @property
    def certified(self) -> bool:
        """Whether it has converged by a margin that the check's own noise does not explain."""
        return self.solution.certified

    @property
    def verdict(self) -> Verdict:
        """Whether the plan can be trusted, and what to change if not."""
        return judge_plan(self)

    def require_same_data(self, measures: tuple[Measure, Measure]) -> None:
        """A vector potential means nothing on other points."""
        for side, name in enumerate(("source", "target")):
            own, given = self.problem.measures[side], measures[side]
            same = given.dim == own.dim
            if same and own is not given and isinstance(own, PointCloud):
                points = own.points.cpu()
                same = isinstance(given, PointCloud) and points.equal(given.points.to(points))
            if not same:
                found = f"the plan was solved for another {name} than the one given"
                if self.layouts[side].scale is not None:
                    found += "; its columns were standardized, as in plan.problem.measures"
                raise ValueError(found)

    def divided_rows(self, *, of_target: bool = False) -> Tensor | None:
        """What `Holdout.divide` takes as `among`, for a side without its far rows.

        Standardizing has held rows out already, before it was known which would then be far.
        """
        standardized = self.layouts[of_target].scale is not None
        return self.problem.core_rows[of_target] if standardized else None

    def potentials(self) -> tuple[ArrayLike, ArrayLike]:
        """u (n,) and v (m,) on two discrete supports, in the cost's units."""
        self._require_discrete("potentials()", "plan.u(x) and plan.v(y)")
        u, v = (self.kind.restore(side.potential.clone()) for side in self.sides)
        return u, v

    @torch.no_grad()
    @full_precision()
    def marginals(self) -> tuple[ArrayLike, ArrayLike]:
        """The mass that each source row gives, (n,), and that each target row gets, (m,)."""
        self._require_discrete("marginals()", "plan.sample(n)")
        rows, columns = self.coupling.marginals()
        return self.kind.restore(rows), self.kind.restore(columns)

    def u(self, x: ArrayLike) -> ArrayLike:
        """The source's potential at any points: (k, d) -> (k,)."""
        x, points, _ = self._read(x, "a potential at new points")
        values = self.coupling.potential_at(self.layouts[0].encode(points))
        return ArrayKind.of(x, points).restore(values)

    def v(self, y: ArrayLike) -> ArrayLike:
        """The target's potential at any points: (k, d) -> (k,)."""
        return self.reversed().u(y)

    def barycentric(self, x: ArrayLike) -> ArrayLike:
        """E[Y | x] under the plan, at any points: (k, d) -> (k, d), in the columns' given order."""
        (x, points, places), (before, after) = self._read(x, "barycentric()"), self.layouts
        target = self.problem.target
        means = after.decode(self.coupling.means_at(before.encode(points), target.reference.points))
        if places and self.problem.same_space:
            means = means[:, torch.tensor(places).argsort()]
        return like_input(means, x, points, target.shape)

    @torch.no_grad()
    @full_precision()
    def partners(
        self, x: ArrayLike, *, seed: int | None = None, groups: ArrayLike = None
    ) -> ArrayLike:
        """For any source points, a row number of the target that is drawn from the plan: (k,).

        If the plan has groups, (k,) `groups` say from which each partner is to come. By default it
        is that of the nearest source row, or a random one if the source is continuous.

        Example:
            >>> import lot
            >>> lot.solve([0, 1], [3, 2], epsilon=0.05).partners([0, 1], seed=0).tolist()
            [1, 0]
        """
        if not isinstance(self.problem.target, PointCloud):
            instead = "use lot.Transport(plan).sample(x)"
            raise ValueError(f"partners() needs a target that has rows, not a measure; {instead}")
        x, points, _ = self._read(x, "partners()")
        starts = self.layouts[0].encode(points).to(self.problem.source.device)
        generator = fresh_stream(seed, "partners")
        if not len(starts):
            rows = torch.zeros(0, dtype=torch.long)
        elif groups is None:
            batch = Batch(starts, equal_weights(len(starts), starts.device))
            rows = self.coupling.draw_partners(batch, generator)
        elif self.problem.groups:
            numbers = self.problem.groups.numbers_of(groups, len(starts))
            rows = self.coupling.draw_within(starts, numbers, generator)
        else:
            raise ValueError("this plan has no groups; solve it with target_groups")
        return replace(ArrayKind.of(x, points), dtype=torch.long).restore(rows)

    def _read(self, x: ArrayLike, question: str) -> tuple[ArrayLike, Tensor, list[int]]:
        """The source's columns of `x`, those as (k, d) points, and their places in a DataFrame."""
        self.require_points(question)
        x, places = by_name(x, self.layouts[0].columns)
        return x, as_points(x, self.problem.source.shape), places

    @torch.no_grad()
    @full_precision()
    def sample(
        self, n: int, *, seed: int | None = None, indices: bool = False
    ) -> tuple[ArrayLike, ArrayLike]:
        """Draw x (n, ...) and y (n, ...) from the plan. Each call draws afresh, unless seeded.

        Each pair takes a pass over the target, or over a large fixed draw of a continuous one.
        With `indices`, a side that is a point cloud gives (n,) row numbers in place of points, as
        both sides of a cost matrix always do.
        """
        _require_count(n)
        with metered("sample"):
            starts, ends = self.coupling.sample_pairs(n, fresh_stream(seed, "pairs"))
        indices = indices or not self.problem.kernel.cost.geometric

        def answer(side: int, points: Tensor, numbers: Tensor | None) -> ArrayLike:
            measure = self.problem.measures[side]
            if indices and isinstance(measure, PointCloud):
                assert numbers is not None
                return replace(self.kind, dtype=torch.long).restore(numbers)
            return self.kind.restore(self.layouts[side].decode(points).reshape(n, *measure.shape))

        return answer(0, starts.points, starts.indices), answer(1, ends.points, ends.indices)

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
        if not self.problem.same_space:
            raise ValueError("interpolate() needs a source and a target of the same width")
        _require_count(n)
        generator, (before, after) = fresh_stream(seed, "interpolate"), self.layouts
        with metered("interpolate", progress):
            starts = self.coupling.draw_starts(n, generator)
            points = self.draws.between(starts, float(t), generator, debias=debias)
        # The units pass from the source's to the target's along the way.
        points = before.decode(points).lerp(after.decode(points), float(t))
        return self.kind.restore(points.reshape(n, *self.problem.source.shape))

    @cached_property
    def draws(self) -> Draws:
        return Draws(self.solution)

    def matches(
        self,
        mass: float | None,
        top_k: int | None,
        most_entries: float = MAX_SPARSE_ENTRIES,
        *,
        tol: float | None = None,
    ) -> Iterator[Matches]:
        """The entries of `sparse`, some rows at a time."""
        self._require_discrete("sparse()", "plan.sample(n)")
        require_selection(mass, top_k)
        if not 1e-20 < (total := self.mass if self.problem.kernel.balanced else 1.0) < math.inf:
            raise ValueError(_COLLAPSED)
        return self.coupling_within(tol).entries(
            mass=mass or _DEFAULT_MASS, top_k=top_k, total=total, max_entries=most_entries
        )

    def sparse(
        self,
        *,
        mass: float | None = None,
        top_k: int | None = None,
        tol: float | None = None,
        progress: Shown = "auto",
    ) -> Any:
        """The largest entries of `dense()`, as a CSR matrix of SciPy's or, for tensors, of torch's.

        It takes about one pass over the pairs and a sort of the entries that it keeps. It never
        holds n x m numbers.

        Args:
            mass: Keep the fewest entries that hold this share of each row; by default 0.99.
            top_k: Keep this many entries of each row instead.
            tol: As in `push`.
            progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

        Example:
            >>> import lot
            >>> lot.solve([0, 1], [3, 2], epsilon=0.05).sparse(top_k=1).indices.tolist()
            [1, 0]
        """
        dtype = np.dtype(np.float64 if self.kind.dtype == torch.float64 else np.float32)
        with metered("sparse", progress):
            values, columns, starts = compressed(self.matches(mass, top_k, tol=tol), dtype)
        shape = self.problem.shape
        if self.kind.numpy:
            from scipy.sparse import csr_array

            return csr_array((values, columns, starts), shape)
        parts = (torch.from_numpy(one).to(self.kind.device) for one in (starts, columns, values))
        with warnings.catch_warnings(action="ignore"):  # Torch calls its CSR a beta.
            return torch.sparse_csr_tensor(*parts, shape, check_invariants=False)  # type: ignore[call-arg, arg-type]

    def push(
        self, values: ArrayLike, *, tol: float | None = None, progress: Shown = "auto"
    ) -> ArrayLike:
        """E[values | y] for each target row: (n, ...) values on the source -> (m, ...).

        Args:
            values: A number, or an array, for each source row.
            tol: Past 2^32 pairs, an entropic plan skips those that carry next to no mass. This is
                the mean error in a row's mass that it may cause. By default it is half of the
                plan's own `tol`; with 0, every pair is visited.
            progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

        Example:
            >>> import lot
            >>> lot.solve([0, 1], [3, 2], epsilon=0.05).push([10, 20]).round().tolist()
            [20.0, 10.0]
        """
        self._require_discrete("push()", "plan.sample(n)")
        with metered("push", progress):
            return pulled(self.coupling_within(tol, reverse=True), values, "the source")

    def pull(
        self, values: ArrayLike, *, tol: float | None = None, progress: Shown = "auto"
    ) -> ArrayLike:
        """E[values | x] for each source row: (m, ...) values on the target -> (n, ...)."""
        self._require_discrete("pull()", "plan.barycentric(x)")
        with metered("pull", progress):
            return pulled(self.coupling_within(tol), values, "the target")

    def transfer_labels(
        self,
        labels: ArrayLike = None,
        *,
        missing: Any = None,
        tol: float | None = None,
        progress: Shown = "auto",
    ) -> tuple[ArrayLike, ArrayLike]:
        """Each target row's likeliest class (m,), and every class's probability (m, classes).

        Classes are in sorted order, or in that of their categories. Rows without a label have no
        vote. A pandas Series gives a Series and a DataFrame.

        Args:
            labels: The source's (n,) classes; by default those that it came with. None, NaN and ""
                are missing labels.
            missing: Another value that means so, such as -1.
            tol: As in `push`.
            progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

        Example:
            >>> import lot
            >>> plan = lot.solve([0, 0.1, 5], [5, 0, 0.1], epsilon=0.1)
            >>> plan.transfer_labels(["low", None, "high"])[0].tolist()
            ['high', 'low', 'low']
        """
        self._require_discrete("transfer_labels()", "plan.sample(n)")
        with metered("labels", progress):
            return pulled_labels(
                self.coupling_within(tol, reverse=True),
                labels,
                "the source",
                missing=missing,
                dtype=self.kind.dtype,
            )

    def transitions(
        self,
        source_labels: ArrayLike = None,
        target_labels: ArrayLike = None,
        *,
        missing: Any = None,
        tol: float | None = None,
    ) -> Any:
        """The mass that goes from each class of the source to each of the target, as a DataFrame.

        It sums to the plan's mass, less that of any rows without a label.

        Args:
            source_labels: The source's (n,) classes; by default those that it came with.
            target_labels: The target's (m,) classes.
            missing: A value that means no label, beside None, NaN and "".
            tol: As in `push`.

        Example:
            >>> import lot
            >>> plan = lot.solve([0, 5], [5, 0], epsilon=0.1)
            >>> table = plan.transitions(["low", "high"], ["big", "small"])
            >>> round(float(table.loc["low", "small"]), 2)
            0.5
        """
        self._require_discrete("transitions()", "plan.sample(n)")
        with metered("transitions"):
            return transition_table(
                self.coupling_within(tol), source_labels, target_labels, missing=missing
            )

    def novelty(self) -> ArrayLike:
        """For each target row, how unlike anything in the source it is, (m,).

        It is about 1 for a row that lies among the source's once the batch effect is taken off, and
        2 for one that is twice as far from those as they are from each other. The populations are
        matched as with free shares, since fixed ones would give every row a partner.

        Example:
            >>> import lot
            >>> x = np.random.default_rng(0).normal(size=(200, 2))
            >>> scores = lot.solve(x[:100], np.vstack([x[100:], x[:20] + 9])).novelty()
            >>> bool(scores[100:].min() > 3 > np.median(scores[:100]))
            True
        """
        if obstacle := self.problem.matching_obstacle:
            raise ValueError(f"novelty() needs {obstacle}; with penalties, see plan.marginals()")
        source, target = self.problem.as_given.clouds
        with metered("novelty"):
            field = PopulationMatching().between(source, target).field
            scores = Novelty().of(target, known=source.with_points(field(source.points)))
        return self.kind.restore(scores)

    def dense(self) -> ArrayLike:
        """The (n, m) matrix of the plan. It sums to 1, or to `mass` if a marginal is relaxed."""
        self._require_discrete("dense()", "plan.sample(n)")
        n, m = self.problem.shape
        if n * m > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"a dense {n:,} x {m:,} plan is over the limit of {MAX_DENSE_ENTRIES:,} entries; "
                "use plan.sparse(), plan.push() or plan.pull()"
            )
        matrix = self.coupling.dense(self.kind.dtype)
        if self.problem.kernel.balanced:
            if not 1e-20 < (total := float(matrix.sum())) < math.inf:
                raise ValueError(_COLLAPSED)
            matrix /= total
        return self.kind.restore(matrix)

    def coupling_within(self, tol: float | None = None, *, reverse: bool = False) -> Coupling:
        """The coupling that answers a question to that tolerance."""
        if tol is not None and not (isinstance(tol, Real) and 0 <= tol < 1):
            raise ValueError(
                f"tol is a share of a row's mass, so it must be in [0, 1), not {tol!r}"
            )
        coupling = self.coupling.reversed() if reverse else self.coupling
        return coupling.skipping(self.tol / 2 if tol is None else tol)

    def require_points(self, question: str) -> None:
        if not self.problem.kernel.cost.geometric:
            instead = "use plan.potentials(), plan.sparse(), plan.push() or plan.pull()"
            raise ValueError(f"{question} needs points, but this plan has only costs; {instead}")

    def _require_discrete(self, question: str, instead: str) -> None:
        if not self.problem.discrete:
            raise ValueError(f"{question} needs two point clouds; use {instead}")

    # Released names for what `solution` and `coupling` do, on tensors in the problem's units.

    @property
    def totals(self) -> Totals:
        return self.solution.totals

    @property
    def sides(self) -> Sides:
        return self.coupling.sides

    @property
    def source_potential(self) -> Potential:
        return getattr(self.coupling, "u", None) or VectorPotential(self.sides[0].potential)

    @property
    def target_potential(self) -> Potential:
        return self.reversed().source_potential

    def resurvey(self, *keys: int | str, tol: float = math.inf) -> None:
        self.solution.measure(seed=derive_seed(self.seed, *keys), give_up_above=tol)

    def projection(self, values: Tensor | None = None) -> Tensor:
        own = self.problem.target.reference.points
        return self.coupling.projection(own if values is None else values)

    def placed(self, points: Tensor) -> Tensor:
        return self.coupling.embedded(points)

    def potential_at(self, points: Tensor) -> Tensor:
        return self.coupling.potential_at(points[:, : self.problem.source.dim])

    def priced(self, batch: Batch) -> Side:
        return self.coupling.side_of(Batch(batch.points, batch.weights))

    def price_massless_points(self) -> None:
        self.coupling.price_massless_points()


def _require_count(n: int) -> None:
    if n < 1:
        raise ValueError(f"the number of samples must be positive, not {n}")
