"""Faults of the data that spoil a transport: far rows, and columns that outweigh the rest."""

from torch import Tensor

from lot.geometry.costs import is_built_in
from lot.geometry.measures import PointCloud
from lot.geometry.names import listed
from lot.problems.problem import Problem

_RULING_SHARE = 0.97  # Of the variance: the other columns then hardly move any pair.
_FAINT_SHARE = 1e-4  # Of the widest column's variance.


#: For each side that is a part of the user's table, the numbers that its rows have there.
RowNumbers = tuple[Tensor | None, Tensor | None]


def far_rows(problem: Problem, numbers: RowNumbers = (None, None)) -> list[list[int]]:
    """The source's and the target's, counted from 0."""
    found = ([] if kept is None else (~kept).nonzero()[:, 0].tolist() for kept in problem.core_rows)
    return [
        rows if own is None else own[rows].tolist()
        for rows, own in zip(found, numbers, strict=True)
    ]


def data_advice(problem: Problem, numbers: RowNumbers = (None, None)) -> list[str]:
    advice = []
    for name, rows in zip(("source", "target"), far_rows(problem, numbers), strict=True):
        if rows:
            found = f"rows {listed(rows, str)} lie" if len(rows) > 1 else f"row {rows[0]} lies"
            advice.append(
                f"the {name}'s {found} far from the rest (counted from 0); the plan and its cost "
                "include such rows, and maps leave them out, so remove any that are mistakes"
            )
    source, target = problem.core.clouds
    if problem.placement:
        for name, cloud in (("source", source), ("target", target)):
            if unlike := _unlike_scales(cloud, cloud):
                advice.append(
                    f"in the {name}, {unlike}; if its columns have unlike units, scale them"
                )
    # A cost of the user's own may weigh the columns in any way.
    elif is_built_in(problem.kernel.cost) and (unlike := _unlike_scales(source, target)):
        remedy = "give --standardize true (standardize=True in Python)"
        advice.append(f"{unlike}; if the columns have unlike units, {remedy}")
    return advice


def _unlike_scales(source: PointCloud, target: PointCloud) -> str | None:
    if len(source.shape) != 1:
        return None
    # A column counts in the plan by the product of its deviations on the two sides.
    counts = source.deviations * target.deviations.to(source.device)
    if counts.count_nonzero() < 2:
        return None
    place, share = int(counts.argmax()), float(counts.max() / counts.sum())
    name = repr(source.columns[place]) if source.columns else f"{place} (counted from 0)"
    if share > _RULING_SHARE:
        return f"column {name} has {share:.1%} of the variance, so it decides the plan almost alone"
    if counts[counts > 0].median() < _FAINT_SHARE * counts.max():
        found = f"most columns vary over {_FAINT_SHARE**-0.5:.0f} times less than column {name}"
        return f"{found}, so they have almost no say in the plan"
    return None
