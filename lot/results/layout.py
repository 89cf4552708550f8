"""What a transport remembers about its files, to read and write new ones in the same way."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Layout:
    """One side's description.

    Attributes:
        columns: The names of the features, if they had any.
        pixels: Whether the samples are the pixels of one image.
        value_range: The values of black and white, if the samples are images.
        centre, scale: Training saw (x - centre) / scale. Both are (d,).
        positions: Which columns were the features, in a file without names that had others.
    """

    columns: tuple[str, ...] | None = None
    pixels: bool = False
    value_range: tuple[float, float] | None = None
    centre: Tensor | None = None
    scale: Tensor | None = None
    positions: tuple[int, ...] | None = None

    def encode(self, points: Tensor) -> Tensor:
        """From the user's flat samples to those that training saw."""
        if self.centre is None or self.scale is None:
            return points
        return (points - self.centre.to(points.device)) / self.scale.to(points.device)

    def decode(self, points: Tensor) -> Tensor:
        if self.centre is None or self.scale is None:
            return points
        return points * self.scale.to(points.device) + self.centre.to(points.device)
