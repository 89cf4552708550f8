"""How good a pair of potentials is: marginal error, dual objective and transport cost."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.randomness import stream
from lot.reductions.kernel import Kernel, Marginal, Side
from lot.reductions.tiles import nearest_distances
from lot.solvers.certificate import Residuals, allowed_error, cost_error
from lot.solvers.quantize import stratified_rows

_EXACT_PAIRS = 1 << 24  # Up to here every row is summed, as sampling would save nothing.
_FEWEST_ROWS, _MOST_ROWS = 128, 4096  # Fewer rows miss small clusters; more cost whole passes.
_RELATIVE_UNCERTAINTY = 0.07  # The error is then known to a quarter, at over three sigmas.
_ROUGH = 1.2  # An estimate this much less certain than that is worth making again.
_GROWTH_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.5, 4  # So that few rounds reach the sample.
_COLLAPSED = 100  # A plan with this many times too little mass has no meaningful cost.
_MOST_NOISE = 0.3  # Under a larger error, a continuous side's draw could hide a real one.
_LEAST_SHARE = 1 / 3  # Of what the noise could hide: a noisy check must not report no error.
_LANDMARKS = 16  # Enough to tell a point in a tail or a small cluster from the rest.


class Totals(NamedTuple):
    """Expectations under mu x nu, all linear, so that several surveys can be averaged."""

    mass: float
    wanted_mass: float
    imbalance: float
    imbalance_variance: float
    cost: float
    dual: float
    squared_density: float
    #: The bound on the cost's error over what `converged` allows; 0 if none was looked for.
    cost_doubt: float = 0.0


@dataclass(frozen=True)
class Diagnostics:
    """Figures of a plan.

    Attributes:
        marginal_error: (E_mu |E_nu H - 1| + E_nu |E_mu H - 1|) / 2.
        uncertainty: The standard error of `marginal_error`; zero when it is exact.
        transport_cost: E_pi[c] per unit of mass; NaN if the plan has next to none.
        concentration: E_pi[H]. A point shares its mass with about 1 / concentration of the other
            measure.
        cost_doubt: Above 1, the marginals' errors could put the cost off by more than 5%.
    """

    marginal_error: float
    uncertainty: float
    dual_objective: float
    transport_cost: float
    mass: float
    concentration: float
    cost_doubt: float = 0.0

    @classmethod
    def of(cls, totals: Totals) -> "Diagnostics":
        wanted, mass = max(totals.wanted_mass, 1e-300), max(totals.mass, 1e-300)
        error = totals.imbalance / wanted if math.isfinite(totals.imbalance / wanted) else math.inf
        cost = totals.cost / mass if totals.mass > wanted / _COLLAPSED else math.nan
        noise = math.sqrt(totals.imbalance_variance) / wanted
        concentration = totals.squared_density / mass
        return cls(error, noise, totals.dual, cost, totals.mass, concentration, totals.cost_doubt)

    @property
    def rough(self) -> bool:
        return self.uncertainty > _ROUGH * _RELATIVE_UNCERTAINTY * self.marginal_error

    def within(self, tol: float) -> bool:
        """Whether the error is below `tol` by more than luck, and the cost is vouched for."""
        settled = self.marginal_error + 2 * self.uncertainty <= tol and self.cost_doubt <= 1
        return settled and math.isfinite(self.dual_objective + self.transport_cost)


def survey_pairs(source_count: int, target_count: int) -> int:
    """About how many pairs a survey visits."""
    sampled = 2 * _EXACT_PAIRS + max(2 * _EXACT_PAIRS, _FEWEST_ROWS * (source_count + target_count))
    return min(2 * source_count * target_count, sampled)


class _Probe:
    """Row sums of one side against the whole other side, on all rows or on a growing sample.

    If the other side is `drawn` from a continuous measure, its two halves are summed apart.
    """

    def __init__(
        self, kernel: Kernel, side: Side, other: Side, drawn: bool, generator: torch.Generator
    ) -> None:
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
            self.chances = _suspicion(side, self.generator)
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
        if len(self.parts) == 1 or not 0 < seen < _MOST_NOISE:
            return seen, variance
        # The halves' noises are independent, so their product has the mean of the true error's
        # square, whose root bounds the error.
        wanted = self.kernel.row_marginal.density(self.rows.potential)
        terms = (2 * self.sums - wanted[:, None]).prod(1) * self.rows.weights
        square, noise = float(terms.sum()), float(terms.var().nan_to_num() * len(terms)) ** 0.5
        least, most = (math.sqrt(max(0.0, square + sign * 2 * noise)) for sign in (-1, 1))
        if most > seen:
            return seen, variance
        error = max(least, _LEAST_SHARE * most)
        return error, (most - error) ** 2 / 4


def _all_sums(kernel: Kernel, source: Side, target: Side) -> tuple[Tensor, Tensor, list[float]]:
    """Row sums, column sums, and the means of H, H slack, F and H^2, in one pass."""
    x, a, u = source
    sums = kernel.sums(x, u, target, weights=a, details=("slack", "penalty", "square"))
    rows, columns, *details = sums.results
    mass, slack, penalty, squared = (torch.stack([rows, *details]) @ a.contiguous()).tolist()
    return rows, columns, [mass, slack / kernel.scale, penalty * kernel.epsilon, squared]


def _thinned(side: Side, count: int, generator: torch.Generator) -> Side:
    if count >= len(side.points):
        return side
    rows, weights = stratified_rows(side.weights, side.weights, count, generator)
    return side.rows(rows)._replace(weights=weights)


def _suspicion(side: Side, generator: torch.Generator) -> Tensor:
    """Sampling chances that favour isolated points: tails and small clusters hide the errors."""
    landmarks, _ = stratified_rows(side.weights, side.weights, _LANDMARKS, generator)
    weights = side.weights.contiguous()
    distances = nearest_distances(side.points, side.points[landmarks])
    chances = weights + (weights > 0) / (4 * len(weights))
    for remoteness in (distances.sqrt(), distances):
        chances.addcmul_(weights, remoteness, value=0.5 / (float(weights @ remoteness) or 1.0))
    return chances


def _side_means(marginal: Marginal, side: Side) -> tuple[float, float, float]:
    """The wanted mass, the potential's mean under it, and the potential's term in the dual."""
    weights = side.weights * marginal.density(side.potential)
    mass = float(weights.sum())
    reward = side.weights.contiguous() @ marginal.reward(side.potential)
    return mass, float(weights @ side.potential) / max(mass, 1e-300), float(reward)


def survey(
    kernel: Kernel,
    source: Side,
    target: Side,
    seed: int,
    tol: float = math.inf,
    drawn: tuple[bool, bool] = (False, False),
    certify_below: float = 0.0,
    memo: dict | None = None,
    known_sums: tuple[Tensor, Tensor] | None = None,
) -> Totals:
    """Sum sampled rows and columns, each against the whole other side.

    The sample grows until the marginal error is known to 7%, unless it is over twice `tol`. A side
    that is `drawn` stands for a continuous measure, and its sampling noise is not counted. The
    cost's certificate is found if the marginal error is below `certify_below`; see `cost_error`.
    Nothing of the marginals is sampled if the row and column sums are `known_sums`.
    """
    generator, counts = stream(seed, "survey"), (len(source.points), len(target.points))
    by_rows = _Probe(kernel, source, target, drawn[1], generator)
    probes = (by_rows, _Probe(kernel.transposed(), target, source, drawn[0], generator))
    budget = _EXACT_PAIRS if counts[0] * counts[1] <= _EXACT_PAIRS else _EXACT_PAIRS // 2
    sizes = [max(math.isqrt(budget), budget // other) for other in counts[::-1]]
    sides = [_thinned(source, sizes[0], generator), _thinned(target, sizes[1], generator)]
    *sums, (sampled_mass, *sampled) = _all_sums(kernel, *sides)
    if known_sums or (sides[0] is source and sides[1] is target):
        for probe, known in zip(probes, known_sums or sums, strict=True):
            if len(probe.parts) == 1:
                probe.know_all(known[:, None])
    count = _FEWEST_ROWS
    while True:
        for probe in probes:
            probe.extend_to(max(count, _EXACT_PAIRS // len(probe.other.points)))
        (first, first_variance), (second, second_variance) = (p.imbalance() for p in probes)
        imbalance, variance = (first + second) / 2, (first_variance + second_variance) / 4
        excess = (variance**0.5 / max(_RELATIVE_UNCERTAINTY * imbalance, 1e-7)) ** 2
        if not excess > 1 or count >= _MOST_ROWS or imbalance > 2 * tol:
            break
        done = max(count, min((probe.drawn for probe in probes if not probe.exact), default=0))
        growth = min(max(_GROWTH_MARGIN * excess, _LEAST_GROWTH), _MOST_GROWTH)
        count = min(_MOST_ROWS, int(done * growth))

    # c = u + v - slack. The means of u and v are exact, so only small terms are sampled.
    means = [_side_means(probe.kernel.row_marginal, probe.side) for probe in probes]
    wanted = (means[0][0] + means[1][0]) / 2
    mass = wanted + sum(float(probe.residuals().sum()) for probe in probes) / 2
    mass = mass if mass > wanted / 2 else sampled_mass
    slack, penalty, squared_density = (term * mass / max(sampled_mass, 1e-300) for term in sampled)
    cost = -slack
    for probe, (_, mean, _) in zip(probes, means, strict=True):
        cost += mass * mean + float(probe.residuals() @ (probe.rows.potential - mean))
    if cost < 0 and _is_never_negative(kernel, source, target):
        cost = 0.0  # The terms cancel only to rounding, or to the sample's noise.
    dual, doubt = means[0][2] + means[1][2] + penalty, 0.0
    if imbalance <= certify_below * wanted:
        residuals = [Residuals(probe.rows, probe.residuals()) for probe in probes]
        allowed, memo = allowed_error(cost, kernel.blur * wanted), {} if memo is None else memo
        doubt = cost_error(kernel, (source, target), residuals, allowed, drawn, memo) / allowed
    return Totals(mass, wanted, imbalance, variance, cost, dual, squared_density, doubt)


@torch.no_grad()
def _is_never_negative(kernel: Kernel, source: Side, target: Side) -> bool:
    """Whether the cost is not below zero between some rows and their best partners."""
    x, _, u = source.rows(slice(_FEWEST_ROWS))
    best = kernel.pairs(x, u, target).top(1, kernel.scale)[:, 0]
    return bool(kernel.cost.paired(x.double(), target.points[best].double()).min() >= -1e-12)
