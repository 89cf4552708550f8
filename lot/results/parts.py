"""What the verdicts on several plans share: a row for each, and their advice in one list."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch

from lot.geometry.measures import PointCloud
from lot.geometry.names import listed
from lot.mapping.likeness import FEWEST_POINTS
from lot.results.plan import Plan
from lot.results.verdict import VerdictWarning, plan_advice
from lot.solvers.outcome import ConvergenceWarning

_ROUNDING = 1e-12  # Of a variance.


def setting_advice(
    clouds: Sequence[PointCloud], names: Sequence[str] | None, *, first: str
) -> list[str]:
    """A column that never varies in the `first` cloud, and much in all, is a setting."""
    clouds = [cloud.core for cloud in clouds]
    means = torch.stack([cloud.mean for cloud in clouds])
    variances = torch.stack([cloud.deviations.square() for cloud in clouds])
    overall = variances.mean(0) + means.var(0)
    suspects = (variances[0] <= _ROUNDING * overall) & (overall > overall.mean() / 2)
    if len(clouds[0]) < FEWEST_POINTS or not suspects.any():
        return []
    place = int(suspects.nonzero()[0, 0])
    name = repr(names[place]) if names else f"{place} (counted from 0)"
    found = f"the column {name} has one value in {first}, and differs widely in the other rows"
    return [f"{found}: if it is a setting such as a dose or a day, leave it out of the features"]


def merged(advice: dict[str, list[str]], *, place: str) -> list[str]:
    """Each sentence once, after the names of the parts that it is about unless those are all.

    The words of `place`, such as "under", come before each name.
    """
    owners = defaultdict(list)
    for name, sentences in advice.items():
        for sentence in sentences:
            owners[sentence].append(f"{place} {name}")
    return [
        sentence if len(names) == len(advice) > 1 else f"{listed(names, str)}, {sentence}"
        for sentence, names in owners.items()
    ]


def warnings_about_parts(plans: Sequence[Plan], advice: list[str]) -> list[Warning]:
    """As for one plan, a given epsilon leaves only the warnings of plans that did not converge."""
    failures = tuple(plan_advice(plan) for plan in plans if not plan.converged)
    found: list[Warning] = []
    for sentence in advice:
        if not sentence.endswith(failures):
            found += [VerdictWarning(sentence)] * plans[0].recipe.default_epsilon
        elif plans[0].tol:
            found.append(ConvergenceWarning(f"a plan has not converged: {sentence}"))
    return found


def table_lines(head: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Indented lines, in which the first column is set left and the others right."""
    lines = [[str(cell) for cell in row] for row in (head, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return [
        "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in lines
    ]
