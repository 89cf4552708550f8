"""The baseline that Algorithm 1 is measured against."""

from lot.geometry.measures import PointCloud
from lot.geometry.sampler import PairBatch
from lot.networks.potentials import ClosedForm
from lot.reductions.kernel import Kernel, Side
from lot.solvers.learners import Learner, Residual, VectorLearner, ascend
from lot.training.dual import DualOTModule


class SemiDualOTModule(DualOTModule):
    """Genevay et al. 2016: u by its closed form, and ascent on v alone, at O(p n) a step.

    It takes the arguments of `DualOTModule`. The target must be a point cloud.
    """

    def training_step(self, batch: PairBatch, batch_idx: int) -> None:
        x, y, kernel = batch.source, self.problem.target.reference.whole(), self._scheduled_kernel()
        v = self.v(y)
        u, _ = kernel.balance(x.points, Side(y.points, y.weights, v))
        column_sums = kernel.transposed().row_sums(y.points, v, Side(x.points, x.weights, u))
        residual = Residual(y, v, column_sums, kernel.column_marginal.density(v))
        with self.together():
            ascend({self.v: residual}, kernel.blur)
        self.descend()
        self.advance()

    def _learners(self) -> tuple[Learner, Learner]:
        target = self.problem.target
        if self._given_networks != (None, None) or not isinstance(target, PointCloud):
            raise ValueError("the semi-dual solver needs a point cloud as target, and no networks")
        return Learner(ClosedForm()), VectorLearner(len(target), self.sgd_step)

    def start(self) -> None:
        """Skips the check of the start, which would be a pass over all pairs."""
        if self.warm_start:
            self._start_from_gaussians()
        self.v.settle_start(0)
        self.progress.next_check = self._steps_between_checks()

    def finish(self) -> None:
        if self._best is None:
            self.check()
        super().finish()

    def _fit_constant(self, kernel: Kernel) -> None:
        """The closed form absorbs any constant."""

    def _steps_between_checks(self) -> int:
        # A check computes u on the whole source, as that many steps together would.
        return max(50, 4 * len(self.problem.source.reference) // self.points_per_batch)
