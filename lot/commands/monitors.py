"""A scheduler or a callback that watches a curve serves only that curve's stage."""

from collections.abc import Iterable

from lot.commands.folder import STAGE_TITLES
from lot.training.stage import Stage


def watches(monitor: str | None, stage: Stage) -> bool:
    """Whether it belongs in this stage. A curve that is no stage's own may be logged in any."""
    owner = (monitor or "").partition("/")[0]
    return owner == stage.name or owner not in STAGE_TITLES


def require_stages_for(monitors: Iterable[str | None], stages: list[Stage]) -> None:
    for monitor in monitors:
        if not any(watches(monitor, stage) for stage in stages):
            found = f"the monitor {monitor!r} is no curve of a stage of this run"
            raise ValueError(f"{found}, which has {', '.join(one.name for one in stages)}")
