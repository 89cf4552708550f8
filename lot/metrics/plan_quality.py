"""The dual objective, transport cost and marginal error of a plan."""

import torch
from torch import Tensor
from torchmetrics import Metric

from lot.solvers.checks.figures import Diagnostics, Totals


class PlanQuality(Metric):
    """Averages surveys of one plan.

    Example:
        >>> import lot
        >>> metric = PlanQuality()
        >>> metric.update(lot.solve([[0.0]], [[2.0]], epsilon=0.5).totals)
        >>> {name: round(float(value), 3) for name, value in metric.compute().items()}
        {'dual_objective': 3.5, 'transport_cost': 4.0, 'marginal_error': 0.0}
    """

    full_state_update = False
    totals: Tensor
    surveys: Tensor

    def __init__(self, **options: bool) -> None:
        super().__init__(**options)
        self.add_state("totals", torch.zeros(len(Totals._fields), dtype=torch.float64), "sum")
        self.add_state("surveys", torch.tensor(0), "sum")

    def update(self, totals: Totals) -> None:
        self.totals += self.totals.new_tensor(totals)
        self.surveys += 1

    def compute(self) -> dict[str, Tensor]:
        figures = Diagnostics.of(Totals(*(self.totals / self.surveys).tolist()))
        names = ("dual_objective", "transport_cost", "marginal_error")
        return {name: self.totals.new_tensor(getattr(figures, name)) for name in names}
