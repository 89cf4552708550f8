"""The baseline that Algorithm 1 is measured against (Genevay et al. 2016)."""

from lot.geometry.measures import PointCloud
from lot.networks.potentials import ClosedForm
from lot.solvers.dual import FEWEST_STEPS_PER_CHECK, DualSolver
from lot.solvers.learners import Learner, VectorLearner

_PASSES_PER_CHECK = 4  # A check computes u on the whole source, which is one pass of steps.


class SemiDualSolver(DualSolver):
    """v is a vector, and u its closed form."""

    def _learners(self) -> tuple[Learner, Learner]:
        if self.networks != (None, None) or not isinstance(self.problem.target, PointCloud):
            raise ValueError("the semi-dual solver needs a point cloud as target, and no networks")
        return Learner(ClosedForm()), VectorLearner(len(self.problem.target), self.options.sgd_step)

    def start(self) -> None:
        """Skips the check of the start, which would be a pass over all pairs."""
        if self.options.warm_start:
            self._start_from_gaussians()
        self.v.settle_start(0)
        self.progress.next_check = self._steps_between_checks()

    def _steps_between_checks(self) -> int:
        points = _PASSES_PER_CHECK * len(self.problem.source.reference)
        return max(FEWEST_STEPS_PER_CHECK, points // self.batch_size)
