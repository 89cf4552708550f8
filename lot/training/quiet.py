"""Training inside a library call: no files, no output, no trace in global state."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from lot.datamodules.pairs import PairDataModule
from lot.geometry.randomness import GLOBAL_STATE, borrowed_global_state
from lot.networks.architectures import may_draw_at_random
from lot.training.stage import Stage

_quiet, _quiet_lock = ExitStack(), threading.Lock()
_quiet_callers: list[None] = []


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners. Threads share these settings, so the last one restores them."""
    with _quiet_lock:
        if not _quiet_callers:
            _quiet.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", module="pytorch_lightning")
            names = [name for name in list(logging.root.manager.loggerDict) if "lightning" in name]
            for logger in map(logging.getLogger, names):
                _quiet.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.WARNING)
        _quiet_callers.append(None)
    try:
        yield
    finally:
        with _quiet_lock:
            _quiet_callers.pop()
            if not _quiet_callers:
                _quiet.close()


def train_quietly(stage: Stage, data: PairDataModule, device: torch.device) -> None:
    with torch.enable_grad(), ExitStack() as context:
        stage.attach(data)
        if any(may_draw_at_random(live.network) for _, live in stage.averaged_pairs()):
            context.enter_context(borrowed_global_state(stage.stream("training")))
        stage.to(device).begin()
        stage.progress.limit_steps([stage.max_steps], stage.usual_steps, stage.enough_steps())
        if stage.progress.stop_reason:
            stage.finish()  # The warm start was enough, and a Trainer would cost more than it did.
            return
        interrupt_handler = signal.getsignal(signal.SIGINT)
        try:
            with quiet_lightning(), ExitStack() as starting:
                # On its way to the first step, Lightning saves and restores the global generators.
                starting.enter_context(GLOBAL_STATE)
                started = LambdaCallback(on_train_start=lambda *_: starting.close())
                single_process_trainer(device, started).fit(stage, datamodule=data)
        except SystemExit as exit_:
            # Lightning answers Ctrl-C by exiting and by ignoring the next one.
            if not isinstance(exit_.__context__, KeyboardInterrupt):
                raise
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt_handler)
            raise KeyboardInterrupt from None


def single_process_trainer(device: torch.device, *callbacks: Callback) -> Trainer:
    return Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index],
        limit_val_batches=0,
        barebones=True,
        default_root_dir=os.devnull,  # Under SLURM, Lightning would resume from a file there.
        callbacks=list(callbacks),
        plugins=[LightningEnvironment()],  # One process, even inside a cluster job.
    )
