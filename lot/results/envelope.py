"""A plan's optimal value as a tensor with gradients.

At the optimum the potentials may be held fixed. The gradient is then E_pi[grad c] for the points
and the cost's parameters, and for a weight its point's term in the dual.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.utils.checkpoint import checkpoint

from lot.geometry.costs import Cost, SquaredEuclidean, is_built_in
from lot.geometry.roots import with_flat_cusps
from lot.reductions.kernel import Kernel, Side
from lot.reductions.memory import tile_side
from lot.reductions.precision import full_precision
from lot.solvers.sinkhorn.batched import LOG2_E, BatchedSinkhorn
from lot.solvers.solution import Solution

_MOST_EXACT_PAIRS = 1 << 32  # Past this, a value that needs no gradient is left as an estimate.
_AIM = 0.1  # Of the tolerance: a small problem is so cheap that it is over-solved.
_FINEST_AIM, _TINY_PAIRS = 1e-6, 1 << 14  # Float32's limit, which suits a check of gradients.
_ROUNDING = 2.0**-22  # Float32 loses about this share of the largest cost.
_EXPONENTS = (-60.0, 100.0)  # In powers of two: no slow denormals below, and finite sums above.


class Cloud(NamedTuple):
    """Points (..., n, d) and float64 weights (..., n). Either may carry a gradient."""

    points: Tensor
    weights: Tensor

    def pick(self, index: int | slice) -> "Cloud":
        return Cloud(self.points[index], self.weights[index])


class Term(NamedTuple):
    """OT for each of k problems.

    Attributes:
        value: (k,), with its gradients.
        marginal_error: (k,), or the rounding of the plan's density if that is more.
        mass: (k,), the plan's total.
        u, v: (k, n) and (k, m), the potentials between the normalized clouds.
    """

    value: Tensor
    marginal_error: Tensor
    mass: Tensor
    u: Tensor
    v: Tensor

    @classmethod
    def joined(cls, parts: list["Term"]) -> "Term":
        return parts[0] if len(parts) == 1 else cls(*map(torch.cat, zip(*parts, strict=True)))

    def pick(self, index: slice) -> "Term":
        return Term(*(one[index] for one in self))


def is_symmetric(cost: Cost, source: Cloud, target: Cloud) -> bool:
    return cost.reversed() is cost and all(map(torch.equal, source, target))


def is_tracked(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def has_parameters(cost: Cost, source: Cloud, target: Cloud) -> bool:
    """Whether the cost has gradients of its own to give, between these batches of clouds."""
    if is_built_in(cost):
        return False
    return is_tracked(_costs(cost, source.points[0, :1].detach(), target.points[0, :1].detach()))


def _change(tensor: Tensor, gradient: Tensor) -> Tensor:
    """Zeros, whose sum has that gradient."""
    return (tensor - tensor.detach()) * gradient


def _costs(cost: Cost, x: Tensor, y: Tensor) -> Tensor:
    x, y = x.double(), y.double()
    return cost.matrix(x, y) if is_built_in(cost) else with_flat_cusps(cost.matrix, x, y)


@torch.no_grad()
def _terms(kernel: Kernel, own: Side, other: Side, slopes: bool) -> tuple[Tensor, Tensor | None]:
    """In one pass, each row's term in the dual and, for |x - y|^2, its gradient."""
    (x, a, u), marginal, linear = own, kernel.row_marginal, kernel.regularizer.multiplicative
    gradient = None
    if slopes:
        sums, means = kernel.expectation(x, u, other, other.points)
        gradient = (x - means).mul_((2 * a * marginal.density(u) * (sums > 0))[:, None])
    if not linear:
        penalties = kernel.sums(x, u, other, details=("penalty",)).details["penalty"]
        return marginal.reward(u) + kernel.epsilon * penalties, gradient
    # The row's best u has a closed form, which leaves only the other side's error.
    sums = sums if slopes else kernel.row_sums(x, u, other)
    u = (u - kernel.epsilon * sums.log()) / (1 + kernel.epsilon / marginal.penalty)
    return marginal.reward(u) - kernel.epsilon * marginal.density(u), gradient


@full_precision()
def _tile_change(kernel: Kernel, source: Side, target: Side, x: Tensor, y: Tensor) -> Tensor:
    costs = _costs(kernel.cost, x, y)
    slack = (source.potential[:, None] + target.potential - costs.detach()) * kernel.scale
    masses = kernel.regularizer.density_(slack) * source.weights[:, None] * target.weights
    return _change(costs.nan_to_num(posinf=0), masses).sum()


@full_precision()
def optimal_value(plan: Solution, source: Cloud, target: Cloud) -> Tensor:
    """The value of a plan that was solved between these clouds, in float64 and bounded memory."""
    kernel, sides, (x, a), (y, b) = plan.problem.kernel, plan.coupling.sides, source, target
    squared = type(kernel.cost) is SquaredEuclidean
    tiled = (
        not squared and torch.is_grad_enabled() and _costs(kernel.cost, x[:1], y[:1]).requires_grad
    )
    if len(x) * len(y) > _MOST_EXACT_PAIRS and not any(map(is_tracked, (x, a, y, b))) and not tiled:
        return a.new_tensor(plan.diagnostics.dual_objective)
    terms, gradient = _terms(kernel, *sides, squared and is_tracked(x))
    rewards = kernel.column_marginal.reward(sides[1].potential)
    value = (a * terms).sum() + (b.detach() * rewards).sum()
    if gradient is not None:
        value = value + _change(x, gradient).sum()
    if is_tracked(b) or (squared and is_tracked(y)):
        terms, gradient = _terms(kernel.transposed(), sides[1], sides[0], squared and is_tracked(y))
        value = value + _change(b, terms).sum()
        value = value if gradient is None else value + _change(y, gradient).sum()
    size = tile_side(x.device)
    spans = [[slice(at, at + size) for at in range(0, len(one), size)] for one in (x, y)]
    for rows in spans[0] if tiled else ():
        for columns in spans[1]:
            tile = functools.partial(
                _tile_change, kernel, sides[0].rows(rows), sides[1].rows(columns)
            )
            # The backward pass forms each tile again, and so finds any parameters that it has.
            value = value + checkpoint(tile, x[rows], y[columns], use_reentrant=False)
    return value


def dense_term(
    cost: Cost, source: Cloud, target: Cloud, epsilon: Tensor, tol: float
) -> Term | None:
    """The same for (k,) small, balanced, entropic problems; None unless all reach `tol`.

    For the squared cost, the points must be centred.
    """
    (x, a), (y, b), costs = source, target, None
    scale = (LOG2_E / epsilon).to(x.dtype)[:, None, None]
    if type(cost) is SquaredEuclidean:
        left, right = x.detach(), y.detach()
        t = torch.baddbmm(right.square().sum(2)[:, None] * -scale, left * (2 * scale), right.mT)
        t -= left.square().sum(2, keepdim=True) * scale
    else:
        costs = torch.stack([_costs(cost, *pair) for pair in zip(x, y, strict=True)])
        t = costs.detach().to(x.dtype) * -scale
    with torch.no_grad():
        least, most = map(float, t.aminmax())
        if not (size := abs(least) + abs(most)) * _ROUNDING < tol:
            return None
        exact = x.dtype == torch.float64 and t[0].numel() <= _TINY_PAIRS
        aim = _FINEST_AIM if exact else _AIM * tol
        if is_symmetric(cost, source, target):
            u = v = BatchedSinkhorn().solve_symmetric(t.float(), a, tol=aim)
        else:
            u, v = BatchedSinkhorn().solve(t.float(), a, b, tol=aim)
        u, v, own, other = (one.to(t.dtype) for one in (u, v, a, b))
        density = t.add_(u[:, :, None]).add_(v[:, None]).clamp_(*_EXPONENTS).exp2_()
        rows, columns = (other[:, None] @ density.mT)[:, 0], (own[:, None] @ density)[:, 0]
        excess = torch.cat([own * (rows - 1), other * (columns - 1)], 1)
        if not float(vector_norm(excess, 1, dim=1).max()) <= 2 * tol:
            return None
        unit = (epsilon / LOG2_E)[:, None]
        terms = (u.double() - rows.log2()) * unit
        # As a root mean square, an error counts for more if it lies in a few points.
        error = vector_norm(excess, dim=1) / vector_norm(torch.cat([own, other], 1), dim=1)
        error = error.double().clamp_min((1 + size) * torch.finfo(t.dtype).eps)
        figures = (error, torch.ones_like(error), terms, v * unit)
    value = (a * terms).sum(1) + (b.detach() * v * unit).sum(1) - epsilon
    if is_tracked(b):
        value = value + _change(b, (v - columns.log2()) * unit).sum(1)
    if costs is not None:
        masses = density.mul_((own / rows).detach()[:, :, None]).mul_(other.detach()[:, None])
        return Term(value + _change(costs, masses).sum((1, 2)), *figures)
    views = ((x, own, rows, density, y, other), (y, other, columns, density.mT, x, own))
    for points, weights, sums, matrix, partners, theirs in views:
        if is_tracked(points):
            with torch.no_grad():
                means = matrix @ (partners * theirs[:, :, None]) / sums[:, :, None]
                gradient = (points - means).mul_(2 * weights[:, :, None])
            value = value + _change(points, gradient).sum((1, 2))
    return Term(value, *figures)
