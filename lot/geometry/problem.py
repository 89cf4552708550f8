"""A transport problem, and the scales that follow from its data."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from lot.geometry.components import ProjectedCost, shared_axes
from lot.geometry.costs import Cost, CostLike, as_cost
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import stream
from lot.geometry.regularizers import Entropy, Regularizer, as_regularizer
from lot.reductions.kernel import Kernel, Marginal
from lot.solvers.clock import Deadline
from lot.solvers.convergence import Diagnostics, survey
from lot.solvers.sweeps import anneal, unpriced

Kind = TypeVar("Kind", bound=Measure)

MAX_DIMENSION = 65_536

#: The default entropic epsilon, as a share of the cost's spread.
DEFAULT_BLUR = 0.03
# Under the L2 regularizer a row's mass-weighted mean slack is about this many blurs.
_SLACK_PER_BLUR = 3.0
_SCALE_POINTS, _PILOT_POINTS = 2048, 256


@dataclass(frozen=True)
class Problem:
    """Two measures and the kernel that couples them.

    Attributes:
        spread: By how much the cost typically changes when two pairs swap partners. Terms in x
            alone or y alone, which do not affect the plan, do not affect it either.
        label_columns: How many trailing columns of the points hold class scores. The cost sees
            them; maps and users do not.
        sample_shape: With label columns, the shape of a sample without them.
    """

    source: Measure
    target: Measure
    kernel: Kernel
    spread: float
    label_columns: int = 0
    sample_shape: tuple[int, ...] = ()

    @property
    def measures(self) -> tuple[Measure, Measure]:
        return self.source, self.target

    @property
    def discrete(self) -> bool:
        return all(isinstance(measure, PointCloud) for measure in self.measures)

    @property
    def dim(self) -> int:
        return self.source.dim - self.label_columns

    @property
    def source_shape(self) -> tuple[int, ...]:
        return self.sample_shape if self.label_columns else self.source.shape

    def visible(self, measure: Kind) -> Kind:
        """A measure of this problem without its label columns."""
        if not (self.label_columns and isinstance(measure, PointCloud)):
            return measure
        points = measure.points[:, : self.dim].reshape(-1, *self.source_shape)
        return PointCloud(points, measure.weights, measure.labels)  # type: ignore[return-value]

    def reversed(self) -> "Problem":
        return replace(
            self, source=self.target, target=self.source, kernel=self.kernel.transposed()
        )

    def to(self, device: torch.device) -> "Problem":
        return replace(self, source=self.source.to(device), target=self.target.to(device))

    @property
    def easy_widening(self) -> float:
        """The factor on epsilon at which sweeps converge quickly from any start."""
        return max(1.0, 2 * DEFAULT_BLUR * self.spread / self.kernel.blur)


def require_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not (hasattr(value, "__float__") and 0 < float(value) < math.inf):
            raise ValueError(f"{name} must be a positive, finite number, not {value!r}")


def pose(
    source: Measure,
    target: Measure,
    cost: CostLike = "sqeuclidean",
    regularizer: str | Regularizer = "entropy",
    epsilon: float | None = None,
    tol: float = 0.01,
    source_penalty: float | None = None,
    target_penalty: float | None = None,
    epsilon_scale: float = 1.0,
    components: int | None = None,
) -> Problem:
    """Check a problem, and pick its epsilon (if None) and the precision that `tol` needs."""
    if source.dim != target.dim:
        raise ValueError(
            f"the source has dimension {source.dim} and the target has dimension {target.dim}; "
            "they must be equal"
        )
    if source.dim > MAX_DIMENSION:
        raise ValueError(
            f"the samples have dimension {source.dim:,}, over the limit of {MAX_DIMENSION:,}; "
            "rows must be samples and columns features"
        )
    cost, regularizer = as_cost(cost), as_regularizer(regularizer)
    if components is not None and components < source.dim:
        cost = ProjectedCost(cost, shared_axes(source, target, components))
    count = max(_PILOT_POINTS, min(_SCALE_POINTS, (1 << 19) // source.dim))
    x = source.draw(count, stream("scale", "source")).points.double()
    y = target.draw(count, stream("scale", "target")).points.double()
    spread = _spread(cost, x, y)
    if regularizer.multiplicative:
        epsilon = blur = float(epsilon or epsilon_scale * DEFAULT_BLUR * spread)
    else:
        pilot = partial(_pilot, cost, regularizer, spread=spread, x=x, y=y)
        if epsilon is None and epsilon_scale != 1:
            epsilon = epsilon_scale * pilot(None)[0]
        epsilon, blur = pilot(epsilon)
    radii = sum(float(side.reference.squared_radii.max()) ** 0.5 for side in (source, target))
    gap = float((source.reference.mean.cpu() - target.reference.mean.cpu()).norm())
    rounding = max(cost.magnitude(radii, gap, spread) / blur, 30) * 2.0**-24
    dtype = torch.float32 if rounding < (tol or 0.01) / 4 else torch.float64
    marginals = (Marginal(float(weight or math.inf)) for weight in (source_penalty, target_penalty))
    kernel = Kernel(cost, regularizer, epsilon, blur, dtype, *marginals)
    return Problem(source, target, kernel, spread)


@torch.no_grad()
def _spread(cost: Cost, x: Tensor, y: Tensor) -> float:
    """Mean |c(x, y) + c(x', y') - c(x, y') - c(x', y)|, its largest tenth capped."""
    kept, swapped = cost.paired(x, y), cost.paired(x, y.flip(0))
    typical = float(kept.abs().mean() + swapped.abs().mean()) / 2
    if not math.isfinite(typical):
        raise ValueError("the cost is NaN or infinite for some pairs of points")
    swaps = (kept - swapped + (kept - swapped).flip(0)).abs()
    swaps = swaps[swaps > 1e-13 * typical]
    if not len(swaps):
        # Every plan has the same cost, so any scale will do.
        return typical or 1.0
    return float(swaps.clamp_max(swaps.kthvalue(math.ceil(0.9 * len(swaps))).values).mean())


def _pilot(
    cost: Cost, regularizer: Regularizer, epsilon: float | None, spread: float, x: Tensor, y: Tensor
) -> tuple[float, float]:
    """Relate epsilon and blur by solving a small sample; the slack is 2 eps H for L2."""
    sides = [
        unpriced(points, points.new_full((len(points),), 1 / len(points)))
        for points in (x[:_PILOT_POINTS], y[:_PILOT_POINTS])
    ]

    def concentration(kernel: Kernel, widening: float) -> float:
        solved = anneal(kernel, sides[0], sides[1], widening, 0.03, 30, Deadline())
        return Diagnostics.of(survey(kernel, solved.source, solved.target, seed=0)).concentration

    blur = DEFAULT_BLUR * spread
    if epsilon is None:
        entropic = concentration(Kernel(cost, Entropy(), blur, blur, torch.float64), 1)
        return _SLACK_PER_BLUR * blur / (2 * entropic), blur
    epsilon = float(epsilon)
    trial = Kernel(cost, regularizer, epsilon, min(blur, 100 * epsilon), torch.float64)
    return epsilon, 2 * epsilon * concentration(trial, blur / (10 * epsilon)) / _SLACK_PER_BLUR
