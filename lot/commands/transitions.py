"""`lot transitions`: the mass that the plan moves from class to class."""

from pathlib import Path

import numpy as np

from lot.commands.pictures import require_picture, write_picture
from lot.commands.stored import judged_plan, labels_of
from lot.io.convert import require_apart
from lot.io.tables import require_table, write_table
from lot.reporting.populations import plot_transitions


def run(
    *,
    run: Path,
    trusted: bool,
    output: Path,
    source_labels: Path | None,
    target_labels: Path | None,
    label_column: str | None,
    missing: str | None,
    picture: Path | None,
    tol: float | None,
    condition: str | None,
) -> None:
    require_table(output)
    require_picture(picture)
    plan, files = (
        judged_plan(run, trusted, output, condition=condition),
        (source_labels, target_labels),
    )
    for file in filter(None, files):
        require_apart(file, output)
    labels = [
        labels_of(run, plan, side, file=files[side], column=label_column, flag=f"--{name}_labels")
        for side, name in enumerate(("source", "target"))
    ]
    table = plan.transitions(*labels, missing=missing, tol=tol)
    columns = [np.array(table.index, dtype=object), *table.to_numpy().T]
    write_table(output, ["source", *table.columns], [columns])
    print(f"Wrote the mass from {len(table)} classes to {table.shape[1]} to {output}.")
    if picture:
        write_picture(plot_transitions(table), picture)
