"""What the loop of Sinkhorn's algorithm asks of a sweep."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor


class Sweep(NamedTuple):
    """The potentials u and v, the next v, and the figures of the plan at (u, v)."""

    u: Tensor
    v: Tensor
    following: Tensor
    marginal_error: float
    objective: float
    excess: Tensor | None = None  #: Each column's surplus of mass: minus the objective's slope.


class Sweeper(ABC):
    """One kind of sweep, on one problem."""

    start: Tensor  #: The first v.
    epsilon: float
    blur: float  #: The change of a potential that changes the plan much.
    shape: tuple[int, int]
    slow = False  #: Whether a sweep takes so long that the deadline must break it off.

    @abstractmethod
    def __call__(self, v: Tensor) -> Sweep: ...
