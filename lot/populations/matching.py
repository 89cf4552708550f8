"""Finding the batch effect between two clouds, whatever the shares of their populations."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.populations.clusters import cluster_centres, distinct_sample, squared_distances
from lot.populations.evidence import Corroboration, Evidence
from lot.populations.field import ShiftField
from lot.populations.frame import Frame
from lot.populations.label_shift import LabelShift
from lot.populations.overlap import Conditionals, Overlap, Support, bandwidth_for
from lot.populations.regression import ShiftRegression, Stiffness
from lot.populations.starts import Starts
from lot.reductions.precision import full_precision


class TooFewRows(ValueError):
    """A side has too few different rows to show its populations."""


class Match(NamedTuple):
    """A correction, the `Overlap.agreements` that it reaches, and what speaks for it."""

    field: ShiftField
    agreements: list[float]
    evidence: Evidence = Evidence()


@dataclass(frozen=True, kw_only=True)
class PopulationMatching:
    """Each round finds the steps of an `Overlap`, and fits a `ShiftField` to them.

    It works on samples, so its time does not depend on the clouds' sizes.

    Attributes:
        min_points: The fewest different rows that a side must have.
        points: Of each side in a round. A larger cloud gives a new sample each time.
        neighbours: Those that a point has under the kernel.
        support: Which points have a counterpart.
        rounds: The later half of them are averaged.
        step: The kernel shortens a step, and this factor makes up for it. Above 2 it diverges.
        clusters: The most that have a shift of their own.
        points_per_cluster: A small source has fewer clusters.
        axes: Wider points are compared on this many principal components.
        stiffness: What keeps the field smooth.
        starts: Finds the field that the rounds start from.
        label_shift: Takes out of their result what unequal shares explain as well.
        min_improvement: Over the root of the points, the fall in `Overlap.misfit` that shows a
            batch effect. Without one, the source is not moved.
        corroboration: Judges the result. If it is refuted, the source is not moved either.
    """

    min_points: int = 10
    points: int = 2000
    neighbours: int = 30
    support: Support = Support()
    rounds: int = 14
    step: float = 1.6
    clusters: int = 30
    points_per_cluster: int = 15
    axes: int = 50
    stiffness: Stiffness = Stiffness()
    starts: Starts = Starts()
    label_shift: LabelShift = LabelShift()
    min_improvement: float = 1.5
    corroboration: Corroboration = Corroboration()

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
        frame = Frame.of(x, y, max_axes=self.axes, generator=generator)
        start = self.starts.best(x, y, frame, stream(seed, "starts"))
        samples = (frame.placed(frame.scaled(one)) for one in (start(x), y))
        bandwidth = sum(bandwidth_for(one - one.mean(0), self.neighbours) for one in samples) / 2
        field = self._refined(start, (source, target), (x, y), frame, bandwidth, generator)
        return self._judged(field, (x, y), frame, bandwidth, generator)

    def _judged(
        self,
        field: ShiftField,
        samples: tuple[Tensor, Tensor],
        frame: Frame,
        bandwidth: float,
        generator: torch.Generator,
    ) -> Match:
        """The part of the rounds' field that the samples bear out."""
        x, y = (frame.placed(frame.scaled(one)) for one in samples)
        own = Conditionals.between(y, y, bandwidth)

        def moved(field: ShiftField) -> Tensor:
            return frame.placed(frame.scaled(field(samples[0])))

        def overlap(points: Tensor) -> Overlap:
            return Overlap(points, y, bandwidth, own=own, rule=self.support)

        def match(field: ShiftField, agreements: list[float]) -> Match:
            points = (one.double() for one in (x, moved(field), y))
            evidence = self.corroboration.of(*points, agreements=agreements, generator=generator)
            return Match(field, agreements, evidence)

        before, after = overlap(x), overlap(moved(field))
        if before.misfit > after.misfit + self.min_improvement / min(len(x), len(y)) ** 0.5:
            restrained = self.label_shift.restrained(field, *samples, frame, generator)
            after = after if restrained is field else overlap(moved(restrained))
            if not (found := match(restrained, after.agreements)).evidence.refuted:
                return found
        return match(ShiftField.identity(len(frame.mean)), before.agreements)

    def _refined(
        self,
        start: ShiftField,
        clouds: tuple[PointCloud, PointCloud],
        samples: tuple[Tensor, Tensor],
        frame: Frame,
        bandwidth: float,
        generator: torch.Generator,
    ) -> ShiftField:
        def centred(points: Tensor) -> Tensor:
            return start.gains * (points - start.origin) / frame.radius

        x, y, place = centred(samples[0]), frame.scaled(samples[1]), frame.scaled(start.offset)
        centres, slopes, levels = self._soft_clusters(x, frame, generator)
        regression = ShiftRegression(centres, x.var(0), self.stiffness)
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
            overlap = Overlap(frame.placed(moved), placed, bandwidth, own=own, rule=self.support)
            wanted = moves + overlap.steps(moved.float(), y.float(), factor=self.step)
            weights = overlap.masses.double()
            history.append(
                regression.fitted(x, memberships, wanted=wanted, weights=weights, start=history[-1])
            )
        coefficients = torch.stack(history[-(self.rounds // 2) :]).mean(0)
        return replace(
            start,
            gains=start.gains * (1 + coefficients[-1]),
            slopes=slopes * start.gains / frame.radius,
            levels=levels,
            shifts=coefficients[:-1] * frame.radius,
        )

    def _soft_clusters(
        self, x: Tensor, frame: Frame, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Centres, and the slopes and levels of memberships that give a point about three."""
        count = max(1, min(self.clusters, len(x) // self.points_per_cluster))
        centres = cluster_centres(placed := frame.placed(x).double(), count, generator)
        gaps = squared_distances(placed, centres).sort(1).values[:, :3]
        width = float((gaps[:, -1] - gaps[:, 0]).median()) / 2 or 1.0
        centres = centres if frame.axes is None else centres @ frame.axes.T
        return centres, 2 * centres / width, -centres.square().sum(1) / width
