"""Regularized optimal transport as a differentiable loss."""

from typing import Any

import torch
from torch import Tensor

from lot.api import solve
from lot.geometry.arrays import ArrayLike
from lot.geometry.costs import CostLike, SquaredEuclidean
from lot.geometry.regularizers import Regularizer
from lot.reductions.kernel import Kernel, Side
from lot.reductions.precision import full_precision
from lot.results.plan import Plan


def _from_means(kernel: Kernel, own: Side, other: Side) -> Tensor:
    """For |x - y|^2, a row's gradient is twice its mass times x less its mean partner."""
    sums, means = kernel.expectation(own.points, own.potential, other, other.points)
    return (own.points - means).mul_((2 * own.weights * sums)[:, None])


def _by_autograd(kernel: Kernel, source: Side, target: Side) -> list[Tensor]:
    gradients = [torch.zeros_like(one.points, dtype=torch.float64) for one in (source, target)]
    for rows, columns, density in kernel.densities(source.points, source.potential, target):
        masses = density * source.weights[rows, None] * target.weights[columns]
        tile = (source.points[rows], target.points[columns])
        pair = [points.to(torch.float64, copy=True).requires_grad_() for points in tile]
        with torch.enable_grad():
            parts = torch.autograd.grad(kernel.cost.matrix(*pair), pair, masses)
        gradients[0][rows] += parts[0]
        gradients[1][columns] += parts[1]
    return gradients


class _Envelope(torch.autograd.Function):
    """At the optimum only the cost depends on the points, so the gradient is E_pi[grad c]."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, plan: Plan) -> Tensor:
        ctx.plan, ctx.inputs = plan, [(side.shape, side.dtype, side.device) for side in (x, y)]
        return x.new_tensor(plan.dual_objective)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @full_precision()
    def backward(ctx: Any, output: Tensor) -> tuple[Tensor | None, ...]:
        kernel, (source, target) = ctx.plan.problem.kernel, ctx.plan.sides
        gradients: list[Tensor | None] = [None, None]
        if type(kernel.cost) is not SquaredEuclidean:
            gradients[:] = _by_autograd(kernel, source, target)
        else:
            views = ((kernel, source, target), (kernel.transposed(), target, source))
            for side, view in enumerate(views):
                gradients[side] = _from_means(*view) if ctx.needs_input_grad[side] else None
        sides = zip(gradients, ctx.inputs, strict=True)
        return *(
            None if part is None else (float(output) * part).reshape(shape).to(dtype).to(device)
            for part, (shape, dtype, device) in sides
        ), None


def ot_loss(
    x: Tensor,
    y: Tensor,
    *,
    epsilon: float,
    regularizer: str | Regularizer = "entropy",
    cost: CostLike = "sqeuclidean",
    source_weights: ArrayLike = None,
    target_weights: ArrayLike = None,
    tol: float = 0.01,
) -> Tensor:
    """min over couplings pi of E_pi[c(x, y)] + epsilon R(pi), differentiable in the points.

    x is (n, ...) and y is (m, ...); the other arguments are those of `solve`. The backward pass
    visits all n x m pairs in bounded memory. Weights and the cost's own parameters get no gradient.

    Example:
        >>> x = torch.tensor([[0.0]], requires_grad=True)
        >>> ot_loss(x, torch.tensor([[3.0]]), epsilon=0.1).backward()
        >>> round(float(x.grad), 3)
        -6.0
    """
    if not (isinstance(x, Tensor) and isinstance(y, Tensor) and x.is_floating_point()):
        raise ValueError("ot_loss takes two floating-point tensors; for arrays, use lot.solve")
    weights = {"source_weights": source_weights, "target_weights": target_weights}
    plan = solve(x, y, epsilon=epsilon, regularizer=regularizer, cost=cost, tol=tol, **weights)
    return _Envelope.apply(x, y, plan)
