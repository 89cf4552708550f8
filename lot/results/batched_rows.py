"""Rows and their batches, from an array, a DataFrame or an AnnData, and the way back."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.geometry.arrays import ArrayKind, ArrayLike, as_tensor, column_names, require_finite
from lot.geometry.classes import as_text, label_array
from lot.geometry.names import listed, matched, row_names
from lot.results.layout import Layout, by_name, with_columns_replaced
from lot.results.verdict import VerdictWarning

USUAL_EMBEDDING = "X_pca"
_PLURALS = {"batch": "batches", "time": "times"}
_CALLER = 4  # The frames from a warning up to the user's line.
_FRACTION, _NUMBER = r"[-+]?\d*\.\d+([eE][-+]?\d+)?", r"[-+]?[\d.]+([eE][-+]?\d+)?"


def batch_name(value: object) -> str:
    """Batches go by their text, so that 1, 1.0 and "1" are one batch."""
    return str(as_text(np.array([str(value)]))[0])


@dataclass(frozen=True, kw_only=True)
class BatchedRows:
    """What a user gave, read.

    Attributes:
        given: The table as it came.
        points: Its features, (n, d), as the layout encodes them.
        batches: Each batch's rows, by its name.
        key: The column, or the key of `obs`, that held the batches, if one did.
        layout: Where the features were.
    """

    given: Any
    points: Tensor
    batches: dict[str, Tensor]
    key: str | None
    layout: Layout

    @classmethod
    def read(
        cls,
        x: Any,
        batches: Any,
        layout: Layout,
        *,
        is_new: bool,
        noun: str = "batch",
        other_jobs: Sequence[str | None] = (),
    ) -> "BatchedRows":
        """If the layout `is_new`, what it leaves open is settled here.

        Messages call a batch by the `noun`. The columns that have `other_jobs` are no features.
        """
        key, labels = _batches_in(x, batches, _PLURALS[noun])
        if is_new:
            if isinstance(batches, str) and key is None:
                known = getattr(x.obs if is_anndata(x) else x, "columns", ())
                remedy = (
                    f"its columns are {listed(known)}"
                    if len(known)
                    else f"give a {noun} for each row"
                )
                raise ValueError(f"the table has no column {batches!r}; {remedy}")
            layout = _settled(x, layout, [key, *other_jobs])
        values = as_tensor(_features(x, layout), "the table")
        if values.ndim == 0 or (is_new and not values.numel()):
            raise ValueError(f"the table is empty: its shape is {tuple(values.shape)}")
        points = values.flatten(1) if values.ndim > 1 else values[:, None]
        require_finite(points, "the table")
        rows = _rows_by_batch(labels, len(points), noun)
        return cls(given=x, points=layout.encode(points), batches=rows, key=key, layout=layout)

    def answer(self, corrected: Tensor, output_obsm: str | None) -> Any:
        """The corrected points as the kind that came. An AnnData gets them in place."""
        x, layout = self.given, self.layout
        corrected = layout.decode(corrected)
        if is_anndata(x):
            x.obsm[output_obsm or f"{layout.obsm or 'X'}_lot"] = corrected.numpy(force=True)
            return x
        if column_names(x) is not None:
            places = by_name(x, layout.columns)[1] if layout.columns else _numeric(x, [self.key])
            return with_columns_replaced(x, places, corrected.numpy(force=True), names=None)
        return ArrayKind.of(x, self.points).restore(corrected.reshape(np.shape(x)))


def is_anndata(x: Any) -> bool:
    return hasattr(x, "obs_names")


def _batches_in(x: Any, batches: Any, plural: str) -> tuple[str | None, Any]:
    """The name of the column that `batches` stands for, if it does, and the rows' batches."""
    table = x.obs if is_anndata(x) else x if column_names(x) is not None else None
    if isinstance(batches, str) and table is not None and batches in table.columns:
        return batches, table[batches]
    name = getattr(batches, "name", None)
    if table is not None and name in table.columns and table[name].equals(batches):
        return name, batches
    keys = isinstance(batches, list) and table is not None and 0 < len(batches) != len(table)
    if keys and all(isinstance(one, str) and one in table.columns for one in batches):  # type: ignore[union-attr]
        raise ValueError(f"the {plural} take one column; join several into one first")
    if batches is None:
        raise ValueError(f"give the rows' {plural}: one for each row, or the name of their column")
    return None, matched(batches, row_names(x), what=f"the {plural}", owner="the table")


def _settled(x: Any, layout: Layout, keys: Sequence[str | None]) -> Layout:
    if is_anndata(x):
        if layout.columns:
            raise ValueError("columns are for a DataFrame; for some genes, give adata[:, genes]")
        if layout.obsm or layout.layer:
            return layout
        return replace(layout, obsm=USUAL_EMBEDDING if USUAL_EMBEDDING in x.obsm else None)
    if (layout.obsm or layout.layer) and not layout.columns:
        raise ValueError("obsm and layer are for an AnnData")
    if (names := column_names(x)) is None or layout.columns:
        return layout
    _require_no_spoilt_column(x, keys)
    places = _numeric(x, keys)
    whole = [names[place] for place in places if x.dtypes.iloc[place].kind in "iu"]
    if 0 < len(whole) < len(places) / 2:
        found = f"the columns {listed(whole)} hold whole numbers, and count as features"
        remedy = "if they are IDs or coded types, name the features with columns="
        warnings.warn(f"{found}: {remedy}", VerdictWarning, stacklevel=_CALLER)
    return replace(layout, columns=tuple(names[place] for place in places))


def _require_no_spoilt_column(frame: Any, keys: Sequence[str | None]) -> None:
    """One word among its numbers makes a feature a column of text, which would be left as it is."""
    for name, column in frame.items():
        if name not in keys and column.dtype.kind == "O" and column.dtype.name != "category":
            fractions = column.astype(str).str.fullmatch(_FRACTION)
            if fractions.mean() > 0.5:
                odd = (~column.astype(str).str.fullmatch(_NUMBER)).to_numpy().nonzero()[0]
                what = (
                    f"{column.iloc[odd[0]]!r} in row {odd[0]} (counted from 0)" if len(odd) else ""
                )
                found = f"the column {name!r} holds {what or 'numbers as text'}"
                raise ValueError(f"{found}; mend it, or name the features with columns=")


def _numeric(frame: Any, keys: Sequence[str | None]) -> list[int]:
    kinds = enumerate(zip(frame.columns, frame.dtypes, strict=True))
    if not (
        places := [
            place for place, (name, kind) in kinds if kind.kind in "iuf" and name not in keys
        ]
    ):
        raise ValueError("the DataFrame has no columns of numbers")
    return places


def _features(x: Any, layout: Layout) -> ArrayLike:
    if not is_anndata(x):
        return by_name(x, layout.columns)[0]
    for name, store in (("obsm", x.obsm), ("layer", x.layers)):
        if wanted := getattr(layout, name):
            if wanted not in store:
                known = listed(list(store)) or "none"
                raise ValueError(f"the AnnData has no {name} {wanted!r}; it has {known}")
            return store[wanted]
    return x.X


def _rows_by_batch(labels: Any, count: int, noun: str) -> dict[str, Tensor]:
    if np.isscalar(labels):
        return {batch_name(labels): torch.arange(count)}
    array, absent = label_array(labels, count, "the table", _PLURALS[noun])
    if absent.any():
        found = f"row {absent.argmax()} (counted from 0) has no {noun}"
        raise ValueError(f"{found}; give it one, or remove it")
    if not count:
        return {}
    names, codes = np.unique(as_text(array), return_inverse=True)
    order = torch.from_numpy(codes.argsort(kind="stable"))
    return dict(zip(names.tolist(), order.split(np.bincount(codes).tolist()), strict=True))
