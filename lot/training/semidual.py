"""The baseline that Algorithm 1 is measured against."""

from lot.geometry.sampler import PairBatch
from lot.reductions.kernel import Side
from lot.solvers.semidual import SemiDualSolver
from lot.training.dual import DualOTModule


class SemiDualOTModule(DualOTModule):
    """Genevay et al. 2016: ascent on v (m,) alone, with u(x) = -eps ln E_nu exp((v - c) / eps).

    It takes the arguments of `DualOTModule`. The target must be a cloud, and a step costs O(p m).

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.SemiDualOTModule(epsilon=0.05)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 3]))
        >>> round(module.plan.transport_cost, 2)
        4.0
    """

    solver_class = SemiDualSolver

    def training_step(self, batch: PairBatch, batch_idx: int) -> None:
        x, y = batch.source, self.problem.target.reference.whole()
        u, _ = self.solver.kernel.balance(x.points, Side.of(y, self.v(y)))
        dual = self.solver.dual_on(x, y, u, self.v(y))
        self.log("dual/objective", dual.objective)
        self.descend(*self.solver.ascend(dual))
