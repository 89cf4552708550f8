"""Relating epsilon and blur for a regularizer other than entropy, by solving a small sample."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.costs import Cost
from lot.geometry.regularizers import Entropy, Regularizer
from lot.reductions.kernel import Kernel, Side
from lot.solvers.budget import Budget
from lot.solvers.checks.figures import Diagnostics
from lot.solvers.checks.marginals import MarginalCheck
from lot.solvers.sinkhorn.anderson import AndersonLoop
from lot.solvers.sinkhorn.annealing import anneal


@dataclass(frozen=True, kw_only=True)
class Pilot:
    """Under L2 the slack is 2 epsilon H, so the plan's mean H links epsilon to the blur.

    Attributes:
        slack_per_blur: A row's mass-weighted mean slack is about this many blurs.
        points: The sample a side. The pilot need only find a scale.
        tol: Its marginal error.
        max_sweeps: Its most sweeps.
        max_blur: Before it is known, the blur is taken to be at most this many epsilons.
        easy_blur: Annealing starts where the usual blur is this many epsilons.
    """

    slack_per_blur: float = 3.0
    points: int = 256
    tol: float = 0.03
    max_sweeps: int = 30
    max_blur: float = 100.0
    easy_blur: float = 10.0

    def epsilon_for(self, cost: Cost, draws: tuple[Tensor, Tensor], *, blur: float) -> float:
        """The epsilon whose plan is about as blurred as the entropic one at `blur`."""
        entropic = Kernel(cost, Entropy(), epsilon=blur, blur=blur, dtype=torch.float64)
        return self.slack_per_blur * blur / (2 * self._mean_density(entropic, draws, widening=1))

    def blur_at(
        self,
        cost: Cost,
        regularizer: Regularizer,
        draws: tuple[Tensor, Tensor],
        *,
        epsilon: float,
        usual_blur: float,
    ) -> float:
        guess = min(usual_blur, self.max_blur * epsilon)
        kernel = Kernel(cost, regularizer, epsilon=epsilon, blur=guess, dtype=torch.float64)
        density = self._mean_density(
            kernel, draws, widening=usual_blur / (self.easy_blur * epsilon)
        )
        return 2 * epsilon * density / self.slack_per_blur

    def _mean_density(
        self, kernel: Kernel, draws: tuple[Tensor, Tensor], *, widening: float
    ) -> float:
        weights = draws[0].new_full((self.points,), 1 / self.points)
        source, target = (Side.at(points[: self.points], weights) for points in draws)
        solved = anneal(
            kernel,
            (source, target),
            widening=widening,
            max_sweeps=self.max_sweeps,
            budget=Budget(tol=self.tol),
            loop=AndersonLoop(),
        )
        totals, _ = MarginalCheck().survey(kernel, solved.sides, seed=0)
        return Diagnostics.of(totals).concentration
