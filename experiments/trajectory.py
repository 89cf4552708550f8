"""Predicting a day of cells that is left out from its neighbours, by `plan.interpolate`."""

import statistics
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

import lot
from experiments.common import Table, timed
from lot.io.formats import expand

Days = dict[int, np.ndarray]

_TASKS = ((2, 3, 4), (3, 4, 7))
_EPSILON = 0.2  # The usual one, for data divided by the mean of the columns' deviations.
_DRAWS, _SEEDS = 8000, range(10)


def mean_distance(x: np.ndarray, y: np.ndarray | None = None) -> float:
    """E|x - y|, or E|x - x'| over distinct pairs."""
    return cdist(x, x).sum() / (len(x) * (len(x) - 1)) if y is None else cdist(x, y).mean()


def energy_distance(x: np.ndarray, y: np.ndarray) -> float:
    return float(mean_distance(x, y) - (mean_distance(x) + mean_distance(y)) / 2)


def predicted(known: Days, task: tuple[int, int, int], seed: int, debias: bool) -> np.ndarray:
    first, middle, last = task
    unit = np.concatenate([known[first], known[last]]).std(0).mean()
    plan = lot.solve(known[first] / unit, known[last] / unit, epsilon=_EPSILON, seed=seed)
    t = (middle - first) / (last - first)
    return unit * plan.interpolate(t, _DRAWS, seed=seed, debias=debias)


def chosen(known: Days) -> bool:
    """The better `debias` at predicting the middle one of the three days that are known."""
    first, middle, last = sorted(known)

    def score(debias: bool) -> float:
        return energy_distance(predicted(known, (first, middle, last), 0, debias), known[middle])

    return score(True) < score(False)


if __name__ == "__main__":
    days = {day: np.load(expand(f"$LOT_DATA_DIR/cells/day{day}.npy")) for day in (2, 3, 4, 7)}
    columns = ["Left out", "debias", "Chosen on the other days", "Distance", "Error", "Seconds"]
    table = Table(f"The energy distance, over {len(_SEEDS)} seeds", columns)
    for task in _TASKS:
        others = {day: cells for day, cells in days.items() if day != task[1]}
        best = chosen(others)
        for option in (False, True):
            runs = [timed(partial(predicted, others, task, seed, option)) for seed in _SEEDS]
            scores = [energy_distance(found, days[task[1]]) for _, found in runs]
            error = statistics.stdev(scores) / len(scores) ** 0.5
            figures = (statistics.mean(scores), error, max(seconds for seconds, _ in runs))
            table.row(f"Day {task[1]}", option, "yes" * (option == best), *figures)
