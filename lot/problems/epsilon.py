"""The default epsilon: a share of the cost's spread, narrowed if that would blur away structure."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lot.geometry.costs import COSTS, Cost
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import stream
from lot.geometry.repeatable import median_row
from lot.problems.problem import Problem
from lot.problems.spread import Spread
from lot.reductions.precision import full_precision


@dataclass(frozen=True, kw_only=True)
class DefaultBlur:
    """The rule for the blur, which for entropy is epsilon itself.

    Averaging over a blur pulls close points together: hardly at all inside one smooth cloud, but
    wholly across a cluster or a column that is narrower than the blur. So the blur is halved until
    that pull is slight, or until a sample has too few points inside it.

    Attributes:
        share: The usual blur, as a share of the cost's spread. It is sharp, and Sinkhorn's
            algorithm still reaches it in tens of iterations.
        max_points: The sample of a side. A blur finer than it resolves would make a solve slow.
        max_numbers: The sample is smaller if it would hold more numbers than this.
        probes: The pairs of close points whose distance is watched.
        neighbour: Which neighbour makes such a pair. The very closest would only show noise.
        kept_distance: The share of their distance that the pairs must keep.
        worst_quantile: The share of the pairs that may keep less.
        min_partners: An average over fewer points follows the sample's noise.
        max_isolated: The share of points that may have fewer partners than that.
        max_isolated_if_large: The same for a cloud larger than the sample, whose solve they slow.
        mildest_factor: A milder narrowing is dropped, as debiasing mends that much with less noise.
        mildest_factor_if_continuous: The same for networks, which a narrow blur slows more.
        max_halvings: They span any range that float64 has digits for.
        small_move: Points that have moved by less than this share of the blur, in variance, have
            kept their structure, so a restart need not measure it again.
        glances: Pairs of a number of points and a share. If that share of so many points is
            isolated, then surely half of all are, which spares a small solve the whole test.
    """

    share: float = 0.03
    max_points: int = 4096
    max_numbers: int = 1 << 20
    probes: int = 128
    neighbour: int = 4
    kept_distance: float = 0.85
    worst_quantile: float = 0.25
    min_partners: int = 12
    max_isolated: float = 0.5
    max_isolated_if_large: float = 0.25
    mildest_factor: float = 1 / 4
    mildest_factor_if_continuous: float = 1 / 16
    max_halvings: int = 60
    small_move: float = 0.1
    glances: tuple[tuple[int, float], ...] = ((24, 0.8), (128, 0.57))

    def narrowing(self, cost: Cost, source: Measure, target: Measure) -> float:
        """The factor, at most 1, on the usual blur that the finest structure asks for."""
        # The test needs the cost between two points of one side.
        if not cost.geometric or source.dim != target.dim:
            return 1.0
        factors = (
            1.0 if self._is_plainly_sparse(cost, measure) else self._measured(cost, measure)
            for measure in (source, target)
        )
        return math.sqrt(math.prod(factors))

    def drift(self, narrowing: float, earlier: Problem, problem: Problem) -> float:
        """How far the points have moved, as a share of the move that `narrowing` survives."""
        costs = {type(one.kernel.cost) for one in (earlier, problem)}
        if len(costs) > 1 or not (earlier.discrete and problem.discrete):
            return math.inf
        if costs.isdisjoint(COSTS.values()) and earlier.kernel.cost is not problem.kernel.cost:
            return math.inf
        shares = []
        for before, now in zip(earlier.clouds, problem.clouds, strict=True):
            alike = before.points.shape == now.points.shape and before.device == now.device
            if not (alike and before.weights.equal(now.weights)):
                return math.inf
            moves = PointCloud.sharing(now.points - before.points, now.weights)
            limit = self.small_move * self.share * narrowing * now.variance
            shares.append(math.sqrt(moves.variance / limit) if limit else math.inf)
        return max(shares)

    @torch.no_grad()
    @full_precision()
    def _measured(self, cost: Cost, measure: Measure) -> float:
        points = self._distinct_sample(measure)
        if len(points) <= 2 * self.min_partners:
            return 1.0
        own, probes = cost.paired(points, points), torch.arange(min(self.probes, len(points)))

        def gaps_from(rows: Tensor) -> Tensor:
            """Half the cost of a swap, which is free of terms in one point alone."""
            there = cost.matrix(points[rows], points)
            back = there if cost.reversed() is cost else cost.matrix(points, points[rows]).T
            swaps = (there + back).sub_(own).sub_(own[rows, None])
            return swaps.div_(2).nan_to_num_(torch.inf, torch.inf)

        gaps = gaps_from(probes)
        near = gaps.topk(self.neighbour + 1, largest=False).indices[:, -1]
        gaps = torch.cat([gaps, gaps_from(near)])
        # A point's own copy would hold it in place.
        gaps[torch.arange(len(gaps)), torch.cat([probes.to(near), near])] = torch.inf
        blur = self.share * Spread().of_points(cost, points, points.roll(len(points) // 3, 0))
        logits = ((gaps.amin(1, keepdim=True) - gaps) / blur).float().nan_to_num_(0, 0, -torch.inf)
        offsets = points - median_row(points)
        offsets = (offsets / offsets.abs().max()).float()
        distances = (offsets[probes] - offsets[near]).norm(dim=1)

        is_cloud = isinstance(measure, PointCloud)
        isolated = self.max_isolated if self._is_small(measure) else self.max_isolated_if_large
        mildest = self.mildest_factor if is_cloud else self.mildest_factor_if_continuous
        margin = math.inf
        for halvings in range(self.max_halvings):
            shares = (logits * 2.0**halvings).clamp_min_(-60).softmax(1)
            first, second = (shares @ offsets).chunk(2)
            ratios = (first - second).norm(dim=1) / distances
            # A plan's marginals hold its means back: they move half as far as these do.
            kept = float(ratios.nanquantile(self.worst_quantile)) ** 0.5
            partners = 1 / float(shares.square().sum(1).quantile(1 - isolated))
            last_margin = margin
            margin = min(self.kept_distance - kept, math.log(partners / self.min_partners))
            if not margin > 0:
                # Between two halvings, so that a slight change of the data changes it slightly.
                factor = 2 ** -(halvings - margin / (margin - last_margin)) if halvings else 1.0
                return min(1.0, factor * max(1.0, factor / mildest**2))
        return 1.0

    def _is_small(self, measure: Measure) -> bool:
        return isinstance(measure, PointCloud) and len(measure) <= self.max_points

    @np.errstate(all="ignore")
    def _is_plainly_sparse(self, cost: Cost, measure: Measure) -> bool:
        """Whether a glance shows too few points inside any blur that is fine enough to be taken."""
        if not (self._is_small(measure) and measure.reference.uniform and cost.reversed() is cost):
            return False
        points = measure.reference.points.double()
        for count, decisive in self.glances:
            gaps = cost.matrix(points[:: max(1, len(points) // count)], points).numpy(force=True)
            few = gaps[:: max(1, len(gaps) // self.glances[0][0])]
            changes = few - few[::-1]
            spread = np.abs(changes - changes[:, ::-1]).sum() / changes.size
            blur = self.mildest_factor * self.share * spread or 1.0
            logits = (gaps * (-1 / blur)).astype(np.float32)
            copies = logits >= -1e-6  # They would hide the other partners.
            logits[copies] = -np.inf
            logits -= logits.max(1, keepdims=True)
            shares = np.exp(np.maximum(logits, -40, out=logits), out=logits)
            partners = shares.sum(1) ** 2 / np.vecdot(shares, shares) + copies.sum(1) - 1
            isolated = np.count_nonzero(partners < self.min_partners) / len(partners)
            if not self.max_isolated <= isolated < decisive:
                return bool(isolated >= decisive)
        return False

    def _distinct_sample(self, measure: Measure) -> Tensor:
        """Points in a random order. Repeats show nothing of the structure, so they count once."""
        count = max(4 * self.probes, min(self.max_points, self.max_numbers // measure.dim))
        generator = stream("fineness")
        if isinstance(measure, PointCloud) and len(measure) <= count:
            points = measure.points[measure.weights > 0].double()
        else:
            points = measure.draw(count, generator).points.double()
        # Ordering by a hash finds repeats, and makes the result independent of the rows' order.
        offsets = points - median_row(points)
        direction = torch.randn(points.shape[1], dtype=torch.float64, generator=generator)
        keys, order = (offsets @ direction.to(points.device)).sort()
        order = order[keys.diff(prepend=keys[:1] - torch.inf) > 0]
        return points[order[torch.randperm(len(order), generator=generator)]]


@torch.no_grad()
def loss_epsilon(
    cost: Cost, *clouds: tuple[Tensor, Tensor], share: float = 0.1, max_points: int = 256
) -> float:
    """A loss's default, from the (points, weights) of each side with itself.

    It is a power of two, so that it is constant nearby and the gradient is the value's own. That
    `share` of the centred costs' mean size is about the blur that a solve starts from.
    """
    spread = 0.0
    for points, weights in clouds:
        rows = weights.nonzero()[:, 0]
        rows = rows[:: math.ceil(len(rows) / max_points)]
        x, a = points[rows].double(), weights[rows] / weights[rows].sum()
        costs = cost.matrix(x, x).nan_to_num(posinf=0)
        costs = costs - a @ costs  # Terms in one point alone do not shape a plan.
        spread += float(a @ (costs - (costs @ a)[:, None]).abs_() @ a) / len(clouds)
    return 2.0 ** round(math.log2(share * spread)) if spread > 0 else 1.0
