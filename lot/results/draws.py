"""Draws of Y given x, from the target's points or from a smooth model, and of the way there."""

import math
from typing import Literal

import torch
from torch import Tensor

from lot.geometry.masks import MaskedCost
from lot.geometry.measures import Batch, PointCloud
from lot.geometry.randomness import stream
from lot.geometry.regularizers import Entropy
from lot.reductions import meter
from lot.results.likeness import MOST_POINTS, Likeness
from lot.solvers.budget import Deadline
from lot.solvers.debias import Shrinkage
from lot.solvers.smooth import MOST_DIMENSIONS, SmoothPlan
from lot.solvers.solution import Solution

Smooth = bool | Literal["auto"]

_ENOUGH_PARTNERS = 100  # For each dimension. Fewer draws misstate a conditional's shape by 1%.
_TOLD_APART = 0.5 + 2 / math.sqrt(MOST_POINTS)  # Four standard errors above a coin.


def _obstacle(plan: Solution) -> str | None:
    problem, kernel = plan.problem, plan.problem.kernel
    if not (kernel.cost.quadratic and type(kernel.regularizer) is Entropy and kernel.balanced):
        return "need a balanced plan with the cost sqeuclidean and the regularizer entropy"
    if problem.label_columns:
        return "know nothing of labels"
    if problem.dim > MOST_DIMENSIONS:
        return f"serve up to {MOST_DIMENSIONS} dimensions, not {problem.dim}"
    return None


def _fitted(plan: Solution) -> SmoothPlan:
    """It follows from the stored clouds alone, so a loaded plan fits the same one."""
    memo = plan.problem.memo
    if "smooth" not in memo:
        meter.turn_to("fitting the conditionals")
        source, target = (one.reference.core for one in plan.problem.measures)
        memo["smooth"] = SmoothPlan(source, target, plan.problem.kernel.epsilon, plan.seed)
    return memo["smooth"]


def _looks_right(plan: Solution) -> bool:
    """The model is the exact plan onto its own second marginal, so only that need be judged."""
    memo, generator = plan.problem.memo, stream(plan.seed, "smooth", "trial")
    if "smooth is right" not in memo:
        source, target = (one.reference for one in plan.problem.measures)
        x, y = (one.points[: min(MOST_POINTS, len(one))] for one in (source, target))
        x = source.sample(len(y), generator) if isinstance(plan.problem.source, PointCloud) else x
        found = Likeness.of(_fitted(plan).draw(x[: len(y)], generator), y[: len(x)])
        memo["smooth is right"] = found.classifier < _TOLD_APART
    return memo["smooth is right"]


def smooth_model(plan: Solution, smooth: Smooth) -> SmoothPlan | None:
    """The model, if it is asked for or if a continuous target's stored draws would serve worse."""
    if smooth not in (True, False, "auto"):
        raise ValueError(f"smooth must be True, False or 'auto', not {smooth!r}")
    obstacle, target = _obstacle(plan), plan.problem.target
    if smooth != "auto":
        if smooth and obstacle:
            raise ValueError(f"smooth draws {obstacle}")
        return _fitted(plan) if smooth else None
    if obstacle or isinstance(target, PointCloud):
        return None
    partners = len(target.reference) / max(plan.diagnostics.concentration, 1.0)
    if plan.marginal_error <= plan.tol and partners >= _ENOUGH_PARTNERS * plan.problem.dim:
        return None
    return _fitted(plan) if _looks_right(plan) else None


@torch.no_grad()
def partners_of(plan: Solution, x: Tensor, smooth: Smooth, generator: torch.Generator) -> Tensor:
    """One draw of Y for each of the (n, d) x, which carry the problem's label columns."""
    if model := smooth_model(plan, smooth):
        return model.draw(x, generator)
    target = plan.sides[1]
    rows = plan.problem.kernel.draw_partners(x, target, generator)
    return target.points[rows, : plan.problem.dim]


def between(
    plan: Solution, starts: Batch, t: float, debias: bool, generator: torch.Generator
) -> Tensor:
    """Where each start is at the time t, (n, d), on its way to a drawn partner."""
    problem, kernel = plan.problem, plan.problem.kernel
    x, y = starts.points[:, : problem.dim], partners_of(plan, starts.points, "auto", generator)
    cost = kernel.cost.cost if isinstance(kernel.cost, MaskedCost) else kernel.cost
    variance = kernel.epsilon / 2 if cost.quadratic and kernel.regularizer.multiplicative else 0.0
    noise = torch.randn(x.shape, dtype=torch.float64, generator=generator).to(x.device)
    noise *= math.sqrt(variance)
    if debias:
        if "shrinkage" not in problem.memo:
            count = len(problem.source.reference)
            problem.memo["shrinkage"] = Shrinkage(problem, count, plan.seed, Deadline())
        # Between two samples of one measure nothing should move. A pair's gap narrows the path
        # by t (1 - t) times its square, of which the bridge's own noise gives back a part.
        gaps = problem.memo["shrinkage"].gaps(x, starts.indices, generator)
        signs = torch.randint(2, (len(x), 1), generator=generator).to(gaps) * 2 - 1
        lacking = 1 - variance / (float(gaps.square().mean()) or math.inf)
        noise += math.sqrt(max(0.0, lacking)) * signs * gaps
    return x.double().lerp(y.double(), t) + math.sqrt(t * (1 - t)) * noise
