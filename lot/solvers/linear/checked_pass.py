"""One turn of the sparse solver: see how far off the potentials are, and list the next model."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stratified_rows, stream
from lot.reductions.kernel import Kernel, Sides
from lot.reductions.partition import Cut
from lot.reductions.skipping import Skipping
from lot.reductions.two_way import two_way_kernel
from lot.solvers.budget import Budget
from lot.solvers.checks.figures import Diagnostics
from lot.solvers.checks.marginals import MarginalCheck
from lot.solvers.linear.sparse_model import ListingPass, SparseModel


class History(NamedTuple):
    """What a resumed solve needs to know of its earlier passes.

    Attributes:
        error: The last one's.
        hiding_passes: Those that were found to have skipped heavy pairs. The first does not count,
            as a rough start makes such pairs anywhere.
        last_hid: Whether the last one was.
    """

    passes: int = 0
    error: float = math.inf
    slow_passes: int = 0
    hiding_passes: int = 0
    last_hid: bool = False

    def after(self, error: float, *, slow: bool, hid_mass: bool) -> "History":
        hiding = self.hiding_passes + (hid_mass and self.passes > 0)
        return History(self.passes + 1, error, self.slow_passes + slow, hiding, hid_mass)


class Turn(NamedTuple):
    """What a pass begins with. `arranged` is the kernel that knows the order of the sides."""

    kernel: Kernel
    arranged: Kernel
    sides: Sides
    model: SparseModel
    budget: Budget
    history: History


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
        last_noise: If that is under this many times the aim, the pass takes the aim itself.
        noise_cut: The factor on that noise for each pass that has been slow.
        max_hidden_mass: As a share of the tolerance. If heavy pairs with more mass turn out to have
            been skipped, others will have been that no sample of rows would show. The answer of
            such a pass is not accepted.
        corner_growth: The shares of the far rows and columns then grow by this factor.
        max_corner: If more than this share of the columns would be far, passes skip nothing.
    """

    previewed_rows: int = 128
    last_pass_error: float = 0.85
    max_plain_error: float = 0.2
    max_verified_pairs: int = 1 << 34
    noise_aim: float = 0.5
    noise_gain: float = 0.15
    last_noise: float = 2.0
    noise_cut: float = 0.6
    max_hidden_mass: float = 0.25
    corner_growth: float = 2.2
    max_corner: float = 0.6

    def over_all_pairs(self, turn: Turn) -> Found:
        kernel, arranged, sides, _, budget, history = turn
        generator = stream(budget.seed, "preview", history.passes)
        preview = self._previewed_error(kernel, sides, generator)
        if preview <= self.last_pass_error * budget.tol:
            found = _measured(kernel, sides, arranged.marginals(*sides))
            if found.marginal_error <= budget.tol:
                return found
        listing = self._listed(turn, arranged, error=preview)
        found = _measured(kernel, sides, listing.marginals)
        return found._replace(listing=listing) if budget.tol < found.marginal_error else found

    def over_some_pairs(
        self, turn: Turn, skipping: Skipping, cuts: tuple[Cut, Cut], as_given: Sides
    ) -> Found:
        """The figures come from some rows and columns, each summed over all of its pairs.

        The sides `as_given` are in their own order, so that the plan's check draws the same ones.
        """
        kernel, arranged, sides, _, budget, history = turn
        verifiable = len(sides[0].points) * len(sides[1].points) <= self.max_verified_pairs
        growth = self.corner_growth**history.hiding_passes
        if (verifiable and history.slow_passes) or growth * skipping.far_share > self.max_corner:
            return self.over_all_pairs(turn)
        totals, residuals = MarginalCheck().survey(
            kernel, as_given, seed=budget.seed, give_up_above=budget.tol, tol=budget.tol
        )
        figures = Diagnostics.of(totals)
        error, found = figures.marginal_error, Found(figures.marginal_error, figures.dual_objective)
        if figures.within(budget.tol):
            if verifiable:
                return self.over_all_pairs(turn)
            if not history.last_hid:
                return found
        if not error < math.inf or budget.deadline.passed():
            return found
        # A few rows with huge sums are soon mended, and say nothing of the rest.
        usual = sum(float(one.excess.abs().minimum(one.rows.weights).sum()) for one in residuals)
        noise, least = self.noise_gain * min(error, usual / 2), self.noise_aim * budget.tol
        if noise < self.last_noise * least:
            # This pass may be the last, unless its model adds as much error as its sums.
            noise, turn = least, turn._replace(model=turn.model.finer(sides))
        rule = two_way_kernel(
            replace(
                skipping,
                far_share=growth * skipping.far_share,
                corner_share=growth * skipping.corner_share,
            ),
            arranged,
            sides,
            cuts,
            error=noise * self.noise_cut**history.slow_passes,
            generator=stream(budget.seed, "visits", history.passes),
        )
        return found._replace(listing=self._listed(turn, rule, error=error))

    def _listed(self, turn: Turn, rule: Kernel, *, error: float) -> ListingPass:
        listing = ListingPass(turn.model, rule, turn.sides)
        generator = stream(turn.budget.seed, "model", turn.history.passes)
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
