"""How well each measured condition's map is predicted from the others."""

from dataclasses import dataclass, field

from torch import Tensor

from lot.mapping.responses import Response
from lot.results.distances import sliced_distance


@dataclass(frozen=True, kw_only=True, eq=False)
class LeftOut:
    """It compares images as distributions, since row by row the maps' own noise would rule.

    Attributes:
        response: Predicts the maps.
        unmoved: The (p, d) points whose images it has.
        max_error: A prediction is in doubt beside a condition whose `error` is more.
        least_miss: Unless that miss is under so many radii, as it is where nothing responds.
        least_weight: A condition with less of a share in a prediction is not beside it.
    """

    response: Response
    unmoved: Tensor
    max_error: float = 0.5
    least_miss: float = 0.25
    least_weight: float = 0.25
    _found: dict[int, tuple[float, float]] = field(default_factory=dict, init=False, repr=False)

    def error(self, number: int) -> float | None:
        """The prediction's miss, over the largest move; None if the others do not surround it."""
        miss, move = self._miss_and_move(number)
        return miss / move if move else None

    def doubts(self, weights: Tensor) -> list[str]:
        """Of predictions with (q, k) weights, where the measured conditions lie too far apart."""
        radius = float(self.unmoved.var(0).sum()) ** 0.5
        between = weights[weights.count_nonzero(dim=1) > 1]
        for number in (between > self.least_weight).any(0).nonzero()[:, 0].tolist():
            miss, move = self._miss_and_move(number)
            if move and miss > max(self.max_error * move, self.least_miss * radius):
                title = self.response.conditions.title(self.response.known[number])
                found = f"the other conditions miss the map of {title} by {miss / move:.0%}"
                remedy = "measure conditions that are closer together, or more rows"
                return [f"{found} of the largest move, so one beside it is a guess: {remedy}"]
        return []

    def _miss_and_move(self, number: int) -> tuple[float, float]:
        """They are kept, as every prediction beside that condition asks for them."""
        if number not in self._found:
            self._found[number] = self._measured(number)
        return self._found[number]

    def _measured(self, number: int) -> tuple[float, float]:
        """The move is the largest of its own and its predictors'. Without those, both are 0."""
        response, images = self.response, self.response.images.view(-1, *self.unmoved.shape)
        if not response.conditions.numeric or len(response.known) < 3:
            return 0.0, 0.0
        (weights,), doubts = response.at([response.known[number]], without=number)
        if doubts:
            return 0.0, 0.0
        predicted = (weights.to(images) @ response.images).view_as(self.unmoved)
        used = [number, *weights.nonzero()[:, 0].tolist()]
        farthest = (images[used] - self.unmoved).flatten(1).norm(dim=1).argmax()
        return (
            sliced_distance(predicted, images[number]),
            sliced_distance(self.unmoved, images[used[farthest]]),
        )
