"""The scales of a problem's data, from which its default epsilon follows.

Torch gives the costs, and NumPy studies them: its calls on small arrays are several times cheaper.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from lot.geometry.costs import Cost, SquaredEuclidean
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.problem import DEFAULT_BLUR
from lot.geometry.randomness import stream
from lot.reductions.precision import full_precision

_CAPPED_ABOVE = 0.9  # Swaps past this quantile are capped, so that tails do not set the spread.
_MOST_TABLED = 1 << 17  # A larger table of costs leaves the cache.
_POINTS, _NUMBERS = 4096, 1 << 20  # A blur finer than this sample resolves makes a solve slow.
_PROBES, _NEIGHBOUR = 128, 4  # Pairs of close points; the very closest would only show noise.
_KEPT, _WORST = 0.85, 0.25  # The worst quarter may be pulled to this share of their distance.
_MILD = 1 / 4  # A milder factor is dropped: debiasing mends that much, without the added noise.
_MILD_FOR_NETWORKS = 1 / 16  # Networks converge slowly under a finer blur, so they get it less.
_FEWEST_PARTNERS = 12  # An average over fewer points follows the sample's noise.
_LONELY, _LONELY_IF_LARGE = 0.5, 0.25  # The share that may have fewer; it makes a large solve slow.
_STEP, _MOST_STEPS = 2, 60  # The blur is halved, over any range that float64 has digits for.
_GLANCES = ((24, 0.8), (128, 0.57))  # If such a share of so many points is lonely, half of all are.
_FLAT = 1e-9  # Of the clouds' sizes: smaller products may be all rounding.
_LOSS_POINTS, _LOSS_BLUR = 256, 0.1  # That share gives about the blur that a solve starts from.
_SAME = 1e-6  # In blurs: closer points may be copies, which would hide the other partners.


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)


def spread_of(cost: Cost, x: Tensor, y: Tensor) -> float:
    """Mean |c(x, y) + c(x', y') - c(x, y') - c(x', y)|, its largest values capped."""
    return _spread(_array(cost.paired(x, y)), _array(cost.paired(x, y.flip(0))))


def scale_sample(measure: Measure, count: int, side: str) -> Tensor:
    return measure.draw(count, stream("scale", side)).points.double()


@functools.cache
def _scale_quantiles(count: int, side: str) -> np.ndarray:
    """Where `scale_sample` finds its rows in a cloud."""
    return torch.rand(count, dtype=torch.float64, generator=stream("scale", side)).numpy()


def spread_between(cost: Cost, source: Measure, target: Measure, count: int) -> float:
    """The same for `count` draws a side, which is quicker from a table of all pairs if few."""
    sides = {"source": source, "target": target}
    clouds = [one for one in sides.values() if isinstance(one, PointCloud) and one.uniform]
    few = len(clouds) == 2 and len(clouds[0]) * len(clouds[1]) <= _MOST_TABLED
    if few and type(cost) is SquaredEuclidean:
        # Terms in one point alone cancel in a swap, which leaves the products.
        x, y = (cloud.points - cloud.mean for cloud in clouds)
        products, (n, m) = _array(x @ y.T), map(len, clouds)
        i = (_scale_quantiles(count, "source") * n).astype(int) * m
        j = (_scale_quantiles(count, "target") * m).astype(int)
        spread = 2 * _spread(products.take(i + j), products.take(i + j[::-1]), flat=0.0)
        if spread > _FLAT * (clouds[0].variance * clouds[1].variance) ** 0.5:
            return spread
    x, y = (scale_sample(measure, count, side) for side, measure in sides.items())
    return spread_of(cost, x, y)


@np.errstate(all="ignore")
def _spread(kept: np.ndarray, swapped: np.ndarray, flat: float = 1.0) -> float:
    costs = np.concatenate([kept, swapped])
    if not costs.min() > -math.inf:
        raise ValueError("the cost is NaN or -inf for some pairs of points; +inf forbids a pair")
    allowed, change = np.abs(costs[costs < math.inf]), kept - swapped
    typical, swaps = float(allowed.sum() / len(allowed)), np.abs(change + change[::-1])
    if not len(swaps := swaps[(swaps > 1e-13 * typical) & (swaps < math.inf)]):
        return typical if typical > 0 else flat  # Every plan has the same cost: any scale will do.
    rank = math.ceil(_CAPPED_ABOVE * len(swaps)) - 1
    swaps.partition(rank)
    return float(swaps[:rank].sum() + swaps[rank] * (len(swaps) - rank)) / len(swaps)


@torch.no_grad()
def loss_epsilon(cost: Cost, *clouds: tuple[Tensor, Tensor]) -> float:
    """A loss's default, from the (points, weights) of each side with itself.

    It is a power of two, so that it is constant nearby and the gradient is the value's own.
    """
    spread = 0.0
    for points, weights in clouds:
        rows = weights.nonzero()[:, 0]
        rows = rows[:: math.ceil(len(rows) / _LOSS_POINTS)]
        x, a = points[rows].double(), weights[rows] / weights[rows].sum()
        costs = cost.matrix(x, x).nan_to_num(posinf=0)
        costs = costs - a @ costs  # Terms in one point alone do not shape a plan.
        spread += float(a @ (costs - (costs @ a)[:, None]).abs_() @ a) / len(clouds)
    return 2.0 ** round(math.log2(_LOSS_BLUR * spread)) if spread > 0 else 1.0


def fineness(cost: Cost, measure: Measure) -> float:
    """The factor, at most 1, on the usual blur that the measure's finest structure asks for.

    Averaging over a blur pulls close points together: hardly at all inside one smooth cloud, but
    wholly across a cluster or a column that is narrower than the blur. The blur is narrowed until
    that pull is slight, or until the sample has too few points inside it.
    """
    if not cost.geometric or _is_plainly_sparse(cost, measure):
        return 1.0
    return _measured_fineness(cost, measure)


@torch.no_grad()
@full_precision()
def _measured_fineness(cost: Cost, measure: Measure) -> float:
    points = _distinct_sample(measure)
    if len(points) <= 2 * _FEWEST_PARTNERS:
        return 1.0
    own, probes = cost.paired(points, points), torch.arange(min(_PROBES, len(points)))

    def gaps_from(rows: Tensor) -> Tensor:
        """The cost of a swap, which is free of terms in one point alone."""
        both = cost.matrix(points[rows], points)
        both = both * 2 if cost.reversed() is cost else both + cost.matrix(points, points[rows]).T
        return both.sub_(own).sub_(own[rows, None]).div_(2).nan_to_num_(torch.inf, torch.inf)

    gaps = gaps_from(probes)
    near = gaps.topk(_NEIGHBOUR + 1, largest=False).indices[:, -1]
    gaps = torch.cat([gaps, gaps_from(near)])
    # A point's own copy would hold it in place.
    gaps[torch.arange(len(gaps)), torch.cat([probes.to(near), near])] = torch.inf
    blur = DEFAULT_BLUR * spread_of(cost, points, points.roll(len(points) // 3, 0))
    logits = ((gaps.amin(1, keepdim=True) - gaps) / blur).float().nan_to_num_(0, 0, -torch.inf)
    offsets = points - points.median(0).values
    offsets = (offsets / offsets.abs().max()).float()
    before = (offsets[probes] - offsets[near]).norm(dim=1)

    small = isinstance(measure, PointCloud) and len(measure) <= _POINTS
    margin, lonely = math.inf, _LONELY if small else _LONELY_IF_LARGE
    for step in range(_MOST_STEPS):
        shares = (logits * float(_STEP**step)).clamp_min_(-60).softmax(1)
        first, second = (shares @ offsets).chunk(2)
        # A plan's marginals hold its means back: they move half as far as these do.
        kept = float(((first - second).norm(dim=1) / before).nanquantile(_WORST)) ** 0.5
        partners = 1 / float(shares.square().sum(1).quantile(1 - lonely))
        last, margin = margin, min(_KEPT - kept, math.log(partners / _FEWEST_PARTNERS))
        if not margin > 0:
            # Between two steps, so that a slight change of the data changes the blur slightly.
            factor = _STEP ** -(step - margin / (margin - last)) if step else 1.0
            mild = _MILD if isinstance(measure, PointCloud) else _MILD_FOR_NETWORKS
            return min(1.0, factor * max(1.0, factor / mild**2))
    return 1.0


@np.errstate(all="ignore")
def _is_plainly_sparse(cost: Cost, measure: Measure) -> bool:
    """Whether a glance shows too few points inside any blur that is fine enough to be taken."""
    small = isinstance(measure, PointCloud) and measure.uniform and len(measure) <= _POINTS
    if not (small and cost.reversed() is cost):
        return False
    points = measure.reference.points.double()
    for glances, plainly in _GLANCES:
        gaps = _array(cost.matrix(points[:: max(1, len(points) // glances)], points))
        swaps = (few := gaps[:: max(1, len(gaps) // _GLANCES[0][0])]) - few[::-1]
        blur = _MILD * DEFAULT_BLUR * np.abs(swaps - swaps[:, ::-1]).sum() / swaps.size or 1.0
        logits = (gaps * (-1 / blur)).astype(np.float32)
        logits[copies := logits >= -_SAME] = -np.inf
        logits -= logits.max(1, keepdims=True)
        shares = np.exp(np.maximum(logits, -40, out=logits), out=logits)
        partners = shares.sum(1) ** 2 / np.vecdot(shares, shares) + copies.sum(1) - 1
        lonely = np.count_nonzero(partners < _FEWEST_PARTNERS) / len(partners)
        if not _LONELY <= lonely < plainly:
            return bool(lonely >= plainly)
    return False


def _distinct_sample(measure: Measure) -> Tensor:
    """Points in a random order. Repeats show nothing of the structure, so they count once."""
    count, generator = max(4 * _PROBES, min(_POINTS, _NUMBERS // measure.dim)), stream("fineness")
    if isinstance(measure, PointCloud) and len(measure) <= count:
        points = measure.points[measure.weights > 0]
    else:
        points = measure.draw(count, generator).points
    points = points.double()
    # Ordering by a hash finds repeats, and makes the result independent of the rows' order.
    offsets = points - points.median(0).values
    direction = torch.randn(points.shape[1], dtype=torch.float64, generator=generator)
    keys, order = (offsets @ direction.to(points.device)).sort()
    order = order[keys.diff(prepend=keys[:1] - torch.inf) > 0]
    return points[order[torch.randperm(len(order), generator=generator)]]
