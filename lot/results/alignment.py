"""The corrections of several batches."""

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.names import listed
from lot.populations.pooling import Correction, Pooling
from lot.reductions.meter import Shown, metered, report
from lot.reductions.workers import sharing_work
from lot.results.batched_rows import BatchedRows
from lot.results.layout import Layout
from lot.results.populations import PopulationCheck
from lot.results.verdict import Verdict, VerdictWarning

_CALLER = 3  # The frames from a warning up to the user's line.
_SWAMPING_SHARE = 0.99  # A row's neighbours in that column then differ more in it than in the rest.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Alignment:
    """What `lot.align` gives. Call it on rows and their batches to correct them.

    Attributes:
        reference: The batch that stays where it is.
        corrections: Each batch's, by its name as text, in the order in which they were found.
        pool: A sample of all the corrected rows, to which a new batch is matched.
        layout: Where the features are in a DataFrame or an AnnData.
        key: The column, or the key of `obs`, that held the batches, if one did.
        output_obsm: Where an AnnData gets its result, if not under the usual name.
        seed: Seeds the samples.

    Example:
        >>> import lot, torch
        >>> x = torch.cat([torch.arange(20.0), torch.arange(20.0) + 3])[:, None]
        >>> alignment = lot.align(x, ["a"] * 20 + ["b"] * 20, reference="a")
        >>> alignment(torch.tensor([[13.0]]), "b").round(), alignment.batches
        (tensor([[10.]]), ['a', 'b'])
    """

    reference: str
    corrections: dict[str, Correction]
    pool: Tensor
    layout: Layout
    key: str | None = None
    output_obsm: str | None = None
    seed: int = 0

    @property
    def batches(self) -> list[str]:
        return list(self.corrections)

    def __repr__(self) -> str:
        return f"Alignment({len(self.corrections)} batches, reference={self.reference!r})"

    def __call__(self, x: Any, batches: Any = None) -> Any:
        """Correct any rows of the known batches: (k, ...) -> (k, ...), of the same kind.

        Args:
            x: An array, a DataFrame or an AnnData. The last gets the result in its `obsm`.
            batches: One for each row, one for all rows, or the name of their column. By default
                it is the column that they were in before.
        """
        rows = self._read(x, batches)
        if unknown := [name for name in rows.batches if name not in self.corrections]:
            found = f"there is no correction for {listed(unknown)}, only for {listed(self.batches)}"
            raise ValueError(f"{found}; take a new batch on with alignment.add(x, batches)")
        corrected = rows.points.clone()
        for name, members in rows.batches.items():
            if name != self.reference:
                corrected[members] = self.corrections[name].field(rows.points[members])
        return rows.answer(corrected, self.output_obsm)

    def _read(self, x: Any, batches: Any) -> BatchedRows:
        batches = self.key if batches is None else batches
        rows = BatchedRows.read(x, batches, self.layout, is_new=False)
        if batches is self.key and rows.key is None:
            raise ValueError(f"the table has no column {self.key!r}; give the rows' batches")
        if (found := rows.points.shape[1]) != (dim := self.pool.shape[1]):
            aside = "; give one row as x[None]" * (rows.points.shape == (dim, 1))
            raise ValueError(f"the table has dimension {found}, but the alignment has {dim}{aside}")
        return rows

    def add(self, x: Any, batches: Any = None, *, progress: Shown = "auto") -> "Alignment":
        """An alignment that has the new batches among these rows too. The others do not move."""
        rows = self._read(x, batches)
        if rows.batches.keys() <= self.corrections.keys():
            raise ValueError(f"these rows have no new batch, only {listed(list(rows.batches))}")
        return self.with_batches_of(rows, progress=progress)

    def with_batches_of(self, rows: BatchedRows, *, progress: Shown) -> "Alignment":
        """`add`, for rows that have been read. It warns of each new batch that is in doubt."""
        new = {name: one for name, one in rows.batches.items() if name not in self.corrections}
        clouds = {name: PointCloud(rows.points[members].cpu()) for name, members in new.items()}
        count = len(self.corrections) + len(new)
        with metered("align", progress), sharing_work(False):
            found, pool = Pooling().joined(
                clouds, self.pool, batches=count, seed=self.seed, report=report
            )
        for advice in self._advice(found):
            warnings.warn(advice, VerdictWarning, stacklevel=_CALLER)
        return replace(self, corrections=self.corrections | found, pool=pool)

    @property
    def verdict(self) -> Verdict:
        """Each batch's figures, and under "advice" what is in doubt."""
        figures = {
            name: {"rows": one.rows, "matched": one.matched, "move": one.move}
            for name, one in self.corrections.items()
        }
        advice = self._advice(self.corrections)
        return _AlignmentVerdict(reference=self.reference, batches=figures, advice=advice)

    def _advice(self, corrections: dict[str, Correction]) -> list[str]:
        found = self._swamping() if any(one.matched for one in corrections.values()) else []
        for name, (_, rows, matched, _, doubtful) in corrections.items():
            if matched is not None:
                doubts = PopulationCheck().doubts_of_match(share=matched, doubtful=doubtful)
                found += [f"in the batch {name!r}, {doubt}" for doubt in doubts]
            elif name != self.reference:
                cause = f"the batch {name!r} has too few different rows, among its {rows}"
                found.append(f"{cause}, to show a batch effect, so it is left as it is")
        return found

    def _swamping(self) -> list[str]:
        share, place = (self.pool.var(0) / self.pool.var(0).sum()).max(0)
        if self.pool.shape[1] < 2 or share < _SWAMPING_SHARE:
            return []
        names = self.layout.columns
        name = repr(names[place]) if names else f"{int(place)} (counted from 0)"
        found = f"the column {name} holds over {_SWAMPING_SHARE:.0%} of the variance"
        return [f"{found}, so rows were matched by it alone: rescale it, or leave it out"]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file, which `lot.load` reads. It includes the pool's rows."""
        from lot.io.alignments import save_alignment

        save_alignment(self, path)


class _AlignmentVerdict(Verdict):
    def __str__(self) -> str:
        width = max(len("Batch"), *map(len, self["batches"]))
        lines = [f"  {'Batch':{width}}       Rows  Matched  Moved, in radii"]
        for name, figures in self["batches"].items():
            found = "the reference" if name == self["reference"] else "left as it is"
            if figures["matched"] is not None:
                found = f"{figures['matched']:7.0%}  {figures['move']:.2f}"
            lines.append(f"  {name:{width}}{figures['rows']:>11,}  {found}")
        return "\n".join(["Alignment:", *lines, *(f"Advice: {one}." for one in self["advice"])])

    __repr__ = __str__
