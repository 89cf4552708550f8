"""Training inside a library call: no files, no output, no trace in global state."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from lot.datamodules.pairs import PairDataModule
from lot.training.stage import Stage


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners and tips, which would repeat for every stage."""
    names = [name for name in logging.root.manager.loggerDict if "lightning" in name]
    levels = {logging.getLogger(name): logging.getLogger(name).level for name in names}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        for logger in levels:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


def train_quietly(stage: Stage, data: PairDataModule, device: torch.device) -> None:
    with torch.enable_grad():
        stage.attach(data)
        stage.to(device).begin()
        stage.progress.limit_steps([stage.max_steps], stage.default_steps, stage.enough_steps())
        if stage.progress.stop_reason:
            stage.finish()  # The warm start was enough, and a Trainer would cost more than it did.
            return
        interrupt_handler = signal.getsignal(signal.SIGINT)
        try:
            with quiet_lightning():
                single_process_trainer(device).fit(stage, datamodule=data)
        except SystemExit as exit_:
            # Lightning answers Ctrl-C by exiting and by ignoring the next one.
            if not isinstance(exit_.__context__, KeyboardInterrupt):
                raise
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt_handler)
            raise KeyboardInterrupt from None


def single_process_trainer(device: torch.device) -> Trainer:
    return Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index or 0],
        limit_val_batches=0,
        barebones=True,
        plugins=[LightningEnvironment()],  # One process, even inside a cluster job.
    )
