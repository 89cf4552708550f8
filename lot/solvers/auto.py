"""The one place that chooses a solver."""

from typing import Any

from lot.problems.problem import Problem
from lot.problems.recipe import GIVEN
from lot.solvers.continuous import ContinuousSolver
from lot.solvers.each_group import EachGroup
from lot.solvers.exact.solver import Exact
from lot.solvers.linear.choice import FOR_CLOUDS, Choice, for_clouds
from lot.solvers.options import Options
from lot.solvers.stochastic.dual import DualAscent
from lot.solvers.stochastic.semidiscrete import SemiDiscreteAscent
from lot.solvers.stochastic.semidual import SemiDualAscent

_NAMED = {**FOR_CLOUDS, ContinuousSolver.name: ContinuousSolver(), Exact.name: Exact()}
_STOCHASTIC = {kind.name: kind for kind in (DualAscent, SemiDualAscent, SemiDiscreteAscent)}
_ASCENT_OPTIONS = ("source_potential", "target_potential", "sgd_step", "initial_epsilon_factor")
_DEFAULT_ASCENT = {name: getattr(Options, name) for name in _ASCENT_OPTIONS}
# Made once, as checking a solver's fields takes a tenth of a small solve's time.
_THEN_ASCENT = {name: DualAscent(warm_start=first) for name, first in FOR_CLOUDS.items()}


def choose_solver(problem: Problem, options: Options) -> Choice:
    """The solver that the options name, or for "auto" the quickest that serves the problem."""
    asked, ascent = options.solver, {name: getattr(options, name) for name in _ASCENT_OPTIONS}
    if options.exact and (obstacle := _NAMED[Exact.name].obstacle(problem)):
        raise ValueError(
            f"epsilon=0 cannot serve this problem: {obstacle}; give a positive epsilon"
        )
    if asked == "auto" and options.exact:
        choice = Choice(_NAMED[Exact.name], Exact.name, "epsilon is 0")
    elif asked == "auto":
        choice = _automatic(problem, options.warm_start, ascent)
    elif isinstance(asked, str) and asked in _STOCHASTIC:
        solver = _STOCHASTIC[asked](warm_start=options.warm_start, **ascent)
        choice = Choice(solver, asked, GIVEN)
    else:
        given = _NAMED[asked] if isinstance(asked, str) else asked
        for name, value in ascent.items():
            if value != _DEFAULT_ASCENT[name]:
                found = f"{name} is an option of the solvers 'auto', 'dual' and 'semidual'"
                raise ValueError(
                    f"{found}; an object has its own fields, and {given.name} ignores it"
                )
        choice = Choice(given, given.name, GIVEN)
    if problem.groups and not problem.discrete:
        choice = _for_each_group(choice)
    choice.solver.require_suitable(problem)
    return choice


def _for_each_group(choice: Choice) -> Choice:
    if not isinstance(choice.solver, SemiDiscreteAscent):
        needs = "the regularizer entropy, no penalties, no networks and the solver semidiscrete"
        raise ValueError(f"groups with a continuous source need {needs}")
    return choice._replace(solver=EachGroup(choice.solver))


def _automatic(
    problem: Problem,
    warm_start: bool,
    ascent: dict[str, Any],
    *,
    max_drawn_dimensions: int = 6,
    max_planar_dimensions: int = 2,
) -> Choice:
    """Dual ascent where its steps could take over from a quicker start that falls short.

    Past `max_drawn_dimensions`, no draw of a continuous side is dense enough to be such a start.
    Past `max_planar_dimensions`, no batch of two continuous sides resolves a sharp plan.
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
    dim, continuous = max(problem.source.dim, problem.target.dim), ContinuousSolver()
    if (
        dim > max_planar_dimensions
        and ascent == _DEFAULT_ASCENT
        and not continuous.obstacle(problem)
    ):
        return Choice(continuous, continuous.name, "both sides are continuous")
    few = dim <= max_drawn_dimensions
    start = for_clouds(problem).solver if few else True
    drawn = "; in so few dimensions, a solve between large draws goes first" * few
    streamed = SemiDiscreteAscent(warm_start=start, **ascent)
    if not streamed.obstacle(problem):
        return Choice(streamed, streamed.name, f"one side is a cloud and one is continuous{drawn}")
    return Choice(
        DualAscent(warm_start=start, **ascent), plain.name, f"a side is continuous{drawn}"
    )
