"""Whether a finished transport is any good, and what to change if it is not."""

import html
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from lot.geometry.measures import Batch, PointCloud
from lot.geometry.randomness import stream
from lot.geometry.sampler import distinct_rows
from lot.mapping import likeness
from lot.mapping.holdout import Division, Holdout
from lot.mapping.likeness import Likeness
from lot.networks.flows import FlowMap
from lot.problems.gaussian_start import unblurred_start
from lot.problems.recipe import GIVEN, SHARED_NETWORK
from lot.results.distances import sliced_distance
from lot.results.inspection import RowNumbers, data_advice, far_rows
from lot.results.populations import PopulationCheck, population_note
from lot.results.two_spaces import MatchingCheck, matching_note
from lot.solvers.checks.by_draws import ByDraws
from lot.solvers.outcome import Outcome

if TYPE_CHECKING:
    from lot.results.plan import Plan
    from lot.results.transport import Transport

_FEWEST_POINTS, _MOST_POINTS, _MOST_NUMBERS = 512, 8192, 1 << 22  # A steady figure, found fast.
_SMALL_SOURCE = 8192  # A larger one has held-out rows enough to be like it.
_NOISE_MARGIN, _GOOD_GAIN = 1.5, 3  # Beyond the noise, a good map leaves a third of the distance.
_ALWAYS_FINE, _NEVER_FINE = 0.1, 0.3  # In radii: what the eye does not see, and always sees.
_ROUNDING = 1e-11  # A radius below this share of the mean is float64's error in summing.
_VARIANCE_OFF, _SPREAD_OFF = 0.1, 0.2  # As logarithms: ratios that a user would notice.
_TOLD_APART = 0.8  # A classifier this good sees two different laws.
_MOSTLY_REPEATS = 0.5  # A row's neighbours are then its copies, which even a fine map misses.
_SIGMAS = 3  # A smaller difference, in standard errors, may be the sample's noise.
_POOR_FIT = 0.02  # A network that misses this share of the variance is itself the fault.
_LITTLE_MASS = 1e-3  # A relaxed plan that moves less is about hardly any of the data.
DIVERGED_MAP = (
    "the map's training diverged, so it has the best weights from before that: lower "
    "--map.learning_rate, or that of your own optimizer"
)
_YARDSTICKS = {"map": "this map", "affine": "the affine map", "target": "the target itself"}
_LABEL_SCORES = {
    "knn_accuracy": "1-NN accuracy",
    "label_agreement": "Agreement of neighbours on the transferred labels",
}


class VerdictWarning(UserWarning):
    """The default answer is in doubt, for a reason that the result's `verdict` gives too.

    Example:
        >>> import lot, warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     plan = lot.solve(range(50), [*range(49), 999_999])
        >>> str(caught[0].message)[:42]
        "the target's row 49 lies far from the rest"
    """


class Verdict(dict[str, Any]):
    """The figures of `summary.json`, which print as the command line's verdict.

    `verdict["advice"]` lists what is wrong, and is empty if nothing is.

    Example:
        >>> import lot
        >>> verdict = lot.solve([0, 1], [2, 3], epsilon=0.05).verdict
        >>> verdict["converged"], verdict["advice"], str(verdict)[:15]
        (True, [], 'Plan: converged')
    """

    def __str__(self) -> str:
        return describe(self)

    __repr__ = __str__

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))  # IPython would list the keys of any dict.


def judge_plan(
    plan: "Plan",
    *,
    refined: bool = False,
    rows: RowNumbers = (None, None),
    populations: PopulationCheck = PopulationCheck(),
) -> Verdict:
    names = ("epsilon", "dual_objective", "transport_cost", "marginal_error", "converged")
    verdict = Verdict({name: getattr(plan, name) for name in (*names, "stop_reason", "backend")})
    verdict["cut_by_clock"] = ["dual"] * (plan.stop_reason == Outcome.MAX_SECONDS)
    verdict["default_epsilon"] = plan.recipe.default_epsilon
    verdict["recipe"] = plan.recipe.as_dict()
    verdict["far_source_rows"], verdict["far_target_rows"] = far_rows(plan.problem, rows)
    if not plan.problem.kernel.balanced:
        verdict["mass"] = plan.mass
    if plan.duality_gap is not None:
        verdict["duality_gap"] = plan.duality_gap
    if plan.chi_squared is not None:
        verdict["chi_squared"] = plan.chi_squared
    verdict |= populations.figures(plan) | MatchingCheck().figures(plan.problem)
    advice = [] if plan.converged else [plan_advice(plan, refined)]
    advice += populations.advice(verdict) + MatchingCheck().advice(plan.problem)
    return Verdict(verdict, advice=advice + mass_advice(plan) + data_advice(plan.problem, rows))


def mass_advice(plan: "Plan") -> list[str]:
    if plan.problem.kernel.balanced or not plan.coupling.log_mass < math.log(_LITTLE_MASS):
        return []
    found = f"almost no mass moves ({plan.mass:.2g}), so the plan rests on its few cheapest pairs"
    return [f"{found}: raise the penalties, or centre both sides"]


def summarize(transport: "Transport", *, rows: RowNumbers = (None, None)) -> Verdict:
    """The figures of `summary.json` that come from the transport alone."""
    verdict = judge_plan(transport.plan, refined=transport.refined, rows=rows)
    verdict["cut_by_clock"] = list(transport.cut_by_clock) or verdict["cut_by_clock"]
    verdict["recipe"] = transport.recipe.as_dict()
    if transport.forward_map is not None:
        verdict.update(refined=transport.refined, debiased=transport.debiased)
        if isinstance(flow := transport.forward_map, FlowMap):
            verdict["flow_steps"] = flow.steps
        verdict.update(_Trial(transport).figures())
        verdict["advice"] = verdict.pop("advice") + map_advice(transport, verdict)
    return verdict


def _division(plan: "Plan") -> Division | None:
    """Of the source's rows, far ones aside."""
    if not isinstance(cloud := plan.problem.core.source, PointCloud):
        return None
    return Holdout().divide(cloud, plan.seed, among=plan.divided_rows())


def _test_points(plan: "Plan") -> tuple[Batch, bool]:
    """Points, and whether the map's training left them out."""
    measure = plan.problem.core.source
    if (division := _division(plan)) is None:
        count = max(_FEWEST_POINTS, min(_MOST_POINTS, _MOST_NUMBERS // measure.dim))
        return measure.draw(count, stream(plan.seed, "verdict", "source")), True
    cloud = measure.reference
    if len(rows := division.test):
        return Batch(cloud.points[rows], cloud.weights[rows]), True
    return cloud.whole(), False


def affine_map(transport: "Transport", x: Tensor) -> Tensor:
    """The yardstick: the Monge map between the two Gaussians at (n, d) x, in training's units.

    Between spaces of different width there is none, and the target's mean takes its place.
    """
    problem = transport.plan.problem.core
    if division := _division(transport.plan):
        problem = replace(problem, source=division.training)
    a, b, matrix = unblurred_start(problem)
    if not problem.same_space:
        return b.expand(len(x), -1)
    return b + ((x - a) @ matrix.T if len(matrix) else x - a)


class _Trial:
    """The map on held-out points, in the units of training, with far rows left out."""

    def __init__(self, transport: "Transport") -> None:
        self.transport = transport
        self.problem, self.seed = transport.plan.problem.core, transport.plan.seed
        self.x, held_out = _test_points(transport.plan)
        self.affine = affine_map(transport, self.x.points)
        self.held_out, (before, after) = held_out and transport.held_out, transport.layouts
        self.mapped, same_space = self._image(self.x.points), self.problem.same_space
        self.unmoved = after.encode(before.decode(self.x.points)) if same_space else self.affine

    def figures(self) -> dict[str, Any]:
        target, weights = self.problem.target.reference, self.x.weights
        many = max(_FEWEST_POINTS, min(4 * _MOST_POINTS, 2 * _MOST_NUMBERS // target.dim))
        y, other = (target.draw(n, stream(self.seed, "verdict", n)) for n in (many, len(weights)))
        y = target.whole() if len(target) <= many else y

        def distance(points: Tensor, weights: Tensor) -> float:
            return sliced_distance(points, y.points, weights, y.weights)

        # What a perfect map would score.
        noise = self._at_least_the_luck(distance(other.points, weights))
        return {
            "distance_before": distance(self.unmoved, weights),
            "distance_after": distance(self.mapped, weights),
            "distance_noise": noise,
            "distance_held_out": self.held_out,
            **self._likenesses(),
            **self._swamped_column(),
        }

    def _at_least_the_luck(self, noise: float) -> float:
        """A small source's held-out rows may be unlike it, as in their clusters' shares."""
        source, target = self.problem.clouds
        if not (self.held_out and self.problem.source is source and len(source) <= _SMALL_SOURCE):
            return noise
        weights, scale = (self.x.weights, source.weights), target.variance / (source.variance or 1)
        before = sliced_distance(self.x.points, source.points, *weights) * scale**0.5
        if before <= noise:
            return noise
        # A heavy tail overstates it before the map, and a map that overfits does so after.
        after = sliced_distance(self.mapped, self._image(source.points), *weights)
        return max(noise, min(before, after))

    def _image(self, points: Tensor) -> Tensor:
        before, after = self.transport.layouts
        mapped = self.transport(before.decode(points), warn=False)
        return after.encode(mapped.reshape(len(points), -1))

    def _swamped_column(self) -> dict[str, Any]:
        target = self.problem.target.reference
        if (place := likeness.swamped_column(self.mapped, target)) is None:
            return {}
        width = float(self.mapped[:, place].double().std() / target.deviations[place])
        return {"swamped_column": place, "swamped_column_width": width}

    def _likenesses(self) -> dict[str, Any]:
        target, generator = self.problem.target.reference, stream(self.seed, "likeness")
        rows = distinct_rows(self.x, likeness.MOST_POINTS, generator)
        columns = distinct_rows(target.whole(), 2 * len(rows), generator)
        if (count := len(columns) // 2) < likeness.FEWEST_POINTS:
            return {}
        rows, y = rows[:count], target.points[columns]
        y, other = y[:count], y[-count:]
        samples = (self.mapped[rows], self.affine[rows], other)
        found = [Likeness.of(points, y) for points in samples]
        radii = (y.double() - target.mean).square().sum(1)
        figures: dict[str, Any] = {"compared_points": count}
        figures["variance_noise"] = float(radii.std() / radii.mean()) * (2 / count) ** 0.5
        figures["target_repeats"] = 1 - len(y.unique(dim=0)) / count
        for name, scores in zip(_YARDSTICKS, found, strict=True):
            if name != "affine" or self.problem.same_space:
                figures |= {f"{name}_{key}": value for key, value in scores._asdict().items()}
        ours, affine = (scores.mismatch(target.variance**0.5) for scores in found[:2])
        noise = 1 / math.sqrt(count)
        alike = self.problem.same_space and affine <= ours + _SIGMAS * noise
        as_alike = alike and found[1].classifier <= found[0].classifier + _SIGMAS * noise / 2
        return figures | {"affine_is_as_good": as_alike}


def plan_advice(plan: "Plan", refined: bool = False) -> str:
    """Why the plan has not converged, and what would help."""
    found = f"the marginal error {plan.marginal_error:.3g} is above {plan.tol:g}"
    remedy = "raise --epsilon"
    if not plan.epsilon:
        if math.isinf(plan.transport_cost):
            found = "the solver put mass on forbidden pairs"
        elif plan.marginal_error <= plan.tol:
            found = "the solver's entries are not optimal, or its potential does not prove them so"
        if plan.stop_reason == Outcome.MAX_SECONDS and plan.marginal_error <= plan.tol:
            found = (
                f"the plan is feasible, but its cost may be {plan.duality_gap:.2g} above the least"
            )
            return f"{found}: raise --max_seconds"
        if plan.recipe.solver == "exact" and plan.marginal_error <= plan.tol:
            found = (
                f"the costs span too many digits to close the duality gap of {plan.duality_gap:.2g}"
            )
            return f"{found}: remove far rows, and give a forbidden pair the cost +inf"
        return f"{found}: give the solver more time, or use another"
    figures = plan.solution.diagnostics
    if plan.chi_squared is not None and figures.sampled_error > plan.tol:
        found, remedy = _sampled_fault(plan)
    elif min(plan.marginal_error, figures.sampled_error) <= plan.tol:
        found = (
            f"the marginal error {plan.marginal_error:.3g} is small enough, but that mass may have "
            "to cross a gap between clusters, so the cost may be off by more than 5%"
        )
        remedy = "solve each cluster apart, raise --epsilon, or give a penalty for each marginal"
    if plan.stop_reason == Outcome.MAX_SECONDS:
        remedy += ", or raise --max_seconds"
    elif plan.stop_reason == Outcome.DIVERGED and plan.steps:
        remedy += ", or lower --dual.learning_rate"
    elif plan.stop_reason == Outcome.MAX_STEPS and plan.steps and plan.marginal_error > plan.tol:
        remedy += ", or raise --dual.max_steps"
    if plan.recipe.reasons.get("solver") == GIVEN:
        remedy = f"leave the solver at auto, or raise its own limits, or {remedy}"
    aside = " (which matters to the plan, not to the refined map)" if refined else ""
    return f"{found}{aside}: {remedy}"


def _sampled_fault(plan: "Plan") -> tuple[str, str]:
    """What draws of a continuous side show, and the remedy."""
    found = f"the second marginal has a chi-squared divergence of {plan.chi_squared:.2g}"
    if any(isinstance(side, PointCloud) for side in plan.problem.measures):
        return f"{found}, which is above {ByDraws.cloud_divergence * plan.tol:g}", "raise --epsilon"
    cause = "neither a mixture of Gaussians nor a solve between draws fits so sharp a plan"
    return f"{found}, and the cost may be off by more than 5%, as {cause}", "raise --epsilon"


def _told_apart(figures: dict[str, Any]) -> str | None:
    count = figures.get("compared_points")
    if count and figures["map_classifier"] > _TOLD_APART + 1 / math.sqrt(count):
        return f"is told from the target {figures['map_classifier']:.0%} of the time"
    return None


def _map_fault(transport: "Transport", figures: dict[str, Any]) -> tuple[str, bool] | None:
    """What a better map would mend in the image, and whether that is shrinkage."""
    problem = transport.plan.problem
    if count := figures.get("compared_points"):
        variance, spread = figures["map_variance"], figures["map_local_spread"]
        if abs(math.log(variance + 1e-9)) > _VARIANCE_OFF + _SIGMAS * figures["variance_noise"]:
            return f"has {variance:.2g} times the target's variance", variance < 1
        if math.inf > abs(math.log(spread + 1e-9)) > _SPREAD_OFF + _SIGMAS / math.sqrt(count):
            return f"has {spread:.2g} times the target's local spread", spread < 1
        if (told := _told_apart(figures)) and figures["target_repeats"] <= _MOSTLY_REPEATS:
            return told, False
    before, after, noise = (figures[f"distance_{when}"] for when in ("before", "after", "noise"))
    target = problem.core.target.reference
    radius = max(target.variance**0.5, _ROUNDING * float(target.mean.norm()))
    left = math.sqrt(max(0.0, after**2 - (_NOISE_MARGIN * noise) ** 2))
    if left > min(max(before / _GOOD_GAIN, _ALWAYS_FINE * radius), _NEVER_FINE * radius):
        return "is still far from the target", not transport.debiased
    return None


def map_advice(transport: "Transport", figures: dict[str, Any]) -> list[str]:
    problem = transport.plan.problem
    if transport.diverged:
        return [DIVERGED_MAP]
    if not math.isfinite(figures["distance_after"]):
        return ["the map gives NaN: lower --map.learning_rate"]
    if problem.shares:
        told = _told_apart(figures)
        cause = "as free shares move whole populations, and do not reshape them"
        return [f"the common part of the mapped source {told}, {cause}"] if told else []
    if (place := figures.get("swamped_column")) is not None:
        names, width = transport.layouts[1].columns, figures["swamped_column_width"]
        name = repr(names[place]) if names else f"{place} (counted from 0)"
        found = f"the mapped column {name} is {width:.3g} times as wide as the target's"
        unlike = "the columns' scales are too unlike, so give --standardize true"
        remedy = unlike if transport.layouts[1].scale is None else "raise --map.max_steps"
        return [f"{found}: {remedy}"]
    if not problem.kernel.balanced:
        return []
    if not (fault := _map_fault(transport, figures)):
        cause = "most of the target's rows repeat exactly, and a smooth map only lands near them"
        remedy = "if you need the exact values, draw them with lot transform --sample"
        told = _told_apart(figures)
        return [f"the mapped source {told}, as {cause}: {remedy}"] if told else []
    if transport.map_steps == 0:
        return [f"the mapped source {fault[0]}: the map took no step, so it is only its start"]
    if isinstance(flow := transport.forward_map, FlowMap):
        wider = ", or give a wider --map.latent" * (flow.decoder is not None)
        return [f"the mapped source {fault[0]}: raise --map.max_steps{wider}"]
    if fault[1] and problem.placement and transport.plan.epsilon:
        cause = "as it averages the partners that the distances cannot tell apart"
        remedy = "for the target's spread, draw partners with lot transform --sample"
        return [f"the mapped source {fault[0]}, {cause}: {remedy}"]
    remedies = []
    if fault[1]:
        can_debias = problem.same_space and not transport.debiased
        remedies += ["give --map.debias true"] * can_debias + ["lower --epsilon"]
    if not remedies or (transport.map_loss or 0) > _POOR_FIT:
        remedies += ["raise --map.max_steps", "give more points"]
    may_refine = (
        not problem.monge_obstacle and transport.recipe.reasons.get("refine") != SHARED_NETWORK
    )
    remedies += ["give --refine true"] * (may_refine and not transport.refined)
    return [f"the mapped source {fault[0]}: {', or '.join(remedies)}"]


def _cell(figure: float) -> str:
    """A ratio to a target without spread has no value."""
    return f"{figure:.2f}" if math.isfinite(figure) else "-"


def describe(summary: dict[str, Any]) -> str:
    """The verdict for the terminal."""
    state = "converged" if summary["converged"] else "NOT converged"
    chosen = " (chosen from the data)" * bool(summary.get("default_epsilon") and summary["epsilon"])
    divergence = summary.get("chi_squared")
    aside = "" if divergence is None else f" (chi-squared {divergence:.2g})"
    if (gap := summary.get("duality_gap")) is not None:
        aside = f", duality gap {gap:.2g}"
    lines = [
        f"Plan: {state} (stopped by {summary['stop_reason']}). Marginal error "
        f"{summary['marginal_error']:.3g}{aside}, transport cost {summary['transport_cost']:.4g}, "
        f"epsilon {summary['epsilon']:.3g}{chosen}, kernel {summary.get('backend', 'torch')}."
    ]
    lines += filter(None, [population_note(summary), matching_note(summary)])
    if "distance_after" in summary:
        points = "held-out" if summary["distance_held_out"] else "training"
        kind = next((name for name in ("refined", "debiased") if summary.get(name)), "barycentric")
        if "common_mass" in summary:
            kind = "a smooth correction"
        if steps := summary.get("flow_steps"):
            kind = f"a flow in {steps} step{'s' * (steps > 1)}"
        lines.append(
            f"Map: {kind}. Distance to the target on {points} points "
            f"{summary['distance_before']:.3g} before, {summary['distance_after']:.3g} after "
            f"(sampling noise {summary['distance_noise']:.2g})."
        )
    if count := summary.get("compared_points"):
        lines.append(f"  {f'On {count:,} points':18}  variance  local spread  classifier")
        for key, name in _YARDSTICKS.items():
            if f"{key}_variance" not in summary:
                continue
            first, second, third = (_cell(summary[f"{key}_{one}"]) for one in Likeness._fields[:3])
            lines.append(f"  {name:18}{first:>10}{second:>14}{third:>12}")
        if summary["affine_is_as_good"]:
            merit = "is as good, or better," if summary["advice"] else "is as good"
            lines.append(f"The affine map between the two Gaussians {merit} on these points.")
    lines += time_limit_note(summary.get("cut_by_clock", []))
    for key, title in _LABEL_SCORES.items():
        if key in summary:
            before = summary.get(f"{key}_source_only")
            aside = "" if before is None else f" (source only: {before:.1f}%)"
            lines.append(f"{title}: {summary[key]:.1f}%{aside}.")
    if "l2_uvp" in summary:
        lines.append(f"L2-UVP against the true map: {summary['l2_uvp']:.3g}%.")
    return "\n".join(lines + [f"Advice: {advice}." for advice in summary["advice"]])


def time_limit_note(stages: list[str]) -> list[str]:
    cut = f"The time limit cut the run short (in: {', '.join(stages)})"
    return [f"{cut}, so a rerun will differ; a budget in steps is repeatable."] if stages else []


def as_html(title: str, plan: "Plan", verdict: Verdict) -> str:
    """What a notebook shows: the problem in one line, then the verdict."""
    problem, kernel = plan.problem, plan.problem.kernel
    source, target = (
        f"{len(side):,} points" if isinstance(side, PointCloud) else "a continuous measure"
        for side in problem.measures
    )
    widths = " and ".join(dict.fromkeys(str(side.dim) for side in problem.measures))
    space = f"in dimension {widths}" if kernel.cost.geometric else "by a matrix of costs"
    parts = [f"from {source} to {target} {space}", type(kernel.regularizer).__name__]
    parts += [] if kernel.balanced else [f"unbalanced, moving the mass {plan.mass:.3g}"]
    heading, body = html.escape("; ".join(parts)), html.escape(str(verdict))
    return f'<p><b>{title}</b> {heading}</p><pre style="white-space: pre-wrap">{body}</pre>'
