"""Data sets and memory-mapped arrays. One that is not held in memory gets a network potential."""

from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from lot.geometry.arrays import as_tensor, checksum, is_mapped_file, require_finite
from lot.geometry.batches import Labelled, split_batch
from lot.geometry.devices import sent
from lot.geometry.distributions import as_measure
from lot.geometry.measures import Batch, Measure, equal_weights
from lot.geometry.randomness import borrowed_global_state, stream

#: A data set or memory-mapped array larger than this is sampled, with no number kept for each row.
MOST_RESIDENT_BYTES = 1 << 30
#: An iterable data set that gives no length, and has not ended after so many rows, is a stream.
MOST_UNCOUNTED_ROWS = 1 << 18
_COMPARED_ROWS = 64  # Of so many, a random transform is sure to change one.
_LOADED_AT_ONCE = 256

Collate = Callable[[list[Any]], Any]


class MappedArray(Measure):
    """The rows of a memory-mapped array, equally weighted."""

    def __init__(self, array: np.ndarray, name: str) -> None:
        self.array, self.name, self.shape = array, name, array.shape[1:]

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        rows = torch.randint(len(self.array), (count,), generator=generator).numpy()
        points = as_tensor(self.array[rows], self.name).reshape(count, -1)
        if not torch.isfinite(points.sum()):
            for row, point in zip(rows, points, strict=True):
                require_finite(point[None], self.name, first_row=int(row))
        return points

    def identity(self) -> str:
        return f"{len(self.array)} x {self.dim} points with checksum {checksum(self.array):08x}"


def _sample_of(item: Any) -> Tensor:
    """Data sets often yield (sample, label)."""
    return as_tensor(item[0] if isinstance(item, tuple) else item, "a sample of the data set")


def _stacked(items: list[Any]) -> Tensor:
    samples = [_sample_of(item) for item in items]
    if len(shapes := {tuple(sample.shape) for sample in samples}) > 1:
        raise ValueError(f"the data set's samples must have one shape, not {sorted(shapes)}")
    return torch.stack(samples)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a data set's items become rows. Only a `collate_fn`'s batches have labels."""

    collate_fn: Collate | None = None
    num_workers: int = 0

    def collated(self, items: list[Any]) -> Labelled:
        if self.collate_fn is None:
            return Labelled(_stacked(items))
        return split_batch(self.collate_fn(items))

    def loader(self, dataset: Dataset, **options: Any) -> DataLoader:
        options = (
            options if "batch_sampler" in options else {"batch_size": _LOADED_AT_ONCE, **options}
        )
        return DataLoader(
            dataset, collate_fn=self.collated, num_workers=self.num_workers, **options
        )

    def rows_of(self, dataset: Dataset) -> Labelled | None:
        """All samples; None if they are endless, too large, or other ones at each reading."""
        most = len(dataset) if isinstance(dataset, Sized) else None
        if not isinstance(dataset, IterableDataset):
            assert most is not None
            some = Subset(dataset, range(0, most, max(1, most // _COMPARED_ROWS)))
            steady = _same_rows(self._read(some, 0, most), self._read(some, 1, most))
            return self._read(dataset, 0, most) if steady else None
        if (rows := self._read(dataset, 0, most)) is None:
            return None
        again = self._read(dataset, 1, most)
        # A generator gives its rows only once.
        return rows if again and (not len(again.points) or _same_rows(rows, again)) else None

    def _read(self, dataset: Dataset, reading: int, length: int | None) -> Labelled | None:
        parts: list[Labelled] = []
        count, most = 0, MOST_UNCOUNTED_ROWS if length is None else length
        with borrowed_global_state(stream("data set", reading)):
            for part in self.loader(dataset):
                parts.append(part)
                count += len(part.points)
                if count > most or (length or count) * part.points[0].nbytes > MOST_RESIDENT_BYTES:
                    return None
        if not parts:
            return Labelled(torch.empty(0))
        labels = [label for part in parts for label in part.labels or ()]
        points = torch.cat([part.points for part in parts])
        return Labelled(points, labels if len(labels) == count else None)


def _same_rows(first: Labelled | None, second: Labelled | None) -> bool:
    """In any order, as an iterable data set shuffles itself."""
    if first is None or second is None or first.points.shape != second.points.shape:
        return False
    ours, theirs = (one.points.sort(0).values for one in (first, second))
    return torch.allclose(ours, theirs, rtol=0, atol=0, equal_nan=True)


class _Requests:
    """A batch sampler whose batches are set before each pass."""

    batches: list[list[int]]

    def __iter__(self) -> Iterator[list[int]]:
        return iter(self.batches)


class DatasetMeasure(Measure):
    """A torch `Dataset` of samples, or of tuples that start with one, sampled as it is needed.

    Given as it is, a finite data set that fits in memory is read once, and is a point cloud.
    A map-style data set is drawn uniformly and repeatably. An iterable one is read in its own
    order, again and again: it must shuffle itself, and yield the same on every rank, of which each
    then takes its own part.

    Args:
        dataset: The data set.
        num_workers: Processes that decode the samples of a batch in parallel.
        collate_fn: Makes a batch of a list of its items, as a DataLoader's does.

    Example:
        >>> DatasetMeasure(torch.utils.data.TensorDataset(torch.eye(3))).sample(5).shape
        torch.Size([5, 3])
    """

    def __init__(
        self, dataset: Dataset, num_workers: int = 0, *, collate_fn: Collate | None = None
    ) -> None:
        self.dataset, self.num_workers = dataset, num_workers
        self._reading = Reading(collate_fn=collate_fn, num_workers=num_workers)
        self._requests = _Requests()
        self._loader: DataLoader | None = None
        self._chunks: Iterator[Tensor] = iter(())
        self._left_over = torch.empty(0)
        self._iterable = isinstance(dataset, IterableDataset)
        with borrowed_global_state(stream("probe")):
            first = next(iter(dataset), None) if self._iterable or not len(dataset) else dataset[0]  # type: ignore[arg-type, call-overload]
        if first is None:
            raise ValueError("the data set is empty")
        sample = self._reading.collated([first]).points[0]
        self.shape, self.device = tuple(sample.shape), sample.device

    def _batches(self) -> Iterator[Tensor]:
        if self._loader is None:
            order = {} if self._iterable else {"batch_sampler": self._requests}
            lasting = self.num_workers > 0
            self._loader = self._reading.loader(self.dataset, persistent_workers=lasting, **order)
        return (batch.points for batch in self._loader)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        with borrowed_global_state(generator):
            points = self._next(count) if self._iterable else self._drawn(count)
        points = points.reshape(count, -1)
        require_finite(points, "a batch of the data set")
        return points

    def draw_for_rank(self, count: int, generator: torch.Generator, rank: int, ranks: int) -> Batch:
        if not self._iterable:
            return self.draw(count, generator)
        points = sent(self.sample(count * ranks, generator)[rank::ranks], self.device)
        return Batch(points, equal_weights(count, self.device))

    def _drawn(self, count: int) -> Tensor:
        rows = torch.randint(len(self.dataset), (count,))  # type: ignore[arg-type]
        self._requests.batches = [part.tolist() for part in rows.chunk(max(1, self.num_workers))]
        return torch.cat(list(self._batches()))

    def _next(self, count: int) -> Tensor:
        parts, have, restarted = [self._left_over], len(self._left_over), False
        while have < count:
            if (chunk := next(self._chunks, None)) is not None:
                parts.append(chunk)
                have, restarted = have + len(chunk), False
            elif restarted:
                raise ValueError("the iterable data set has run out, and does not start again")
            else:
                self._chunks, restarted = self._batches(), True
        points = torch.cat([part for part in parts if len(part)])
        self._left_over = points[count:]
        return points[:count]

    def identity(self) -> str:
        size = "" if self._iterable else f"{len(self.dataset)} "  # type: ignore[arg-type]
        return f"{size}samples of shape {self.shape}"


def is_too_large(data: Any) -> bool:
    return is_mapped_file(data) and data.nbytes > MOST_RESIDENT_BYTES


def as_rows(values: Any) -> Any:
    """A data set's samples as one tensor; anything else as it is."""
    if not isinstance(values, Dataset):
        return values
    if (rows := Reading().rows_of(values)) is None:
        found = "this Dataset is endless, too large to hold, or gives other samples each time"
        raise ValueError(f"{found}; give its batches one at a time")
    return rows.points


def read_measure(data: Any, name: str, weights: Any = None, labels: Any = None) -> Measure:
    """`as_measure`, for data sets and large memory-mapped arrays too."""
    if isinstance(data, Dataset):
        rows = Reading().rows_of(data)
        data = DatasetMeasure(data) if rows is None else rows.points
    elif is_too_large(data) and weights is None and labels is None:
        data = MappedArray(data, name)
    return as_measure(data, name, weights, labels)
