"""How far a map is from the true one."""

import torch
from torch import Tensor
from torchmetrics import Metric


class L2UVP(Metric):
    """100 E|f(x) - T(x)|^2 / Var T(x): the percentage of the target's variance left unexplained.

    Example:
        >>> true = torch.tensor([[-1.0], [1.0]])
        >>> float(L2UVP()(true + 0.5, true))
        25.0
    """

    full_state_update = False
    higher_is_better = False
    error: Tensor
    first_moment: Tensor
    second_moment: Tensor
    count: Tensor

    def __init__(self, **options: bool) -> None:
        super().__init__(**options)
        for name in ("error", "first_moment", "second_moment", "count"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), "sum")

    def update(self, mapped: Tensor, true: Tensor) -> None:
        true = true.double()
        self.error += (mapped - true).square().sum()
        self.first_moment = self.first_moment + true.sum(0)
        self.second_moment += true.square().sum()
        self.count += len(true)

    def compute(self) -> Tensor:
        variance = self.second_moment - self.first_moment.square().sum() / self.count
        return 100 * self.error / variance


class DisplacementCosine(Metric):
    """The cosine in L2(mu) between the displacements f(x) - x and T(x) - x.

    Example:
        >>> x = torch.zeros(1, 2)
        >>> round(float(DisplacementCosine()(x, torch.tensor([[3.0, 4.0]]), torch.eye(2)[:1])), 6)
        0.6
    """

    full_state_update = False
    higher_is_better = True
    gram: Tensor

    def __init__(self, **options: bool) -> None:
        super().__init__(**options)
        self.add_state("gram", torch.zeros(2, 2, dtype=torch.float64), "sum")

    def update(self, points: Tensor, mapped: Tensor, true: Tensor) -> None:
        displacements = torch.stack([mapped - points, true - points]).flatten(1).double()
        self.gram += displacements @ displacements.T

    def compute(self) -> Tensor:
        return self.gram[0, 1] / self.gram.diagonal().prod().sqrt()
