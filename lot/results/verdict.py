"""Whether a finished transport is any good, and what to change if it is not."""

import math
from typing import Any

from torch import Tensor

from lot.geometry.measures import Measure, PointCloud
from lot.geometry.problem import can_refine
from lot.geometry.randomness import stream
from lot.results.distances import sliced_distance
from lot.results.holdout import split
from lot.results.transport import Transport

_FEWEST_POINTS, _MOST_POINTS, _MOST_NUMBERS = 512, 8192, 1 << 22  # A steady figure, found fast.
_NOISE_MARGIN, _GOOD_GAIN = 1.5, 3  # Beyond the noise, a good map leaves a third of the distance.
_ALWAYS_FINE, _NEVER_FINE = 0.1, 0.3  # In radii: what the eye does not see, and always sees.


def _test_points(measure: Measure, seed: int, side: str) -> tuple[Tensor, Tensor, bool]:
    """Points, their weights, and whether the map's training left them out."""
    if not isinstance(measure, PointCloud):
        count = max(_FEWEST_POINTS, min(_MOST_POINTS, _MOST_NUMBERS // measure.dim))
        return *measure.draw(count, stream(seed, "verdict", side))[:2], True
    rows = split(measure, seed)[1]
    if len(rows):
        return measure.points[rows], measure.weights[rows], True
    return measure.points, measure.weights, False


def summarize(transport: Transport) -> dict[str, Any]:
    """The figures of `summary.json` that come from the transport alone."""
    plan = transport.plan
    names = ("epsilon", "dual_objective", "transport_cost", "marginal_error", "converged")
    summary = {name: getattr(plan, name) for name in (*names, "stop_reason")}
    if not plan.problem.kernel.balanced:
        summary["mass"] = plan.mass
    advice = [] if plan.converged else [_plan_advice(transport)]
    if transport.forward_map is not None:
        summary |= {"refined": transport.refined, **_distances(transport)}
        advice += _map_advice(transport, summary)
    return {**summary, "advice": advice}


def _distances(transport: Transport) -> dict[str, Any]:
    plan, (before, after) = transport.plan, transport.layouts
    problem = plan.problem
    x, a, held_out = _test_points(problem.source, plan.seed, "source")
    x = before.decode(x[:, : problem.dim])
    target = problem.target.reference
    many = max(_FEWEST_POINTS, min(4 * _MOST_POINTS, 2 * _MOST_NUMBERS // problem.dim))
    drawn = (target.sample(count, stream(plan.seed, "verdict", count)) for count in (many, len(x)))
    y, other = (points[:, : problem.dim] for points in drawn)
    return {
        "distance_before": sliced_distance(after.encode(x), y, a),
        "distance_after": sliced_distance(after.encode(transport(x)), y, a),
        # What a perfect map would score on this many points.
        "distance_noise": sliced_distance(other, y, a),
        "distance_held_out": held_out and transport.held_out,
    }


def _plan_advice(transport: Transport) -> str:
    plan = transport.plan
    second = {"max_seconds": "--max_seconds", "diverged": "lower --dual.learning_rate"}
    remedy = f"raise --epsilon or {second.get(plan.stop_reason, '--dual.max_steps')}"
    aside = " (which matters to the plan, not to the refined map)" if transport.refined else ""
    return f"the marginal error {plan.marginal_error:.3g} is above {plan.tol:g}{aside}: {remedy}"


def _map_advice(transport: Transport, summary: dict[str, Any]) -> list[str]:
    problem = transport.plan.problem
    before, after, noise = (summary[f"distance_{when}"] for when in ("before", "after", "noise"))
    if not math.isfinite(after):
        return ["the map gives NaN: lower --map.learning_rate"]
    radius = problem.visible(problem.target.reference).variance ** 0.5
    left = math.sqrt(max(0.0, after**2 - (_NOISE_MARGIN * noise) ** 2))
    fine = min(max(before / _GOOD_GAIN, _ALWAYS_FINE * radius), _NEVER_FINE * radius)
    if not problem.kernel.balanced or left <= fine:
        return []
    sharper = "lower --epsilon" + " or give --refine true" * can_refine(problem)
    remedy = f"if it looks shrunken, {sharper}; otherwise raise --map.max_steps"
    return [f"the mapped source is still far from the target: {remedy}"]


def describe(summary: dict[str, Any]) -> str:
    """The verdict for the terminal."""
    state = "converged" if summary["converged"] else "NOT converged"
    lines = [
        f"Plan: {state} (stopped by {summary['stop_reason']}). Marginal error "
        f"{summary['marginal_error']:.3g}, transport cost {summary['transport_cost']:.4g}, "
        f"epsilon {summary['epsilon']:.3g}."
    ]
    if "distance_after" in summary:
        points = "held-out" if summary["distance_held_out"] else "training"
        lines.append(
            f"Map: distance to the target on {points} points "
            f"{summary['distance_before']:.3g} before, {summary['distance_after']:.3g} after "
            f"(sampling noise {summary['distance_noise']:.2g})."
        )
    if "knn_accuracy" in summary:
        after, before = summary["knn_accuracy"], summary["knn_accuracy_source_only"]
        lines.append(f"1-NN accuracy: {after:.1f}% (source only: {before:.1f}%).")
    if "l2_uvp" in summary:
        lines.append(f"L2-UVP against the true map: {summary['l2_uvp']:.3g}%.")
    return "\n".join(lines + [f"Advice: {advice}." for advice in summary["advice"]])
