"""The Python front door."""

import math
import time
import warnings
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, TypeVar

import torch

from lot.geometry.arrays import ArrayKind, ArrayLike
from lot.geometry.costs import CostLike
from lot.geometry.devices import made_current, working_device
from lot.geometry.measures import PointCloud, on_one_device
from lot.geometry.regularizers import Regularizer
from lot.geometry.streams import read_measure
from lot.geometry.validation import require_positive
from lot.io.starts import Init, pose_from
from lot.networks.architectures import Architecture
from lot.problems.conditions import Conditions, taken_apart
from lot.problems.tables import read_table
from lot.reductions.meter import Shown, may_be_shown, metered, turn_to
from lot.reductions.workers import on_one_thread, sharing_work
from lot.results.conditional import ConditionalTransport, Fitted
from lot.results.inspection import data_advice
from lot.results.layout import match_frames, standardized
from lot.results.parts import warnings_about_parts
from lot.results.plan import Plan
from lot.results.populations import PopulationCheck
from lot.results.showing import show_iteration
from lot.results.transport import Transport
from lot.results.verdict import VerdictWarning, map_advice, mass_advice, plan_advice
from lot.solvers.base import Solver
from lot.solvers.budget import Budget, Deadline
from lot.solvers.events import Listener
from lot.solvers.options import Options, Shares
from lot.solvers.outcome import ConvergenceWarning
from lot.solvers.running import solve_posed

Result = TypeVar("Result")

_CALLER = 4  # The frames from a warning up to the user's line.
_BRIEF_EXACT_PAIRS = 1 << 20  # The simplex, which has one thread, takes most of such a solve.
_USABLE_TIME = 0.97  # The rest of a time limit is for handing back the result.


@torch.inference_mode(False)
def solve(
    source: Any = None,
    target: Any = None,
    *,
    epsilon: float | None = None,
    regularizer: str | Regularizer = "entropy",
    cost: CostLike = "sqeuclidean",
    components: int | None = None,
    source_weights: ArrayLike = None,
    target_weights: ArrayLike = None,
    source_labels: ArrayLike = None,
    target_labels: ArrayLike = None,
    source_penalty: float | None = None,
    target_penalty: float | None = None,
    tol: float = 0.01,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    warm_start: bool = True,
    seed: int = 0,
    device: str | torch.device | None = None,
    mask: ArrayLike = None,
    cost_matrix: ArrayLike = None,
    progress: Shown = "auto",
    source_groups: ArrayLike = None,
    target_groups: ArrayLike = None,
    solver: str | Solver = "auto",
    init: Init = None,
    on_iteration: Listener | None = None,
    shares: Shares = "fixed",
) -> Plan:
    """Solve min over couplings pi of E_pi[c(x, y)] + epsilon R(pi).

    Weights, labels, groups and masks that have a pandas index are matched by it to a side that has.

    Args:
        source: (n, ...) points, a measure, a torch distribution or Dataset, or a sampling function.
        target: (m, ...) points or the like. The widths may differ, if your own cost allows it.
        epsilon: The regularization, in the cost's units. By default it follows the data's scale.
            0 gives the exact plan between two point clouds, which is sparse.
        regularizer: "entropy", "l2" or a Regularizer.
        cost: "sqeuclidean", "euclidean", "cityblock", "cosine", a Cost or a function of points.
        components: The cost sees only this many principal components, which is faster.
        source_weights: (n,) masses, in any unit.
        target_weights: (m,) masses.
        source_labels: (n,) classes. Given these, the plan keeps each class together, and the
            classes are reweighted to their estimated shares of the target. None, NaN and -1 mark
            a row without one.
        target_labels: (m,) classes of the target's rows, as far as they are known.
        source_penalty: The weight of a KL penalty that replaces the source's marginal constraint.
        target_penalty: Likewise for the target.
        tol: The marginal error to reach.
        max_seconds: A bound on the whole call.
        max_steps: A bound on the steps of each stage.
        warm_start: Whether a quicker solver, or the plan between Gaussians, goes before any steps.
        seed: Seeds everything that is random.
        device: Where to compute; by default on the GPU that holds either side, if any does.
        mask: (n, m), true where a pair is allowed. A cost of +inf forbids a pair too.
        cost_matrix: (n, m) costs, in place of the source, the target and the cost.
        progress: Whether to show a bar. "auto" does so in a terminal or a notebook, once the call
            has run for two seconds.
        source_groups: (n,) groups of the source's rows. Mass stays within equal groups.
        target_groups: (m,) groups of the target's. A continuous source goes whole to each.
        solver: "auto", "sinkhorn", "multiscale", "sparse", "dual", "semidual", "semidiscrete",
            "continuous", "exact", or a Solver.
        init: An earlier plan or transport to begin from, which may be between other points.
        on_iteration: A function that is called with each of the solver's iterations.
        shares: "free" if the sides' populations differ in size, or are missing on one side. The
            plan then moves only the mass that they have in common, and a map keeps every row in
            its population. "fixed" moves all of the source onto all of the target.

    Example:
        >>> plan = solve([[0.0], [1.0]], [[2.0], [3.0]], epsilon=0.05)
        >>> plan.converged, round(plan.transport_cost, 2)
        (True, 4.0)
    """
    if cost_matrix is not None:
        beside = (source, target, components, source_labels, None if cost == Options.cost else cost)
        if any(one is not None for one in beside):
            reason = "cost_matrix takes the place of the points and their cost"
            raise ValueError(f"{reason}: give no source, target, cost, components or source_labels")
        source, target, cost = read_table(cost_matrix, source_weights, target_weights, mask)
        source_weights = target_weights = mask = None
    elif source is None or target is None:
        raise ValueError("give a source and a target, or a cost_matrix")
    options = Options(
        epsilon=epsilon,
        regularizer=regularizer,
        cost=cost,
        components=components,
        source_penalty=source_penalty,
        target_penalty=target_penalty,
        use_labels=source_labels is not None,
        use_target_labels=target_labels is not None,
        mask=mask,
        source_groups=source_groups,
        target_groups=target_groups,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        shares=shares,
    )
    job = _Job(options, max_seconds=max_seconds, seed=int(seed), init=init, listener=on_iteration)
    job.read(
        source,
        target,
        weights=(source_weights, target_weights),
        labels=(source_labels, target_labels),
        device=device,
    )
    with metered("solve", progress):
        transport = job.solve()
        found = _warnings_about(transport)
    return _announced(transport, found).plan


@torch.inference_mode(False)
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
    target_labels: ArrayLike = None,
    source_penalty: float | None = None,
    target_penalty: float | None = None,
    tol: float = 0.01,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    warm_start: bool = True,
    seed: int = 0,
    device: str | torch.device | None = None,
    mask: ArrayLike = None,
    inverse: bool = False,
    network: Architecture | torch.nn.Module | None = None,
    refine: bool | Literal["auto"] = "auto",
    debias: bool | Literal["auto"] = "auto",
    standardize: bool = False,
    progress: Shown = "auto",
    source_groups: ArrayLike = None,
    target_groups: ArrayLike = None,
    solver: str | Solver = "auto",
    init: Init = None,
    on_iteration: Listener | None = None,
    clamp: bool = True,
    shares: Shares = "fixed",
    target_conditions: Any = None,
    control: Any = None,
) -> Any:
    """Solve the plan, then learn f: min over f of E_pi |y - f(x)|^2.

    It takes the arguments of `solve` but `cost_matrix`, and:

    Args:
        inverse: Also learn the map from the target to the source.
        network: The map's architecture, or a module of your own.
        refine: Whether a third stage removes the regularization's blur. "auto" tries one if epsilon
            is not given and there are enough samples. Its map is kept only if its image is nearer
            the target, judged on held-out points and on all the rows together.
        debias: Whether to add back what averaging over the blur takes away, so that the image does
            not shrink. "auto" does so if epsilon is not given and it brings the image closer.
        standardize: Train on columns of mean 0 and variance 1; the maps keep the user's units.
        clamp: Keep the output within the bounds of each column of the target that has any, as
            counts, pixels and proportions do.
        target_conditions: For each of the target's rows a category, a number or a row of a table;
            or the names of their columns, which are then no features. The source goes whole to each
            condition's rows, and the result is a `ConditionalTransport`.
        control: The source's own condition, such as the dose 0, under which nothing moves.

    Returns:
        A `Transport`, unless there are conditions.

    Example:
        >>> fit([[0.0], [1.0]], [[2.0], [4.0]], max_steps=20)([[0.0], [1.0]]).round().tolist()
        [[2.0], [4.0]]
    """
    from lot.training.barycentric import BarycentricMapModule

    source, target, target_conditions = taken_apart(source, target, target_conditions)
    options = Options(
        epsilon=epsilon,
        regularizer=regularizer,
        cost=cost,
        components=components,
        source_penalty=source_penalty,
        target_penalty=target_penalty,
        use_labels=source_labels is not None,
        use_target_labels=target_labels is not None,
        mask=mask,
        source_groups=source_groups,
        target_groups=target_groups,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        shares=shares,
    )
    job = _Job(options, max_seconds=max_seconds, seed=int(seed), init=init, listener=on_iteration)
    job.read(
        source,
        target,
        weights=(source_weights, target_weights),
        labels=(source_labels, target_labels),
        device=device,
    )
    job.read_conditions(target_conditions, control)
    if standardize:
        job.standardize()
    mapping = BarycentricMapModule(
        network=network, max_steps=max_steps, warm_start=warm_start, debias=debias, clamp=clamp
    )
    with metered("fit", progress):
        transport = job.train(map=mapping, refine=refine, inverse=inverse, refine_steps=max_steps)
        turn_to("verdict")
        found = _warnings_about(transport)
    return _announced(transport, found)


@dataclass
class _Job:
    """One call. Lightning takes seconds to import, so only `train` does."""

    options: Options
    _: KW_ONLY
    max_seconds: float | None
    seed: int
    init: Init
    listener: Listener | None

    def read(
        self,
        source: Any,
        target: Any,
        *,
        weights: tuple[ArrayLike, ArrayLike],
        labels: tuple[ArrayLike, ArrayLike],
        device: str | torch.device | None,
    ) -> None:
        require_positive(max_seconds=self.max_seconds)
        if not (self.listener is None or callable(self.listener)):
            raise ValueError(f"on_iteration must be a function, not {self.listener!r}")
        self.began = time.monotonic()
        source = read_measure(source, "the source", weights[0], labels[0])
        target = read_measure(target, "the target", weights[1], labels[1])
        self.source, target = on_one_device(source, target)
        self.target, self.layouts = match_frames(self.source, target)
        self.where = working_device(self.source.device if device is None else device)

    def read_conditions(self, conditions: Any, control: Any) -> None:
        self.conditions = None
        if conditions is not None:
            if not isinstance(self.target, PointCloud):
                raise ValueError("target_conditions need a target that has rows, not a measure")
            self.conditions = Conditions.read(conditions, self.target, control=control)
            before, after = self.layouts
            self.layouts = replace(before, control=self.conditions.control_cells), after
        elif control is not None:
            raise ValueError("control is the source's condition, so it needs target_conditions")

    @property
    def listeners(self) -> tuple[Listener, ...]:
        return tuple(filter(None, (show_iteration if may_be_shown() else None, self.listener)))

    def standardize(self) -> None:
        self.source, before = standardized(
            self.source, self.layouts[0], "the source", seed=self.seed
        )
        self.target, after = standardized(
            self.target, self.layouts[1], "the target", seed=self.seed
        )
        self.layouts = (before, after)

    def seconds_left(self) -> float:
        return _USABLE_TIME * (self.max_seconds or math.inf) - (time.monotonic() - self.began)

    def solve(self) -> Transport:
        options, seconds = self.options, self.seconds_left()
        budget = Budget(
            tol=options.tol,
            max_steps=options.max_steps,
            deadline=Deadline(seconds),
            seed=self.seed,
            listeners=self.listeners,
        )
        clouds = [side for side in (self.source, self.target) if isinstance(side, PointCloud)]
        brief = options.exact and math.prod(map(len, clouds)) <= _BRIEF_EXACT_PAIRS
        # The call is this process's own, even inside a step of a job with many ranks.
        with made_current(self.where), sharing_work(False), on_one_thread(brief):
            posed, start = pose_from(self.init, self.source, self.target, options)
            solution = solve_posed(posed, options, budget, start=start, device=self.where)
        kind = clouds[0].kind if clouds else ArrayKind()
        return Transport(Plan.of(solution, kind, layouts=self.layouts, recipe=posed.recipe))

    def train(self, **stages: Any) -> Fitted:
        seconds = self.seconds_left()
        from lot.datamodules.pairs import PairDataModule
        from lot.training.conditional import suited_to_its_data
        from lot.training.dual import DualOTModule
        from lot.training.pipeline import Pipeline
        from lot.training.quiet import train_quietly

        data = PairDataModule(self.source, self.target)
        data.seed, data.layouts = self.seed, self.layouts
        data.conditions, data.has_conditions = self.conditions, self.conditions is not None
        dual = DualOTModule(**vars(self.options), init=self.init)  # type: ignore[arg-type]
        dual.listeners += self.listeners
        pipeline = suited_to_its_data(Pipeline(data, dual, max_seconds=self.max_seconds, **stages))
        with made_current(self.where):
            deadline = Deadline(seconds)
            return pipeline.run(lambda stage: train_quietly(stage, data, self.where), deadline)


def _warnings_about(transport: Fitted) -> list[Warning]:
    if isinstance(transport, ConditionalTransport):
        return warnings_about_parts(list(transport.plans.values()), transport.verdict["advice"])
    plan = transport.plan
    found: list[Warning] = []
    if plan.tol and not plan.converged and not transport.refined:
        text = f"the plan has not converged (stopped by {plan.stop_reason}): {plan_advice(plan)}"
        found.append(ConvergenceWarning(text))
    if plan.recipe.default_epsilon:
        found += map(VerdictWarning, mass_advice(plan) + data_advice(plan.problem))
        if transport.forward_map is not None:
            verdict = transport.verdict
            advice = PopulationCheck().advice(verdict) + map_advice(transport, verdict)
            found += map(VerdictWarning, advice)
    return found


def _announced(transport: Result, found: list[Warning]) -> Result:
    for warning in found:
        warnings.warn(warning, stacklevel=_CALLER)
    return transport
