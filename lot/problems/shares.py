"""What a problem with free shares keeps of the problem that was given."""

from dataclasses import dataclass

from lot.geometry.measures import PointCloud


@dataclass(frozen=True)
class FreeShares:
    """The problem's own clouds are then weighted by the mass that they have in common.

    Attributes:
        given: Both clouds with the weights that they came with.
        common: The share of either side's mass that they have in common.
        doubtful: Whether that mass may be of different types that only look alike.
    """

    given: tuple[PointCloud, PointCloud]
    common: float
    doubtful: bool
