"""`lot gromov`: match the rows of two files that have different columns."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from lot.commands.advice import command
from lot.commands.pictures import require_picture, write_picture
from lot.commands.reading import read_options
from lot.datamodules.two_spaces import TwoSpacesDataModule
from lot.geometry.measures import PointCloud
from lot.io import columns as matching
from lot.io.convert import require_apart
from lot.io.formats import open_reader
from lot.io.formats.base import ReadOptions
from lot.reporting.populations import plot_matching
from lot.results.layout import Layout
from lot.results.verdict import VerdictWarning
from lot.solvers.outcome import ConvergenceWarning
from lot.spaces.reading import GEOMETRIES, PRECOMPUTED
from lot.tasks.gromov import gromov

_SOLVING = ("shared_weight", "neighbours", "components", "epsilon", "max_seconds", "seed")
_SIDES = ("source", "target")


def run(*, output: Path, picture: Path | None, geometry: str, **flags: Any) -> None:
    if output.suffix.lower() != ".pt":
        raise ValueError(f"the output {output} must end in .pt; lot plan then lists its matches")
    require_picture(picture)
    geometries = [flags.pop(f"{side}_geometry") or geometry for side in _SIDES]
    inputs = [flags[name] for side in _SIDES for name in (side, f"{side}_labels")] + geometries
    for path in filter(None, inputs):
        for written in filter(None, (output, picture)):
            require_apart(Path(path), written)
    options = {name: flags.pop(name) for name in (*_SOLVING, "source_penalty", "target_penalty")}
    use_labels, unit_rows = (flags.pop(name) == "true" for name in ("use_labels", "unit_rows"))
    data = _data(**flags)
    clouds, layouts = [side.reference for side in data.measures], list(data.layouts)
    for number, side in enumerate(_SIDES):
        cloud, given = clouds[number], geometries[number]
        cloud.columns = layouts[number].columns  # For the advice to name them.
        if given == PRECOMPUTED:
            given, numbers = cloud.points, torch.arange(len(cloud), dtype=torch.float64)
            clouds[number], layouts[number] = cloud.with_points(numbers), Layout()
            clouds[number].columns = None
        elif given not in GEOMETRIES:
            given = _matrix_in(Path(given), cloud, data.options)
        options[f"{side}_geometry"] = given
        if use_labels and cloud.labels is None:
            remedy = f"give --label_column or --{side}_labels"
            raise ValueError(f"--use_labels needs classes of the {side} too; {remedy}")
        options[f"{side}_labels"] = cloud.labels if use_labels else None
        options[f"{side}_groups"] = data.groups[number] if data.groups else None
    shared = (data.shared_tables[0], data.shared_tables[1]) if data.shared_tables else None
    with warnings.catch_warnings():  # The verdict, which is printed, has the same advice.
        for category in (VerdictWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        plan = gromov(clouds[0], clouds[1], shared, unit_rows=unit_rows, **options)
    plan = plan.with_layouts((layouts[0], layouts[1]))
    plan.save(output)
    print(plan.recipe, plan.verdict, f"Saved the plan as {output}.", sep="\n")
    listing = command("plan", output, "--top_k", "3", "--output", "matches.csv")
    print(f"List its matches with: {listing}")
    if picture:
        write_picture(plot_matching(plan), picture)


def _data(
    *,
    source: Path,
    target: Path,
    source_columns: str | None,
    target_columns: str | None,
    source_obsm: str | None,
    target_obsm: str | None,
    shared: str | None,
    standardize: str | None,
    **flags: Any,
) -> TwoSpacesDataModule:
    reading = {name: flags.pop(name) for name in vars(ReadOptions()) if name in flags}
    options = read_options(reading)
    return TwoSpacesDataModule(
        source=str(source),
        target=str(target),
        columns=source_columns.split(",") if source_columns else None,
        target_columns=target_columns.split(",") if target_columns else None,
        embeddings=(source_obsm, target_obsm),
        shared=shared.split(",") if shared else [],
        standardize=standardize == "true",
        **{name: getattr(options, name) for name in reading},
        **flags,
    )


def _matrix_in(path: Path, cloud: PointCloud, options: ReadOptions) -> Any:
    """If its columns have the names of the cloud's rows, it is matched to those by name."""
    if not path.exists():
        known = f"{', '.join(GEOMETRIES)}, or a file of distances"
        raise ValueError(f"unknown geometry {str(path)!r}; choose from {known}")
    text = {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal")}
    reader = open_reader(path, ReadOptions(**text))
    features = matching.default_features(reader)
    values, names = reader.read(features).values, matching.feature_names(reader, features)
    own = {str(name) for name in cloud.row_names or ()}
    if names and len(names) == len(values) and set(names) == own:
        return pd.DataFrame(values, index=list(names), columns=list(names))
    return values
