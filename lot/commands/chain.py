"""`lot chain`: follow the rows of one file through time."""

import warnings
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lot.commands.pictures import require_picture, write_picture
from lot.commands.reading import embedding_reader, read_options
from lot.geometry.classes import as_text
from lot.io import columns as matching
from lot.io.archive import load
from lot.io.convert import require_apart
from lot.io.formats import writer_for
from lot.io.rows import RowNames, numbers_in, values_in
from lot.io.tables import require_table, write_samples, write_table
from lot.reporting.flows import plot_flows
from lot.results.chain import Chain
from lot.results.verdict import VerdictWarning
from lot.solvers.outcome import ConvergenceWarning
from lot.tasks.chain import chain

_COLUMNS = ("time_column", "growth_column", "label_column", "name_column")
_SOLVING = ("epsilon", "shares", "source_penalty", "target_penalty", "max_seconds")
_TABLES = ("fates", "ancestors", "transitions")
_NEEDS_LABELS = "fates, ancestors, transitions and the picture need a --label_column"


def run(
    *,
    input: Path,
    output: Path | None,
    picture: Path | None,
    interpolate: str | None,
    predicted: Path | None,
    count: int | None,
    debias: str | None,
    missing: str | None,
    seed: int,
    trusted: bool,
    **flags: Any,
) -> None:
    tables = {name: path for name in _TABLES if (path := flags.pop(name))}
    _require_places(input, output, picture, predicted, *tables.values())
    for path in tables.values():
        require_table(path)
    if (interpolate is None) != (predicted is None):
        raise ValueError("--interpolate takes a time, and --predicted the file for it; give both")
    labels = flags["label_column"]
    if (tables or picture) and flags["time_column"] and not labels:
        raise ValueError(_NEEDS_LABELS)
    found = _saved(input, flags, trusted=trusted) or _solved(input, seed=seed, **flags)
    print(found.verdict)
    if output:
        found.save(output)
        print(f"Wrote the chain to {output}. Give that as --input to ask it more.")
    if (tables or picture) and not (labels := labels or _only_labels(found)):
        raise ValueError(_NEEDS_LABELS)
    for name, path in tables.items():
        if name == "transitions":
            _write(path, _flows(found, labels, missing))
        else:
            _write(path, _by_row(found, getattr(found, name)(labels, missing=missing)))
        print(f"Wrote the {name} to {path}.")
    if picture:
        write_picture(plot_flows(found, labels, missing=missing), picture)
    if predicted and interpolate:
        rows = np.asarray(found.interpolate(interpolate, count, seed=seed, debias=debias == "true"))
        write_samples(predicted, rows, found.layout.columns)
        print(f"Wrote {len(rows):,} rows for the time {interpolate} to {predicted}.")


def _require_places(
    input: Path, output: Path | None, picture: Path | None, predicted: Path | None, *tables: Path
) -> None:
    if output and output.suffix.lower() != ".pt":
        others = "tables go to --fates, --ancestors, --transitions and --predicted"
        raise ValueError(f"the output {output} is the saved chain, so it must end in .pt; {others}")
    require_picture(picture)
    if predicted:
        writer_for(predicted)
    written = [path for path in (output, picture, predicted, *tables) if path]
    if len({path.resolve() for path in written}) < len(written):
        raise ValueError("the files to write must all be different ones")
    for path in written:
        require_apart(input, path)


def _saved(path: Path, flags: dict[str, Any], *, trusted: bool) -> Chain | None:
    """The chain in the file, unless a column of times shows that the file holds rows."""
    if flags["time_column"]:
        return None
    if path.suffix.lower() != ".pt" or not isinstance(found := load(path, trusted=trusted), Chain):
        raise ValueError("give the column of the rows' times as --time_column")
    if given := [name for name, value in flags.items() if value and name != "label_column"]:
        raise ValueError(f"{path} is solved already, so leave out --{given[0]}")
    return found


def _solved(
    path: Path,
    *,
    seed: int,
    columns: str | None,
    arcsinh: float | None,
    standardize: str | None,
    **flags: Any,
) -> Chain:
    jobs = {name: flags.pop(name) for name in _COLUMNS}
    solving = {name: value for name in _SOLVING if (value := flags.pop(name)) is not None}
    reader = embedding_reader(path, read_options(flags))
    places = {name: matching.find(reader, [one])[0] for name, one in jobs.items() if one}
    wanted = columns.split(",") if columns else None
    features = matching.chosen_features(reader, wanted, [*places.values()])
    naming = RowNames(reader, places.get("name_column"), [*features, *places.values()])
    rows = reader.read(features, sorted({*places.values(), *naming.columns}))
    times = values_in(reader, rows, places["time_column"], noun="time")
    growth = numbers_in(reader, rows, places["growth_column"]) if jobs["growth_column"] else None
    names = matching.feature_names(reader, features)
    table = pd.DataFrame(rows.values.reshape(len(rows), -1), naming.among(rows), names)
    with warnings.catch_warnings():  # The verdict, which is printed, has the same advice.
        for category in (VerdictWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        found = chain(
            table,
            times,
            growth=growth,
            arcsinh=(reader.cofactor if arcsinh is None else arcsinh) or None,
            standardize=standardize == "true",
            seed=seed,
            **solving,
        )
    if not (column := jobs["label_column"]):
        return found
    return replace(found, annotations={column: as_text(rows.others[places["label_column"]])})


def _only_labels(found: Chain) -> str | None:
    return next(iter(found.annotations)) if len(found.annotations) == 1 else None


def _by_row(found: Chain, shares: pd.DataFrame) -> pd.DataFrame:
    first = pd.DataFrame({"name": shares.index, "time": found.row_times})
    return pd.concat([first, shares.reset_index(drop=True)], axis=1)


def _flows(found: Chain, labels: str, missing: str | None) -> pd.DataFrame:
    """Those of each step, and those from the first time to the last."""
    spans = dict.fromkeys([*pairwise(found.times), (found.times[0], found.times[-1])])
    tables = {span: found.transitions(labels, *span, missing=missing).stack() for span in spans}
    return pd.concat(tables, names=["start", "end"]).rename("mass").reset_index()


def _write(path: Path, table: pd.DataFrame) -> None:
    columns = [table.iloc[:, place].to_numpy() for place in range(table.shape[1])]
    write_table(path, list(map(str, table.columns)), [columns])
