"""Faults of the data that spoil a transport: far rows, and one column that outweighs the rest."""

from dataclasses import replace

from lot.geometry.costs import COSTS
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.problem import Problem
from lot.networks.potentials import VectorPotential
from lot.results.layout import listed
from lot.solvers.budget import Deadline
from lot.solvers.multilevel import coarse_start
from lot.solvers.options import with_precision
from lot.solvers.solution import Solution

_RULING_SHARE = 0.97  # Of the variance: the other columns then hardly move any pair.


def far_rows(problem: Problem) -> list[list[int]]:
    """The source's and the target's, counted from 0."""
    sides = map(problem.visible, problem.measures)
    return [side.far_rows.tolist() if isinstance(side, PointCloud) else [] for side in sides]


def core_of(problem: Problem, measure: Measure) -> Measure:
    """A measure of the problem without its far rows, and with its label columns."""
    if not (problem.label_columns and isinstance(measure, PointCloud)):
        return measure.core
    visible = problem.visible(measure)
    return measure.subset(visible.core_rows) if len(visible.far_rows) else measure


def without_far_rows(solution: Solution, deadline: Deadline) -> Solution:
    """The plan between the other rows. Each far row would draw some of those far away with it."""
    whole = solution.problem
    source, target = (core_of(whole, measure) for measure in whole.measures)
    if source is whole.source and target is whole.target:
        return solution
    problem = with_precision(replace(whole, source=source, target=target), solution.tol)
    totals = None
    potentials = [solution.source_potential, solution.target_potential]
    if problem.discrete and not problem.kernel.forbids:
        u, v, totals, _ = coarse_start(problem, solution.tol, solution.seed, deadline)
        potentials = [VectorPotential(u), VectorPotential(v)]
    else:
        for side, (measure, known) in enumerate(zip(whole.measures, potentials, strict=True)):
            if isinstance(known, VectorPotential):
                rows = whole.visible(measure.reference).core_rows
                potentials[side] = VectorPotential(known.values[rows])
    core = Solution(problem, potentials[0], potentials[1], solution.tol, solution.seed, totals)
    core.price_massless_points()
    return core


def data_advice(problem: Problem) -> list[str]:
    advice = []
    for name, rows in zip(("source", "target"), far_rows(problem), strict=True):
        if rows:
            found = f"rows {listed(rows, str)} lie" if len(rows) > 1 else f"row {rows[0]} lies"
            advice.append(
                f"the {name}'s {found} far from the rest (counted from 0); the plan and its cost "
                "include such rows, and maps leave them out, so remove any that are mistakes"
            )
    source, target = (problem.visible(side.reference).core for side in problem.measures)
    # A cost of the user's own may weigh the columns in any way.
    if len(source.shape) == 1 and type(problem.kernel.cost) in COSTS.values():
        # A column counts in the plan by the product of its deviations on the two sides.
        counts = source.deviations * target.deviations.to(source.device)
        if counts.count_nonzero() > 1 and counts.max() > _RULING_SHARE * counts.sum():
            place, share = int(counts.argmax()), float(counts.max() / counts.sum())
            name = repr(source.columns[place]) if source.columns else f"{place} (counted from 0)"
            advice.append(
                f"column {name} has {share:.1%} of the variance, so it decides the plan almost "
                "alone; if the columns have unlike units, give --standardize true "
                "(standardize=True in lot.fit)"
            )
    return advice
