"""Label transfer with and without the labels in the solve, on hard variants of real pairs."""

from collections.abc import Iterator

import numpy as np
from sklearn.metrics import roc_auc_score

import lot
from experiments.common import Table
from experiments.populations.data import interferon, lab

Labelled = tuple[np.ndarray, np.ndarray]


def _some(side: Labelled, count: int, chances: list[float] | None = None) -> Labelled:
    """`chances` are each class's of being kept."""
    (points, classes), rng = side, np.random.default_rng(count)
    codes = np.unique(classes, return_inverse=True)[1]
    kept = rng.random(len(points)) < (1 if chances is None else np.array(chances)[codes])
    rows = rng.permutation(kept.nonzero()[0])[:count]
    return points[rows], classes[rows]


def _word_counts(side: Labelled, seed: int) -> Labelled:
    """Like a bag of 800 visual words: noisy counts, with the side's own bias and nuisance."""
    (points, classes), rng = side, np.random.default_rng(seed)
    signal = (points - points.mean(0)) @ np.random.default_rng(0).normal(size=(256, 800))
    nuisance = 0.12 * rng.normal(size=(len(points), 12)) @ rng.normal(size=(12, 800))
    rates = np.exp(0.6 * signal / signal.std() + 0.5 * rng.normal(size=800) + nuisance)
    counts = rng.poisson(300 * rates / rates.sum(1, keepdims=True))
    return (counts - counts.mean(0)) / (counts.std(0) + 1e-9), classes


def _pairs() -> Iterator[tuple[str, Labelled, Labelled]]:
    cells = interferon(lacking=None)
    control, stimulated = (
        (cells.points[rows], cells.types[rows])
        for rows in (cells.batches == "ctrl", cells.batches == "stim")
    )
    yield "Interferon, control to stimulated", control, stimulated
    yield (
        "With a twelfth of the source's B cells",
        _some(control, 1000, [0.08, 1, 1, 1]),
        stimulated,
    )
    yield "With skewed shares in the target", control, _some(stimulated, 1000, [1, 0.15, 0.3, 1])
    stanford, yale = (
        (table.drop(columns="type").to_numpy(), table["type"].to_numpy())
        for table in (lab("stanford"), lab("yale"))
    )
    yield "Cytometry, skewed", _some(stanford, 3000), _some(yale, 3001, [0.2] * 5 + [1] * 5)
    mnist, usps = (
        (np.asarray(side.reference.points), np.asarray(side.reference.labels))
        for side in lot.DigitsDataModule(source="mnist", target="usps").measures
    )
    uneven = [1, 0.1, 1, 0.1, 0.2, 1, 0.1, 1, 0.3, 0.1]
    yield "MNIST to USPS, 200 to 300 rows", _some(mnist, 200), _some(usps, 300)
    yield (
        "2,000 rows, with rare classes in the source",
        _some(mnist, 2000, uneven),
        _some(usps, 2001),
    )
    yield (
        "2,000 rows, with skewed shares in the target",
        _some(mnist, 2000),
        _some(usps, 2001, uneven),
    )
    words = (_word_counts(_some(mnist, 200), 1), _word_counts(_some(usps, 300), 2))
    yield "200 to 300 rows, as 800 noisy counts", *words


def labels() -> None:
    table = Table("Accuracy, %", ["Pair", "Plain plan", "With labels", "Its mean probability"])
    for name, (x, known), (y, hidden) in _pairs():
        plain = lot.solve(x, y).transfer_labels(known)[0]
        found, probabilities = lot.solve(x, y, source_labels=known).transfer_labels()
        figures = (plain == hidden, found == hidden, probabilities.max(1))
        table.row(name, *(100 * float(one.mean()) for one in figures))


def novelty() -> None:
    table = Table("Interferon: the AUROC of novelty", ["The source lacks", "AUROC"])
    for lacking in ("B", "NK_CD8", "Mono"):
        cells = interferon(lacking=lacking)
        source = cells.batches == "ctrl"
        found = lot.solve(cells.points[source], cells.points[~source]).novelty()
        table.row(lacking, roc_auc_score(cells.types[~source] == lacking, found))
