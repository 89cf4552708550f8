"""The Python front door."""

import warnings
from typing import Any, Literal

import torch

from lot.datamodules.pairs import PairDataModule
from lot.geometry.arrays import ArrayLike
from lot.geometry.costs import CostLike
from lot.geometry.problem import require_positive
from lot.geometry.regularizers import Regularizer
from lot.geometry.streams import read_measure
from lot.io.columns import match_frames
from lot.networks.architectures import Architecture
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.clock import Deadline
from lot.training.barycentric import BarycentricMapModule
from lot.training.dual import DualOTModule
from lot.training.pipeline import Pipeline
from lot.training.quiet import train_quietly
from lot.training.refinement import RefinementModule


class ConvergenceWarning(UserWarning):
    """The marginal error is still above the tolerance."""


def solve(
    source: Any,
    target: Any,
    *,
    epsilon: float | None = None,
    regularizer: str | Regularizer = "entropy",
    cost: CostLike = "sqeuclidean",
    components: int | None = None,
    source_weights: ArrayLike = None,
    target_weights: ArrayLike = None,
    source_labels: ArrayLike = None,
    source_penalty: float | None = None,
    target_penalty: float | None = None,
    tol: float = 0.01,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    warm_start: bool = True,
    seed: int = 0,
    device: str | torch.device | None = None,
) -> Plan:
    """Solve min over couplings pi of E_pi[c(x, y)] + epsilon R(pi).

    Args:
        source: (n, ...) points, a measure, a torch distribution or Dataset, or a sampling function.
        target: (m, ...) points or the like, of the same dimension.
        epsilon: The regularization, in the cost's units. By default it follows the data's scale.
        regularizer: "entropy", "l2" or a Regularizer.
        cost: "sqeuclidean", "euclidean", "cityblock", "cosine", a Cost or a function of points.
        components: The cost sees only this many principal components, which is faster.
        source_weights: (n,) masses, in any unit.
        target_weights: (m,) masses.
        source_labels: (n,) classes. Given these, the plan keeps each class together, and the
            classes are reweighted to their estimated shares of the target.
        source_penalty: The weight of a KL penalty that replaces the source's marginal constraint.
        target_penalty: Likewise for the target.
        tol: The marginal error to reach.
        max_seconds: A bound on the whole call.
        max_steps: A bound on the steps of each stage.
        warm_start: Whether to start from a coarse problem or from Gaussians.
        seed: Seeds everything that is random.
        device: Where to compute; by default where the source is.

    Example:
        >>> plan = solve([[0.0], [1.0]], [[2.0], [3.0]], epsilon=0.05)
        >>> plan.converged, round(plan.transport_cost, 2)
        (True, 4.0)
    """
    return _run(**locals()).plan


def fit(
    source: Any,
    target: Any,
    *,
    epsilon: float | None = None,
    regularizer: str | Regularizer = "entropy",
    cost: CostLike = "sqeuclidean",
    components: int | None = None,
    source_weights: ArrayLike = None,
    target_weights: ArrayLike = None,
    source_labels: ArrayLike = None,
    source_penalty: float | None = None,
    target_penalty: float | None = None,
    tol: float = 0.01,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    warm_start: bool = True,
    seed: int = 0,
    device: str | torch.device | None = None,
    inverse: bool = False,
    network: Architecture | torch.nn.Module | None = None,
    refine: bool | Literal["auto"] = "auto",
) -> Transport:
    """Solve the plan, then learn f: min over f of E_pi |y - f(x)|^2.

    It takes the arguments of `solve`, and:

    Args:
        inverse: Also learn the map from the target to the source.
        network: The map's architecture, or a module of your own.
        refine: Whether a third stage removes the regularization's blur. "auto" does so if epsilon
            is not given, `max_seconds` is, and there are enough samples for the dimension.
    """
    options = dict(locals())
    mapping = BarycentricMapModule(
        network=options.pop("network"), max_steps=max_steps, warm_start=warm_start
    )
    if refine is True:
        options["refine"] = RefinementModule(max_steps=max_steps)
    return _run(mapping=mapping, **options)


def _run(
    source: Any,
    target: Any,
    source_weights: ArrayLike,
    target_weights: ArrayLike,
    source_labels: ArrayLike,
    max_seconds: float | None,
    seed: int,
    device: str | torch.device | None,
    mapping: BarycentricMapModule | None = None,
    inverse: bool = False,
    refine: Any = False,
    **dual_options: Any,
) -> Transport:
    require_positive(max_seconds=max_seconds)
    deadline = Deadline(max_seconds and 0.97 * max_seconds)
    dual = DualOTModule(use_labels=source_labels is not None, **dual_options)
    target, layouts = match_frames(source, target)
    data = PairDataModule(
        read_measure(source, "the source", source_weights, source_labels),
        read_measure(target, "the target", target_weights),
    )
    data.seed, data.layouts = int(seed), layouts
    where = torch.device(device or data.measures[0].device)
    pipeline = Pipeline(data, dual, mapping, refine, inverse, max_seconds)
    transport = pipeline.run(lambda stage: train_quietly(stage, data, where), deadline)
    plan = transport.plan
    if plan.tol and not plan.converged and not transport.refined:
        warnings.warn(
            f"the plan has not converged: its marginal error is {plan.marginal_error:.3g}, above "
            f"tol={plan.tol:g} (stopped by {plan.stop_reason}); raise epsilon or the budget",
            ConvergenceWarning,
            stacklevel=3,
        )
    return transport
