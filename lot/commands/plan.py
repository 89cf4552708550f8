"""`lot plan`: list the plan's largest entries, by the names of their rows."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lot.commands.stored import judged_plan
from lot.couplings.entries import MAX_SPARSE_ENTRIES
from lot.io.formats.base import notices
from lot.io.tables import names_of, require_table, write_table
from lot.reductions.meter import metered


def run(
    run: Path,
    trusted: bool,
    output: Path,
    top_k: int | None,
    mass: float | None,
    tol: float | None,
    condition: str | None,
) -> None:
    require_table(output)
    plan = judged_plan(run, trusted, output, condition=condition)
    # Pairs are written as they come, so only a size that nobody asked for has a limit.
    most_entries = math.inf if top_k or mass else MAX_SPARSE_ENTRIES
    blocks = plan.matches(mass, top_k, most_entries, tol=tol)
    source, target = (names_of(measure.reference) for measure in plan.problem.measures)
    header, masses = ["source", "target", "mass"], []
    if any(len(set(names.tolist())) < len(names) for names in (source, target)):
        notices.warning("some rows share a name, so their numbers from 0 are written too")
        header += ["source_row", "target_row"]

    def parts() -> Iterator[list[np.ndarray]]:
        first = 0
        for block in blocks:
            rows = np.arange(first, first := first + len(block.counts)).repeat(block.counts)
            masses.append(block.masses.sum())
            columns = [source[rows], target[block.columns], block.masses, rows, block.columns]
            yield columns[: len(header)]

    with metered("plan"):
        count = write_table(output, header, parts())
    share = sum(masses) / (1.0 if plan.problem.kernel.balanced else plan.mass)
    print(f"Wrote {count:,} pairs to {output}. They hold {share:.1%} of the plan's mass.")
