"""The one place that chooses a solver."""

from typing import Any, NamedTuple

from lot.problems.problem import Problem
from lot.problems.recipe import GIVEN
from lot.solvers.base import Solver
from lot.solvers.linear.far_rows import FarRows
from lot.solvers.linear.gap_repair import GapRepair
from lot.solvers.linear.multiscale import Multiscale
from lot.solvers.linear.sinkhorn import Sinkhorn
from lot.solvers.linear.sparse import SparseSinkhorn
from lot.solvers.options import Options
from lot.solvers.stochastic.dual import DualAscent
from lot.solvers.stochastic.semidual import SemiDualAscent

_MULTISCALE = Multiscale()
#: What the names of the solvers for two clouds stand for. They come with both wrappers.
FOR_CLOUDS: dict[str, Solver] = {
    one.name: GapRepair(FarRows(one)) for one in (Sinkhorn(), _MULTISCALE, SparseSinkhorn())
}
_STOCHASTIC = {kind.name: kind for kind in (DualAscent, SemiDualAscent)}
_ASCENT_OPTIONS = ("source_potential", "target_potential", "sgd_step", "initial_epsilon_factor")
_DEFAULT_ASCENT = {name: getattr(Options, name) for name in _ASCENT_OPTIONS}
# Made once, as checking a solver's fields takes a tenth of a small solve's time.
_THEN_ASCENT = {name: DualAscent(warm_start=first) for name, first in FOR_CLOUDS.items()}


class Choice(NamedTuple):
    """A solver, the name of the part of it that is expected to do the work, and why."""

    solver: Solver
    name: str
    reason: str


def choose_solver(problem: Problem, options: Options) -> Choice:
    """The solver that the options name, or for "auto" the quickest that serves the problem."""
    asked, ascent = options.solver, {name: getattr(options, name) for name in _ASCENT_OPTIONS}
    if asked == "auto":
        choice = _automatic(problem, options.warm_start, ascent)
    elif isinstance(asked, str) and asked in _STOCHASTIC:
        solver = _STOCHASTIC[asked](warm_start=options.warm_start, **ascent)
        choice = Choice(solver, asked, GIVEN)
    else:
        given = FOR_CLOUDS[asked] if isinstance(asked, str) else asked
        for name, value in ascent.items():
            if value != _DEFAULT_ASCENT[name]:
                found = f"{name} is an option of the solvers 'auto', 'dual' and 'semidual'"
                raise ValueError(
                    f"{found}; an object has its own fields, and {given.name} ignores it"
                )
        choice = Choice(given, given.name, GIVEN)
    choice.solver.require_suitable(problem)
    return choice


def for_clouds(problem: Problem) -> Choice:
    """The quickest solver between the problem's clouds."""
    n, m = problem.shape
    if not _MULTISCALE.pays_off(problem):
        name, reason = "sinkhorn", f"{n:,} x {m:,} points are few enough to iterate on all pairs"
    elif not problem.embedded.kernel.merges:
        name, reason = "sinkhorn", "a cost matrix or forbidden pairs allow no merging of points"
    else:
        name, reason = "multiscale", f"{n:,} x {m:,} points are many, so cells of them go first"
    return Choice(FOR_CLOUDS[name], name, reason)


def _automatic(
    problem: Problem, warm_start: bool, ascent: dict[str, Any], max_drawn_dimensions: int = 6
) -> Choice:
    """Always dual ascent, so that its steps can take over where a quicker start falls short.

    Past `max_drawn_dimensions`, no draw of a continuous side is dense enough to be such a start.
    """
    if problem.discrete and warm_start and ascent == _DEFAULT_ASCENT:
        first = for_clouds(problem)
        return first._replace(solver=_THEN_ASCENT[first.name])
    plain = DualAscent(warm_start=warm_start, **ascent)
    if not warm_start:
        return Choice(plain, plain.name, "warm_start is off")
    if plain.has_networks:
        return Choice(plain, plain.name, "only it trains the networks that were given")
    if problem.discrete:
        first = for_clouds(problem)
        return first._replace(solver=DualAscent(warm_start=first.solver, **ascent))
    if max(problem.source.dim, problem.target.dim) > max_drawn_dimensions:
        return Choice(plain, plain.name, "a side is continuous")
    reason = "a side is continuous; in so few dimensions, a solve between large draws goes first"
    return Choice(DualAscent(warm_start=for_clouds(problem).solver, **ascent), plain.name, reason)
