"""One turn of the sparse solver: see how far off the potentials are, and list the next model."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stratified_rows, stream
from lot.reductions.kernel import Kernel, Sides
from lot.reductions.skipping import Skipping
from lot.reductions.two_way import TwoWayCells
from lot.solvers.budget import Budget
from lot.solvers.checks.figures import Diagnostics
from lot.solvers.checks.marginals import MarginalCheck
from lot.solvers.linear.sparse_model import ListingPass, SparseModel


class Turn(NamedTuple):
    """What a pass begins with. `arranged` is the kernel that knows the order of the sides."""

    kernel: Kernel
    arranged: Kernel
    sides: Sides
    model: SparseModel
    budget: Budget
    earlier_passes: int


class Found(NamedTuple):
    """The plan's figures, the entries unless the pass is the last, and H's sums if exact."""

    marginal_error: float
    objective: float
    listing: ListingPass | None = None
    exact_sums: tuple[Tensor, Tensor] | None = None


@dataclass(frozen=True, kw_only=True)
class CheckedPass:
    """A pass over all pairs is its own check. One that skips pairs is too noisy to be.

    Attributes:
        previewed_rows: Before a whole pass, the error is estimated on this many rows and columns.
        last_pass_error: If the estimate is under this share of the tolerance, the pass is likely to
            be the last, and lists no entries.
        max_plain_error: Up to this estimate, rows are taken to have about their right sums when
            entries are chosen. Otherwise their sums are estimated first.
        max_verified_pairs: Up to here a whole pass is cheap enough to confirm the answer of those
            that skip, and to take over from them if one is slow.
        noise_aim: A pass that skips may be off in its sums by this share of the tolerance.
        noise_gain: Or by this share of the error before it, as its model gains no more than that.
        noise_cut: The factor on that noise for each pass that has been slow.
    """

    previewed_rows: int = 128
    last_pass_error: float = 0.85
    max_plain_error: float = 0.2
    max_verified_pairs: int = 1 << 34
    noise_aim: float = 0.5
    noise_gain: float = 0.15
    noise_cut: float = 0.6

    def over_all_pairs(self, turn: Turn) -> Found:
        kernel, arranged, sides, _, budget, count = turn
        preview = self._previewed_error(kernel, sides, stream(budget.seed, "preview", count))
        if preview <= self.last_pass_error * budget.tol:
            found = _measured(kernel, sides, arranged.marginals(*sides))
            if found.marginal_error <= budget.tol:
                return found
        listing = self._listed(turn, arranged, error=preview)
        found = _measured(kernel, sides, listing.marginals)
        return found._replace(listing=listing) if budget.tol < found.marginal_error else found

    def over_some_pairs(
        self, turn: Turn, skipping: Skipping, cells: TwoWayCells, *, slow_passes: int
    ) -> Found:
        """The figures come from some rows and columns, each summed over all of its pairs."""
        kernel, arranged, sides, _, budget, count = turn
        verifiable = len(sides[0].points) * len(sides[1].points) <= self.max_verified_pairs
        if verifiable and slow_passes:
            return self.over_all_pairs(turn)
        survey = MarginalCheck().survey(kernel, sides, seed=budget.seed, give_up_above=budget.tol)
        figures = Diagnostics.of(survey.totals)
        error, found = figures.marginal_error, Found(figures.marginal_error, figures.dual_objective)
        if verifiable and error <= self.last_pass_error * budget.tol:
            return self.over_all_pairs(turn)
        if figures.within(budget.tol) or not error < math.inf or budget.deadline.passed():
            return found
        # A few rows with huge sums are soon mended, and say nothing of the rest.
        usual = sum(
            float(one.excess.abs().minimum(one.rows.weights).sum()) for one in survey.residuals
        )
        noise = max(self.noise_aim * budget.tol, self.noise_gain * min(error, usual / 2))
        rule = cells.kernel(
            skipping,
            arranged,
            sides,
            error=noise * self.noise_cut**slow_passes,
            generator=stream(budget.seed, "visits", count),
        )
        return found._replace(listing=self._listed(turn, rule, error=error))

    def _listed(self, turn: Turn, rule: Kernel, *, error: float) -> ListingPass:
        listing = ListingPass(turn.model, rule, turn.sides)
        generator = stream(turn.budget.seed, "model", turn.earlier_passes)
        listing.run(estimate_sums=not error <= self.max_plain_error, generator=generator)
        return listing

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


def _measured(kernel: Kernel, sides: Sides, sums: tuple[Tensor, Tensor]) -> Found:
    imbalance = wanted_mass = objective = 0.0
    marginals = (kernel.row_marginal, kernel.column_marginal)
    for (_, weights, potential), marginal, found in zip(sides, marginals, sums, strict=True):
        wanted = marginal.density(potential)
        imbalance += float((weights * (found - wanted).abs()).sum())
        wanted_mass += float((weights * wanted).sum())
        terms = marginal.reward(potential) - kernel.epsilon / 2 * found
        objective += float((weights * terms).sum())
    return Found(imbalance / wanted_mass, objective, exact_sums=sums)
