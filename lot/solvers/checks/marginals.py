"""Measuring a plan in dual form: its marginal error, its dual objective and its cost."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stratified_rows, stream
from lot.reductions.kernel import Kernel, Marginal, Side, Sides
from lot.reductions.tiles import nearest_distances
from lot.solvers.checks.figures import Diagnostics, Totals


class Residuals(NamedTuple):
    """Some rows of one side, with the mass that each has too much.

    If that was counted from some `draws` of the other side, it has their noise.
    """

    rows: Side
    excess: Tensor
    draws: float = math.inf


class Survey(NamedTuple):
    """A plan's figures, and the residuals of the rows and of the columns that were summed."""

    totals: Totals
    residuals: tuple[Residuals, Residuals]


@dataclass(frozen=True, kw_only=True)
class MarginalCheck:
    """Sums sampled rows and columns, each against the whole other side.

    Attributes:
        exact_pairs: Up to here every row is summed, as sampling would save nothing.
        min_rows: The first sample of a side. Fewer rows would miss small clusters.
        max_rows: The largest. More would cost whole passes.
        relative_uncertainty: The sample grows until the error's standard error is this share of
            it. The error is then known to a quarter, at over three sigmas.
        min_growth: The least factor by which the sample grows, so that there are few rounds.
        max_growth: The largest, as a small sample misjudges its own noise.
        landmarks: The points against which one in a tail or a small cluster is told from the rest.
        max_denoised_error: The noise of a continuous side's draw is only taken off a smaller error.
        min_denoised_share: What is left is at least this share of what the noise could hide.
    """

    exact_pairs: int = 1 << 24
    min_rows: int = 128
    max_rows: int = 4096
    relative_uncertainty: float = 0.07
    min_growth: float = 1.5
    max_growth: float = 4.0
    landmarks: int = 16
    max_denoised_error: float = 0.3
    min_denoised_share: float = 1 / 3

    def visited_pairs(self, n: int, m: int) -> int:
        """About how many pairs a survey of n x m visits."""
        probed = max(2 * self.exact_pairs, self.min_rows * (n + m))
        return min(2 * n * m, 2 * self.exact_pairs + probed)

    def gave_up(self, figures: Diagnostics) -> bool:
        """Whether they are clearly less certain than a full survey would make them."""
        return figures.uncertainty > 1.2 * self.relative_uncertainty * figures.marginal_error

    def survey(
        self,
        kernel: Kernel,
        sides: Sides,
        *,
        seed: int,
        give_up_above: float = math.inf,
        tol: float = 0.0,
        drawn: tuple[bool, bool] = (False, False),
        known_sums: tuple[Tensor, Tensor] | None = None,
    ) -> Survey:
        """Measure the plan of these sides.

        Args:
            kernel: The plan's rule.
            sides: The points with their potentials.
            seed: Chooses the sample.
            give_up_above: An error of over twice this is not worth knowing well.
            tol: An error just under this is worth knowing better, until it is clearly under.
            drawn: Which sides are draws of a continuous measure, whose noise is not to count.
            known_sums: The row sums and the column sums, if a solver has them.
        """
        (source, target), generator = sides, stream(seed, "survey")
        probes = (
            _Probe(self, kernel, source, target, drawn[1], generator),
            _Probe(self, kernel.transposed(), target, source, drawn[0], generator),
        )
        block = self._block(sides, generator)
        block_sums, block_mass, block_means = _all_sums(kernel, *block)
        if known_sums or (block[0] is source and block[1] is target):
            for probe, known in zip(probes, known_sums or block_sums, strict=True):
                if len(probe.parts) == 1:
                    probe.know_all(known[:, None])
        imbalance, variance = self._imbalance(probes, give_up_above=give_up_above, tol=tol)

        # c = u + v - slack. The means of u and v are exact, so only small terms are sampled.
        rows, columns = (Residuals(probe.rows, probe.residuals()) for probe in probes)
        means = [side_means(probe.kernel.row_marginal, probe.side) for probe in probes]
        wanted = (means[0].mass + means[1].mass) / 2
        mass = wanted + (float(rows.excess.sum()) + float(columns.excess.sum())) / 2
        mass = mass if mass > wanted / 2 else block_mass
        slack, penalty, squared = (mean * mass / max(block_mass, 1e-300) for mean in block_means)
        cost = -slack
        for (probed, excess, _), side in zip((rows, columns), means, strict=True):
            cost += mass * side.potential + float(excess @ (probed.potential - side.potential))
        totals = Totals(
            mass=mass,
            wanted_mass=wanted,
            imbalance=imbalance,
            imbalance_variance=variance,
            cost=cost,
            dual=means[0].reward + means[1].reward + penalty,
            squared_density=squared,
        )
        return Survey(totals, (rows, columns))

    def _block(self, sides: Sides, generator: torch.Generator) -> Sides:
        """The rows and columns over whose pairs the means of H are taken."""
        n, m = (len(side.points) for side in sides)
        pairs = self.exact_pairs if n * m <= self.exact_pairs else self.exact_pairs // 2
        return (
            _thinned(sides[0], max(math.isqrt(pairs), pairs // m), generator),
            _thinned(sides[1], max(math.isqrt(pairs), pairs // n), generator),
        )

    def _imbalance(
        self, probes: tuple["_Probe", "_Probe"], *, give_up_above: float, tol: float
    ) -> tuple[float, float]:
        """The mean of both sides' E|sum - wanted|, and the variance of that estimate."""
        count = self.min_rows
        while True:
            for probe in probes:
                probe.extend_to(max(count, self.exact_pairs // len(probe.other.points)))
            (first, first_variance), (second, second_variance) = (p.imbalance() for p in probes)
            imbalance, variance = (first + second) / 2, (first_variance + second_variance) / 4
            wanted = self.relative_uncertainty * imbalance
            if imbalance < tol:
                wanted = min(wanted, (tol - imbalance) / 2)
            shortfall = variance / max(wanted, 1e-7) ** 2
            if not shortfall > 1 or count >= self.max_rows or imbalance > 2 * give_up_above:
                return imbalance, variance
            done = max(count, min((one.drawn for one in probes if not one.exact), default=0))
            growth = min(max(1.1 * shortfall, self.min_growth), self.max_growth)
            count = min(self.max_rows, int(done * growth))


class _Probe:
    """Row sums of one side against the whole other side, on all rows or on a growing sample.

    If the other side is `drawn` from a continuous measure, its two halves are summed apart.
    """

    def __init__(
        self,
        check: MarginalCheck,
        kernel: Kernel,
        side: Side,
        other: Side,
        drawn: bool,
        generator: torch.Generator,
    ) -> None:
        self.check = check
        self.kernel, self.side, self.other, self.generator = kernel, side, other, generator
        half = len(other.points) // 2
        self.parts = [other.rows(slice(half)), other.rows(slice(half, None))] if drawn else [other]
        self.chances: Tensor | None = None
        self.drawn, self.exact = 0, False
        self.rows, self.sums = side.rows(slice(0)), side.weights.new_zeros(0, len(self.parts))

    def know_all(self, sums: Tensor) -> None:
        self.rows, self.sums, self.exact = self.side, sums, True

    def _sums_of(self, rows: Side) -> Tensor:
        sums = [self.kernel.row_sums(rows.points, rows.potential, part) for part in self.parts]
        return torch.stack(sums, 1)

    def extend_to(self, count: int) -> None:
        side = self.side
        if self.exact or count <= self.drawn:
            return
        if count >= len(side.points):
            self.know_all(self._sums_of(side))
            return
        if self.chances is None:
            self.chances = favouring_isolated(side, self.check.landmarks, self.generator)
        more = count - self.drawn
        rows, weights = stratified_rows(self.chances, side.weights, more, self.generator)
        points, _, potential = map(torch.cat, zip(self.rows, side.rows(rows), strict=True))
        weights = torch.cat([self.rows.weights * self.drawn, weights * more]) / count
        self.rows, self.drawn = Side(points, weights, potential), count
        self.sums = torch.cat([self.sums, self._sums_of(side.rows(rows))])

    def residuals(self) -> Tensor:
        wanted = self.kernel.row_marginal.density(self.rows.potential)
        return (self.sums.sum(1) - wanted) * self.rows.weights

    def imbalance(self) -> tuple[float, float]:
        """E|row sum - wanted|, and the variance of that estimate."""
        terms = self.residuals().abs()
        seen, variance = float(terms.sum()), 0.0 if self.exact else float(terms.var() * len(terms))
        if len(self.parts) == 1 or not 0 < seen < self.check.max_denoised_error:
            return seen, variance
        # The halves' noises are independent, so their product has the mean of the true error's
        # square, whose root bounds the error.
        wanted = self.kernel.row_marginal.density(self.rows.potential)
        terms = (2 * self.sums - wanted[:, None]).prod(1) * self.rows.weights
        square, noise = float(terms.sum()), float(terms.var().nan_to_num() * len(terms)) ** 0.5
        least, most = (math.sqrt(max(0.0, square + sign * 2 * noise)) for sign in (-1, 1))
        if most > seen:
            # A few rows in the tails rule those squares. The halves' gap shows the usual noise.
            gap = float((self.sums[:, 0] - self.sums[:, 1]).abs() @ self.rows.weights)
            error = math.sqrt(max(seen**2 - gap**2, (self.check.min_denoised_share * seen) ** 2))
            return error, variance + (seen - error) ** 2 / 4
        error = max(least, self.check.min_denoised_share * most)
        return error, (most - error) ** 2 / 4


def _all_sums(
    kernel: Kernel, source: Side, target: Side
) -> tuple[tuple[Tensor, Tensor], float, list[float]]:
    """In one pass: the row and column sums, the mean of H, and those of H slack, F and H^2."""
    x, a, u = source
    sums = kernel.sums(x, u, target, weights=a, details=("slack", "penalty", "square"))
    rows, columns, *details = sums.results
    mass, slack, penalty, squared = (torch.stack([rows, *details]) @ a.contiguous()).tolist()
    return (rows, columns), mass, [slack / kernel.scale, penalty * kernel.epsilon, squared]


def _thinned(side: Side, count: int, generator: torch.Generator) -> Side:
    if count >= len(side.points):
        return side
    rows, weights = stratified_rows(side.weights, side.weights, count, generator)
    return side.rows(rows)._replace(weights=weights)


def favouring_isolated(side: Side, count: int, generator: torch.Generator) -> Tensor:
    """Sampling chances that favour isolated points: tails and small clusters hide the errors."""
    landmarks, _ = stratified_rows(side.weights, side.weights, count, generator)
    weights = side.weights.contiguous()
    distances = nearest_distances(side.points, side.points[landmarks])
    chances = weights + (weights > 0) / (4 * len(weights))
    for remoteness in (distances.sqrt(), distances):
        chances.addcmul_(weights, remoteness, value=0.5 / (float(weights @ remoteness) or 1.0))
    return chances


class SideMeans(NamedTuple):
    """The wanted mass, the potential's mean under it, and the potential's term in the dual."""

    mass: float
    potential: float
    reward: float


def side_means(marginal: Marginal, side: Side) -> SideMeans:
    weights = side.weights * marginal.density(side.potential)
    mass = float(weights.sum())
    reward = side.weights.contiguous() @ marginal.reward(side.potential)
    return SideMeans(mass, float(weights @ side.potential) / max(mass, 1e-300), float(reward))
