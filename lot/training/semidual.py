"""The baseline that Algorithm 1 is measured against."""

from lot.training.dual import DualOTModule


class SemiDualOTModule(DualOTModule):
    """Genevay et al. 2016: ascent on v (m,) alone, with u(x) = -eps ln E_nu exp((v - c) / eps).

    It is `DualOTModule` with that solver. The target must be a cloud, and a step costs O(p m).

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.SemiDualOTModule(epsilon=0.05)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 3]))
        >>> round(module.plan.transport_cost, 2)
        4.0
    """

    auto_solver = "semidual"
