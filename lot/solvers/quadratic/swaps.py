"""Two pairs of an exact plan may gain by swapping partners, though no linear step sees it."""

import torch
from torch import Tensor

from lot.problems.quadratic import QuadraticProblem


def after_swaps(problem: QuadraticProblem, plan: Tensor, *, max_swaps: int, least: float) -> Tensor:
    """The (n, m) plan after its best swaps, in turn; the same object if none gains `least`."""
    d, e = (space.duals @ space.coordinates.T for space in problem.spaces)
    shared = torch.cdist(problem.source.shared, problem.target.shared).square()
    weight = problem.shared_weight
    for _ in range(max_swaps):
        rows, columns = plan.nonzero().T
        masses = plan[rows, columns]
        moved = torch.minimum(masses[:, None], masses)
        costs = weight * shared - 2 * (1 - weight) * d @ plan @ e
        bend = _crossed(d[rows][:, rows]) * _crossed(e[columns][:, columns])
        changes = moved * (_crossed(costs[rows][:, columns]) - (1 - weight) * moved * bend)
        if problem.groups:
            groups = problem.groups.source[rows]
            changes[groups[:, None] != groups] = 0
        first, second = divmod(int(changes.argmin()), len(rows))
        if not changes[first, second] < -least:
            break
        pair, plan = [first, second], plan.clone()
        plan[rows[pair], columns[pair]] -= moved[first, second]
        plan[rows[pair], columns[pair[::-1]]] += moved[first, second]
    return plan


def _crossed(table: Tensor) -> Tensor:
    """For each two entries, the sum of the values between them less that of their own."""
    own = table.diagonal()
    return table + table.T - own - own[:, None]
