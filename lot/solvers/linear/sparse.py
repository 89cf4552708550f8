"""Entropic transport in a few passes: each builds a sparse model, and the sweeps run on that."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.problems.problem import Problem
from lot.reductions.kernel import Kernel, Sides
from lot.reductions.partition import Cut
from lot.reductions.skipping import Skipping
from lot.solvers.base import CloudSolver
from lot.solvers.budget import Budget
from lot.solvers.checks.certificate import CostCertificate
from lot.solvers.events import Iteration
from lot.solvers.linear.checked_pass import CheckedPass, History, Turn
from lot.solvers.linear.local_blocks import Arrangement, LocalBlocks
from lot.solvers.linear.mending import Mended, Mending
from lot.solvers.linear.sinkhorn import Sinkhorn, cold_widening
from lot.solvers.linear.sparse_model import ListingPass, ModelSweeper, SparseModel
from lot.solvers.linear.sparse_start import SampledStart, lowered
from lot.solvers.linear.tails import Tails
from lot.solvers.sinkhorn.annealing import Solved, anneal
from lot.solvers.solution import Solution
from lot.solvers.start import Start


@dataclass(frozen=True, kw_only=True)
class SparseSinkhorn(CloudSolver):
    """Sinkhorn's algorithm on sparse models of the plan, for entropy between large clouds.

    An iteration is one pass. It checks the last model's answer and lists the next model's entries.
    About four are enough, where `Sinkhorn` needs dozens. A large pass skips most of the pairs.

    Attributes:
        max_passes: Passes that halve the error reach any tolerance in fewer.
        slow_gain: A pass is slow if it leaves more than this share of the error.
        max_slow_passes: After this many, `fallback` takes over.
        max_fallback_pairs: But not on a larger problem, where each of its sweeps takes minutes.
        fallback: The solver that then finishes. It also solves the sample for a cold start.
        model_aim: A model is solved to this share of the tolerance.
        model_gain: Or to this share of the error before it, as it is no more exact than that.
        model_sweeps: The most sweeps on one model.
        min_sparsity: Models pay off if they list at most one pair in this many.
        max_widening: They need a start that was made at less than this many times epsilon.
        mending: What is done after each model, for rows of which it knew too little.
        checks: How a pass tells the error, and how exact one that skips must be.
        sampled: What starts a problem whose passes skip.
        model: How a pass lists entries.
        tails: What is done before each pass, if a cloud has a heavy tail.
        blocks: What lets a fused pass serve a problem in float64.
        skipping: What lets a large pass visit only the pairs that carry mass.

    Example:
        >>> import lot
        >>> lot.solve([0, 1, 5], [2, 3], solver=SparseSinkhorn(max_passes=10)).converged
        True
    """

    name = "sparse"

    max_passes: int = 30
    slow_gain: float = 0.5
    max_slow_passes: int = 3
    max_fallback_pairs: int = 1 << 34
    fallback: Sinkhorn = Sinkhorn()
    model_aim: float = 0.2
    model_gain: float = 0.01
    model_sweeps: int = 60
    min_sparsity: int = 16
    max_widening: float = 2.0
    mending: Mending = Mending()
    checks: CheckedPass = CheckedPass()
    sampled: SampledStart = SampledStart()
    model: SparseModel = SparseModel()
    tails: Tails = Tails()
    blocks: LocalBlocks = LocalBlocks()
    skipping: Skipping = Skipping()

    def obstacle(self, problem: Problem) -> str | None:
        if not problem.kernel.regularizer.multiplicative:
            return "its models only hold for the regularizer entropy"
        if problem.embedded.kernel.forbids:
            return "it starts from a sample of the rows, which forbidden pairs may leave no plan"
        return super().obstacle(problem)

    def pays_off(self, kernel: Kernel, sides: Sides) -> bool:
        """Whether passes are quicker than sweeps over a density that is kept in memory."""
        (x, _, _), (y, _, _), loop = *sides, self.fallback.loop
        if min(len(x), len(y)) <= self.min_sparsity * self.model.entries_per_point:
            return False
        # Torch takes long to list entries.
        fused = replace(kernel, dtype=torch.float32).backend(x, y) != "torch"
        kept_pairs = loop.max_compiled_pairs if fused else loop.max_cached_pairs
        return kernel.regularizer.multiplicative and len(x) * len(y) > kept_pairs

    def solve_embedded(self, problem: Problem, init: Start | None, budget: Budget) -> Solution:
        if not (init and init.fits(problem) and init.widening(problem) < self.max_widening):
            init = self._start_from_sample(problem, budget)
        solved = self.passes(problem.kernel, init.sides(problem), budget, state=init.state)
        if CostCertificate().is_enough(problem, solved, tol=budget.tol):
            return Solution.of_sides(problem, solved.sides, budget, totals=solved.marginal_error)
        over = budget.deadline.passed() or problem.pairs > self.max_fallback_pairs
        if solved.marginal_error <= budget.tol or over:
            return Solution.of_sides(problem, solved.sides, budget).measure(known_sums=solved.sums)
        start = Start.on_rows(solved.sides, problem.epsilon)
        return self.fallback.solve_embedded(problem, start, budget)

    def improve(
        self, kernel: Kernel, sides: Sides, *, widening: float, max_sweeps: int, budget: Budget
    ) -> Solved:
        """Solve from `widening` times epsilon: by passes where they pay off, and else by sweeps."""
        if widening < self.max_widening and self.pays_off(kernel, sides):
            solved = self.passes(kernel, sides, budget, state={})
            too_large = len(sides[0].points) * len(sides[1].points) > self.max_fallback_pairs
            if solved.marginal_error <= budget.tol or too_large:
                return solved
            sides, widening = solved.sides, 1
        loop = self.fallback.loop
        return anneal(
            kernel, sides, widening=widening, max_sweeps=max_sweeps, budget=budget, loop=loop
        )

    def _start_from_sample(self, problem: Problem, budget: Budget) -> Start:
        kernel, (source, target) = problem.kernel, problem.sides()
        generator = stream(budget.seed, "sample")
        few = (self.model.random_part(source, generator), self.model.random_part(target, generator))
        few = anneal(
            kernel,
            few,
            widening=cold_widening(problem),
            max_sweeps=self.fallback.max_iterations,
            budget=budget.for_side_problem(budget.tol),
            loop=self.fallback.loop,
        ).sides
        sides = (
            source.with_potential(kernel.balance(source.points, few[1])[0]),
            target.with_potential(kernel.transposed().balance(target.points, few[0])[0]),
        )
        return Start.on_rows(self.improved_start(kernel, sides, budget, generator), kernel.epsilon)

    def improved_start(
        self, kernel: Kernel, sides: Sides, budget: Budget, generator: torch.Generator
    ) -> Sides:
        """For potentials that were extended from a solution on few points."""
        if not self.skipping.applies(kernel, sides) or budget.deadline.passed():
            return lowered(kernel, sides, self.model, generator)
        rough = budget.for_side_problem(max(budget.tol, self.sampled.tol))

        def solve(sample: Sides) -> Sides:
            start = lowered(kernel, sample, self.model, generator)
            return self.passes(kernel, start, rough, state={}).sides

        return self.sampled.improved(
            kernel, sides, solve=solve, skipping=self.skipping, generator=generator
        )

    @torch.no_grad()
    def passes(
        self, kernel: Kernel, sides: Sides, budget: Budget, *, state: dict[str, float]
    ) -> Solved:
        """Improve the potentials until a pass finds them within the tolerance, or they stall.

        `state` is that of an event's `restart`, or empty.
        """
        arrangement = self.blocks.arranged(kernel, sides, tol=budget.tol)

        def restored(arranged: Sides) -> Sides:
            u, v = arrangement.restored((arranged[0].potential, arranged[1].potential))
            return given[0].with_potential(u), given[1].with_potential(v)

        given, cuts = sides, None
        if self.skipping.applies(kernel, sides) and not budget.deadline.passed():
            arrangement, cuts = self._in_cells(arrangement, sides, seed=budget.seed)
        sides, best = arrangement.applied(sides), None
        history, tails = History(**state), self.tails.rows_of(kernel, sides)  # type: ignore[arg-type]
        while history.passes < self.max_passes and history.slow_passes < self.max_slow_passes:
            if tails:
                sides = self.tails.solved(kernel, sides, tails, budget, first=not history.passes)
            turn = Turn(kernel, arrangement.kernel, sides, self.model, budget, history)
            with budget.deadline.cutting_passes():
                if cuts:
                    found = self.checks.over_some_pairs(turn, self.skipping, cuts, restored(sides))
                else:
                    found = self.checks.over_all_pairs(turn)
            if budget.deadline.passed():
                return Solved(restored(sides), math.inf)
            error = found.marginal_error
            event = Iteration(
                self.name,
                step=history.passes + 1,
                objective=found.objective,
                marginal_error=error,
                epsilon=kernel.epsilon,
                shape=(len(sides[0].points), len(sides[1].points)),
            )
            if error < (best.marginal_error if best else math.inf) or error <= budget.tol:
                best = Solved(restored(sides), error)
                if sums := found.exact_sums:
                    excess = arrangement.restored(_excess(kernel, sides, sums))
                    best = best._replace(excess=excess, sums=arrangement.restored(sums))
            if not (found.listing and error < math.inf):
                budget.report(event)
                break
            aim = max(self.model_aim * budget.tol, self.model_gain * min(error, 1))
            sides, hidden_mass = self._solve_model(kernel, found.listing, tol=aim)
            del found  # The next pass needs the memory of its entries.
            history = history.after(
                error,
                slow=error > max(self.slow_gain * history.error, budget.tol),
                hid_mass=hidden_mass > self.checks.max_hidden_mass * budget.tol,
            )
            restart = Start.on_rows(restored(sides), kernel.epsilon)
            budget.report(event._replace(restart=replace(restart, state=history._asdict())))
        return best or Solved(restored(sides), math.inf)

    def _in_cells(
        self, arrangement: Arrangement, sides: Sides, *, seed: int
    ) -> tuple[Arrangement, tuple[Cut, Cut]]:
        kernel, generator = arrangement.kernel, stream(seed, "cells")
        rows = self.skipping.cut(kernel.transposed(), sides[::-1], generator)
        columns = self.skipping.cut(kernel, sides, generator)
        # In their cells' order, the points of a model's sweeps stay in the cache.
        orders = arrangement.orders or (
            rows.membership.argsort(stable=True),
            columns.membership.argsort(stable=True),
        )
        cuts = (rows.of_rows(orders[0]), columns.of_rows(orders[1]))
        return arrangement._replace(orders=orders), cuts

    def _solve_model(self, kernel: Kernel, listing: ListingPass, *, tol: float) -> Mended:
        source, target = listing.sides
        sweeper, loop = ModelSweeper(listing), self.fallback.loop
        if best := loop.iterate(sweeper, max_sweeps=self.model_sweeps, budget=Budget(tol=tol)):
            source, target = source.with_potential(best.u), target.with_potential(best.v)
        return self.mending.mended(kernel, listing, (source, target))


def _excess(kernel: Kernel, sides: Sides, sums: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    source, target = sides
    return (
        source.weights * (sums[0] - kernel.row_marginal.density(source.potential)),
        target.weights * (sums[1] - kernel.column_marginal.density(target.potential)),
    )
