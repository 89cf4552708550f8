"""What a user may give as `init`."""

import os

from lot.io.archive import load
from lot.problems.problem import Problem
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.solution import Solution
from lot.solvers.start import Start

Init = Plan | Transport | Solution | Start | str | os.PathLike[str] | None


def start_for(init: Init, problem: Problem) -> Start | None:
    """A path names a saved transport or a run folder."""
    if isinstance(init, str | os.PathLike):
        init = load(init)
    if isinstance(init, Transport):
        init = init.plan
    if isinstance(init, Plan | Solution):
        return Start.from_plan(init.coupling, problem)
    if not (init is None or isinstance(init, Start)):
        wanted = "an earlier plan, a transport or the path of one"
        raise ValueError(f"init must be {wanted}, not {type(init).__name__}")
    if init and not init.fits(problem):
        found = f"init has potentials of the lengths {len(init.u)} and {len(init.v)}"
        raise ValueError(f"{found}, but this problem has the shape {problem.shape}")
    return init
