"""Finding the batch effect between two clouds, whatever the shares of their populations."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.components import principal_axes
from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.populations.clusters import cluster_centres, distinct_sample, squared_distances
from lot.populations.field import ShiftField
from lot.populations.overlap import Conditionals, Overlap, bandwidth_for
from lot.populations.regression import ShiftRegression, Stiffness
from lot.reductions.precision import full_precision


class TooFewRows(ValueError):
    """A side has too few different rows to show its populations."""


class Match(NamedTuple):
    """A correction, and the `Overlap.agreements` that it reaches."""

    field: ShiftField
    agreements: list[float]


class _Frame(NamedTuple):
    """Centres and scales points as the target's, and places them on (d, k) axes for distances."""

    mean: Tensor
    radius: float
    axes: Tensor | None = None

    def scaled(self, points: Tensor) -> Tensor:
        return (points - self.mean) / self.radius

    def placed(self, scaled: Tensor) -> Tensor:
        return (scaled if self.axes is None else scaled @ self.axes).float()


@dataclass(frozen=True, kw_only=True)
class PopulationMatching:
    """Each round finds the steps of an `Overlap`, and fits a `ShiftField` to them.

    It works on samples, so its time does not depend on the clouds' sizes.

    Attributes:
        min_points: The fewest different rows that a side must have.
        points: Of each side in a round. A larger cloud gives a new sample each time.
        neighbours: Those that a point has under the kernel.
        support_scale, facing_ratio, levelling: See `Overlap`.
        rounds: The later half of them are averaged.
        step: The kernel shortens a step, and this factor makes up for it. Above 2 it diverges.
        clusters: The most that have a shift of their own.
        points_per_cluster: A small source has fewer clusters.
        axes: Wider points are compared on this many principal components.
        stiffness: What keeps the field smooth.
        start_points, start_neighbours, start_rounds, start_step: For trying each start, which
            has one shift for all points.
        shift_margin: By how much a start from the means must beat leaving the source in place, for
            each of the source's radii between the two.
        far_start: More radii than this add nothing to that.
        gain_margin: Likewise for a start that rescales it, which changes its own distances.
        min_rescaling: A smaller factor may be the types' own widths, and is left to the rounds.
        max_regained: A gain for each column can fold several types into one. So that start is only
            tried if less than this of either side agrees with the other.
        middle_levelling: The `levelling` of the mean that weights populations alike.
        start_levelling: That of the starts' rounds, where the largest populations must not decide.
        min_gain: Over the root of the points, the fall in `Overlap.misfit` that shows an effect.
    """

    min_points: int = 10
    points: int = 2000
    neighbours: int = 30
    support_scale: float = 0.6
    facing_ratio: float = 0.35
    levelling: float = 0.5
    rounds: int = 14
    step: float = 1.6
    clusters: int = 30
    points_per_cluster: int = 15
    axes: int = 50
    stiffness: Stiffness = Stiffness()
    start_points: int = 500
    start_neighbours: int = 15
    start_rounds: int = 6
    start_step: float = 1.3
    shift_margin: float = 0.1
    far_start: float = 3.0
    gain_margin: float = 0.15
    min_rescaling: float = 1.1
    max_regained: float = 0.55
    middle_levelling: float = 1.5
    start_levelling: float = 1.0
    min_gain: float = 1.5

    @torch.no_grad()
    @full_precision()
    def between(self, source: PointCloud, target: PointCloud, *, seed: int = 0) -> Match:
        """The field that carries the source's populations onto their like in the target."""
        generator, source, target = stream(seed, "populations"), source.core, target.core
        x, y = (distinct_sample(cloud, self.points, generator) for cloud in (source, target))
        for name, sample in (("source", x), ("target", y)):
            if len(sample) < self.min_points:
                found = f"the {name} has {len(sample)} different rows with mass"
                raise TooFewRows(f"{found}, and its populations need {self.min_points} to be seen")
        frame = self._frame(x, y, generator)
        start = self._best_start(x[: self.start_points], y[: self.start_points], frame)
        return self._refined(start, (source, target), (x, y), frame, generator)

    def _frame(self, x: Tensor, y: Tensor, generator: torch.Generator) -> _Frame:
        frame = _Frame(y.mean(0), float(y.var(0).sum().sqrt()))
        if x.shape[1] <= self.axes:
            return frame
        pooled = torch.cat([(one - one.mean(0)) / one.var(0).sum().sqrt() for one in (x, y)])
        return frame._replace(axes=principal_axes(pooled.float(), self.axes, generator).double())

    def _best_start(self, x: Tensor, y: Tensor, frame: _Frame) -> ShiftField:
        """The source stays where it is, unless another start is plainly better."""
        target = frame.scaled(y)
        bandwidth = bandwidth_for(placed := frame.placed(target), self.start_neighbours)
        own = Conditionals.between(placed, placed, bandwidth)
        trying = replace(self, levelling=self.start_levelling)

        def settled(field: ShiftField) -> Match:
            for _ in range(self.start_rounds):
                moved = frame.scaled(field(x))
                overlap = trying._overlap(frame.placed(moved), placed, bandwidth, own)
                steps = overlap.masses @ overlap.steps(
                    moved.float(), target.float(), factor=self.start_step
                )
                shift = frame.radius * steps / overlap.masses.sum().clamp_min(1e-30)
                field = replace(field, offset=field.offset + shift)
            return Match(field, overlap.agreements)

        unmoved = replace(ShiftField.identity(x.shape[1]), origin=x.mean(0), offset=x.mean(0))
        centred = replace(unmoved, offset=y.mean(0))
        best, radius = settled(unmoved), float(x.var(0).sum().sqrt())
        # The second gives each population about the same say, whatever its share.
        levelled = replace(centred, origin=self._middle(x, frame), offset=self._middle(y, frame))
        for other in map(settled, (centred, levelled)):
            # One type can be laid on any other, so a far start must match more of both sides.
            apart = float((best.field(x[:1]) - other.field(x[:1])).norm()) / radius
            margin = self.shift_margin * min(apart, self.far_start) * max(best.agreements)
            pairs = zip(other.agreements, best.agreements, strict=True)
            if all(new > old + margin for new, old in pairs):
                best = other

        def rescaled(gains: Tensor) -> Match:
            if gains.log().abs().max() < math.log(self.min_rescaling):
                return best
            other = settled(replace(centred, gains=gains))
            # A source that has shrunk to a point agrees on its own side, so both must count.
            new, old = (math.prod(one.agreements) ** 0.5 for one in (other, best))
            keeps = max(other.agreements) > max(best.agreements) - self.gain_margin
            return other if keeps and new > old + self.gain_margin else best

        # The gaps between neighbours hardly depend on the shares, as the deviations do.
        count = min(len(x), len(y))
        best = rescaled(torch.full_like(x[0], _usual_gap(y[:count]) / _usual_gap(x[:count])))
        if max(best.agreements) < self.max_regained:
            best = rescaled((y.std(0) / x.std(0)).where((x.std(0) > 0) & (y.std(0) > 0), 1.0))
        return best.field

    def _middle(self, points: Tensor, frame: _Frame) -> Tensor:
        placed = frame.placed((points - points.mean(0)) / frame.radius)
        own = Conditionals.between(placed, placed, bandwidth_for(placed, self.start_neighbours))
        return own.levelling(self.middle_levelling).double() @ points / len(points)

    def _overlap(self, x: Tensor, y: Tensor, bandwidth: float, own: Conditionals) -> Overlap:
        return Overlap(
            x,
            y,
            bandwidth,
            own=own,
            support_scale=self.support_scale,
            facing_ratio=self.facing_ratio,
            levelling=self.levelling,
        )

    def _refined(
        self,
        start: ShiftField,
        clouds: tuple[PointCloud, PointCloud],
        samples: tuple[Tensor, Tensor],
        frame: _Frame,
        generator: torch.Generator,
    ) -> Match:
        def centred(points: Tensor) -> Tensor:
            return start.gains * (points - start.origin) / frame.radius

        x, y, place = centred(samples[0]), frame.scaled(samples[1]), frame.scaled(start.offset)
        centres, slopes, levels = self._soft_clusters(x, frame, generator)
        regression = ShiftRegression(centres, x.var(0), self.stiffness)
        bandwidth = sum(bandwidth_for(frame.placed(one), self.neighbours) for one in (x, y)) / 2
        history = [x.new_zeros(len(centres) + 1, x.shape[1])]
        for number in range(self.rounds):
            if number and len(clouds[0]) > self.points:
                x = centred(distinct_sample(clouds[0], self.points, generator))
            if not number or len(clouds[1]) > self.points:
                y = frame.scaled(distinct_sample(clouds[1], self.points, generator))
                own = Conditionals.between(placed := frame.placed(y), placed, bandwidth)
            memberships = torch.addmm(levels, x, slopes.T).softmax(1)
            moves = regression.displacements(history[-1], x, memberships)
            moved = place + x + moves
            overlap = self._overlap(frame.placed(moved), placed, bandwidth, own)
            wanted = moves + overlap.steps(moved.float(), y.float(), factor=self.step)
            weights = overlap.masses.double()
            history.append(
                regression.fitted(x, memberships, wanted=wanted, weights=weights, start=history[-1])
            )
        coefficients = torch.stack(history[-(self.rounds // 2) :]).mean(0)
        field = replace(
            start,
            gains=start.gains * (1 + coefficients[-1]),
            slopes=slopes * start.gains / frame.radius,
            levels=levels,
            shifts=coefficients[:-1] * frame.radius,
        )
        # Where types touch, unequal shares pull a little too. That is no batch effect.
        before, after = (
            self._overlap(frame.placed(frame.scaled(one)), placed, bandwidth, own)
            for one in (samples[0], field(samples[0]))
        )
        if before.misfit < after.misfit + self.min_gain / min(map(len, samples)) ** 0.5:
            return Match(ShiftField.identity(x.shape[1]), before.agreements)
        return Match(field, after.agreements)

    def _soft_clusters(
        self, x: Tensor, frame: _Frame, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Centres, and the slopes and levels of memberships that give a point about three."""
        count = max(1, min(self.clusters, len(x) // self.points_per_cluster))
        centres = cluster_centres(placed := frame.placed(x).double(), count, generator)
        gaps = squared_distances(placed, centres).sort(1).values[:, :3]
        width = float((gaps[:, -1] - gaps[:, 0]).median()) / 2 or 1.0
        centres = centres if frame.axes is None else centres @ frame.axes.T
        return centres, 2 * centres / width, -centres.square().sum(1) / width


def _usual_gap(points: Tensor) -> float:
    centred = points - points.mean(0)
    return float(squared_distances(centred, centred).kthvalue(4, 1).values.median().sqrt())
