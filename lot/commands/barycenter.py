"""`lot barycenter`: average the rows of several files."""

import warnings
from pathlib import Path
from typing import Any

from lot.commands.reading import read_options
from lot.io import columns as matching
from lot.io.convert import require_apart
from lot.io.formats import open_reader, writer_for
from lot.io.formats.base import notices
from lot.io.tables import write_samples
from lot.solvers.outcome import ConvergenceWarning
from lot.tasks.barycenter import barycenter


def run(
    *,
    inputs: list[Path],
    output: Path,
    weights: list[float] | None,
    count: int | None,
    columns: str | None,
    epsilon: float | None,
    seed: int,
    **reading: Any,
) -> None:
    writer_for(output)
    for path in inputs:
        require_apart(path, output)
    readers = [open_reader(path, read_options(reading)) for path in inputs]
    features = [
        matching.named_features(one, columns.split(","))
        if columns
        else matching.default_features(one)
        for one in readers
    ]
    clouds = [
        reader.read(matching.aligned(readers[0], features[0], reader, own)).values
        for reader, own in zip(readers, features, strict=True)
    ]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = barycenter(clouds, weights, count, epsilon=epsilon, seed=seed)
    if not found.converged:
        notices.warning("the barycenter's points have not come to rest: raise --epsilon")
    write_samples(output, found.points, matching.feature_names(readers[0], features[0]))
    print(f"Wrote the {len(found.cloud):,} points of the barycenter to {output}.")
