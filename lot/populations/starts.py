"""Where the matching of two samples starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.populations.clusters import squared_distances
from lot.populations.field import ShiftField
from lot.populations.frame import Frame
from lot.populations.gaps import Gaps
from lot.populations.overlap import Conditionals, Overlap, Support, bandwidth_for


class _Tried(NamedTuple):
    field: ShiftField
    agreeing: list[Tensor]

    @property
    def agreements(self) -> list[float]:
        return [float(one.mean()) for one in self.agreeing]

    def populations(self, partitions: list[list[Tensor]], share: float) -> list[int]:
        """For each side that has several populations, how many have this share that agrees."""
        return [
            max(int((agreeing @ one > share * one.sum(0)).sum()) for one in tries)
            for agreeing, tries in zip(self.agreeing, partitions, strict=True)
            if tries
        ]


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
        gaps: Finds each side's populations. A longer shift must match two of them,
        full_agreement: unless both of its agreements are above this,
        least_agreement: or both of the shorter one's are under this.
        whole_population: The share of a population that agrees if it needs no rescaling.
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
    gaps: Gaps = Gaps(cells=(3, 6, 12), usual_cell=35, valleys=(0.35,))
    full_agreement: float = 0.85
    least_agreement: float = 0.05
    whole_population: float = 0.75
    gain_margin: float = 0.15
    min_rescaling: float = 1.1
    poor_agreement: float = 0.55

    def best(self, x: Tensor, y: Tensor, frame: Frame, generator: torch.Generator) -> ShiftField:
        """For samples in a random order."""
        x, y = x[: self.points], y[: self.points]
        tried = self._trial(x, y, frame)
        unmoved = replace(ShiftField.identity(x.shape[1]), origin=x.mean(0), offset=x.mean(0))
        centred = replace(unmoved, offset=y.mean(0))
        middled = replace(centred, origin=self._middle(x, frame), offset=self._middle(y, frame))
        best = tried(unmoved)
        sides = (frame.placed(frame.scaled(one)).double() for one in (x, y))
        partitions = [self.gaps.partitions(one, generator) for one in sides]
        for other in map(tried, (centred, middled)):
            if self._agrees_more(best, other, x) and not self._swaps_types(best, other, partitions):
                best = other
        # A population that lies on its like as it is shows that the columns need no rescaling.
        if all(partitions) and min(best.populations(partitions, self.whole_population)) > 0:
            return best.field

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
            return _Tried(field, overlap.agreeing)

        return tried

    def _agrees_more(self, best: _Tried, other: _Tried, x: Tensor) -> bool:
        """One type can be laid on any other, so a far start must match more of both sides."""
        apart = float((best.field(x[:1]) - other.field(x[:1])).norm() / x.var(0).sum().sqrt())
        margin = self.shift_margin * min(apart, self.far_start) * max(best.agreements)
        pairs = zip(other.agreements, best.agreements, strict=True)
        return all(new > old + margin for new, old in pairs)

    def _swaps_types(self, best: _Tried, other: _Tried, partitions: list[list[Tensor]]) -> bool:
        """Whether `other` is a longer shift that only lays one population on another.

        The shift between two different types is the batch effect plus the way between them, which
        in many dimensions is longer than the effect alone.
        """
        lengths = [float((one.field.offset - one.field.origin).norm()) for one in (best, other)]
        if lengths[1] < lengths[0] or min(other.agreements) > self.full_agreement:
            return False
        if max(best.agreements) < self.least_agreement:
            return False
        return min(other.populations(partitions, 0.5), default=2) < 2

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
