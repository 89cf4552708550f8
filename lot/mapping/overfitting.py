"""When the dual objective on held-out points says that a potential has stopped improving."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Overfitting:
    """Compares checks of E psi(x) + E psi*(y), which is lower for a better map.

    Attributes:
        sigmas: A check is worse if it lies this many standard errors above the lowest. A larger
            allowance would keep maps with several times the lowest one's error.
        conjugate_bias: Early checks underestimate psi*, by up to this share of the gain over the
            affine map, so that much more is allowed.
        strikes: So many worse checks in a row end the training.
        as_good_as_affine: An objective within this share above the affine map's has settled
            there. One further above belongs to an unsteady start.
    """

    sigmas: float = 0.25
    conjugate_bias: float = 0.005
    strikes: int = 2
    as_good_as_affine: float = 5e-4

    def is_worse(self, changes: Sequence[Tensor], *, lowest: float, affine: float) -> bool:
        """`changes` are those of each side's terms, since the `lowest` check."""
        noise = sum(float(side.var(correction=0)) * len(side) for side in changes) ** 0.5
        allowed = self.sigmas * noise + self.conjugate_bias * max(0.0, affine - lowest)
        return sum(float(side.sum()) for side in changes) > allowed

    def has_settled_at_affine(self, *, lowest: float, affine: float) -> bool:
        """If so, all that is left to fit is the samples' noise."""
        return affine <= lowest <= affine * (1 + self.as_good_as_affine)
