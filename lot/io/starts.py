"""What a user may give as `init`."""

import os

from lot.geometry.measures import Measure
from lot.io.archive import load_transport
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.options import Options
from lot.solvers.posing import Posed, pose
from lot.solvers.solution import Solution
from lot.solvers.start import Start

Init = Plan | Transport | Solution | Start | str | os.PathLike[str] | None


def pose_from(
    init: Init, source: Measure, target: Measure, options: Options
) -> tuple[Posed, Start | None]:
    """Pose the problem, and make its start. A path names a saved transport or a run folder."""
    if isinstance(init, str | os.PathLike):
        init = load_transport(init)
    if isinstance(init, Transport):
        init = init.plan
    if not (init is None or isinstance(init, Plan | Solution | Start)):
        wanted = "an earlier plan, a transport or the path of one"
        raise ValueError(f"init must be {wanted}, not {type(init).__name__}")
    earlier = (init.problem, init.recipe) if isinstance(init, Plan) else None
    posed = pose(source, target, options, earlier=earlier)
    if isinstance(init, Plan | Solution):
        start = Start.from_plan(init.coupling, posed.problem)
        # The labels are still to join the problem, and the earlier plan's points have none.
        return posed, start.on_rows_of(posed.problem) if options.use_labels else start
    if init and not init.fits(posed.problem):
        found = f"init has potentials of the lengths {len(init.u)} and {len(init.v)}"
        raise ValueError(f"{found}, but this problem has the shape {posed.problem.shape}")
    return posed, init
