"""The plans between a series' neighbouring times, and what follows from them in a row."""

import html
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.geometry.arrays import ArrayLike, categories_in
from lot.geometry.classes import encoded, label_array, unlabelled
from lot.geometry.measures import PointCloud
from lot.geometry.names import Names, listed, matched
from lot.geometry.randomness import fresh_stream, stratified_rows
from lot.geometry.validation import require_whole
from lot.mapping.paths import Paths
from lot.problems.times import time_of
from lot.reductions.meter import Shown, metered
from lot.reductions.precision import full_precision
from lot.reductions.workers import sharing_work
from lot.results.carrying import carried
from lot.results.chain_verdict import judge_chain
from lot.results.layout import Layout
from lot.results.lineages import Lineages
from lot.results.plan import Plan
from lot.results.verdict import Verdict


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Chain:
    """What `lot.chain` gives. None of its answers needs a dense matrix.

    Values and labels may be given for one time's rows or for all. Labels may also be the name of a
    column of classes, as that was when the chain was made.

    Attributes:
        times: The measured times, in order.
        plans: The `Plan` from each time to the next.
        rows: For each time, the numbers of its rows in the table.
        row_names: The table's index, if it had one.
        annotations: Its columns of classes, by name.
        named_times: Each time by its text in the table, such as "day 3".
        as_frame: Whether it was a DataFrame.

    Example:
        >>> import lot
        >>> chain = lot.chain([0, 10, 1, 11, 12, 2], [0, 0, 1, 1, 2, 2], epsilon=0.1)
        >>> chain.push([5, 7], 0, 2).round().tolist(), len(chain.plans)
        ([7.0, 5.0], 2)
    """

    times: list[float]
    plans: list[Plan]
    rows: list[Tensor]
    row_names: Names = None
    annotations: dict[str, np.ndarray] = field(default_factory=dict)
    named_times: dict[str, float] = field(default_factory=dict)
    as_frame: bool = False

    def __repr__(self) -> str:
        return f"Chain(times=[{self._listed}])"

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(str(self.verdict))}</pre>'

    @cached_property
    def verdict(self) -> Verdict:
        """Under "steps" the figures of each plan, and under "advice" what is in doubt."""
        with metered("verdict"):
            return judge_chain(self)

    @property
    def layout(self) -> Layout:
        return self.plans[0].layouts[0]

    @property
    def count(self) -> int:
        """The rows of the whole table."""
        return sum(map(len, self.rows))

    @property
    def row_times(self) -> np.ndarray:
        """Each row's time, as a number."""
        times = np.empty(self.count)
        for time, rows in zip(self.times, self.rows, strict=True):
            times[rows.numpy()] = time
        return times

    @cached_property
    def clouds(self) -> list[PointCloud]:
        """Each time's rows, as they were measured, in the units of the plans."""
        sides = [plan.problem.as_given.clouds for plan in self.plans]
        first = sides[0][0].reweighted(torch.ones(len(self.rows[0])))  # Its weights hold growth.
        return [first, *(target for _, target in sides)]

    def push(self, values: ArrayLike, start: Any = None, end: Any = None) -> ArrayLike:
        """For each row at the time `end`, the mean of the values of its ancestors at `start`.

        The times are the first and the last by default. The values are (n, ...), for the rows at
        `start` or for all rows.
        """
        first, last = self._span(start, end)
        with metered("push"):
            return self._carried(values, first, last)

    def pull(self, values: ArrayLike, start: Any = None, end: Any = None) -> ArrayLike:
        """For each row at the earlier time, the mean of its descendants' values at the later."""
        if start is not None and end is not None:
            start, end = sorted((start, end), key=lambda time: time_of(time, self.named_times))
        first, last = self._span(start, end)
        with metered("pull"):
            return self._carried(values, last, first)

    def fates(self, labels: Any, time: Any = None, *, missing: Any = None) -> Any:
        """A DataFrame of each row's shares of descendants in each class at `time`, the last one.

        It has all the table's rows in their order. Rows without a label, which None, NaN, "" and
        `missing` mark, have no vote. A row has NaN if it is of a later time, or has next to no
        labelled descendants.

        Example:
            >>> import lot
            >>> chain = lot.chain([0, 10, 1, 11], [0, 0, 1, 1], epsilon=0.1)
            >>> chain.fates([None, None, "low", "high"])["low"].round().tolist()
            [1.0, 0.0, 1.0, 0.0]
        """
        return self._votes(labels, self._place(time, default=-1), toward=0, missing=missing)

    def ancestors(self, labels: Any, time: Any = None, *, missing: Any = None) -> Any:
        """As `fates`, for each row's chances of an ancestor in each class at the first `time`."""
        place, last = self._place(time, default=0), len(self.plans)
        return self._votes(labels, place, toward=last, missing=missing)

    def shares(self, labels: Any, *, missing: Any = None) -> Any:
        """A DataFrame of each class's share of the labelled rows, at each time that has any."""
        import pandas as pd

        counts = {}
        for place, time in enumerate(self.times):
            own, name = self._labels_at(labels, place), f"the time {time:g}"
            array, absent = label_array(own, len(self.rows[place]), name)
            if any(label != missing for label in array[~absent]):
                classes, codes = self._classes(labels, place, missing)
                counts[time] = pd.Series(np.bincount(codes[codes >= 0]), classes)
        if not counts:
            raise ValueError("every label of the table is missing")
        table = pd.DataFrame(list(counts.values()), pd.Index(counts, name="time")).fillna(0)
        return table.div(table.sum(axis=1), axis=0)

    def transitions(
        self, labels: Any, start: Any = None, end: Any = None, *, missing: Any = None
    ) -> Any:
        """The mass that goes from each class at `start` to each at `end`, as a DataFrame.

        It sums to 1, less the mass of rows without a label. The times are the first and the last by
        default.
        """
        import pandas as pd

        first, last = self._span(start, end)
        (rows, starts), (columns, ends) = (
            self._classes(labels, place, missing) for place in (first, last)
        )
        # The code -1, of a row without a label, takes one more class, which is then left out.
        marks = torch.eye(len(rows) + 1)[starts], torch.eye(len(columns) + 1)[ends]
        with metered("transitions"):
            table = self.lineages.flows(*marks, first=first, last=last)
        index, header = pd.Index(rows, name="source"), pd.Index(columns, name="target")
        return pd.DataFrame(table[:-1, :-1].numpy(), index, header)

    @torch.no_grad()
    @full_precision()
    def interpolate(
        self,
        t: float | str,
        n: int | None = None,
        *,
        seed: int | None = None,
        debias: bool = False,
        progress: Shown = "auto",
    ) -> ArrayLike:
        """(n, ...) rows of the population at any time `t` between the first and the last.

        They follow up to three measured times on each side. Each is a measured row's expected
        place, so in many dimensions they have less noise than measured rows.

        Args:
            t: The time. At a measured one, the rows are that time's own.
            n: By default as many as the nearest time has. There are only as many distinct rows as
                the two times around `t` have together.
            seed: Each call draws afresh, unless it is seeded.
            debias: Keep all of each row's own noise, so that the spread is that of measured rows.
            progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

        Example:
            >>> import lot
            >>> chain = lot.chain([0, 1, 4, 5], [0, 0, 2, 2])
            >>> sorted(set(chain.interpolate(0.5, 8).round(1).tolist()))
            [1.0, 2.0]
        """
        require_whole(n=n)
        if not self.times[0] <= (t := time_of(t, self.named_times)) <= self.times[-1]:
            span = f"from {self.times[0]:g} to {self.times[-1]:g}"
            raise ValueError(f"the time {t:g} is outside the measured ones, which go {span}")
        nearest = self.clouds[int(np.abs(np.array(self.times) - t).argmin())]
        if t in self.times:
            points, masses = nearest.points, nearest.weights
        else:
            with metered("interpolate", progress), sharing_work(False):
                points, masses = self._paths.at(t, debias=debias)
        generator, count = fresh_stream(seed, "interpolate"), n or len(nearest)
        drawn = self.layout.decode(points[_evenly(masses, count, generator)])
        result = self.plans[0].kind.restore(drawn.reshape(count, *nearest.shape))
        if not self.as_frame:
            return result
        import pandas as pd

        return pd.DataFrame(result, columns=self.layout.columns)

    def to_cellrank(self, adata: Any, *, top_k: int = 30, time_key: str = "lot_time") -> Any:
        """A `cellrank.kernels.RealTimeKernel` with the plans as its couplings.

        Args:
            adata: The AnnData of the chain's rows, which CellRank works on.
            top_k: Each row's partners that are kept.
            time_key: The key of `obs` that gets the times, as the categories that CellRank needs.
        """
        from lot.io.cellrank_kernels import real_time_kernel

        return real_time_kernel(self, adata, top_k=top_k, time_key=time_key)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file, which `lot.load` reads. It includes the rows."""
        from lot.io.chains import save_chain

        save_chain(self, path)

    def to(self, device: str | torch.device) -> "Chain":
        """The same chain, computing on `device`."""
        return replace(self, plans=[plan.to(device) for plan in self.plans])

    def _labels_at(self, labels: Any, place: int) -> Any:
        """Those of the rows at one of the times, by its place among them."""
        if isinstance(labels, str):
            if labels not in self.annotations:
                known = listed(list(self.annotations)) or "none"
                raise ValueError(f"the table has no column of classes {labels!r}; it has {known}")
            labels = np.ma.array(stored := self.annotations[labels], mask=unlabelled(stored))
        return self._at(labels, place, "the labels")

    @cached_property
    def lineages(self) -> Lineages:
        return Lineages(couplings=[plan.coupling_within() for plan in self.plans])

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self.times, self.clouds, seed=self.plans[0].seed)

    @property
    def _listed(self) -> str:
        return listed([f"{time:g}" for time in self.times], str)

    def _place(self, time: Any, *, default: int) -> int:
        if time is None:
            return default % len(self.times)
        if (found := time_of(time, self.named_times)) not in self.times:
            raise ValueError(f"the time {found:g} was not measured; the times are {self._listed}")
        return self.times.index(found)

    def _span(self, start: Any, end: Any) -> tuple[int, int]:
        first, last = self._place(start, default=0), self._place(end, default=-1)
        if first >= last:
            found = f"the start {self.times[first]:g} is not before the end {self.times[last]:g}"
            raise ValueError(f"{found}; give the earlier time first, and carry values back by pull")
        return first, last

    def _at(self, values: Any, place: int, what: str) -> Any:
        """The part of `values` that is of one time's rows."""
        rows, owner = self.rows[place].numpy(), f"the time {self.times[place]:g}"
        count = np.shape(values)[:1]
        if count == (len(rows),):
            return matched(values, self.clouds[place].row_names, what=what, owner=owner)
        if count != (self.count,):
            wanted = f"the {len(rows):,} rows of {owner}, or for all {self.count:,}"
            raise ValueError(f"{what} have the shape {np.shape(values)}, but must be for {wanted}")
        values = matched(values, self.row_names, what=what, owner="the table")
        if isinstance(values, list | tuple):
            return [values[row] for row in rows]
        if hasattr(values, "iloc"):
            return values.iloc[rows].set_axis(list(self.clouds[place].row_names or rows))
        return values[rows]

    def _carried(self, values: ArrayLike, own: int, other: int) -> ArrayLike:
        if isinstance(values, str):
            raise ValueError(
                f"give the values themselves, as table[{values!r}], and not their name"
            )
        if found := categories_in(values, text=True):
            remedy = "give an array of numbers, or for classes use fates or ancestors"
            raise ValueError(f"the values hold {found}, of which there is no mean; {remedy}")
        return carried(
            lambda flat: self.lineages.means(flat, own, other),
            self._at(values, own, "the values"),
            start=self.clouds[own],
            end=self.clouds[other],
            name=f"the time {self.times[own]:g}",
        )

    def _classes(self, labels: Any, place: int, missing: Any) -> tuple[np.ndarray, np.ndarray]:
        """Only those that the time has."""
        own, name = self._labels_at(labels, place), f"the time {self.times[place]:g}"
        classes, codes = encoded(own, len(self.rows[place]), name, missing)
        present = np.unique(codes[codes >= 0])
        return classes[present], np.where(codes >= 0, present.searchsorted(codes), -1)

    def _votes(self, labels: Any, place: int, *, toward: int, missing: Any) -> Any:
        import pandas as pd

        classes, codes = self._classes(labels, place, missing)
        with metered("labels"):
            found = self.lineages.votes(torch.eye(len(classes) + 1)[codes, :-1], place, toward)
        shares, step = np.full((self.count, len(classes)), np.nan), 1 if toward > place else -1
        for other, votes in zip(range(place, toward + step, step), found, strict=True):
            shares[self.rows[other].numpy()] = votes.numpy(force=True)
        names = self.row_names
        return pd.DataFrame(shares, list(names) if isinstance(names, tuple) else None, classes)


def _evenly(masses: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Rows in random order, each about as often as its mass asks, which spares a draw's noise."""
    order = torch.randperm(len(masses), generator=generator).to(masses.device)
    drawn, _ = stratified_rows(masses[order], masses[order], count, generator)
    return order[drawn[torch.randperm(count, generator=generator).to(masses.device)]]
