"""What a new budget, or a stage more or less, does to the checkpoints of a run."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lot.callbacks.checkpoints import read_checkpoint, reschedule
from lot.commands import folder as run_folder
from lot.commands.advice import command, note
from lot.commands.config import Flags, joined_flags, key_of
from lot.commands.places import (
    Config,
    arguments_of,
    moves,
    with_places,
    write_config,
    written_config,
)
from lot.commands.resuming import BUDGET_KEYS, STAGE_KEYS
from lot.solvers.outcome import Outcome
from lot.training.stage import Stage

_LASTING_SECTIONS = ("max_seconds", "inverse", "plan", "data", "dual", "map", "refine")
_BUILT_ON = {"map": "refine", "inverse_map": "inverse_refine"}


@dataclass
class Revision:
    """It is worked out in every process, and then applied in one.

    Attributes:
        config: The run's config with `flags` applied.
        stages: Those that the run is now to have, in order.
        trainer_limits: The bounds in steps that the Trainer sets on each.
        rescheduled: The stages that go on from their checkpoints, under a new budget.
        dropped: Those whose checkpoints no longer count. They begin anew, if they are still wanted.
    """

    folder: Path
    flags: Flags
    config: Config
    stages: list[Stage]
    trainer_limits: list[int]
    rescheduled: set[str] = field(default_factory=set, init=False)
    dropped: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        self._before = written_config(self.folder)
        self._keys = {key_of(flag) for flag, _ in self.flags}
        self._notes = moves(self.folder, self.config)
        self._has_moved, self._reopens = bool(self._notes), False
        self._begun = begun = set(run_folder.checkpointed_stages(self.folder))
        wanted = {stage.name for stage in self.stages}
        if self._keys & set(STAGE_KEYS):
            self.dropped = begun - wanted
        for stage in self.stages:
            if stage.name in begun - self.dropped:
                self._consider(stage)
        self._revises = bool(self._keys & {*BUDGET_KEYS, *STAGE_KEYS})
        adds = self._revises and bool(wanted - begun)
        finished = run_folder.is_finished(self.folder)
        self._replaces_a_result = self._reopens or bool(self.dropped) or (finished and adds)
        self.has_work = self._replaces_a_result or not finished

    def _consider(self, stage: Stage) -> None:
        path = run_folder.checkpoint_path(self.folder, stage.name)
        progress = read_checkpoint(path)["lot"]["progress"]
        section = run_folder.section_of(stage.name)
        step_keys = (f"{section}.max_steps", "trainer.max_steps")
        time_keys = (f"{section}.max_seconds", "max_seconds")
        steps, ended_by = progress["steps"], progress["stop_reason"]
        if not ended_by:
            keys = (*step_keys, *time_keys)
            if any(_bound(self.config, key) != _bound(self._before, key) for key in keys):
                self.rescheduled.add(stage.name)
            return

        limits = [limit for limit in (stage.max_steps, *self.trainer_limits) if limit is not None]
        asks_for_steps = not self._keys.isdisjoint(step_keys)
        more_steps = asks_for_steps and min(limits, default=stage.default_steps) > steps
        more_time = any(_bound(self.config, key) > _bound(self._before, key) for key in time_keys)
        title = run_folder.STAGE_TITLES[stage.name]
        if ended_by == Outcome.MAX_SECONDS and more_steps and not more_time:
            raise ValueError(f"{title} has used up its time; {self._without_time_limit(time_keys)}")
        if ended_by not in Outcome.of_budgets():
            if more_steps or more_time:
                self._notes.append(f"{title} stays as it is, since {Outcome(ended_by).message}")
        elif more_time if ended_by == Outcome.MAX_SECONDS else more_steps:
            self._reopen(stage.name, from_its_start=steps == 0)
        elif asks_for_steps and (stage.max_steps or 0) > steps:
            self._notes.append(f"{title} stays as it is, since the Trainer allows no more steps")
        elif asks_for_steps:
            self._notes.append(f"{title} stays as it is, since it has had {steps:,} steps")

    def _without_time_limit(self, time_keys: tuple[str, ...]) -> str:
        kept = [pair for pair in self.flags if key_of(pair[0]) not in time_keys]
        lifted: Flags = [(key, "null") for key in time_keys if _bound(self._before, key) < math.inf]
        again = command("fit", "--resume", self.folder, *joined_flags([*kept, *lifted]))
        return f"raise the limit too, or lift it with: {again}"

    def _reopen(self, name: str, *, from_its_start: bool) -> None:
        """A stage that took no step has only its warm start, which the clock may have cut."""
        self._reopens = True
        (self.dropped if from_its_start else self.rescheduled).add(name)
        later = self._begun - {name} if name == "dual" else self._begun & {_BUILT_ON.get(name)}
        for other in sorted(later):
            titles = run_folder.STAGE_TITLES
            self._notes.append(f"{titles[other]} begins anew, since {titles[name]} changes")
            self.dropped.add(other)

    def apply(self) -> None:
        """In an order that leaves a run that can be resumed, wherever a kill falls."""
        note(*self._notes)
        if self._replaces_a_result:
            note(f"the run as it was is kept in {run_folder.keep_earlier(self.folder)}")
            (self.folder / run_folder.SUMMARY_FILE).unlink(missing_ok=True)
        if self._revises and self.has_work:
            write_config(self._lasting_config(), self.folder)
        elif self._has_moved:
            write_config(with_places(self._before, self.config), self.folder)
        for name in self.dropped:
            run_folder.checkpoint_path(self.folder, name).unlink()
        for name in self.rescheduled:
            reschedule(run_folder.checkpoint_path(self.folder, name))

    def _lasting_config(self) -> Config:
        config = self._before | {section: self.config[section] for section in _LASTING_SECTIONS}
        if "trainer.max_steps" in self._keys:
            steps = self.config["trainer"].get("max_steps", -1)
            config["trainer"] = config["trainer"] | {"max_steps": steps}
        return config


def _bound(config: Config, key: str) -> float:
    section, _, name = key.rpartition(".")
    holder: Any = arguments_of(config, section) or config.get(section, config)
    value = holder.get(name) if isinstance(holder, dict) else None
    return math.inf if value is None or value < 0 else value
