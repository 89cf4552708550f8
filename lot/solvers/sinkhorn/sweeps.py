"""Sweeps between two weighted clouds: exact block ascent on the dual, for any regularizer."""

import torch
from torch import Tensor

from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.workers import summed
from lot.solvers.sinkhorn.loop import SinkhornLoop
from lot.solvers.sinkhorn.sweeper import Sweep, Sweeper


class CloudSweeper(Sweeper):
    """Takes a pass for the rows and one for the columns. L2's rows are solved to `accuracy`."""

    def __init__(self, kernel: Kernel, sides: Sides, *, accuracy: float = 1e-4) -> None:
        self.kernel, (self.source, self.target), self.accuracy = kernel, sides, accuracy
        self.start, self.blur = self.target.potential, kernel.blur
        self.epsilon, self.shape = kernel.epsilon, (len(sides[0].points), len(sides[1].points))

    def __call__(self, v: Tensor) -> Sweep:
        source, target, kernel = self.source, self.target.with_potential(v), self.kernel
        u, _ = kernel.balance(source.points, target, source.potential, self.accuracy)
        self.source = source = source.with_potential(u)
        response = kernel.transposed().best_response(target.points, source, v, self.accuracy)
        following = response.potential - self._best_translation(u, response.potential)
        return self.measured(u, v, following, response.sums, response.penalties)

    def _best_translation(self, u: Tensor, v: Tensor) -> float:
        """The t for which u + t and v - t ask for equal masses (Sejourne et al. 2022).

        That leaves the plan as it is, and sweeps alone find it ever more slowly as the mass falls.
        """
        rows, columns = self.kernel.row_marginal, self.kernel.column_marginal
        if self.kernel.balanced:
            return 0.0
        excess = rows.log_mass(self.source.weights, u) - columns.log_mass(self.target.weights, v)
        return excess / (1 / rows.penalty + 1 / columns.penalty)

    def measured(
        self, u: Tensor, v: Tensor, following: Tensor, sums: Tensor, penalties: Tensor
    ) -> Sweep:
        """From each column's sum of H and of F / epsilon, when the rows are balanced."""
        kernel, a, b = self.kernel, self.source.weights, self.target.weights
        excess = b * (sums - kernel.column_marginal.density(v))
        error = excess.abs().sum() / (b * sums).sum() / 2
        column_terms = kernel.column_marginal.reward(v).add(penalties, alpha=kernel.epsilon)
        objective = (a * kernel.row_marginal.reward(u)).sum() + (b * column_terms).sum()
        figures = torch.stack([error, objective]).tolist()  # One wait for a GPU, and not two.
        return Sweep(u, v, following, figures[0], figures[1], excess=excess)

    def rescaled(self, u: Tensor, v: Tensor, following: Tensor, sums: Tensor) -> Sweep:
        """`measured` for an exponential H, whose F is in proportion to it."""
        return self.measured(u, v, following, sums, self.kernel.regularizer.penalty_(sums.clone()))


class ScalingSweeper(CloudSweeper):
    """For entropy, a change of potentials rescales H, so one look at H serves a whole sweep."""

    def __init__(self, kernel: Kernel, sides: Sides, *, loop: SinkhornLoop) -> None:
        super().__init__(kernel, sides)
        self.max_drift = loop.max_drift
        self.keeps_density = self.shape[0] * self.shape[1] <= loop.max_cached_pairs
        self._strips: list[tuple[slice, slice, Tensor]] | None = None

    def __call__(self, v: Tensor) -> Sweep:
        drift = (v - self.target.potential).abs().max() / self.epsilon
        if self._strips is None or drift > self.max_drift:
            self._strips, self.target = None, self.target.with_potential(v)
        sweep = self._by_products(v)
        if sweep is None:
            # Usually it is the rows that underflowed, as they do from a cold start.
            u = self.kernel.touching(self.source.points, self.target)
            self._strips, self.source = None, self.source.with_potential(u)
            sweep = self._by_products(v)
        if sweep is None:
            self._strips = None
            return super().__call__(v)
        if self._strips is None:
            self.source = self.source.with_potential(sweep.u)
        return sweep

    def _by_products(self, v: Tensor) -> Sweep | None:
        """The sweep by products with H at the stored potentials; None if those are too far off."""
        kernel, source, target, epsilon = self.kernel, self.source, self.target, self.epsilon
        strips = self._strips or kernel.densities(
            source.points, source.potential, target, whole_rows=True, keep=self.keeps_density
        )
        if self.keeps_density:
            strips = self._strips = list(strips)
        column_scaling = ((v - target.potential) / epsilon).exp()
        column_weights = (target.weights * column_scaling).to(kernel.dtype)
        shifts, sums = torch.zeros_like(source.potential), torch.zeros_like(v)
        for rows, _, strip in strips:
            shift = (strip @ column_weights).double().log_().neg_()
            if kernel.row_marginal.relaxed:
                ratio = epsilon / kernel.row_marginal.penalty
                shift = (shift - source.potential[rows] * (ratio / epsilon)) / (1 + ratio)
            shifts[rows] = shift
            sums += (source.weights[rows] * shift.exp()).to(kernel.dtype) @ strip
        logs = summed(sums).log()
        if not torch.maximum(summed(shifts).abs().max(), logs.min() / -2) < self.max_drift:
            return None
        damping = 1 + epsilon / kernel.column_marginal.penalty
        following = (target.potential - epsilon * logs) / damping
        u = source.potential + epsilon * shifts
        return self.rescaled(u, v, following, sums * column_scaling)


class SymmetricSweeper(CloudSweeper):
    """For a cloud with itself under a symmetric cost, which has one potential.

    Averaging that with its own best response at least halves the error each time, at any epsilon
    (Feydy et al. 2019).
    """

    def __init__(self, kernel: Kernel, side: Side) -> None:
        super().__init__(kernel, (side, side))

    def __call__(self, v: Tensor) -> Sweep:
        side = self.source.with_potential(v)
        response, sums = self.kernel.balance(side.points, side, v)
        following = ((v + response) / 2).where(side.weights > 0, response)
        sweep = self.rescaled(v, v, following, sums)
        # The rows are as far off as the columns, where other sweeps balance them.
        return sweep._replace(marginal_error=2 * sweep.marginal_error)
