"""A transport problem."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import torch

from lot.geometry.components import ProjectedCost
from lot.geometry.measures import Measure, PointCloud

if TYPE_CHECKING:
    from lot.reductions.kernel import Kernel

Kind = TypeVar("Kind", bound=Measure)

DEFAULT_BLUR = 0.03  # Of the cost's spread: sharp, and still reached in tens of sweeps.


@dataclass(frozen=True)
class Problem:
    """Two measures and the kernel that couples them.

    Attributes:
        spread: By how much the cost typically changes when two pairs swap partners. Terms in x
            alone or y alone, which do not affect the plan, do not affect it either.
        label_columns: How many trailing columns of the points hold class scores, or a mask's
            row numbers. The cost sees them; maps and users do not.
        sample_shape: With label columns, the shape of a sample without them.
        default_epsilon: Whether lot chose epsilon, so that its blur is no part of the user's wish.
    """

    source: Measure
    target: Measure
    kernel: "Kernel"
    spread: float
    label_columns: int = 0
    sample_shape: tuple[int, ...] = ()
    default_epsilon: bool = False

    @property
    def measures(self) -> tuple[Measure, Measure]:
        return self.source, self.target

    @cached_property
    def memo(self) -> dict:
        """What solvers have worked out about this problem, and may use again."""
        return {}

    @property
    def discrete(self) -> bool:
        return all(isinstance(measure, PointCloud) for measure in self.measures)

    @property
    def dim(self) -> int:
        return self.source.dim - self.label_columns

    @property
    def source_shape(self) -> tuple[int, ...]:
        return self.sample_shape if self.label_columns else self.source.shape

    def visible(self, measure: Kind) -> Kind:
        """A measure of this problem without its label columns."""
        if not (self.label_columns and isinstance(measure, PointCloud)):
            return measure
        points = measure.points[:, : self.dim].reshape(-1, *self.source_shape)
        return measure.with_points(points)  # type: ignore[return-value]

    def reversed(self) -> "Problem":
        kernel = self.kernel.transposed()
        return replace(self, source=self.target, target=self.source, kernel=kernel)

    def to(self, device: torch.device) -> "Problem":
        if self.source.device == self.target.device == device:
            return self
        return replace(self, source=self.source.to(device), target=self.target.to(device))

    @property
    def easy_widening(self) -> float:
        """The factor on epsilon at which sweeps converge quickly from any start."""
        return max(1.0, 2 * DEFAULT_BLUR * self.spread / self.kernel.blur)


def require_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not (hasattr(value, "__float__") and 0 < float(value) < math.inf):
            raise ValueError(f"{name} must be a positive, finite number, not {value!r}")


def require_step_limit(max_steps: int | None) -> None:
    if max_steps is not None and max_steps < 0:
        raise ValueError(f"max_steps must not be negative, not {max_steps}")


def can_refine(problem: Problem) -> bool:
    projected = isinstance(problem.kernel.cost, ProjectedCost)
    return problem.kernel.balanced and not (problem.label_columns or projected)
