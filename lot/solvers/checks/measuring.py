"""The figures of a plan in either form, with the certificate of its cost."""

import math

import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.couplings.sparse import SparseCoupling
from lot.geometry.measures import PointCloud
from lot.reductions.precision import full_precision
from lot.solvers.checks.certificate import CostCertificate
from lot.solvers.checks.figures import Totals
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
    problem, certificate = coupling.problem.embedded, CostCertificate()
    source_drawn, target_drawn = (not isinstance(one, PointCloud) for one in problem.measures)
    totals, residuals = MarginalCheck().survey(
        problem.kernel,
        coupling.sides,
        seed=seed,
        give_up_above=give_up_above,
        drawn=(source_drawn, target_drawn),
        known_sums=known_sums,
    )
    if not totals.imbalance <= certify_below * totals.wanted_mass:
        return totals
    allowed = certificate.allowed_error(totals.cost, problem.kernel.blur * totals.wanted_mass)
    aim = certificate.aimed_ratio(problem, error=totals.imbalance, tol=certify_below)
    bound = certificate.error_bound(problem, residuals, enough=aim * allowed)
    return totals._replace(cost_error_ratio=bound / allowed)


def _measure_entries(coupling: SparseCoupling) -> Totals:
    """Right marginals do not make a list of entries optimal: its certificate is a duality gap."""
    kernel, (source, target) = coupling.problem.embedded.kernel, coupling.sides
    x, y, masses = source.rows(coupling.rows), target.rows(coupling.columns), coupling.masses
    cost = float(masses @ kernel.cost.paired(x.points.double(), y.points.double()))
    dual = imbalance = 0.0
    for side, marginal in zip(coupling.sides, coupling.marginals(), strict=True):
        dual += float((side.weights * side.potential)[side.weights > 0].sum())
        imbalance += float((marginal - side.weights).abs().sum()) / 2
    gap = abs(cost - dual) / CostCertificate().allowed_error(cost, kernel.blur)
    return Totals(
        mass=float(masses.sum()),
        wanted_mass=1.0,
        imbalance=imbalance,
        imbalance_variance=0.0,
        cost=cost,
        dual=dual,
        squared_density=float((masses.square() / (x.weights * y.weights)).sum()),
        cost_error_ratio=gap if math.isfinite(gap) else math.inf,
    )
