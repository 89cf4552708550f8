"""From two measures and a user's options to the problem, its solver and the recipe of both."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from lot.geometry.components import ProjectedCost, shared_axes
from lot.geometry.costs import as_cost, is_built_in
from lot.geometry.measures import Measure
from lot.geometry.regularizers import as_regularizer
from lot.populations.matching import PopulationMatching
from lot.populations.shares import CommonCells
from lot.problems.discount import sparse_mass_bound
from lot.problems.epsilon import DefaultBlur
from lot.problems.labels import one_hot_classes
from lot.problems.masks import Groups, Mask
from lot.problems.precision import Precision
from lot.problems.problem import Problem
from lot.problems.recipe import GIVEN, Recipe, precision_name
from lot.problems.spread import Spread
from lot.reductions.kernel import Kernel, Marginal
from lot.solvers.auto import choose_solver
from lot.solvers.base import Solver
from lot.solvers.checks.feasibility import Feasibility
from lot.solvers.options import Options
from lot.solvers.pilot import Pilot

MAX_DIMENSION = 65_536  # Past this, rows and columns have most likely been swapped.
MAX_RADII = 1e12  # The rounding of a farther row's cost would swamp all the others.
FLOAT32_SUFFICES = "float32's rounding of these costs is far below the tolerance"
FLOAT32_TOO_COARSE = "float32's rounding of these costs is too near the tolerance"


class Posed(NamedTuple):
    """Labels are not in the problem yet, as the ranks share the work of inferring them."""

    problem: Problem
    solver: Solver
    recipe: Recipe


def pose(
    source: Measure,
    target: Measure,
    options: Options,
    *,
    earlier: tuple[Problem, Recipe] | None = None,
) -> Posed:
    """Check the input, and resolve every "auto" that the plan depends on.

    What was measured for an `earlier` problem is used again, if the points have hardly moved.
    """
    problem = _unscaled(source, target, options)
    if Feasibility().forbids_pairs(problem.kernel.cost, source, target):
        problem = problem.with_kernel(forbids=True)
    if options.shares == "free":
        problem = _with_free_shares(problem)
    Feasibility().require(problem)
    given = options.epsilon or options.exact
    narrowing, drift = (None, None) if given else _narrowing(problem.core, earlier)
    problem, reason = with_epsilon(problem, options, sample=problem.core, narrowing=narrowing or 1)
    if drift is not None:
        reason += "; the structure is taken to be that of init"
    problem = Precision().applied(problem, options.tol)
    if (mass := sparse_mass_bound(problem)) < 1:
        # Less mass acts on such a plan as a smaller epsilon does, and its slack shrinks with it.
        problem = problem.with_kernel(blur=problem.kernel.widened(mass).blur, dtype=torch.float64)
    choice = choose_solver(problem, options)
    precise = precision_name(problem) == "float64"
    recipe = Recipe(
        epsilon=problem.epsilon,
        narrowing=narrowing,
        drift=drift,
        solver=choice.name,
        precision=precision_name(problem),
        reasons={
            "epsilon": reason,
            "solver": choice.reason,
            "precision": FLOAT32_TOO_COARSE if precise else FLOAT32_SUFFICES,
        },
    )
    if options.exact:
        reason = "an exact plan's costs and its certificate always are"
        recipe = replace(recipe, epsilon=0.0).choosing("precision", "float64", reason)
    return Posed(problem, choice.solver, recipe)


def with_epsilon(
    problem: Problem, options: Options, *, sample: Problem, narrowing: float = 1.0
) -> tuple[Problem, str]:
    """The problem with its spread, its epsilon and its blur, and the reason for that epsilon.

    The scales are those of the `sample`'s measures. A default blur is multiplied by `narrowing`.
    An exact plan's problem has the default ones too, as the units of its slacks.
    """
    kernel, rule, epsilon = problem.kernel, DefaultBlur(), options.epsilon
    spread = Spread().between(kernel.cost, *sample.measures)
    blur = rule.share * spread * narrowing
    if kernel.regularizer.multiplicative:
        epsilon = blur = float(epsilon or options.epsilon_scale * blur)
    else:
        draws, pilot = Spread().draws(*sample.measures), Pilot()
        scale = options.epsilon_scale
        epsilon = float(epsilon or scale * pilot.epsilon_for(kernel.cost, draws, blur=blur))
        if options.epsilon or scale != 1:
            blur = pilot.blur_at(
                kernel.cost, kernel.regularizer, draws, epsilon=epsilon, usual_blur=blur
            )
    reason = f"a blur of {rule.share:g} times the cost's spread of {spread:.3g}"
    if narrowing < 1:
        reason += f", times {narrowing:.2g} to keep the data's finest structure"
    if options.epsilon_scale != 1:
        reason += f", times your epsilon_scale of {options.epsilon_scale:g}"
    scaled = replace(problem, kernel=replace(kernel, epsilon=epsilon, blur=blur), spread=spread)
    return scaled, GIVEN if options.epsilon or options.exact else reason


def _with_free_shares(problem: Problem) -> Problem:
    if obstacle := problem.matching_obstacle:
        raise ValueError(f"shares='free' needs {obstacle}; penalties relax any other problem")
    source, target = problem.clouds
    field, _, evidence = PopulationMatching().between(source, target)
    common = CommonCells().common_mass(source.with_points(field(source.points)), target)
    return problem.with_common_mass(common.weights, share=common.share, doubtful=evidence.doubtful)


def _narrowing(core: Problem, earlier: tuple[Problem, Recipe] | None) -> tuple[float, float | None]:
    """The factor on the default blur, and the drift since it was measured, if it is not new."""
    rule, known = DefaultBlur(), earlier and earlier[1].narrowing
    if earlier and known:
        # The moves of a chain of restarts add up.
        drift = (earlier[1].drift or 0.0) + rule.drift(known, earlier[0].core, core)
        if drift < 1:
            return known, drift
    return rule.narrowing(core.kernel.cost, *core.measures), None


def _unscaled(source: Measure, target: Measure, options: Options) -> Problem:
    """The problem with 1 in place of its epsilon and its spread."""
    kernel = Kernel(
        as_cost(options.cost),
        as_regularizer("entropy" if options.exact else options.regularizer),
        epsilon=1.0,
        blur=1.0,
        row_marginal=Marginal(float(options.source_penalty or math.inf)),
        column_marginal=Marginal(float(options.target_penalty or math.inf)),
    )
    problem = Problem(source, target, kernel, spread=1.0)
    _require_widths(problem, options)
    _require_within_reach(problem)
    if options.components is not None and options.components < source.dim:
        axes = shared_axes(*problem.core.measures, options.components)
        problem = problem.with_kernel(cost=ProjectedCost(kernel.cost, axes))
    return with_row_terms(problem, options)


def with_row_terms(problem: Problem, options: Options) -> Problem:
    """The problem with the options' mask and groups."""
    restricted = options.mask is not None or options.has_groups
    if options.use_labels:
        one_hot_classes(problem.source if problem.discrete else None)
    if options.use_labels and restricted:
        raise ValueError("give the source's labels or a mask or groups, not both")
    if options.mask is not None and not problem.discrete:
        found = "a mask needs two point clouds"
        raise ValueError(f"{found}; for other measures, give a cost of +inf")
    networks = options.source_potential is not None or options.target_potential is not None
    if options.use_labels and (networks or getattr(options.solver, "has_networks", False)):
        raise ValueError("label-aware transport, groups and masks need vector potentials")
    if options.mask is not None:
        problem = replace(problem, mask=Mask.read(options.mask, *problem.clouds))
    if options.has_groups:
        groups = Groups.read(options.source_groups, options.target_groups, problem.measures)
        problem = replace(problem, groups=groups)
    return problem


def _require_widths(problem: Problem, options: Options) -> None:
    first, second = problem.source.dim, problem.target.dim
    if first != second:
        found = f"the source has dimension {first} and the target has dimension {second}"
        if is_built_in(problem.kernel.cost):
            raise ValueError(f"{found}; they must be equal, unless a cost of your own takes both")
        if options.components is not None or options.use_labels:
            raise ValueError(f"{found}; for components or labels, they must be equal")
    if (widest := max(first, second)) > MAX_DIMENSION:
        found = f"the samples have dimension {widest:,}, over the limit of {MAX_DIMENSION:,}"
        raise ValueError(f"{found}; rows must be samples and columns features")


def _require_within_reach(problem: Problem) -> None:
    sides = zip(("source", "target"), problem.measures, problem.core.measures, strict=True)
    for name, whole, core in sides:
        if core is not whole:
            rows, cloud, rest = whole.reference.far_rows, whole.reference, core.reference
            distances = (cloud.points[rows] - rest.mean).abs().amax(1)
            if distances.max() > MAX_RADII * rest.variance**0.5:
                raise ValueError(
                    f"row {int(rows[distances.argmax()])} of the {name} (counted from 0) lies "
                    f"{float(distances.max()):.3g} from the rest, which leaves float64 no digits "
                    "for them; if that is a code for a missing value, remove or fill it"
                )
