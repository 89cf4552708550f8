"""Matching two tables that have different columns."""

import copy
import math
import time
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from lot.geometry.arrays import ArrayLike
from lot.geometry.classes import stored_labels
from lot.geometry.devices import made_current, working_device
from lot.geometry.measures import PointCloud, on_one_device
from lot.geometry.streams import read_measure
from lot.geometry.validation import require_positive, require_whole
from lot.problems.correspondences import anchors_of, read_shared
from lot.problems.masks import Groups
from lot.problems.placement import Placement
from lot.problems.quadratic import QuadraticProblem, Space
from lot.problems.recipe import GIVEN
from lot.reductions.kernel import Marginal
from lot.reductions.meter import Shown, metered, turn_to
from lot.reductions.precision import full_precision
from lot.reductions.workers import sharing_work
from lot.results.hints import HintCheck
from lot.results.plan import Plan
from lot.results.verdict import VerdictWarning, plan_advice
from lot.solvers.base import Solver
from lot.solvers.budget import Budget, Deadline
from lot.solvers.options import Options
from lot.solvers.outcome import ConvergenceWarning
from lot.solvers.quadratic.matching import Matched, Matching, sample_offset
from lot.solvers.quadratic.rounds import Rounds
from lot.solvers.quadratic.search import GromovSearch
from lot.spaces.copies import CopyFinder
from lot.spaces.embedding import Embedder
from lot.spaces.reading import (
    AUTO,
    PRECOMPUTED,
    is_named,
    numbered_rows,
    read_geometry,
    with_unit_rows,
)

_OWNERS = ("the source", "the target")
_CALLER = 3  # The frames from a warning up to the user's line.


@torch.inference_mode(False)
def gromov(
    source: Any,
    target: Any,
    shared: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    shared_weight: float = 0.5,
    geometry: str = AUTO,
    source_geometry: Any = None,
    target_geometry: Any = None,
    neighbours: int = 15,
    unit_rows: bool = False,
    components: int | None = None,
    epsilon: float | None = None,
    source_weights: ArrayLike = None,
    target_weights: ArrayLike = None,
    source_labels: ArrayLike = None,
    target_labels: ArrayLike = None,
    source_groups: ArrayLike = None,
    target_groups: ArrayLike = None,
    source_penalty: float | None = None,
    target_penalty: float | None = None,
    solver: str | Solver = "auto",
    search: GromovSearch = GromovSearch(),
    tol: float = 0.01,
    max_seconds: float | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: Shown = "auto",
) -> Plan:
    """Match rows so that their distances agree: min over pi of E (d(x, x') - d'(y, y'))^2.

    Each side's distances are given mean 0 and variance 1, so their units do not matter, and a
    random pair costs 2. The plan's `verdict` says how well the distances agree, and which rows
    another matching that is as good gives other partners.

    Args:
        source: (n, ...) points.
        target: (m, ...) points, of any width.
        shared: Columns that both sides have, as (n, s) and (m, s) tables in the same units.
        shared_weight: Their share of the cost, from 0 to 1.
        geometry: How distances are measured. "euclidean", "sqeuclidean", "cityblock" and "cosine"
            are between the points. "graph" is along a graph of neighbours. "ranks" counts how many
            rows are nearer, which suits noisy measurements. "auto" takes "euclidean" if those
            distances agree closely, and otherwise "ranks". With "precomputed", the side itself is
            a matrix as below, and its points are the numbers of its rows.
        source_geometry: The source's, if it is another: such a name, an (n, n) matrix of distances,
            or a sparse matrix of SciPy's with the lengths of a graph's edges.
        target_geometry: Likewise for the target.
        neighbours: Of each row, in a "graph".
        unit_rows: Measure distances between rows that are scaled to length 1, as suits counts.
        components: The axes that stand for each side's distances. By default there are 32, or all
            for up to 512 rows if epsilon is given.
        epsilon: The regularization. By default it is as wide as the distances disagree, and 0 if
            they hardly do. 0 gives an exact plan, which has the least distortion.
        source_weights: (n,) masses, in any unit.
        target_weights: (m,) masses.
        source_labels: (n,) classes, of which None, NaN and -1 are unknown. If both sides have some,
            they choose between matchings that the distances allow. A few are enough.
        target_labels: (m,) classes.
        source_groups: (n,) groups. Mass stays within equal groups.
        target_groups: (m,) groups.
        source_penalty: The weight of a KL penalty that replaces the source's marginal constraint.
        target_penalty: Likewise for the target.
        solver: That of each round's linear problem, as in `solve`.
        search: The settings of the search among starts.
        tol: The marginal error to reach.
        max_seconds: After this time no further round begins, and a solve gives what it has.
        seed: Seeds the starts and the samples.
        device: Where to solve; by default on the GPU that holds either side, if any does.
        progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

    Example:
        >>> plan = gromov([0, 1, 5], [[0, 50], [0, 10], [0, 0]])
        >>> plan.dense().argmax(1).tolist(), round(plan.verdict["geometry_correlation"], 3)
        ([2, 1, 0], 1.0)
    """
    began = time.monotonic()
    require_positive(max_seconds=max_seconds, tol=tol)
    require_whole(neighbours=neighbours, components=components)
    if not (isinstance(shared_weight, Real) and 0 <= shared_weight <= 1):
        raise ValueError(f"shared_weight must be from 0 to 1, not {shared_weight!r}")
    if not isinstance(geometry, str):
        raise ValueError("give a matrix as source_geometry or target_geometry, not as geometry")
    options = Options(
        epsilon=epsilon,
        source_penalty=source_penalty,
        target_penalty=target_penalty,
        solver=solver,
        tol=tol,
    )
    given = (source_geometry, target_geometry)
    sides = zip(
        (source, target),
        (geometry if own is None else own for own in given),
        (source_weights, target_weights),
        (source_labels, target_labels),
        _OWNERS,
        strict=True,
    )
    (first, first_geometry), (second, second_geometry) = (_read_side(*side) for side in sides)
    first, second = (side.reference for side in on_one_device(first, second))
    has_groups = source_groups is not None or target_groups is not None
    job = _Job(
        clouds=(first, second),
        geometries=(first_geometry, second_geometry),
        shared=read_shared(shared, (first, second)),
        shared_weight=0.0 if shared is None else float(shared_weight),
        groups=Groups.read(source_groups, target_groups, (first, second)) if has_groups else None,
        uses_labels=source_labels is not None and target_labels is not None,
        neighbours=neighbours,
        unit_rows=unit_rows,
        components=components,
        options=options,
        search=search,
        device=working_device(first.device if device is None else device),
    )
    deadline = Deadline(max_seconds and max_seconds - (time.monotonic() - began))
    with metered("gromov", progress), made_current(job.device), sharing_work(False):
        plan = job.plan(Budget(tol=tol, deadline=deadline, seed=int(seed)))
        advice = plan.verdict["advice"]
    if not plan.converged:
        text = f"the plan has not converged (stopped by {plan.stop_reason}): {plan_advice(plan)}"
        warnings.warn(text, ConvergenceWarning, stacklevel=_CALLER)
    for text in advice[not plan.converged :]:
        warnings.warn(text, VerdictWarning, stacklevel=_CALLER)
    return plan


def _read_side(
    data: Any, geometry: Any, weights: ArrayLike, labels: ArrayLike, owner: str
) -> tuple[PointCloud, Any]:
    if is_named(geometry, PRECOMPUTED):
        return numbered_rows(data, weights, labels, owner), data
    if isinstance(data, PointCloud) and labels is not None:
        data, given, labels = copy.copy(data), labels, None
        data.labels = stored_labels(given, len(data), owner)
    if not isinstance(cloud := read_measure(data, owner, weights, labels), PointCloud):
        raise ValueError(
            f"{owner} must be a table of rows, not a distribution; give a sample of it"
        )
    return cloud, geometry


@dataclass(frozen=True, kw_only=True, eq=False)
class _Job:
    """One call, with its arguments read.

    Attributes:
        close_agreement: From this correlation up, "auto" keeps the Euclidean distances. They then
            say more than ranks, which cannot tell a curve's two ends apart.
        max_exact_rows: Up to here, a given epsilon gets the distances with no axis left out.
    """

    clouds: tuple[PointCloud, PointCloud]
    geometries: tuple[Any, Any]
    shared: tuple[Tensor, Tensor]
    shared_weight: float
    groups: Groups | None
    uses_labels: bool
    neighbours: int
    unit_rows: bool
    components: int | None
    options: Options
    search: GromovSearch
    device: torch.device
    close_agreement: float = 0.95
    max_exact_rows: int = 512

    @torch.no_grad()
    @full_precision()
    def plan(self, budget: Budget) -> Plan:
        matching = Matching(
            search=self.search, rounds=Rounds(options=self.options, device=self.device)
        )
        turn_to("search")
        partners = self._copies()
        name, reason = self._default_geometry(are_copies=partners is not None)
        problem, names, notes = self._posed(name, budget.seed)
        found, agreement = matching.searched(problem, budget, partners=partners)
        if reason is None and agreement >= self.close_agreement:
            reason = "the two sides' Euclidean distances agree closely"
        elif reason is None:
            reason = f"the Euclidean distances agree to a correlation of only {agreement:.2f}"
            problem, names, notes = self._posed("ranks", budget.seed)
            found, _ = matching.searched(problem, budget)
        turn_to("rounds")
        matched = matching.finish(problem, found, budget)
        if names == "ranks" or found.has_copy:  # Otherwise mean distances would flatter it.
            agreement = max(agreement, matched.correlation)
        warned = HintCheck().shared_advice(self.shared)
        if self.uses_labels:
            warned += HintCheck().label_advice(problem, matched.solution.coupling, self.clouds)
        plan = self._on_given_rows(matched, correlation=agreement, advice=tuple(warned))
        plan.recipe = plan.recipe.choosing("geometry", names, "; ".join([reason, *notes]))
        return plan

    @cached_property
    def _measured(self) -> list[PointCloud]:
        """The points between which distances are measured."""
        clouds = (cloud.to(torch.device("cpu")) for cloud in self.clouds)
        return [with_unit_rows(cloud) if self.unit_rows else cloud for cloud in clouds]

    def _copies(self) -> Tensor | None:
        """Each source row's copy, if there are such, and nothing but the points has a say."""
        has_hints = self.shared_weight or self.groups or self.uses_labels
        is_relaxed = self.options.source_penalty or self.options.target_penalty
        has_points = all(isinstance(geometry, str) for geometry in self.geometries)
        is_plain = has_points and all(cloud.uniform for cloud in self.clouds)
        if has_hints or is_relaxed or not is_plain:
            return None
        return CopyFinder().partners(*self._measured)

    def _default_geometry(self, *, are_copies: bool) -> tuple[str, str | None]:
        """What "auto" stands for, and why; no reason if a trial is to decide."""
        automatic = [is_named(geometry, AUTO) for geometry in self.geometries]
        if not any(automatic):
            return "euclidean", GIVEN
        if not all(automatic):
            (other,) = (one for one in self.geometries if not is_named(one, AUTO))
            return other if isinstance(other, str) else "euclidean", "you chose one side's"
        if are_copies:
            return "sqeuclidean", "the tables are copies of each other, up to a turn and some noise"
        if self.options.source_penalty or self.options.target_penalty:
            return "euclidean", "ranks would depend on the shares that a penalty sets free"
        if any(len(cloud.far_rows) for cloud in self._measured):
            return "ranks", "far rows would rule the Euclidean distances"
        return "euclidean", None

    def _posed(self, default: str, seed: int) -> tuple[QuadraticProblem, str, list[str]]:
        """The problem, the name of its geometries, and any notes on them."""
        is_given = self.options.epsilon is not None or self.options.exact
        is_small = max(map(len, self.clouds)) <= self.max_exact_rows
        usual = self.max_exact_rows if is_given and is_small else Embedder.axes
        if default == "sqeuclidean":  # It has no more axes than columns, so they are all cheap.
            usual = max(usual, CopyFinder.axes)
        embedder, spaces, geometries = Embedder(axes=self.components or usual), [], []
        for side, (cloud, owner) in enumerate(zip(self._measured, _OWNERS, strict=True)):
            given = default if is_named(self.geometries[side], AUTO) else self.geometries[side]
            geometry = read_geometry(given, cloud, owner, neighbours=self.neighbours)
            weights = cloud.weights.contiguous()
            embedding = embedder.embed(geometry, weights, owner, offset=sample_offset(seed))
            spaces.append(Space(*embedding, weights, self.shared[side]))
            geometries.append((geometry.name, geometry.note))
        penalties = (self.options.source_penalty, self.options.target_penalty)
        rows, columns = (Marginal(float(penalty or math.inf)) for penalty in penalties)
        labelled = self.clouds if self.uses_labels else None
        problem = QuadraticProblem(
            source=spaces[0],
            target=spaces[1],
            shared_weight=self.shared_weight,
            marginals=(rows, columns),
            groups=self.groups,
            anchors=anchors_of((spaces[0], spaces[1]), labelled=labelled, groups=self.groups),
        )
        names, notes = zip(*geometries, strict=True)
        return problem, " and ".join(dict.fromkeys(names)), list(filter(None, notes))

    def _on_given_rows(
        self, matched: Matched, *, correlation: float, advice: tuple[str, ...]
    ) -> Plan:
        solution, recipe, linear = matched.solution, matched.recipe, matched.solution.problem
        x, y = (cloud.points.cpu() for cloud in linear.clouds)
        placement = Placement(x, y, correlation, *matched.doubts, matched.settled, advice)
        source, target = (cloud.to(self.device) for cloud in self.clouds)
        problem = replace(
            linear, source=source, target=target, groups=self.groups, placement=placement
        )
        solution = solution.with_coupling(solution.coupling.extended_to(problem, None, None))
        if self.options.epsilon is None and not self.options.exact:
            reason = "it is as wide as the matched distances disagree"
            recipe = recipe.choosing("epsilon", solution.coupling.epsilon, reason)
        return Plan.of(solution, self.clouds[0].kind, recipe=recipe)
