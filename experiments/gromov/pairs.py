"""Pairs of tables whose row i is the same thing, and the score of a matching between them."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from lot.io.formats import expand

ASSAYS = {
    "SNARE-seq": ("snare_atac", "snare_rna"),
    "scGEM": ("scgem_expression", "scgem_methylation"),
}


class Pair(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray


def data_path(name: str) -> Path:
    return expand(f"$LOT_DATA_DIR/{name}")


def foscttm(projected: np.ndarray, y: np.ndarray) -> float:
    """The share of the other rows that lie closer than the true match, in both directions."""
    distances = cdist(projected, y)
    own = distances.diagonal()
    closer = (distances < own[:, None]).sum() + (distances < own).sum()
    return closer / (2 * len(y) * (len(y) - 1))


def unit_rows(table: np.ndarray) -> np.ndarray:
    return table / np.linalg.norm(table, axis=1, keepdims=True).clip(1e-12)


def assay_tables(name: str) -> list[pd.DataFrame]:
    return [pd.read_csv(data_path(f"modalities/{file}.csv")) for file in ASSAYS[name]]


def assays() -> Iterator[Pair]:
    for name in ASSAYS:
        x, y = (
            unit_rows(table.drop(columns="type").to_numpy(float)) for table in assay_tables(name)
        )
        yield Pair(name, x, y)


def _numbers(file: str, first: int) -> np.ndarray:
    return pd.read_csv(data_path(file)).select_dtypes("number").to_numpy(float)[:, first:]


def _branches(rng: np.random.Generator) -> np.ndarray:
    branch, time = rng.choice(3, 2000, p=[0.5, 0.3, 0.2]), rng.random((2000, 1))
    return np.eye(3)[branch] * time * [3, 2, 1.5] + 0.08 * rng.normal(size=(2000, 3))


def _course(rng: np.random.Generator) -> np.ndarray:
    time = rng.beta(1, 1.6, (2000, 1))
    return np.tanh(6 * (time - [0.15, 0.3, 0.45, 0.6, 0.8])) + 0.1 * rng.normal(size=(2000, 5))


def _types(rng: np.random.Generator) -> np.ndarray:
    centres = 2 * rng.normal(size=(5, 6))
    return centres[rng.choice(5, 2000, p=[0.35, 0.25, 0.2, 0.12, 0.08])] + rng.normal(
        size=(2000, 6)
    )


_STATES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "Stem cells": lambda rng: np.load(data_path("cells/day4.npy")),
    "Blood cells": lambda rng: _numbers("batches/interferon.csv", 0)[:1000],
    "EMT": lambda rng: _numbers("series/emt.csv", 1),
    "Branches": _branches,
    "A time course": _course,
    "Five types": _types,
}


def simulated_assays(count: int, seed: int) -> Iterator[Pair]:
    """Each cell's state is read twice: as noisy counts, and as sites that are on or off."""
    for number, (name, draw) in enumerate(_STATES.items()):
        rng = np.random.default_rng([seed, number])
        states = rng.permutation(draw(rng))[:count]
        states = (states - states.mean(0)) / states.var(0).sum() ** 0.5
        genes, sites = (states @ rng.normal(size=(states.shape[1], width)) for width in (40, 60))
        counts = rng.poisson(np.exp(0.5 + genes.clip(max=4)))
        is_on = rng.logistic(size=sites.shape) < 3 * sites + rng.normal(size=60)
        yield Pair(name, unit_rows(np.log1p(counts)), unit_rows(is_on.astype(float)))
