"""`lot fit`: run the pipeline into a run folder."""

import os
import signal
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from lot.callbacks import checkpoints
from lot.callbacks.progress import StageProgressBar
from lot.callbacks.samples import GeneratedSamples
from lot.callbacks.scores import KNNAccuracy, MapError
from lot.callbacks.signals import REQUEUE, Interrupted, Signals
from lot.commands import cluster, folder as run_folder
from lot.commands.advice import command, note
from lot.commands.assembly import Assembly, begun_refiner, refiner_in
from lot.commands.branching import Branch
from lot.commands.config import Flags, key_of, split_flags
from lot.commands.monitors import require_stages_for, watches
from lot.commands.optimizers import GivenOptimization, OptimizerState
from lot.commands.places import write_config
from lot.commands.results import score, write_results
from lot.commands.resuming import (
    PASSING_KEYS,
    assemble_resumed,
    folder_to_resume,
    require_same_data,
)
from lot.commands.revision import Revision
from lot.commands.starting import assemble_new
from lot.commands.tracking import Tracker
from lot.commands.trainers import Trainers, as_list, launch
from lot.geometry.randomness import seeded_globally
from lot.reductions.meter import Shown, is_watched, metered
from lot.reductions.workers import sharing_work
from lot.results.transport import Transport
from lot.solvers.budget import Deadline
from lot.training.loop import step_limits
from lot.training.quiet import quiet_lightning
from lot.training.setups import UnusedSettingWarning
from lot.training.stage import Stage

_RESULTS_SECONDS, _RESULTS_SHARE = 4, 0.01  # Of a time limit, for the verdict and the pictures.
_LEAST_SHARE = 0.2  # Of a short limit, training gets at least this, and the results at most.
_DEFAULT_CALLBACKS = (KNNAccuracy, MapError, GeneratedSamples)


def run(words: list[str], started: float) -> None:
    flags, world = split_flags(words), cluster.launched_world()
    name = next((Path(value).stem for flag, value in flags if flag == "config" and value), "run")
    job = (known := cluster.job_name()) and f"{known}: {words}"
    resumed = folder_to_resume(flags)
    note(*cluster.slurm_hazards())
    flags = [pair for pair in flags if pair[0] != "resume"]
    passing = [pair for pair in flags if key_of(pair[0]) in PASSING_KEYS]
    with quiet_lightning():
        branch = Branch(Path(path)) if (path := dict(flags).get("ckpt_path")) else None
        if not resumed:
            assembly = assemble_new(branch.with_config(flags) if branch else flags, world)
            if branch is None and assembly.options.ckpt_path:  # A config names it.
                branch = Branch(Path(assembly.options.ckpt_path))
            if job and cluster.may_be_restart():
                resumed = run_folder.left_by(job, assembly.options.out, name)
                flags = passing  # The others are in the run's config already.
        if resumed and flags == passing and run_folder.is_finished(resumed):
            print(f"{resumed} has already finished.")
            return
        if resumed:
            assembly, branch = assemble_resumed(resumed, flags, world), None
        try:
            _Fit(assembly, flags, name, started, world, job, branch).launch()
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error


@dataclass
class _Fit:
    assembly: Assembly
    flags: Flags
    name: str
    started: float
    world: cluster.World | None
    job: str | None  #: Names the scheduler's job and this command in it.
    branch: Branch | None

    def __post_init__(self) -> None:
        self.options = options = self.assembly.options
        self.data, self.resumed = self.assembly.data, self.assembly.folder
        refiner = refiner_in(self.branch.files) if self.branch else begun_refiner(self.resumed)
        self.pipeline = self.assembly.pipeline(refiner)
        self.optimization = GivenOptimization.of(options)
        settings = vars(options.trainer).items()
        trainer = {key: value for key, value in settings if value is not None}
        given = as_list(trainer.pop("callbacks", None))
        missing = [kind() for kind in _DEFAULT_CALLBACKS if not _has(given, kind)]
        self.callbacks: list[Callback] = [*missing, *given]
        self.loggers = as_list(trainer.pop("logger", None))
        # The config has all the hyperparameters.
        trainer |= {"enable_autolog_hparams": False, "enable_model_summary": False}
        self.trainers = Trainers({"limit_val_batches": 0, **trainer}, self.world)
        self.tracker: Tracker | None = None
        self.revision: Revision | None = None
        self.signals, self.folder = Signals(), Path(os.devnull)

    def _new_trainer(self, stage: Stage | None = None, *callbacks: Callback) -> Trainer:
        given = (one for one in self.callbacks if not stage or watches(_monitor_of(one), stage))
        chosen = [*given, *callbacks]
        if self.trainers.options.get("enable_progress_bar", True) and not _has(chosen, ProgressBar):
            chosen.append(StageProgressBar())
        return self.trainers.new(
            checkpoints.AtomicCheckpointIO(),
            callbacks=chosen,
            logger=self.loggers or False,
            enable_checkpointing=bool(callbacks) or None,
            # Under SLURM, Lightning resumes from any hpc_ckpt file that it finds there.
            default_root_dir=self.folder,
        )

    def launch(self) -> None:
        """Find every fault that can be found, then start the other processes."""
        trainer, stop = self._new_trainer(), 0
        if not self.resumed and trainer.global_rank == 0:
            run_folder.require_unused(self.options.out)
        with self.signals.heard():
            try:
                with seeded_globally(self.options.seed, "data"):
                    if self.resumed:
                        require_same_data(self.assembly, self.resumed, self.flags)
                    recipe, stages = self.pipeline.check(), self.pipeline.stages()
                monitors = [self.optimization.monitor, *map(_monitor_of, self.callbacks)]
                require_stages_for(monitors, stages)
                note(*self.optimization.notes(stages))
                if self.branch:
                    self.branch.require_suitable(self.assembly, [one.name for one in stages])
                if self.resumed and not self._has_work(self.resumed, trainer):
                    return
                if trainer.global_rank == 0 and is_watched():
                    print(recipe, file=sys.stderr)  # A long run should not end in a surprise.
                launch(trainer, self._run)
            except Interrupted as interruption:
                stop = interruption.number
            except BaseException as error:
                # A rank that the signal reached first has left, and broken the others' connections.
                stop = self.signals.number or signal.SIGINT * isinstance(error, KeyboardInterrupt)
                if not stop:
                    self._end_tracking(1)
                    raise
            if stop:
                self._leave(stop, trainer.is_global_zero)
        self._end_tracking(0)

    def _has_work(self, folder: Path, trainer: Trainer) -> bool:
        """Work out what the flags change in a resumed run, and see if that leaves any training."""
        self.revision = Revision(
            folder,
            flags=self.flags,
            config=self.assembly.cli.resolved(),
            stages=self.pipeline.stages(),
            trainer_limits=step_limits(trainer),
        )
        if not self.revision.has_work and trainer.global_rank == 0:
            self.revision.apply()
            print(f"{folder} has already finished.")
        return self.revision.has_work

    def _leave(self, number: int, leading: bool) -> None:
        """End a run that a signal has stopped."""
        job = cluster.slurm_job() if number == REQUEUE else None
        if leading and self.folder.is_dir():
            again = command("fit", "--resume", self.folder)
            print(f"Interrupted. Continue with: {again}", file=sys.stderr)
        if self.tracker and number != signal.SIGINT:
            self.tracker.mark_preempting()
        if leading and job:
            cluster.requeue(job)
        self._end_tracking(128 + number)
        # A launcher would answer another rank's failure by killing the first before it requeues.
        raise SystemExit(0 if job and not leading else 128 + number)

    def _end_tracking(self, exit_code: int) -> None:
        if self.tracker:
            self.tracker.finish(exit_code)

    def _run(self, group: Trainer) -> None:
        folder, config = self.resumed, self.assembly.cli.resolved()
        if group.is_global_zero and self.revision:
            self.revision.apply()
        elif group.is_global_zero:
            folder = run_folder.claim(self.options.out, self.name)
            if (plan := self.assembly.plan) is not None:
                Transport(plan).save(folder / run_folder.PLAN_FILE)
            if self.branch:
                self.branch.copy_to(folder)
            write_config(config, folder)
            run_folder.sign(folder, self.job)
        folder = group.strategy.broadcast(folder)
        assert folder is not None
        self.folder = folder
        self.folder_logger = run_folder.FolderLogger(self.folder)
        self.loggers.insert(0, self.folder_logger)
        if group.is_global_zero:
            self.tracker = Tracker(self.options.wandb, self.folder, config)
            self.loggers += self.tracker.loggers()
        transport, data = self.pipeline.run(self._train, self._deadline()), self.data
        shown: Shown = group.is_global_zero and bool(group.progress_bar_callback) and "auto"
        with sharing_work(group.world_size > 1), metered("scores", shown):
            scores = score(transport, data, self.callbacks)
        if self.tracker:
            write_results(self.folder, transport, data, scores, self.loggers, self.tracker)

    def _deadline(self) -> Deadline:
        if (total := self.options.max_seconds) is None:
            return Deadline()
        kept = min(_LEAST_SHARE * total, _RESULTS_SECONDS + _RESULTS_SHARE * total)
        return Deadline(max(total - (time.monotonic() - self.started) - kept, _LEAST_SHARE * total))

    def _train(self, stage: Stage) -> float:
        """Train or restore a stage; return the seconds that it had used before this process."""
        path = run_folder.checkpoint_path(self.folder, stage.name)
        checkpoint = checkpoints.read_checkpoint(path) if path.exists() else None
        progress: Any = checkpoint["lot"]["progress"] if checkpoint else {"steps": -1, "seconds": 0}
        if checkpoint and progress["stop_reason"]:
            stage.restore_finished(self.data, checkpoint)
        else:
            self.folder_logger.follow(stage, progress["steps"] + progress.get("iterations", 0))
            saver = checkpoints.StageCheckpoint(path, self.options.checkpoint_seconds, self.signals)
            trainer = self._new_trainer(stage, OptimizerState(self.optimization), saver)
            if self.tracker:
                self.tracker.follow(stage)
            self.optimization.give_to(stage)
            keys = (self.options.seed, stage.name, trainer.global_rank, progress["steps"])
            with warnings.catch_warnings(), seeded_globally(*keys):
                if self.pipeline.map is not None:  # That stage will use them.
                    warnings.simplefilter("ignore", UnusedSettingWarning)
                trainer.fit(stage, datamodule=self.data, ckpt_path=path if checkpoint else None)
        return progress["seconds"]


def _has(callbacks: list[Callback], kind: type) -> bool:
    return any(isinstance(one, kind) for one in callbacks)


def _monitor_of(callback: Callback) -> str | None:
    return getattr(callback, "monitor", None)
