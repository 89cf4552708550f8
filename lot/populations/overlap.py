"""How two samples lie on each other, in terms that do not depend on their populations' shares.

With p and q their densities under a Gaussian kernel, the step that would carry the source onto the
target is grad log q - grad log p. A population's share is a constant factor of p or q, so it drops
out. This is the debiased displacement of an entropic plan whose marginals are free.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lot.populations.clusters import squared_distances

_NEGLIGIBLE = -60.0  # As a logarithm. Smaller numbers become subnormal, which is slow.
_MOST_REWEIGHTED = 3.0  # As a logarithm. A thinner place holds outliers, and no population.
_LEAST_SEEN = 0.1  # A smaller response to a shift is within its own noise.
_REACH = 2.0  # Newton's step is trusted for so many widths of the kernel.


class Conditionals(NamedTuple):
    """Each point's weights on another sample, (n, m), and that sample's log density there, (n,)."""

    weights: Tensor
    log_density: Tensor

    @classmethod
    def between(cls, x: Tensor, y: Tensor, bandwidth: float) -> "Conditionals":
        """If y is x, a point is not its own neighbour."""
        logits = squared_distances(x, y).div_(-bandwidth)
        if y is x:
            logits.fill_diagonal_(-math.inf)
        largest = logits.amax(1, keepdim=True)
        weights = logits.sub_(largest).clamp_min_(_NEGLIGIBLE).exp_()
        totals = weights.sum(1, keepdim=True)
        return cls(weights.div_(totals), (largest + totals.log())[:, 0] - math.log(len(y)))

    def inverse_density(self, power: float) -> Tensor:
        """For a sample's own: a weight for each point, by which a rare population counts more."""
        around = self.weights @ (self.weights @ self.log_density)
        relative = (around - around.median()).clamp(-_MOST_REWEIGHTED, _MOST_REWEIGHTED)
        factors = (-power * relative).exp()
        return factors / factors.mean()

    def weighted(self, factors: Tensor) -> "Conditionals":
        """With these (m,) weights on the other sample's points."""
        weights = self.weights * factors
        totals = weights.sum(1, keepdim=True)
        return Conditionals(weights.div_(totals), self.log_density + totals[:, 0].log())


def bandwidth_for(
    points: Tensor, neighbours: float, *, max_share: float = 1 / 12, probes: int = 300
) -> float:
    """The kernel's width, as a squared distance, at which a usual point has so many neighbours."""
    neighbours = max(2, min(neighbours, len(points) * max_share))
    gaps = squared_distances(points[:probes], points).fill_diagonal_(math.inf)
    gaps -= gaps.amin(1, keepdim=True)
    farthest = gaps.kthvalue(int(neighbours), 1).values.median()
    # On a lattice, all of a point's neighbours may be equally far.
    bandwidth = max(float(farthest) / 3, 1e-4 * float(points.var(0).sum()))
    for _ in range(6):
        weights = (gaps / -bandwidth).clamp_min_(_NEGLIGIBLE).softmax(1)
        entropy = float(torch.special.entr(weights).sum(1).median())
        bandwidth *= math.exp(0.3 * (math.log(neighbours) - entropy))
    return bandwidth


@dataclass(frozen=True, kw_only=True)
class Support:
    """Which points have a counterpart on the other side.

    A point's *rise* is how much higher the overlap's log density is at its partners than at itself.

    Attributes:
        scale: A point has no counterpart once its rise is several times this.
        facing_ratio: Two clusters that face each other across a gap are counterparts that have not
            met yet, if its square is under this share of that of the gap to any matched cluster.
        max_lag: In nats. A point lags if the other side is this much thinner at it than at its
            partners, beyond twice what the leading tenth of its side shows.
        stranger_ratio: It then has no counterpart, unless its squared gap is under this share of
            that to the other side's leaders.
        density_power: Points are weighted by their density to minus this power. Otherwise a
            population that is rare on one side would find its partners in a larger one nearby.
    """

    scale: float = 0.6
    facing_ratio: float = 0.35
    max_lag: float = 3.0
    stranger_ratio: float = 0.6
    density_power: float = 0.5


class Overlap:
    """Between (n, k) x and (m, k) y.

    Args:
        own: `Conditionals.between(y, y, bandwidth)`, which serves many calls.

    Attributes:
        supported: For each side, how surely each point lies within the other, from 0 to 1.
        masses: (n,) the mass that each x and its partners would both give each other.
    """

    def __init__(
        self, x: Tensor, y: Tensor, bandwidth: float, *, own: Conditionals, rule: Support
    ) -> None:
        within = Conditionals.between(x, x, bandwidth), own
        first, second = (one.inverse_density(rule.density_power) for one in within)
        self._within = within[0].weighted(first), own.weighted(second)
        self._across = (
            Conditionals.between(x, y, bandwidth).weighted(second),
            Conditionals.between(y, x, bandwidth).weighted(first),
        )
        self._scale, self._bandwidth = rule.scale, bandwidth
        # Along an axis, a step sees the share of a shift by which a point's neighbours spread less
        # than the kernel. The sum over the axes bounds the largest.
        neighbours = self._within[0].weights
        spread = neighbours @ x.square().sum(1) - (neighbours @ x).square().sum(1)
        self._responses = self._around(0, x.shape[1] - 2 * spread / bandwidth).clamp_min(
            _LEAST_SEEN
        )
        sides = zip(self._across, self._within, strict=True)
        overlaps = [torch.minimum(other.log_density, own.log_density) for other, own in sides]
        rises = [self._rise(side, overlaps[side], overlaps[1 - side]) for side in (0, 1)]
        # If all points rise, the sides are still apart, and those that rise least lead the way.
        met = [self._near_zero(one - one.quantile(0.1).clamp_min(0)) for one in rises]
        self.supported = []
        for side, (partners, _) in enumerate(self._across):
            # A population that one side lacks rises alone, and counterparts both rise.
            alone = rises[side] - 2 * (partners @ rises[1 - side]).clamp_min(0)
            farther = self._around(side, -(partners @ (met[1 - side] > 0.5).float() + 1e-26).log())
            faces = rises[side] < rule.facing_ratio * (rises[side] + farther)
            self.supported.append(torch.maximum(met[side], faces * self._near_zero(alone)))
        for side, strangers in enumerate(self._strangers((x, y), rule)):
            self.supported[side] = self.supported[side].masked_fill(strangers, 0)
        forth, back = (one.weights for one in self._across)
        mutual = torch.minimum(forth * (first / len(x))[:, None], back.T * (second / len(y)))
        self.masses = self.supported[0] * (mutual @ self.supported[1])

    def _strangers(self, sides: tuple[Tensor, Tensor], rule: Support) -> list[Tensor]:
        """Rows that lag far behind, and whose partners are hardly nearer than the leaders' are.

        Two populations that one side each has may be each other's nearest, so neither rises.
        """
        lagging = [
            one > rule.max_lag + 2 * one.quantile(0.1).clamp_min(0) for one in self._shortfalls
        ]
        if not all(rows.any() for rows in lagging):
            return [torch.zeros_like(rows) for rows in lagging]
        strangers = []
        for side, rows in enumerate(lagging):
            own, other = sides[side], sides[1 - side]
            leaders = squared_distances(own[rows], other[~lagging[1 - side]]).amin(1)
            beyond = (leaders - squared_distances(own[rows], other).amin(1)) / self._bandwidth
            lag = self._shortfalls[side][rows]
            nearer = (lag < rule.stranger_ratio * (lag + beyond)).float()
            share = self._around(side, torch.zeros(len(own)).masked_scatter_(rows, 1 - nearer))
            strangers.append(rows & (share > 0.5))
        return strangers

    def _rise(self, side: int, here: Tensor, there: Tensor) -> Tensor:
        """How much higher a log density is `there`, at a point's partners, than `here` at itself.

        A point at its cluster's edge rises towards its neighbours too, and that is taken off.
        """
        neighbours, density = self._within[side]
        rise = (self._across[side].weights @ there - here) - (neighbours @ density - density)
        return self._around(side, rise)

    def _around(self, side: int, values: Tensor) -> Tensor:
        neighbours = self._within[side].weights
        return neighbours @ (neighbours @ values)

    def _near_zero(self, rises: Tensor) -> Tensor:
        return (rises.clamp_min(0) / self._scale).square().neg().clamp_min(_NEGLIGIBLE / 3).exp()

    def steps(self, x: Tensor, y: Tensor, *, factor: float) -> Tensor:
        """Each x's mean partner less its mean neighbour, (n, d), for these coordinates of both.

        A kernel sees only a part of a shift, so the step is lengthened by the `factor`. In few
        dimensions that part is far smaller, and a short step is lengthened as by Newton's method.
        """
        steps = self._across[0].weights @ y - self._within[0].weights @ x
        reach = _REACH * self._bandwidth**0.5 / steps.norm(dim=1, keepdim=True).clamp_min(1e-30)
        return steps * torch.minimum(reach, 1 / self._responses[:, None]).clamp_min(factor)

    @cached_property
    def _shortfalls(self) -> list[Tensor]:
        """For each side, how much thinner the other is at its points than at their partners."""
        return [
            self._rise(side, self._across[side].log_density, self._within[1 - side].log_density)
            for side in (0, 1)
        ]

    @property
    def agreements(self) -> list[float]:
        """For each side, the share of it that lies where the other side's own points do."""
        return [float(one.mean()) for one in self.agreeing]

    @property
    def agreeing(self) -> list[Tensor]:
        """For each side, how surely each point does."""
        return [self._near_zero(one) for one in self._shortfalls]

    @property
    def misfit(self) -> float:
        """From 0 to 2. It sees smaller shifts than the agreements do."""
        return sum(float(one.clamp(0, 1).mean()) for one in self._shortfalls)
