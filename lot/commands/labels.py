"""`lot labels`: carry the source's classes to the target's rows."""

from pathlib import Path

import numpy as np

from lot.commands.stored import data_files, judged_plan, labels_of
from lot.geometry.classes import NO_CLASS, encoded
from lot.io.atomic import replacing
from lot.io.convert import require_apart
from lot.io.formats.anndata_stores import ANNDATA_SUFFIXES, is_zarr
from lot.io.formats.base import notices
from lot.io.formats.h5ad import annotate
from lot.io.tables import names_of, require_table, write_table
from lot.reductions.meter import metered
from lot.results.carrying import class_shares

_SURE = 0.8  # A row whose likeliest class has less is counted as doubtful.


def run(
    run: Path,
    trusted: bool,
    output: Path,
    labels: Path | None,
    label_column: str | None,
    missing: str | None,
    input: Path | None,
    tol: float | None,
    condition: str | None,
) -> None:
    if not (annotating := output.suffix.lower() in ANNDATA_SUFFIXES):
        require_table(output)
    plan = judged_plan(run, trusted, output, condition=condition)
    source, target = plan.problem.clouds
    files = data_files(run)
    for path in filter(None, (labels, input)):
        require_apart(path, output)
    input = input or (files[-1] if files else None)
    if annotating and not (input and (is_zarr(input) or input.suffix.lower() in ANNDATA_SUFFIXES)):
        raise ValueError(f"{output} would be a copy of the target's AnnData; give that as --input")
    given = labels_of(run, plan, 0, file=labels, column=label_column, flag="--labels")
    names, codes = encoded(given, len(source), "the source", missing)
    if plan.problem.labels and plan.problem.labels.target_probabilities is None:
        notices.warning("the classes steered this plan, so its probabilities are too sure")
    with metered("labels"):
        coupling = plan.coupling_within(tol, reverse=True)
        shares = class_shares(coupling, codes, len(names)).float().numpy(force=True)
    sureness = shares.max(1)
    best = np.where(np.isnan(sureness), NO_CLASS, names[shares.argmax(1)]).astype(object)
    if annotating and input:
        with replacing(output) as partial:
            annotate(input, partial, target.row_names, names.tolist(), shares)
    else:
        header = ["name", "label", "probability", *(f"p_{name}" for name in names)]
        write_table(output, header, [[names_of(target), best, sureness, *shares.T]])
    doubtful = f"{np.mean(~(sureness >= _SURE)):.0%} have a probability under {_SURE}"
    print(f"Wrote the classes of {len(target):,} rows to {output}; {doubtful}.")
