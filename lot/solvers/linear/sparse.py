"""Entropic transport in a few passes: each builds a sparse model, and the sweeps run on that."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.problems.problem import Problem
from lot.reductions.kernel import Kernel, Side, Sides, untrusted
from lot.solvers.base import CloudSolver
from lot.solvers.budget import Budget
from lot.solvers.cells import stratified_rows
from lot.solvers.checks.certificate import CostCertificate
from lot.solvers.events import Iteration
from lot.solvers.linear.local_blocks import LocalBlocks
from lot.solvers.linear.sinkhorn import Sinkhorn, cold_widening
from lot.solvers.linear.sparse_model import ListingPass, ModelSweeper, SparseModel
from lot.solvers.linear.tails import Tails
from lot.solvers.sinkhorn.annealing import Solved, anneal
from lot.solvers.solution import Solution
from lot.solvers.start import Start


@dataclass(frozen=True, kw_only=True)
class SparseSinkhorn(CloudSolver):
    """Sinkhorn's algorithm on sparse models of the plan, for entropy between large clouds.

    An iteration is one pass over all pairs. It checks the last model's answer exactly and lists the
    next model's entries. About four are enough, where `Sinkhorn` needs dozens.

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
        previewed_rows: Before a pass, the error is estimated on this many rows and columns.
        last_pass_error: If the estimate is under this share of the tolerance, the pass is likely to
            be the last, and lists no entries.
        max_plain_error: Up to this estimate, rows are taken to have about their right sums when
            entries are chosen. Otherwise their sums are estimated first.
        max_rise: In epsilons. A potential that a model raises by more is checked on all pairs.
        max_rebalanced: But no more than this share of a side is.
        model: How a pass lists entries.
        tails: What is done before each pass, if a cloud has a heavy tail.
        blocks: What lets a fused pass serve a problem in float64.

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
    previewed_rows: int = 128
    last_pass_error: float = 0.85
    max_plain_error: float = 0.2
    max_rise: float = 3.0
    max_rebalanced: float = 1 / 16
    model: SparseModel = SparseModel()
    tails: Tails = Tails()
    blocks: LocalBlocks = LocalBlocks()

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
            if solved.marginal_error <= budget.tol:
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
        return Start.on_rows(self.lowered(kernel, sides, generator), kernel.epsilon)

    def lowered(self, kernel: Kernel, sides: Sides, generator: torch.Generator) -> Sides:
        """A better start than these potentials, which were extended from a solution on few points.

        Few partners leave both too high, most of all where points are sparse. Their best responses
        to each other are too low by about as much.
        """
        source, target = sides
        partners = self.model.random_part(target, generator)
        u, _ = kernel.balance(source.points, partners, source.potential)
        partners = self.model.random_part(source, generator)
        v, _ = kernel.transposed().balance(target.points, partners, target.potential)
        return (
            source.with_potential((source.potential + u) / 2),
            target.with_potential((target.potential + v) / 2),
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

        given, sides = sides, arrangement.applied(sides)
        count, slow_passes = int(state.get("passes", 0)), int(state.get("slow_passes", 0))
        last_error, best = state.get("error", math.inf), None
        tails = self.tails.rows_of(kernel, sides)
        while count < self.max_passes and slow_passes < self.max_slow_passes:
            if tails:
                sides = self.tails.solved(kernel, sides, tails, budget, first=not count)
            listing, generator = (
                ListingPass(self.model, arrangement.kernel, sides),
                stream(budget.seed, "model", count),
            )
            preview = self._previewed_error(kernel, sides, stream(budget.seed, "preview", count))
            count, event = count + 1, None
            with budget.deadline.cutting_passes():
                if preview <= self.last_pass_error * budget.tol:
                    sums = arrangement.kernel.marginals(*sides)
                    event = self._measured(kernel, sides, sums, count)
                if not (event and event.marginal_error <= budget.tol):
                    far_off = not preview <= self.max_plain_error
                    sums = listing.run(estimate_sums=far_off, generator=generator)
                    event = self._measured(kernel, sides, sums, count)
            if budget.deadline.passed():
                return Solved(restored(sides), math.inf)
            error = event.marginal_error
            if error < (best.marginal_error if best else math.inf):
                excess = arrangement.restored(_excess(kernel, sides, sums))
                best = Solved(
                    restored(sides), error, excess=excess, sums=arrangement.restored(sums)
                )
            if not budget.tol < error < math.inf:
                budget.report(event)
                break
            aim = max(self.model_aim * budget.tol, self.model_gain * min(error, 1))
            sides = self._solve_model(kernel, listing, sums, tol=aim)
            slow_passes, last_error = slow_passes + (error > self.slow_gain * last_error), error
            state = {"passes": count, "error": error, "slow_passes": slow_passes}
            restart = replace(Start.on_rows(restored(sides), kernel.epsilon), state=state)
            budget.report(event._replace(restart=restart))
        return best or Solved(restored(sides), math.inf)

    def _previewed_error(self, kernel: Kernel, sides: Sides, generator: torch.Generator) -> float:
        error = 0.0
        for rule, (own, other) in ((kernel, sides), (kernel.transposed(), sides[::-1])):
            rows, weights = stratified_rows(
                own.weights, own.weights, self.previewed_rows, generator
            )
            points, _, potential = own.rows(rows)
            sums = rule.row_sums(points, potential, other)
            error += float(weights @ (sums - rule.row_marginal.density(potential)).abs()) / 2
        return error

    def _measured(
        self, kernel: Kernel, sides: Sides, sums: tuple[Tensor, Tensor], step: int
    ) -> Iteration:
        imbalance = wanted_mass = objective = 0.0
        marginals = (kernel.row_marginal, kernel.column_marginal)
        for (_, weights, potential), marginal, found in zip(sides, marginals, sums, strict=True):
            wanted = marginal.density(potential)
            imbalance += float((weights * (found - wanted).abs()).sum())
            wanted_mass += float((weights * wanted).sum())
            terms = marginal.reward(potential) - kernel.epsilon / 2 * found
            objective += float((weights * terms).sum())
        return Iteration(
            self.name,
            step=step,
            objective=objective,
            marginal_error=imbalance / wanted_mass,
            epsilon=kernel.epsilon,
            shape=(len(sums[0]), len(sums[1])),
        )

    def _solve_model(
        self, kernel: Kernel, listing: ListingPass, sums: tuple[Tensor, Tensor], *, tol: float
    ) -> Sides:
        source, target = listing.sides
        sweeper, loop = ModelSweeper(listing), self.fallback.loop
        if best := loop.iterate(sweeper, max_sweeps=self.model_sweeps, budget=Budget(tol=tol)):
            source, target = source.with_potential(best.u), target.with_potential(best.v)
        moves = [
            new.potential - old.potential
            for new, old in zip((source, target), listing.sides, strict=True)
        ]
        source = self._rebalanced(kernel, source, target, sums=sums[0], moves=moves[0])
        target = self._rebalanced(kernel.transposed(), target, source, sums=sums[1], moves=moves[1])
        return source, target

    def _rebalanced(
        self, kernel: Kernel, own: Side, other: Side, *, sums: Tensor, moves: Tensor
    ) -> Side:
        """Balance, on all pairs, the rows of which the model knew too little.

        Those are the rows whose `sums` left float32's range, and those whose potential rose so far
        that a pair which was too small to be listed may now outweigh the whole plan.
        """
        rises = (moves - moves.median()) / kernel.epsilon
        highest, rows = rises.topk(math.ceil(self.max_rebalanced * len(rises)))
        rows = torch.cat([rows[highest > self.max_rise], untrusted(sums)]).unique()
        if not len(rows):
            return own
        found = kernel.balance(own.points[rows], other, own.potential[rows])[0]
        return own.with_potential(own.potential.index_copy(0, rows, found))


def _excess(kernel: Kernel, sides: Sides, sums: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    source, target = sides
    return (
        source.weights * (sums[0] - kernel.row_marginal.density(source.potential)),
        target.weights * (sums[1] - kernel.column_marginal.density(target.potential)),
    )
