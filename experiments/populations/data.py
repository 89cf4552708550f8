"""Three real sets of batches whose types have unlike shares, and the scores of a correction."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from lot.datamodules.digits import data_folder

_NEIGHBOURS, _FEWEST_MIXED = 15, 50


class Batches(NamedTuple):
    points: np.ndarray
    batches: np.ndarray
    types: np.ndarray
    reference: str


def _of(table: pd.DataFrame, reference: str) -> Batches:
    points = table.drop(columns=["batch", "type"]).to_numpy(float)
    return Batches(points, table["batch"].to_numpy(str), table["type"].to_numpy(str), reference)


def cell_lines() -> Batches:
    return _of(pd.read_csv(data_folder() / "batches/cell_lines.csv"), "half")


def interferon(*, lacking: str | None = "B") -> Batches:
    table = pd.read_csv(data_folder() / "batches/interferon.csv")
    return _of(table[(table["batch"] != "ctrl") | (table["type"] != lacking)], "ctrl")


def lab(name: str) -> pd.DataFrame:
    folder = data_folder() / "cytometry"
    types = pd.read_csv(folder / f"{name}_labels.csv")["x"].to_numpy()
    table = pd.read_csv(folder / f"{name}.csv", index_col=0).assign(type=types)
    return table.sample(frac=1, random_state=0)


def cytometry() -> Batches:
    """Another lab's batch with skewed shares, and one of the reference's lab that lacks a type."""
    stanford, yale = lab("stanford"), lab("yale")
    chances = np.where(stanford["type"] <= 5, 1, 4)
    parts = {
        "reference": yale[:2000],
        "skewed": stanford.sample(2000, weights=chances, random_state=0),
        "lacking": yale[2000:].query("type != 7")[:2000],
    }
    return _of(pd.concat(part.assign(batch=name) for name, part in parts.items()), "reference")


def scores(points: np.ndarray, data: Batches) -> list[float]:
    """Types kept, a missing type's purity, and mixing."""
    types, inside = data.types, data.batches == data.reference
    known = np.isin(types, types[inside])

    def neighbours(rows: np.ndarray) -> np.ndarray:
        return NearestNeighbors(n_neighbors=_NEIGHBOURS).fit(rows).kneighbors()[1]

    reader = KNeighborsClassifier(_NEIGHBOURS).fit(points[inside], types[inside])
    others = (known & (data.batches == name) for name in np.unique(data.batches[~inside]))
    kept = min(reader.score(points[rows], types[rows]) for rows in others)
    purity = 1.0 if known.all() else (~known)[neighbours(points)[~known]].mean()
    mixings = []
    for rows in (types == name for name in np.unique(types[inside])):
        if (~(ours := inside[rows])).sum() > _FEWEST_MIXED:
            mixings.append(ours[neighbours(points[rows])[~ours]].mean() / ours.mean())
    return [kept, purity, float(np.mean(mixings))]
