"""What the commands that question a finished run need of it."""

from pathlib import Path
from typing import Any

import yaml

from lot.io.archive import CONFIG_FILE, load, require_not_the_transport
from lot.io.convert import require_apart
from lot.io.formats import expand
from lot.io.formats.base import notices
from lot.results.plan import Plan
from lot.results.verdict import plan_advice


def judged_plan(run: Path, trusted: bool, output: Path) -> Plan:
    require_not_the_transport(run, output)
    for file in data_files(run):
        require_apart(file, output)
    plan = load(run, trusted=trusted).plan
    if not plan.problem.discrete:
        raise ValueError(
            f"{run} has a continuous side, which has no rows; try lot transform --sample"
        )
    if plan.tol and not plan.converged:
        notices.warning(f"this run's plan has not converged: {plan_advice(plan)}")
    return plan


def data_files(run: Path) -> list[Path]:
    """The source's file and, if it is another, the target's."""
    names = map(data_config(run)["init_args"].get, ("source", "target"))
    return [expand(name) for name in names if isinstance(name, str)]


def data_config(run: Path) -> dict[str, Any]:
    """The `data` key of a run folder's config; a saved transport has none."""
    if not (run / CONFIG_FILE).is_file():
        return {"class_path": "", "init_args": {}}
    return {"init_args": {}} | yaml.safe_load((run / CONFIG_FILE).read_text(encoding="utf-8"))[
        "data"
    ]
