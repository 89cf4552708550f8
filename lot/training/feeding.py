"""Finds the data that a Trainer was given, be they a PairDataModule or the user's own loaders."""

from typing import Any

from pytorch_lightning import Trainer

from lot.datamodules.loaders import LoaderPair
from lot.datamodules.pairs import PairDataModule


def training_data(trainer: Trainer, stage: Any) -> PairDataModule | None:
    """Loaders are read as measures, and the loop is then fed with the stage's draws from those."""
    data = _data_of(trainer.fit_loop)
    if isinstance(data, LoaderPair):
        if trainer.reload_dataloaders_every_n_epochs:  # type: ignore[attr-defined]
            found = "reload_dataloaders_every_n_epochs would change the measures under the plan"
            raise ValueError(f"{found}; a loader that gives new samples each time needs no reload")
        data.share_among(trainer)
        _source(trainer.fit_loop).instance = data.epoch_for(stage)
    evaluated_data(trainer.fit_loop.epoch_loop.val_loop, "val")
    return data


def evaluated_data(loop: Any, split: str) -> PairDataModule | None:
    data = _data_of(loop)
    if isinstance(data, LoaderPair):
        _source(loop).instance = data.val_dataloader(split)
    return data


def _data_of(loop: Any) -> PairDataModule | None:
    source = _source(loop)
    if isinstance(source.instance, PairDataModule):
        return source.instance
    return LoaderPair(source.dataloader()) if source.is_defined() else None


def _source(loop: Any) -> Any:
    """Lightning has no public way to the loaders until it has sharded and started them."""
    return loop._data_source
