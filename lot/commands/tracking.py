"""One Weights & Biases run for all stages, which never prompts and never waits long."""

import os
import secrets
import shlex
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import requests
import wandb
from pytorch_lightning.loggers import WandbLogger

from lot.io.atomic import write_text
from lot.io.formats.base import notices
from lot.training.stage import Stage

_PROBE_SECONDS, _INIT_SECONDS, _FINISH_SECONDS = 5, 20, 60  # Long for a server, short for a run.
_RESERVED_ROWS = 1000  # Row numbers are reserved in blocks, which spares a write for each.


@dataclass
class WandbOptions:
    """Weights & Biases.

    Args:
        project: The project; by default $WANDB_PROJECT, or lot.
        entity: The user or team.
        name: The run's name; by default the run folder's.
        mode: auto is $WANDB_MODE if set; else online when logged in and reachable; else offline.
        log_model: Upload the saved transport as an artifact.
    """

    project: str | None = None
    entity: str | None = None
    name: str | None = None
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    log_model: bool = False


def _answers(url: str) -> bool:
    """Whether `url` answers in time. A name look-up ignores timeouts, hence a thread."""
    answered = threading.Event()

    def probe() -> None:
        with suppress(OSError):
            requests.head(url, timeout=_PROBE_SECONDS)
            answered.set()

    thread = threading.Thread(target=probe, daemon=True)
    thread.start()
    thread.join(_PROBE_SECONDS)
    return answered.is_set()


def choose_mode(wanted: str) -> str:
    wanted = os.environ.get("WANDB_MODE", "online") if wanted == "auto" else wanted
    if wanted != "online":
        return wanted
    try:
        if not wandb.login(prompt=False, verify=False):
            return "offline"
    except wandb.Error as error:
        notices.warning(f"the W&B credentials are unusable ({error}), so this run is offline")
        return "offline"
    if not _answers(wandb.setup().settings.base_url):
        notices.warning("the W&B server does not answer, so this run is offline")
        return "offline"
    return "online"


class Tracker:
    """Whatever goes wrong with W&B, the training goes on."""

    def __init__(self, options: WandbOptions, folder: Path, config: dict[str, Any]) -> None:
        self.options, self.folder, self.failed = options, folder, False
        self.run: wandb.Run | None = None
        self.stage: Stage | None = None
        os.environ.setdefault("WANDB_SILENT", "true")
        with self.forgiving():
            if (mode := choose_mode(options.mode)) != "disabled":
                self._start(mode, config)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # The client, its service and the network fail in many ways.
            if not self.failed:
                notices.warning(f"W&B failed ({error}); the run goes on, and its folder has it all")
            self.failed = True

    def _start(self, mode: Any, config: dict[str, Any]) -> None:
        options, record = self.options, self.folder / "wandb" / "run-id"
        if not (resumed := record.exists()):
            write_text(os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4), record)
        start = partial(
            wandb.init,
            project=options.project or os.environ.get("WANDB_PROJECT", "lot"),
            entity=options.entity,
            name=options.name or os.environ.get("WANDB_NAME", self.folder.name),
            id=record.read_text(),
            resume="allow",
            dir=self.folder,
            config=config,
            settings=wandb.Settings(
                init_timeout=_INIT_SECONDS, finish_timeout=_FINISH_SECONDS, console="off"
            ),
        )
        try:
            self.run = run = start(mode=mode)
        except wandb.Error as error:
            if mode != "online":
                raise
            notices.warning(f"W&B could not start online ({error}), so this run is offline")
            wandb.teardown()
            self.run = run = start(mode="offline")
        # Offline, W&B would number its rows from 0 again, and lose them when it syncs.
        self._reserved = record.with_name("next-step")
        reserved = int(self._reserved.read_text()) if self._reserved.exists() else 0
        self._first = self._row = self._reserved_until = max(reserved, run.step)
        if run.offline:
            # Each start leaves a folder, and the shell is to expand the star.
            starts = f"{shlex.quote(str(record.parent))}/offline-run-*"
            files = starts if resumed else shlex.quote(str(Path(run.dir).parent))
            print(f"W&B is offline; to upload this run: wandb sync {files}")
        else:
            print(f"W&B run: {run.url}")

    def loggers(self) -> list[WandbLogger]:
        return [] if self.run is None else [_StageLogger(self)]

    def follow(self, stage: Stage) -> None:
        """Give the stage's curves a step axis of their own."""
        self.stage = stage
        if self.run is not None:
            with self.forgiving():
                self.run.define_metric(axis := f"{stage.name}/step")
                self.run.define_metric(f"{stage.name}/*", step_metric=axis)

    def log(self, row: dict[str, Any]) -> None:
        assert self.run is not None
        if self.stage and any(key.startswith(f"{self.stage.name}/") for key in row):
            row[f"{self.stage.name}/step"] = self.stage.progress.position
        with self.forgiving():
            if self._row == self._reserved_until:
                self._reserved_until += _RESERVED_ROWS
                write_text(str(self._reserved_until), self._reserved)
            # The client counts on from the first row, as a user's callback may log rows too.
            self.run.log(row, step=self._row if self._row == self._first else None, commit=True)
            self._row += 1

    def record(self, summary: dict[str, Any], transport_file: Path) -> None:
        if (run := self.run) is not None:
            with self.forgiving():
                run.summary.update(summary)
                if self.options.log_model:
                    run.log_artifact(transport_file, name=f"transport-{run.id}", type="model")

    def mark_preempting(self) -> None:
        """W&B then expects the run back, and a sweep queues it again."""
        if self.run is not None:
            with self.forgiving():
                self.run.mark_preempting()

    def finish(self, exit_code: int) -> None:
        if self.run is not None:
            with self.forgiving():
                self.run.finish(exit_code=exit_code)


class _StageLogger(WandbLogger):
    def __init__(self, tracker: Tracker) -> None:
        super().__init__(experiment=tracker.run)
        self.tracker = tracker

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.tracker.log(dict(metrics) | ({} if step is None else {"trainer/global_step": step}))

    def log_image(self, *given: Any, **named: Any) -> None:
        with self.tracker.forgiving():
            super().log_image(*given, **named)
