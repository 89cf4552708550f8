"""The DataModule that every other one extends."""

import itertools
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lot.geometry.arrays import ArrayKind, checksum
from lot.geometry.distributions import Gaussian
from lot.geometry.measures import Measure, PointCloud, on_one_device
from lot.geometry.sampler import Epoch, PairBatch, PairSampler
from lot.geometry.streams import DatasetMeasure, read_measure
from lot.lightning_bases import LightningDataModule
from lot.problems.conditions import Conditions
from lot.results.layout import Layout, in_units_of, match_frames, standardized
from lot.results.plan import Plan

STEPS_PER_EPOCH = 1000  # Batches never run out, so an epoch only sets the pace of callbacks.
_EVALUATED_POINTS = 4096  # A side, in the one batch that validation and testing look at.
_NAMES = ("the source", "the target")


class PairDataModule(LightningDataModule):
    """Batches of source x target. A subclass overrides `load`.

    Args:
        source: A measure, an array, a torch distribution or Dataset, or a sampling function.
        target: Likewise.
        batch_size: Points drawn from each side in a step, on each rank, unless a stage has its own.

    Example:
        >>> x, y = next(iter(PairDataModule(range(99), range(50), 8).train_dataloader()))
        >>> x.points.shape, y.weights.shape
        (torch.Size([8, 1]), torch.Size([8]))
    """

    #: The Monge map, where it is known. Only scoring callbacks look at it.
    true_map: Callable[[Tensor], Tensor] | None = None
    batches_per_epoch = STEPS_PER_EPOCH
    sets_batch_size = False  #: Whether `batch_size` also holds for a stage that has a usual one.
    has_conditions = False  #: Whether `conditions` will be there once the data are loaded.
    conditions: Conditions | None = None  #: Those of the target's rows.
    _standardizes = False
    _from_noise = False
    _plans_layouts: tuple[Layout, Layout] | None = None
    _as_before_version_4 = False

    def __init__(
        self, source: Measure | Any = None, target: Measure | Any = None, batch_size: int = 1024
    ) -> None:
        super().__init__()
        if batch_size < 1:
            raise ValueError(f"batch_size must be positive, not {batch_size}")
        self._given, self.batch_size = (source, target), batch_size
        #: Seeds the batches, and through the stages everything else that is random. It is that of
        #: Lightning's `seed_everything`, or 0.
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        self.layouts = (Layout(), Layout())

    def load(self) -> tuple[Any, Any]:
        """Return the source and the target. Called once, in every process."""
        if any(side is None for side in self._given):
            raise ValueError("PairDataModule needs a source and a target")
        return self._given

    @property
    def is_blank(self) -> bool:
        """Whether it was given no data, and has no way of its own to load any."""
        return type(self) is PairDataModule and all(side is None for side in self._given)

    @cached_property
    def measures(self) -> tuple[Measure, Measure]:
        sides = [self._read(*pair) for pair in zip(self.load(), _NAMES, strict=True)]
        source, target = on_one_device(*sides)
        if (source.columns or target.columns) and not any(one.columns for one in self.layouts):
            target, self.layouts = match_frames(source, target)
        (source, before), (target, after) = self._scaled(source, 0), self._scaled(target, 1)
        self.layouts = (before, after)
        if self._from_noise:
            source, self.layouts = Gaussian.fit(target.reference.core), (after, after)
        return source, target

    def _read(self, data: Any, name: str) -> Measure:
        if self._as_before_version_4 and isinstance(data, Dataset):
            return DatasetMeasure(data)
        return read_measure(data, name)

    def _scaled(self, measure: Measure, side: int) -> tuple[Measure, Layout]:
        layout = self.layouts[side]
        if not self._standardizes:
            return measure, layout
        if self._plans_layouts and isinstance(measure, PointCloud):
            theirs = self._plans_layouts[side]
            layout = replace(layout, centre=theirs.centre, scale=theirs.scale)
            return in_units_of(measure, layout), layout
        seed = None if self._as_before_version_4 else self.seed
        return standardized(measure, layout, _NAMES[side], seed=seed)

    def _read_again(self) -> None:
        for name in ("measures", "kind", "fingerprints", "class_fingerprint"):
            vars(self).pop(name, None)

    def require_those_of(self, plan: Plan) -> None:
        """The data must be the plan's. Standardized ones take its scaling, whatever the seed."""
        try:
            plan.require_same_data(self.measures)
        except ValueError:
            widths = [[side.dim for side in one.measures] for one in (self, plan.problem)]
            if not self._standardizes or plan.layouts[0].scale is None or widths[0] != widths[1]:
                raise
            self._plans_layouts = plan.layouts
            self._read_again()
            plan.require_same_data(self.measures)

    def is_same_as(self, other: "PairDataModule") -> bool:
        return self.measures == other.measures

    def follow(self, state_dict: dict[str, Any]) -> bool:
        """Read the data as a checkpoint did, if only that gives its data; say if so.

        The seed chooses the rows that standardizing leaves out. Before format version 4 it left out
        none, and every Dataset was a stream.
        """
        wanted, own = list(state_dict["fingerprints"]), (self.seed, self._as_before_version_4)
        if wanted == self.fingerprints:
            return False
        reading = (state_dict.get("seed", 0), not state_dict.get("current_reading"))
        for self.seed, self._as_before_version_4 in (reading, own) if reading != own else ():
            self._read_again()
            if wanted == self.fingerprints:
                return True
        return False

    @cached_property
    def kind(self) -> ArrayKind:
        """Results come back as the first point cloud went in."""
        clouds = [side for side in self.measures if isinstance(side, PointCloud)]
        return clouds[0].kind if clouds else ArrayKind()

    @cached_property
    def fingerprints(self) -> list[str]:
        return [measure.identity() for measure in self.measures]

    @cached_property
    def class_fingerprint(self) -> int | None:
        """Of the source's labels, which matter only to a plan that they steer."""
        source = self.measures[0]
        if not isinstance(source, PointCloud) or source.labels is None:
            return None
        return checksum(np.unique(source.labels, return_inverse=True)[1].astype(np.int64))

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "fingerprints": self.fingerprints,
            "classes": self.class_fingerprint,
        }
        if self.conditions:
            state["conditions"] = self.conditions.identity()
        return state | {"current_reading": not self._as_before_version_4, "seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.follow(state_dict)
        pairs = zip(state_dict["fingerprints"], self.fingerprints, strict=True)
        for side, (then, now) in zip(("source", "target"), pairs, strict=True):
            if then != now:
                found = f"the {side} data have changed since the checkpoint, from {then} to {now}"
                raise ValueError(f"{found}; put them back, or start a new run")
        if state_dict.get("conditions") != (self.conditions and self.conditions.identity()):
            found = "the target's conditions have changed since the checkpoint"
            raise ValueError(f"{found}; put them back, or start a new run")

    def require_same_classes(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("classes", self.class_fingerprint) != self.class_fingerprint:
            found = "the source's classes have changed since the checkpoint"
            raise ValueError(f"{found}; put them back, or start a new run")

    def train_dataloader(self) -> Epoch:
        stage = self.trainer.lightning_module if self.trainer else None
        rank = self.trainer.global_rank if self.trainer else 0
        if hasattr(stage, "batch_source"):
            return self.epoch_for(stage)
        sampler = PairSampler(*self.measures, (self.batch_size,) * 2, self.seed, rank=rank)
        steps = itertools.count()
        return Epoch(lambda: sampler(next(steps)), self.batches_per_epoch)

    def epoch_for(self, stage: Any) -> Epoch:
        """Lightning may ask for its length before the stage has begun, and can draw batches."""
        batch_source = cache(stage.batch_source)
        return Epoch(lambda: batch_source()(), self.batches_per_epoch)

    def val_dataloader(self, split: str = "val") -> Epoch:
        sampler = PairSampler(*self.measures, (_EVALUATED_POINTS,) * 2, self.seed, split)
        return Epoch(lambda: sampler(0), 1)

    def test_dataloader(self) -> Epoch:
        return self.val_dataloader("test")

    def predict_dataloader(self) -> DataLoader:
        """The source's points in order, or the target's for an inverse map."""
        stage = self.trainer and self.trainer.lightning_module
        cloud = self.measures[getattr(stage, "direction", None) == "inverse"].reference
        return DataLoader(cloud.points.view(-1, *cloud.shape), batch_size=self.batch_size)  # type: ignore[arg-type]

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        if isinstance(batch, PairBatch) and batch.source.points.device == device:
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)


class PlanData(PairDataModule):
    """The points that a plan holds, with their weights, labels, names and units."""

    def __init__(self, plan: Plan, *, batch_size: int = 1024) -> None:
        super().__init__(*plan.problem.as_given.measures, batch_size=batch_size)
        self.layouts, self.kind = plan.layouts, plan.kind

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """They cannot have changed, though saving the plan again may round their weights."""
