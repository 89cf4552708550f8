"""One Weights & Biases run for all stages, which never prompts and never waits long."""

import os
import secrets
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import requests
from pytorch_lightning.loggers import WandbLogger

import wandb
from lot.io.atomic import write_text
from lot.io.formats.base import notices

_PROBE_SECONDS, _INIT_SECONDS, _FINISH_SECONDS = 5, 20, 60  # Long for a server, short for a run.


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
    def __init__(self, options: WandbOptions, folder: Path, config: dict[str, Any]) -> None:
        self.options, self.run = options, None
        os.environ.setdefault("WANDB_SILENT", "true")
        mode = choose_mode(options.mode)
        if mode == "disabled":
            return
        record = folder / "wandb" / "run-id"
        if not record.exists():
            write_text(os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4), record)

        def start(mode: Any) -> wandb.Run:
            return wandb.init(
                project=options.project or os.environ.get("WANDB_PROJECT", "lot"),
                entity=options.entity,
                name=options.name or os.environ.get("WANDB_NAME", folder.name),
                id=record.read_text(),
                resume="allow" if mode == "online" else None,
                dir=folder,
                config=config,
                mode=mode,
                settings=wandb.Settings(
                    init_timeout=_INIT_SECONDS, finish_timeout=_FINISH_SECONDS, console="off"
                ),
            )

        try:
            self.run = start(mode)
        except wandb.Error as error:
            if mode != "online":
                raise
            notices.warning(f"W&B could not start online ({error}), so this run is offline")
            wandb.teardown()
            self.run = start("offline")
        if self.run.offline:
            print(f"W&B is offline; to upload this run: wandb sync {Path(self.run.dir).parent}")
        else:
            print(f"W&B run: {self.run.url}")

    def loggers(self) -> list[WandbLogger]:
        return [] if self.run is None else [WandbLogger(experiment=self.run)]

    def record(self, summary: dict[str, Any], transport_file: Path) -> None:
        if self.run is not None:
            self.run.summary.update(summary)
            if self.options.log_model:
                self.run.log_artifact(transport_file, name=f"transport-{self.run.id}", type="model")

    def finish(self, failed: bool) -> None:
        if self.run is not None:
            self.run.finish(exit_code=int(failed))
