"""Where the matching of two samples starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from lot.populations.clusters import squared_distances
from lot.populations.field import ShiftField
from lot.populations.frame import Frame
from lot.populations.overlap import Conditionals, Overlap, Support, bandwidth_for


class _Tried(NamedTuple):
    field: ShiftField
    agreements: list[float]


@dataclass(frozen=True, kw_only=True)
class Starts:
    """Tries a few fields with one shift for all points. The source stays unless one plainly wins.

    Attributes:
        points: Of each side.
        neighbours: Those that a point has under the kernel.
        rounds, step: Of improving each start's shift, before the starts are compared.
        support: Its density power is high, as the largest populations must not decide.
        middle_power: The density power of the mean that weights populations alike.
        shift_margin: By how much a start from the means must raise both agreements, for each of
            the source's radii between it and the best so far.
        far_start: More radii than this add nothing to that margin.
        gain_margin: By how much a start that rescales the source must raise their geometric mean.
        min_rescaling: A smaller factor may be the types' own widths, and is left to the rounds.
        poor_agreement: A gain for each column can fold several types into one. So that start is
            only tried if both agreements are under this.
    """

    points: int = 500
    neighbours: int = 15
    rounds: int = 6
    step: float = 1.3
    support: Support = Support(density_power=1.0)
    middle_power: float = 1.5
    shift_margin: float = 0.1
    far_start: float = 3.0
    gain_margin: float = 0.15
    min_rescaling: float = 1.1
    poor_agreement: float = 0.55

    def best(self, x: Tensor, y: Tensor, frame: Frame) -> ShiftField:
        """For samples in a random order."""
        x, y = x[: self.points], y[: self.points]
        tried = self._trial(x, y, frame)
        unmoved = replace(ShiftField.identity(x.shape[1]), origin=x.mean(0), offset=x.mean(0))
        centred = replace(unmoved, offset=y.mean(0))
        middled = replace(centred, origin=self._middle(x, frame), offset=self._middle(y, frame))
        best = tried(unmoved)
        for other in map(tried, (centred, middled)):
            best = self._better_shift(best, other, x)

        def rescaled(best: _Tried, gains: Tensor) -> _Tried:
            if gains.log().abs().max() < math.log(self.min_rescaling):
                return best
            return self._better_gain(best, tried(replace(centred, gains=gains)))

        # The gaps between neighbours hardly depend on the shares, as the deviations do.
        count = min(len(x), len(y))
        best = rescaled(best, x[0].new_full(x[0].shape, _gap(y[:count]) / _gap(x[:count])))
        if max(best.agreements) < self.poor_agreement:
            varies = (x.std(0) > 0) & (y.std(0) > 0)
            best = rescaled(best, (y.std(0) / x.std(0)).where(varies, 1.0))
        return best.field

    def _trial(self, x: Tensor, y: Tensor, frame: Frame) -> Callable[[ShiftField], _Tried]:
        target = frame.scaled(y)
        bandwidth = bandwidth_for(placed := frame.placed(target), self.neighbours)
        own = Conditionals.between(placed, placed, bandwidth)

        def tried(field: ShiftField) -> _Tried:
            for _ in range(self.rounds):
                moved = frame.scaled(field(x))
                overlap = Overlap(
                    frame.placed(moved), placed, bandwidth, own=own, rule=self.support
                )
                steps = overlap.steps(moved.float(), target.float(), factor=self.step)
                step = overlap.masses @ steps / overlap.masses.sum().clamp_min(1e-30)
                field = replace(field, offset=field.offset + frame.radius * step)
            return _Tried(field, overlap.agreements)

        return tried

    def _better_shift(self, best: _Tried, other: _Tried, x: Tensor) -> _Tried:
        """One type can be laid on any other, so a far start must match more of both sides."""
        apart = float((best.field(x[:1]) - other.field(x[:1])).norm() / x.var(0).sum().sqrt())
        margin = self.shift_margin * min(apart, self.far_start) * max(best.agreements)
        pairs = zip(other.agreements, best.agreements, strict=True)
        return other if all(new > old + margin for new, old in pairs) else best

    def _better_gain(self, best: _Tried, other: _Tried) -> _Tried:
        """A source that has shrunk to a point agrees on its own side, so both must count."""
        new, old = (math.prod(one.agreements) ** 0.5 for one in (other, best))
        keeps = max(other.agreements) > max(best.agreements) - self.gain_margin
        return other if keeps and new > old + self.gain_margin else best

    def _middle(self, points: Tensor, frame: Frame) -> Tensor:
        placed = frame.placed((points - points.mean(0)) / frame.radius)
        own = Conditionals.between(placed, placed, bandwidth_for(placed, self.neighbours))
        return own.inverse_density(self.middle_power).double() @ points / len(points)


def _gap(points: Tensor) -> float:
    """The usual distance to a near neighbour."""
    centred = points - points.mean(0)
    return float(squared_distances(centred, centred).kthvalue(4, 1).values.median().sqrt())
