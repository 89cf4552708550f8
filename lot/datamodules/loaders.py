"""A user's own DataLoaders, as the two measures that they draw from.

Their batches are not trained on as they come. A step needs draws that are independent of each
other, which two unshuffled loaders are not, and a vector potential needs each point's row.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor
from torch.utils import data as torch_data

from lot.datamodules.pairs import STEPS_PER_EPOCH, PairDataModule
from lot.geometry.batches import split_batch
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.randomness import borrowed_global_state, stream
from lot.geometry.streams import DatasetMeasure, Reading
from lot.lightning_bases import is_a

_SIDES = ("source", "target")
_SIDE_OF_KEY = {"source": -1, "src": -1, "target": 1, "tgt": 1}
_ROWS_PER_WEIGHT = 16  # A weighted stream repeats its rows, this often on average.


class LoaderPair(PairDataModule):
    """Takes a list or a dict of two loaders, or a CombinedLoader of one of those."""

    sets_batch_size = True

    def __init__(self, given: Any) -> None:
        self.combined = given if is_a(given, "CombinedLoader") else None
        self.loaders = _source_and_target(given if self.combined is None else given.iterables)
        super().__init__(batch_size=min(map(_batch_size, self.loaders)))
        self.batches_per_epoch = self._length()

    def load(self) -> tuple[Measure, Measure]:
        source, target = map(_measure_of, self.loaders, _SIDES)
        return source, target

    def _length(self) -> int:
        with suppress(TypeError, NotImplementedError):
            if self.combined is None:
                return max(map(len, self.loaders))
            iter(self.combined)  # Only then does it tell its length.
            try:
                return len(self.combined)
            finally:
                self.combined.reset()
        return STEPS_PER_EPOCH

    def share_among(self, trainer: Trainer) -> None:
        """An epoch gets as much shorter as it would once Lightning had sharded the loaders."""
        if all(_visits_all_rows(one) and not _is_sharded(one) for one in self.loaders):
            self.batches_per_epoch = math.ceil(self.batches_per_epoch / trainer.world_size)

    def is_same_as(self, other: PairDataModule) -> bool:
        if all(isinstance(side, PointCloud) for side in self.measures):
            return self.fingerprints == other.fingerprints
        if not isinstance(other, LoaderPair):
            return False
        pairs = zip(self.loaders, other.loaders, strict=True)
        return all(getattr(a, "dataset", a) is getattr(b, "dataset", b) for a, b in pairs)


def _source_and_target(given: Any) -> list[Any]:
    loaders = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(given, Mapping):
        if len(given) == 2 and not _SIDE_OF_KEY.keys() & given.keys():
            found = f"the loaders' keys {list(given)} do not say which is the source"
            raise ValueError(f"{found}; name them 'source' and 'target'")
        loaders = [given[key] for key in sorted(given, key=lambda key: _SIDE_OF_KEY.get(key, 0))]
    if len(loaders) != 2:
        forms = "[source_loader, target_loader] or {'source': ..., 'target': ...}"
        raise ValueError(f"transport needs two loaders, as {forms}, but got {len(loaders)}")
    for loader, side in zip(loaders, _SIDES, strict=True):
        if hasattr(loader, "shape") or not isinstance(loader, Iterable):
            found = f"the {side} is a {type(loader).__name__}, and no loader of batches"
            raise TypeError(f"{found}; give the Trainer lot.PairDataModule(source, target)")
    return loaders


def _visits_all_rows(loader: Any) -> bool:
    """Whether it makes its batches from the numbered rows of a data set."""
    batched = isinstance(loader, torch_data.DataLoader) and loader.batch_sampler is not None
    return batched and not isinstance(loader.dataset, torch_data.IterableDataset)


def _is_sharded(loader: torch_data.DataLoader) -> bool:
    return isinstance(loader.sampler, torch_data.DistributedSampler)


def _batch_size(loader: Any) -> int:
    if size := getattr(loader, "batch_size", None):
        return size
    with borrowed_global_state(stream("probe")):
        first = next(iter(loader), None)
    if first is None:
        raise ValueError("a loader is empty")
    return len(split_batch(first).points)


def _measure_of(loader: Any, side: str) -> Measure:
    """A point cloud if the rows fit in memory and are the same at each reading."""
    weights, reading = None, Reading(collate_fn=torch_data.default_collate)
    dataset: torch_data.Dataset = _Unbatched(loader)
    if _visits_all_rows(loader):
        reading = Reading(collate_fn=loader.collate_fn, num_workers=loader.num_workers)
        dataset, weights = _sampled_rows(loader)
    if (rows := reading.rows_of(dataset)) is not None:
        return PointCloud(rows.points, weights, rows.labels, name=f"the {side}")
    if weights is not None:
        counts = (_ROWS_PER_WEIGHT * weights / weights.mean()).round().long()
        dataset = torch_data.Subset(dataset, torch.repeat_interleave(counts).tolist())
    return DatasetMeasure(dataset, reading.num_workers, collate_fn=reading.collate_fn)


def _sampled_rows(loader: torch_data.DataLoader) -> tuple[torch_data.Dataset, Tensor | None]:
    """The rows that the loader's sampler draws from, with their weights if they are unequal."""
    batches: Any = loader.batch_sampler
    sampler = batches.sampler if type(batches) is torch_data.BatchSampler else None
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        return torch_data.Subset(loader.dataset, range(len(sampler.weights))), sampler.weights
    plain = (torch_data.SequentialSampler, torch_data.RandomSampler, torch_data.DistributedSampler)
    if isinstance(sampler, plain):
        return loader.dataset, None
    with borrowed_global_state(stream("sampler")):
        rows = list(sampler) if sampler is not None else [row for one in batches for row in one]
    return torch_data.Subset(loader.dataset, sorted(map(int, rows))), None


class _Unbatched(torch_data.IterableDataset):
    """The rows of any iterable of batches."""

    def __init__(self, loader: Iterable[Any]) -> None:
        self.loader = loader

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        for batch in self.loader:
            points, labels = split_batch(batch)
            yield from zip(points) if labels is None else zip(points, labels, strict=True)
