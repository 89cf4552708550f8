"""What a user asks of the plan, and the problem that this makes of two measures."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

import torch
from torch import Tensor, nn

from lot.geometry.arrays import ArrayLike
from lot.geometry.components import ProjectedCost, shared_axes
from lot.geometry.costs import Cost, CostLike, as_cost
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.problem import DEFAULT_BLUR, Problem, require_positive, require_step_limit
from lot.geometry.regularizers import Entropy, Regularizer, as_regularizer
from lot.networks.architectures import Architecture
from lot.reductions.kernel import Kernel, Marginal
from lot.solvers.budget import Deadline
from lot.solvers.convergence import Diagnostics, survey
from lot.solvers.feasibility import forbids_pairs
from lot.solvers.scales import fineness, scale_sample, spread_between
from lot.solvers.sweeps import anneal, unpriced

MAX_DIMENSION = 65_536  # Past this, rows and columns have most likely been swapped.
_FARTHEST = 1e12  # In radii: the rounding of a farther row's cost would swamp all the others.
_SLACK_PER_BLUR = 3.0  # Under L2, a row's mass-weighted mean slack is about this many blurs.
_SCALE_POINTS, _SCALE_NUMBERS = 2048, 1 << 19  # Enough to know the spread to a few percent.
_PILOT_POINTS, _PILOT_TOL, _PILOT_SWEEPS = 256, 0.03, 30  # The pilot need only find a scale.
_WIDEST_PILOT, _EASY_PILOT = 100, 10  # L2's blur is tried up to, and eased from, such epsilons.
_LEAST_ROUNDING = 30  # In float32's roundings: what the exponential loses at any range of data.
_ROUNDING_SHARE = 0.25  # Rounding may use this much of the tolerance before tiles go to float64.


@dataclass(frozen=True)
class Options:
    """The arguments of `DualOTModule` that shape the plan; its docstring describes them."""

    epsilon: float | None = None
    regularizer: str | Regularizer = "entropy"
    cost: CostLike = "sqeuclidean"
    components: int | None = None
    source_penalty: float | None = None
    target_penalty: float | None = None
    use_labels: bool = False
    tol: float = 0.01
    max_steps: int | None = None
    warm_start: bool = True
    epsilon_scale: float = 1.0
    source_potential: Architecture | nn.Module | None = None
    target_potential: Architecture | nn.Module | None = None
    label_weight: float = 2.0
    sgd_step: float | None = None
    initial_epsilon_factor: float = 1.0
    mask: ArrayLike = None

    def __post_init__(self) -> None:
        sizes = ("epsilon", "epsilon_scale", "source_penalty", "target_penalty", "label_weight")
        require_positive(sgd_step=self.sgd_step, initial_epsilon_factor=self.initial_epsilon_factor)
        require_positive(tol=self.tol or None, **{name: getattr(self, name) for name in sizes})
        require_step_limit(self.max_steps)
        count = self.components
        if count is not None and not (isinstance(count, Integral) and count > 0):
            raise ValueError(f"components must be a positive whole number, not {count!r}")
        as_cost(self.cost), as_regularizer(self.regularizer)


def pose(
    source: Measure,
    target: Measure,
    options: Options,
    widest: float = 1.0,
    plain_scales: bool = False,
) -> Problem:
    """Check a problem, and pick its epsilon (if None) and the precision that `tol` needs.

    The default blur is at most `widest` times the usual one.
    With `plain_scales`, epsilon follows the spread of all rows alone, as it does in checkpoints
    that do not hold it.
    """
    if source.dim != target.dim:
        found = f"the source has dimension {source.dim} and the target has dimension {target.dim}"
        raise ValueError(f"{found}; they must be equal")
    if source.dim > MAX_DIMENSION:
        found = f"the samples have dimension {source.dim:,}, over the limit of {MAX_DIMENSION:,}"
        raise ValueError(f"{found}; rows must be samples and columns features")
    for name, measure in (("source", source), ("target", target)):
        _require_within_reach(measure, name)
    cost, regularizer = as_cost(options.cost), as_regularizer(options.regularizer)
    if options.components is not None and options.components < source.dim:
        cost = ProjectedCost(cost, shared_axes(source, target, options.components))
    count = max(_PILOT_POINTS, min(_SCALE_POINTS, _SCALE_NUMBERS // source.dim))
    cores = (source, target) if plain_scales else (source.core, target.core)
    spread, epsilon = spread_between(cost, *cores, count), options.epsilon
    blur, chosen = DEFAULT_BLUR * spread, epsilon is None and not plain_scales
    if chosen:
        blur *= min(widest, math.sqrt(fineness(cost, cores[0]) * fineness(cost, cores[1])))
    else:
        options = replace(options, epsilon_scale=widest * options.epsilon_scale)
    if regularizer.multiplicative:
        epsilon = blur = float(epsilon or options.epsilon_scale * blur)
    else:
        x, y = scale_sample(cores[0], count, "source"), scale_sample(cores[1], count, "target")
        pilot = partial(_pilot, cost, regularizer, blur=blur, x=x, y=y)
        if epsilon is None and options.epsilon_scale != 1:
            epsilon = options.epsilon_scale * pilot(None)[0]
        epsilon, blur = pilot(epsilon)
    penalties = (options.source_penalty, options.target_penalty)
    rows, columns = (Marginal(float(weight or math.inf)) for weight in penalties)
    forbids = forbids_pairs(cost, source, target)
    kernel = Kernel(cost, regularizer, epsilon, blur, torch.float32, rows, columns, forbids)
    return with_precision(Problem(source, target, kernel, spread, 0, (), chosen), options.tol)


def with_precision(problem: Problem, tol: float) -> Problem:
    """The problem with tiles in float32, unless its rounding would matter at `tol`."""
    kernel, (source, target) = problem.kernel, (side.reference for side in problem.measures)
    radii = sum(float(side.squared_radii.max()) ** 0.5 for side in (source, target))
    gap = math.dist(source.mean.tolist(), target.mean.tolist())
    size = max(kernel.cost.magnitude(radii, gap, problem.spread) / kernel.blur, _LEAST_ROUNDING)
    precise = size * 2.0**-24 >= _ROUNDING_SHARE * (tol or Options.tol)
    dtype = torch.float64 if precise else torch.float32
    return (
        problem if dtype == kernel.dtype else replace(problem, kernel=replace(kernel, dtype=dtype))
    )


def _require_within_reach(measure: Measure, name: str) -> None:
    if isinstance(measure, PointCloud) and len(rows := measure.far_rows):
        distances = (measure.points[rows] - measure.core.mean).abs().amax(1)
        if distances.max() > _FARTHEST * measure.core.variance**0.5:
            raise ValueError(
                f"row {int(rows[distances.argmax()])} of the {name} (counted from 0) lies "
                f"{float(distances.max()):.3g} from the rest, which leaves float64 no digits for "
                "them; if that is a code for a missing value, remove or fill it"
            )


def _pilot(
    cost: Cost, regularizer: Regularizer, epsilon: float | None, blur: float, x: Tensor, y: Tensor
) -> tuple[float, float]:
    """Relate epsilon and blur by solving a small sample; the slack is 2 eps H for L2."""
    weights = x.new_full((_PILOT_POINTS,), 1 / _PILOT_POINTS)
    source, target = (unpriced(points[:_PILOT_POINTS], weights) for points in (x, y))

    def concentration(kernel: Kernel, widening: float) -> float:
        solved = anneal(kernel, source, target, widening, _PILOT_TOL, _PILOT_SWEEPS, Deadline())
        return Diagnostics.of(survey(kernel, solved.source, solved.target, seed=0)).concentration

    if epsilon is None:
        entropic = concentration(Kernel(cost, Entropy(), blur, blur, torch.float64), 1)
        return _SLACK_PER_BLUR * blur / (2 * entropic), blur
    epsilon = float(epsilon)
    trial = Kernel(cost, regularizer, epsilon, min(blur, _WIDEST_PILOT * epsilon), torch.float64)
    found = concentration(trial, blur / (_EASY_PILOT * epsilon))
    return epsilon, 2 * epsilon * found / _SLACK_PER_BLUR
