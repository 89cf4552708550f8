"""Predicting a time that is left out of a series from the other times."""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import ot
import pandas as pd

import lot
from experiments.common import Table, energy_distance
from lot.io.formats import expand

Series = dict[int, np.ndarray]

_ROWS = 800  # At each time of a simulated series.


def w1_distance(x: np.ndarray, y: np.ndarray) -> float:
    costs = ot.dist(x.astype(float), y.astype(float), "euclidean")
    return float(ot.emd2([], [], costs, numItermax=10**9))


def predictions(series: Series, time: int, seed: int) -> dict[str, np.ndarray]:
    """Each has as many rows as the time that is left out."""
    others, count = [one for one in series if one != time], len(series[time])
    chain = lot.chain([series[one] for one in others], others, seed=seed)
    step = int(np.searchsorted(others, time)) - 1
    share = (time - others[step]) / (others[step + 1] - others[step])
    return {
        "The time before": series[others[step]],
        "`plan.interpolate`": chain.plans[step].interpolate(share, count, seed=seed),
        "`chain.interpolate`": chain.interpolate(time, count, seed=seed),
        "With `debias=True`": chain.interpolate(time, count, seed=seed, debias=True),
    }


def scores(series: Series, seeds: int) -> pd.DataFrame:
    """Each method's two distances, as a mean over the inner times and the seeds."""
    rows = [
        (method, w1_distance(found, series[time]), energy_distance(found, series[time]))
        for time in list(series)[1:-1]
        for seed in range(seeds)
        for method, found in predictions(series, time, seed).items()
    ]
    return (
        pd.DataFrame(rows, columns=["method", "W1", "energy"]).groupby("method", sort=False).mean()
    )


def report(title: str, found: pd.DataFrame) -> None:
    table = Table(title, ["Prediction", "W1", "Energy distance"])
    for method, (w1, energy) in found.iterrows():
        table.row(method, f"{w1:.4g}", energy)


def emt() -> None:
    cells = pd.read_csv(expand("$LOT_DATA_DIR/series/emt.csv"))
    series = {time: rows.drop(columns="time").to_numpy() for time, rows in cells.groupby("time")}
    report("EMT, without the time 1 or 2", scores(series, seeds=5))


def cells() -> None:
    series = {day: np.load(expand(f"$LOT_DATA_DIR/cells/day{day}.npy")) for day in (2, 3, 4, 7)}
    report("Stem cells, without the day 3 or 4", scores(series, seeds=1))


def _plane(kind: str, time: float, generator: np.random.Generator) -> np.ndarray:
    """The rows' means in the first two columns."""
    sides, ones = generator.choice([-1, 1], _ROWS), np.ones(_ROWS)
    growing = np.where(generator.random(_ROWS) < 0.15 + 0.17 * time, 2, -2)
    shift = 0.5 * generator.normal(size=2)
    return np.column_stack(
        {
            "A line": (time * ones, 0 * ones),
            "An arc": (3 * np.cos(0.6 * time) * ones, 3 * np.sin(0.6 * time) * ones),
            "Two branches": (time * ones, sides * time**2 / 4),
            "A type that grows": (time * ones / 2, growing),
            "A batch effect each time": (shift[0] + 0.3 * time * ones, shift[1] + 2 * sides),
        }[kind]
    )


def simulated() -> None:
    kinds = ("A line", "An arc", "Two branches", "A type that grows", "A batch effect each time")
    table = Table("W1 / energy distance", ["Series", "Columns", "`plan`", "`chain`", "`debias`"])
    generator = np.random.default_rng(2027)
    for kind in kinds:
        for width in (2, 20):
            series = {time: 0.3 * generator.normal(size=(_ROWS, width)) for time in range(5)}
            for time, rows in series.items():
                rows[:, :2] += _plane(kind, time, generator)
            found = scores(series, seeds=1).to_numpy()[1:]
            table.row(kind, width, *(f"{w1:.2f} / {energy:.3f}" for w1, energy in found))


if __name__ == "__main__":
    warnings.simplefilter("ignore", lot.VerdictWarning)
    parts: dict[str, Callable[[], None]] = {one.__name__: one for one in (emt, cells, simulated)}
    for name in sys.argv[1:] or parts:
        parts[name]()
