"""The figures of a plan in either form, with the certificate of its cost."""

import math
import sys
from dataclasses import replace

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.couplings.dual import DualCoupling
from lot.couplings.mixture import MixtureCoupling
from lot.couplings.sparse import SparseCoupling
from lot.geometry.measures import PointCloud
from lot.problems.discount import Discount
from lot.reductions.kernel import Kernel, Sides
from lot.reductions.precision import full_precision
from lot.solvers.checks.by_draws import ByDraws
from lot.solvers.checks.certificate import CostCertificate
from lot.solvers.checks.cost import CostEstimate
from lot.solvers.checks.figures import Diagnostics, Totals
from lot.solvers.checks.marginals import MarginalCheck


@torch.no_grad()
@full_precision()
def measure(
    coupling: Coupling,
    *,
    seed: int,
    certify_below: float,
    give_up_above: float = math.inf,
    known_sums: tuple[Tensor, Tensor] | None = None,
) -> Totals:
    """The cost is only certified if the marginal error is below `certify_below`.

    `MarginalCheck.survey` describes the other arguments.
    """
    if isinstance(coupling, SparseCoupling):
        return _measure_entries(coupling)
    assert isinstance(coupling, DualCoupling)
    problem, by_draws = coupling.problem, ByDraws()
    if isinstance(coupling, MixtureCoupling):
        return by_draws.of_mixture(coupling, seed=seed)
    for view in () if problem.discrete else (coupling, coupling.reversed()):
        if view.is_streamed and isinstance(view.problem.target, PointCloud):
            return by_draws.onto_cloud(view, seed=seed, tol=certify_below)
    extended = by_draws.is_extended(coupling)
    if extended and max(problem.source.dim, problem.target.dim) > by_draws.max_summed_dimensions:
        return by_draws.of_extended(coupling, seed=seed)
    totals = _measure_by_sums(
        coupling,
        seed=seed,
        certify_below=certify_below,
        give_up_above=give_up_above,
        known_sums=known_sums,
    )
    if extended and certify_below and not Diagnostics.of(totals).within(certify_below):
        return by_draws.of_extended(coupling, seed=seed)
    return totals


def _measure_by_sums(
    coupling: DualCoupling,
    *,
    seed: int,
    certify_below: float,
    give_up_above: float,
    known_sums: tuple[Tensor, Tensor] | None,
) -> Totals:
    discount = Discount.for_measuring(coupling.problem.embedded, coupling.sides)
    problem, certificate = discount.problem, CostCertificate()
    source_drawn, target_drawn = (not isinstance(one, PointCloud) for one in problem.measures)
    totals, residuals = MarginalCheck().survey(
        problem.kernel,
        discount.applied(coupling.sides),
        seed=seed,
        give_up_above=give_up_above,
        tol=certify_below if problem.discrete else 0.0,
        drawn=(source_drawn, target_drawn),
        known_sums=None if discount else known_sums,
    )
    if totals.imbalance <= certify_below * totals.wanted_mass:
        shared = certificate.shared_cost(problem)
        scale = shared.scale(totals.cost, mass=totals.mass, residuals=residuals)
        allowed = certificate.allowed_error(scale, problem.kernel.blur * totals.wanted_mass)
        aim = certificate.aimed_ratio(problem, error=totals.imbalance, tol=certify_below)
        bound = certificate.error_bound(shared, residuals, enough=aim * allowed)
        totals = totals._replace(cost_error_ratio=bound / allowed)
    totals = _without(discount, totals) if discount else totals
    if totals.cost < 0 and _is_never_negative(discount.original.kernel, coupling.sides):
        return totals._replace(cost=0.0)  # Its terms cancel only to rounding, or to sampling noise.
    return totals


def _is_never_negative(kernel: Kernel, sides: Sides) -> bool:
    """Whether the cost is not below zero between some rows and their best partners."""
    (x, _, u), target = sides[0].rows(slice(MarginalCheck.min_rows)), sides[1]
    best = kernel.pairs(x, u, target).top(1, kernel.scale)[:, 0]
    return bool(kernel.cost.paired(x.double(), target.points[best].double()).min() >= -1e-12)


def _without(discount: Discount, totals: Totals) -> Totals:
    kernel = discount.original.kernel
    unit = math.exp(min(-discount.log_gain, math.log(sys.float_info.max)))
    # The dual is both penalties, less terms in proportion to the mass.
    penalties = kernel.row_marginal.penalty + kernel.column_marginal.penalty
    return totals._replace(
        cost=totals.cost + discount.amount * totals.mass,
        dual=penalties + unit * (totals.dual - penalties),
        mass_unit=unit,
    )


def plan_cost(coupling: Coupling, *, seed: int, converged: bool) -> float | None:
    """The cost per unit of mass, more exactly than `measure` has it; None if that one is exact."""
    problem, estimate = coupling.problem.embedded, CostEstimate()
    surveyed_whole = problem.pairs <= MarginalCheck.exact_pairs
    if isinstance(coupling, SparseCoupling) or surveyed_whole or not problem.discrete:
        return None
    if not converged:
        estimate = replace(estimate, max_pairs=estimate.exact_pairs)
    discount = Discount.for_measuring(problem, coupling.sides)
    sides = discount.applied(coupling.sides)
    return estimate.of(discount.problem.kernel, sides, seed=seed) + discount.amount


def _measure_entries(coupling: SparseCoupling) -> Totals:
    """Right marginals do not make a list of entries optimal: its certificate is a duality gap."""
    source, target = coupling.sides
    rows, columns, masses = coupling.rows, coupling.columns, coupling.masses
    costs = coupling.costs_of(rows, columns)
    cost = float(masses @ costs)
    dual = imbalance = 0.0
    for side, marginal in zip(coupling.sides, coupling.marginals(), strict=True):
        dual += float((side.weights * side.potential)[side.weights > 0].sum())
        imbalance += float((marginal - side.weights).abs().sum()) / 2
    certificate, size = CostCertificate(), float(masses @ costs.abs())
    gap = abs(cost - dual) / (certificate.exact_tolerance * size or math.nan)
    if not gap <= 1:
        stride = max(1, len(rows) // certificate.sampled_points**2)
        others = coupling.costs_of(rows[::stride], columns[::stride].roll(len(rows) // stride // 2))
        gap = abs(cost - dual) / certificate.allowed_gap(size, others)
    return Totals(
        mass=float(masses.sum()),
        wanted_mass=1.0,
        imbalance=imbalance,
        imbalance_variance=0.0,
        cost=cost,
        dual=dual,
        squared_density=float(
            (masses.square() / (source.weights[rows] * target.weights[columns])).sum()
        ),
        cost_error_ratio=gap if math.isfinite(gap) else math.inf,
    )
