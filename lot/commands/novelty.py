"""`lot novelty`: how unlike anything in the source each row of the target is."""

from pathlib import Path

import numpy as np

from lot.commands.stored import judged_plan
from lot.io.tables import names_of, require_table, write_table


def run(run: Path, trusted: bool, output: Path, condition: str | None) -> None:
    require_table(output)
    plan = judged_plan(run, trusted, output, condition=condition)
    scores = np.asarray(plan.novelty())
    write_table(output, ["name", "novelty"], [[names_of(plan.problem.clouds[1]), scores]])
    usual = f"the median is {np.median(scores):.2f}, and the highest {scores.max():.2f}"
    print(f"Wrote the novelty of {len(scores):,} rows to {output}; {usual}.")
