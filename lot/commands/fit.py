"""`lot fit`: run the pipeline into a run folder."""

import sys
import time
from pathlib import Path
from typing import Any

import torch
import yaml
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from lot.callbacks import checkpoints
from lot.callbacks.progress import StageProgressBar
from lot.callbacks.samples import GeneratedSamples
from lot.callbacks.scores import KNNAccuracy, MapError
from lot.commands import folder as run_folder
from lot.commands.config import FitCLI, split_flags
from lot.commands.report import score, write_results
from lot.commands.tracking import Tracker
from lot.geometry.problem import require_positive
from lot.io.archive import load
from lot.io.atomic import write_text
from lot.reductions.workers import sharing_work
from lot.solvers.budget import Deadline
from lot.training.pipeline import Pipeline
from lot.training.quiet import quiet_lightning
from lot.training.stage import Stage, require_safe_precision

_RESULTS_SECONDS, _RESULTS_SHARE = 4, 0.01  # Of a time limit, for the verdict and the pictures.
_LEAST_SHARE = 0.2  # Of a short limit, training gets at least this, and the results at most.
_DEFAULT_CALLBACKS = (KNNAccuracy, MapError, GeneratedSamples)
# A resumed run may move to other hardware, but must otherwise be the run that it was.
_RESUME_FLAGS = ("trainer.devices", "trainer.num_nodes", "trainer.accelerator", "trainer.strategy",
                 "trainer.enable_progress_bar", "wandb.mode", "checkpoint_seconds")  # fmt: skip


def run(words: list[str], started: float) -> None:
    flags = split_flags(words)
    resumed = _folder_to_resume(flags)
    if resumed:
        others = [pair for pair in flags if pair[0] != "resume"]
        flags = [("config", str(resumed / run_folder.CONFIG_FILE)), *others]
        if (resumed / run_folder.SUMMARY_FILE).exists():
            print(f"{resumed} has already finished.")
            return
    name = next((Path(value).stem for flag, value in flags if flag == "config" and value), "run")
    with quiet_lightning():
        try:
            _Fit(FitCLI(flags), name, resumed, started).launch()
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error


def _folder_to_resume(flags: list[tuple[str, str | None]]) -> Path | None:
    given = dict(flags)
    if "resume" not in given:
        return None
    folder = Path(given.pop("resume") or ".")
    if not (folder / run_folder.CONFIG_FILE).is_file():
        raise FileNotFoundError(f"{folder} is not a run folder: it has no {run_folder.CONFIG_FILE}")
    if refused := sorted(set(given) - set(_RESUME_FLAGS)):
        raise ValueError(
            f"--resume continues a run as it was, so it cannot take --{refused[0]}; "
            f"it takes only --{', --'.join(_RESUME_FLAGS)}"
        )
    return folder


class _Fit:
    def __init__(self, cli: FitCLI, name: str, resumed: Path | None, started: float) -> None:
        self.cli, self.name, self.resumed, self.started = cli, name, resumed, started
        self.options = options = cli.config_init
        require_positive(max_seconds=options.max_seconds)
        options.data.seed = options.seed
        first = load(options.plan, trusted=options.trusted).plan if options.plan else options.dual
        stages = (first, options.map, options.refine)
        self.pipeline = Pipeline(options.data, *stages, options.inverse, options.max_seconds)
        settings = vars(options.trainer).items()
        self.trainer_options = {key: value for key, value in settings if value is not None}
        given = _as_list(self.trainer_options.pop("callbacks", None))
        missing = [kind() for kind in _DEFAULT_CALLBACKS if not _has(given, kind)]
        self.callbacks: list[Callback] = [*missing, *given]
        self.loggers = _as_list(self.trainer_options.pop("logger", None))

    def _new_trainer(self, *callbacks: Callback) -> Trainer:
        options: dict[str, Any] = {"limit_val_batches": 0, **self.trainer_options}
        options["enable_autolog_hparams"] = False  # The config has them all.
        if options.get("accelerator") == "auto":
            # Lightning would also pick Apple's GPUs, which have no float64.
            options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        options["plugins"] = [*_as_list(options.get("plugins")), checkpoints.AtomicCheckpointIO()]
        chosen = [*self.callbacks, *callbacks]
        if options.get("enable_progress_bar", True) and not _has(chosen, ProgressBar):
            chosen.append(StageProgressBar())
        options |= {"enable_checkpointing": bool(callbacks) or None, "enable_model_summary": False}
        return Trainer(**options, callbacks=chosen, logger=self.loggers or False)

    def launch(self) -> None:
        """Find every fault that can be found, then start the other processes."""
        trainer = self._new_trainer()
        require_safe_precision(trainer)
        if not self.resumed and trainer.global_rank == 0:
            run_folder.require_unused(self.options.out)
        self.pipeline.check()
        launcher, strategy = trainer.strategy.launcher, self.trainer_options.get("strategy")
        if launcher is None:
            self._run(trainer)
        elif launcher.is_interactive_compatible or "spawn" in str(strategy):
            raise ValueError("spawned and forked strategies are not supported; use ddp")
        else:
            launcher.launch(self._run, trainer, trainer=trainer)

    def _run(self, group: Trainer) -> None:
        group.strategy.setup_environment()
        folder, tracker = self.resumed, None
        if group.is_global_zero and folder is None:
            folder = run_folder.claim(self.options.out, self.name)
            config = yaml.safe_dump(self.cli.resolved(), sort_keys=False)
            write_text(config, folder / run_folder.CONFIG_FILE)
        folder = group.strategy.broadcast(folder)
        assert folder is not None
        self.folder, self.folder_logger = folder, run_folder.FolderLogger(folder)
        self.loggers.insert(0, self.folder_logger)
        if group.is_global_zero:
            tracker = Tracker(self.options.wandb, folder, self.cli.resolved())
            self.loggers += tracker.loggers()
        failed = True
        try:
            transport = self.pipeline.run(self._train, self._deadline())
            with sharing_work(group.world_size > 1):
                scores = score(transport, self.options.data, self.callbacks)
            if tracker:
                write_results(folder, transport, self.options.data, scores, self.loggers, tracker)
            failed = False
        except (checkpoints.Interrupted, KeyboardInterrupt, SystemExit) as stop:
            if group.is_global_zero:
                print(f"Interrupted. Continue with: lot fit --resume {folder}", file=sys.stderr)
            raise SystemExit(128 + getattr(stop, "number", 2)) from None
        finally:
            if tracker:
                tracker.finish(failed)

    def _deadline(self) -> Deadline:
        if (total := self.options.max_seconds) is None:
            return Deadline()
        kept = min(_LEAST_SHARE * total, _RESULTS_SECONDS + _RESULTS_SHARE * total)
        return Deadline(max(total - (time.monotonic() - self.started) - kept, _LEAST_SHARE * total))

    def _train(self, stage: Stage) -> float:
        """Train or restore a stage; return the seconds that it had used before this process."""
        path = self.folder / "checkpoints" / f"{stage.name}.ckpt"
        checkpoint = checkpoints.read_checkpoint(path) if path.exists() else None
        if checkpoint:
            self.options.data.load_state_dict(checkpoint[type(self.options.data).__qualname__])
        progress = checkpoint["lot"]["progress"] if checkpoint else {"steps": -1, "seconds": 0.0}
        if checkpoint and progress["stop_reason"]:
            stage.restore_finished(self.options.data, checkpoint)
        else:
            self.folder_logger.follow(stage, int(progress["steps"]))
            saver = checkpoints.StageCheckpoint(path, self.options.checkpoint_seconds)
            trainer = self._new_trainer(saver)
            if stage.name == "dual" and trainer.progress_bar_callback and not checkpoint:
                rank_zero_only(print)("dual: warm start", file=sys.stderr)
            trainer.fit(stage, datamodule=self.options.data, ckpt_path=path if checkpoint else None)
        return progress["seconds"]


def _has(callbacks: list[Callback], kind: type) -> bool:
    return any(isinstance(one, kind) for one in callbacks)


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, bool) or value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]
