"""A solver's result: two potentials, and how converged they are."""

import copy
import math
from functools import cached_property
from typing import Self

import torch

from lot.geometry.arrays import ArrayKind
from lot.geometry.devices import working_device
from lot.geometry.measures import PointCloud
from lot.geometry.problem import Problem
from lot.geometry.randomness import derive_seed
from lot.networks.architectures import frozen_copy
from lot.networks.potentials import Potential, VectorPotential
from lot.reductions.kernel import Side
from lot.solvers.convergence import Diagnostics, Totals, survey


class Solution:
    steps: int | None = None  #: The steps of Algorithm 1 behind it, if they are known.

    def __init__(
        self,
        problem: Problem,
        source_potential: Potential,
        target_potential: Potential,
        tol: float = 0.01,
        seed: int = 0,
        totals: Totals | float | None = None,
        stop_reason: str = "stopped",
        kind: ArrayKind | None = None,
    ) -> None:
        self.problem, self.tol, self.seed, self.stop_reason = problem, tol, seed, stop_reason
        self.source_potential, self.target_potential = source_potential, target_potential
        self.kind = kind or ArrayKind()
        # A number is the exact marginal error of a plan whose cost is vouched for; the other
        # figures then wait until they are needed.
        self._totals = totals

    @property
    def totals(self) -> Totals:
        if not isinstance(known := self._totals, Totals):
            tol = math.inf if known is None else 0
            found = self._survey(self.seed, tol, certify=known is None)
            if known is not None:
                found = found._replace(imbalance=known * found.wanted_mass, imbalance_variance=0.0)
            self._totals = known = found
        return known

    @cached_property
    def backend(self) -> str:
        """The code that summed over pairs: "native" and its instructions, "triton" or "torch"."""
        return self.problem.kernel.backend(self.problem.source.reference.points)

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics.of(self.totals)

    @property
    def marginal_error(self) -> float:
        """(E_mu |E_nu H - 1| + E_nu |E_mu H - 1|) / 2."""
        return self._totals if isinstance(self._totals, float) else self.diagnostics.marginal_error

    @property
    def certified(self) -> bool:
        """Whether the marginal error is within `tol` by more than a sample's luck."""
        if isinstance(self._totals, float):
            return self._totals <= self.tol
        return self.tol > 0 and self.diagnostics.within(self.tol)

    def resurvey(self, *keys: int | str, tol: float = math.inf) -> None:
        """Estimate the figures on rows chosen by `keys`; roughly, if far above `tol`."""
        self._totals = self._survey(derive_seed(self.seed, *keys), tol, certify=True)

    def _survey(self, seed: int, tol: float, certify: bool) -> Totals:
        source, target = (not isinstance(one, PointCloud) for one in self.problem.measures)
        drawn, below = (source, target), self.tol * certify
        return survey(self.problem.kernel, *self.sides, seed, tol, drawn, below, self.problem.memo)

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """Both reference clouds with their potentials."""
        kernel = self.problem.kernel
        source, target = (measure.reference for measure in self.problem.measures)
        u, v = self.source_potential.on(source), self.target_potential.on(target)
        if u is None:
            assert v is not None
            u, _ = kernel.balance(source.points, Side(target.points, target.weights, v))
        rows = Side(source.points, source.weights, u)
        if v is None:
            v, _ = kernel.transposed().balance(target.points, rows)
        return rows, Side(target.points, target.weights, v)

    def price_massless_points(self) -> None:
        """Give points of weight zero, which training never sees, their closed-form potential."""
        if all(getattr(measure, "uniform", True) for measure in self.problem.measures):
            return
        for view in (self, self.reversed()):
            cloud, kernel = view.problem.source.reference, view.problem.kernel
            if isinstance(view.source_potential, VectorPotential) and not cloud.uniform:
                source, target = view.sides
                if len(rows := (source.weights == 0).nonzero()[:, 0]):
                    source.potential[rows] = kernel.balance(source.points[rows], target)[0]

    def reversed(self) -> Self:
        """The same plan, from the target to the source."""
        other = self._with(self.problem.reversed(), self.target_potential, self.source_potential)
        if "sides" in vars(self):
            other.sides = (self.sides[1], self.sides[0])
        return other

    def to(self, device: str | torch.device) -> Self:
        """The same plan, computing on `device`."""
        device = working_device(device)
        if all(measure.device == device for measure in self.problem.measures):
            return self
        u, v = (frozen_copy(side) for side in (self.source_potential, self.target_potential))
        return self._with(self.problem.to(device), u.to(device), v.to(device))

    def _with(self, problem: Problem, u: Potential, v: Potential) -> Self:
        other = copy.copy(self)
        other.problem, other.source_potential, other.target_potential = problem, u, v
        vars(other).pop("sides", None)
        return other
