"""Faults of the data that spoil a transport: far rows, and columns that outweigh the rest."""

from torch import Tensor

from lot.geometry.costs import is_built_in
from lot.geometry.measures import PointCloud
from lot.geometry.names import listed
from lot.problems.problem import Problem

_RULING_SHARE = 0.97  # Of the variance: the other columns then hardly move any pair.
_FAINT_SHARE = 1e-4  # Of the widest column's variance.


def far_rows(problem: Problem) -> list[list[int]]:
    """The source's and the target's, counted from 0."""
    return [[] if kept is None else (~kept).nonzero()[:, 0].tolist() for kept in problem.core_rows]


def data_advice(
    problem: Problem, numbers: tuple[Tensor | None, Tensor | None] = (None, None)
) -> list[str]:
    """`numbers` are those of a side's rows in the user's table, if it is a part of one."""
    advice = []
    for name, rows, own in zip(("source", "target"), far_rows(problem), numbers, strict=True):
        if rows := rows if own is None else own[rows].tolist():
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
        remedy = "give --standardize true (standardize=True in lot.fit)"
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
