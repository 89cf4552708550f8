"""`lot marginals`: the mass that each row gives or gets."""

from pathlib import Path

import numpy as np

from lot.commands.stored import judged_plan
from lot.io.tables import names_of, require_table, write_table
from lot.reductions.meter import metered


def run(run: Path, trusted: bool, output: Path, condition: str | None) -> None:
    require_table(output)
    plan = judged_plan(run, trusted, output, condition=condition)
    with metered("marginals"):
        sides = zip(plan.problem.as_given.clouds, plan.marginals(), strict=True)
    parts = (
        [
            np.full(len(cloud), side, dtype=object),
            names_of(cloud).astype(str).astype(object),
            cloud.weights.numpy(force=True),
            np.asarray(masses, dtype=float),
        ]
        for side, (cloud, masses) in zip(("source", "target"), sides, strict=True)
    )
    count = write_table(output, ["side", "name", "weight", "mass"], parts)
    print(f"Wrote the masses of {count:,} rows to {output}.")
