"""When the dual objective on held-out points says that a potential has stopped improving."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Overfitting:
    """Compares checks of E psi(x) + E psi*(y), which is lower for a better map.

    Attributes:
        kept_sigmas: A check's map is kept if it lies within this many standard errors of the
            lowest. A larger allowance would keep maps with several times the lowest one's error.
        sigmas: A check further above than this is clearly worse. Until then training goes on, as a
            bend in one column of many may only be found after some hundred steps.
        conjugate_bias: Early checks underestimate psi*, by up to this share of the gain over the
            affine map, so that much more is allowed.
        strikes: So many clearly worse checks in a row end the training.
        as_good_as_affine: An objective within this share above the affine map's has settled
            there. One further above belongs to an unsteady start.
        negligible_gain: So has one within this share below it.
    """

    kept_sigmas: float = 0.25
    sigmas: float = 2.0
    conjugate_bias: float = 0.005
    strikes: int = 2
    as_good_as_affine: float = 5e-4
    negligible_gain: float = 1e-4

    def rise(self, changes: Sequence[Tensor], *, lowest: float, affine: float) -> float:
        """In standard errors. `changes` are those of each side's terms since the `lowest` check."""
        noise = sum(float(side.var(correction=0)) * len(side) for side in changes) ** 0.5
        allowed = self.conjugate_bias * max(0.0, affine - lowest)
        excess = sum(float(side.sum()) for side in changes) - allowed
        return excess / noise if excess > 0 and noise else 0.0

    def has_settled_at_affine(self, *, lowest: float, affine: float) -> bool:
        """If so, and the samples show no bend, all that is left to fit is their noise."""
        return -self.negligible_gain * affine <= lowest - affine <= self.as_good_as_affine * affine
