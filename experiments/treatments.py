"""One map for many conditions: against known responses, and on Sachs et al.'s proteins."""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import lot
from experiments.common import Table, energy_distance, timed
from lot.io.formats import expand

_PROTEINS, _SPLITS, _TRAINING_SHARE = 11, 5, 0.7
_ROWS = 2000  # Under each simulated dose.


def _along(x: np.ndarray, *first: float) -> np.ndarray:
    return np.pad(first, (0, x.shape[1] - len(first)))


#: Each is the gradient of a convex function at every dose, so it is the true map.
RESPONSES: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "A shift and a stretch": lambda x, dose: (1 + dose / 8) * x + _along(x, dose),
    "A turning shift": lambda x, dose: x + 3 * _along(x, np.sin(dose / 2), 1 - np.cos(dose / 2)),
    "A shift that saturates": lambda x, dose: x + _along(x, 6 * dose / (1 + dose)),
    "A split in two": lambda x, dose: (
        x + dose * _along(x, 0.5) * np.tanh(2 * x) + _along(x, 0, dose)
    ),
}


def doses() -> None:
    """Doses of 0 to 4 are measured, and those halfway between them are predicted."""
    title = "The mean squared error over that of the nearest dose's true map"
    table = Table(title, ["Response", "2 columns", "8 columns", "Worst dose, 2", "Worst dose, 8"])
    generator, measured = np.random.default_rng(2027), np.arange(1.0, 5)
    for name, response in RESPONSES.items():
        means, worst = [], []
        for width in (2, 8):
            x, new, *others = generator.normal(size=(6, _ROWS, width))
            y = np.concatenate(list(map(response, others, measured)))
            transport = lot.fit(x, y, target_conditions=measured.repeat(_ROWS), control=0)
            errors = []
            for dose in measured - 0.5:
                found = (
                    transport(new, condition=dose),
                    *(response(new, dose + h) for h in (-0.5, 0.5)),
                )
                ours, *nearest = (
                    np.square(one - response(new, dose)).sum(1).mean() for one in found
                )
                errors.append((ours, min(nearest)))
            means.append(float(np.divide(*np.sum(errors, 0))))
            worst.append(float(max(ours / nearest for ours, nearest in errors)))
        table.row(name, *means, *worst)


def _sachs() -> tuple[np.ndarray, pd.DataFrame, np.ndarray, np.ndarray]:
    """The proteins, the reagents, each row's condition by name, and which rows are the control."""
    cells = pd.read_csv(expand("$LOT_DATA_DIR/series/sachs.tsv"), sep="\t")
    reagents = cells.iloc[:, _PROTEINS:]
    names = reagents.apply(lambda row: reagents.columns[row > 0][-1], axis=1).to_numpy()
    return cells.iloc[:, :_PROTEINS].to_numpy(), reagents, names, names == "cd3_cd28"


def seen() -> None:
    """The distances keep the pairs of a row with itself, so that their ratios have a meaning."""
    proteins, reagents, names, control = _sachs()
    treatments, rows, seconds = np.unique(names[~control]), [], np.zeros(2)
    lot.fit(proteins[:50], proteins[50:100], max_steps=1)  # Imports Lightning.
    for seed in range(_SPLITS):
        training = np.random.default_rng(100 + seed).random(len(names)) < _TRAINING_SHARE
        fit = partial(lot.fit, proteins[training & control], seed=seed)
        treated = training & ~control
        spent, shared = timed(partial(fit, proteins[treated], target_conditions=reagents[treated]))
        seconds[0] += spent
        for name in treatments:
            spent, own = timed(partial(fit, proteins[training & (names == name)]))
            seconds[1] += spent
            under = partial(shared, condition=reagents[names == name].iloc[0])
            for part, chosen in (("new", ~training), ("fitted", training)):
                x, y = proteins[chosen & control], proteins[chosen & (names == name)]
                found = (
                    energy_distance(image, y, unbiased=False) for image in (x, own(x), under(x))
                )
                rows.append((name, part, *found))
    means = pd.DataFrame(rows, columns=["name", "part", "none", "own", "shared"])
    means = means.groupby(["name", "part"]).mean().eval("ratio = shared / own")
    columns = ["Condition", "No change", "Its own map", "One map", "Ratio", "On the fitted rows"]
    table = Table(f"The energy distance on new rows, over {_SPLITS} splits", columns)
    for name in treatments:
        table.row(name, *means.loc[name, "new"], means.loc[(name, "fitted"), "ratio"])
    shared_seconds, own_seconds = seconds / _SPLITS
    print(f"\nOne map takes {shared_seconds:.1f} s, and a map for each {own_seconds:.1f} s.")


def left_out() -> None:
    """Where several seen conditions' reagents are nearest, their distances are averaged."""
    proteins, reagents, names, control = _sachs()
    columns = ["Left out", "No change", "The nearest seen", "Predicted"]
    table, x = (
        Table("The energy distance to a condition that is left out", columns),
        proteins[control],
    )
    for name in np.unique(names[~control]):
        kept, y = ~control & (names != name), proteins[names == name]
        transport = lot.fit(
            x, proteins[kept], target_conditions=reagents[kept], control=reagents[control].iloc[0]
        )
        asked, known = reagents[names == name].to_numpy()[0], np.array(transport.conditions)
        gaps = cdist([asked], known)[0]
        nearest = [
            energy_distance(transport(x, condition=one), y) for one in known[gaps == gaps.min()]
        ]
        predicted = transport(x, condition=asked, warn=False)
        table.row(
            name, energy_distance(x, y), float(np.mean(nearest)), energy_distance(predicted, y)
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", lot.VerdictWarning)
    parts = {one.__name__: one for one in (doses, seen, left_out)}
    for part in sys.argv[1:] or parts:
        parts[part]()
