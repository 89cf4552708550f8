"""The Gromov-Wasserstein problem, and the linear problem that is its gradient at a plan.

With standardized distances d and d', a pair (i, j) costs E (d(i, k) - d'(j, l))^2 over the pairs
(k, l) of the plan. The distances are products of coordinates, so that cost needs only the plan's
second moments of those. Everything here is on the CPU.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.repeatable import totals_by
from lot.problems.masks import Groups
from lot.reductions.kernel import Marginal
from lot.spaces.embedding import FIRST_AXIS, MEAN_DISTANCE, ONE
from lot.spaces.geometries import Sample

RANDOM_COST = 2.0  #: What a pair costs on average under the independent plan.


class Moments(NamedTuple):
    """E f f', E f g' and E g g' of the two sides' coordinates under a plan, or under a batch."""

    source: Tensor
    cross: Tensor
    target: Tensor

    @classmethod
    def of_pairs(cls, f: Tensor, g: Tensor) -> "Moments":
        """Under the plan that matches row i of f with row i of g."""
        return cls(f.T @ f / len(f), f.T @ g / len(f), g.T @ g / len(f))

    def toward(self, other: "Moments", share: float) -> "Moments":
        return Moments(*(one.lerp(new, share) for one, new in zip(self, other, strict=True)))

    def at(self, index: int | Tensor) -> "Moments":
        return Moments(*(part[index] for part in self))


@dataclass(frozen=True, eq=False)
class Space:
    """One side: the fields of an `Embedding`, (n,) weights, and (n, s) shared columns."""

    coordinates: Tensor
    form: Tensor
    order: Tensor
    weights: Tensor
    shared: Tensor

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def duals(self) -> Tensor:
        """Their products with the coordinates are the distances."""
        return self.coordinates @ self.form

    @property
    def axes(self) -> Tensor:
        return self.coordinates[:, FIRST_AXIS:]

    def second_moments(self, masses: Tensor) -> Tensor:
        return (self.coordinates.T * masses[..., None, :]) @ self.coordinates

    @cached_property
    def variances(self) -> Tensor:
        """Of each coordinate."""
        return self.weights @ (self.coordinates - self.weights @ self.coordinates).square()

    def subset(self, sample: Sample) -> "Space":
        rows, weights = sample
        order = torch.arange(len(rows))
        return Space(self.coordinates[rows], self.form, order, weights, self.shared[rows])

    def merged(self, cells: Tensor) -> "Space":
        """With the centroids of the rows' (n,) cells, each of which must have mass."""
        masses = totals_by(cells, self.weights)
        shares = (self.weights / masses[cells])[:, None]
        coordinates, shared = (
            values.new_zeros(len(masses), values.shape[1]).index_add_(0, cells, shares * values)
            for values in (self.coordinates, self.shared)
        )
        return Space(coordinates, self.form, torch.arange(len(masses)), masses, shared)

    def leading(self, width: int) -> "Space":
        form = self.form[:width, :width]
        return replace(self, coordinates=self.coordinates[:, :width], form=form)


@dataclass(frozen=True, kw_only=True, eq=False)
class QuadraticProblem:
    """min (1 - w) distortion / 2 + w E |shared difference|^2, with the usual further terms.

    Attributes:
        shared_weight: That w.
        marginals: What holds each side's marginal to its weights.
        groups: Mass stays within equal groups.
        anchors: The moments of pairs that are known to match. They only guide the search.
    """

    source: Space
    target: Space
    shared_weight: float = 0.0
    marginals: tuple[Marginal, Marginal] = (Marginal(), Marginal())
    groups: Groups | None = None
    anchors: Moments | None = None

    @property
    def spaces(self) -> tuple[Space, Space]:
        return self.source, self.target

    @property
    def pairs(self) -> int:
        return len(self.source) * len(self.target)

    @property
    def balanced(self) -> bool:
        return not any(marginal.relaxed for marginal in self.marginals)

    @cached_property
    def spread(self) -> float:
        """The deviation of the costs, less the terms in one row alone, if the axes correspond."""
        first, second = (space.variances for space in self.spaces)
        paired = first[: len(second)] * second[: len(first)]
        structure = float(paired[MEAN_DISTANCE] + paired[FIRST_AXIS:].square().sum()) ** 0.5
        a, b = (_covariance(space.shared, space.weights) for space in self.spaces)
        shared = float((a * b).sum().clamp_min(0)) ** 0.5
        return 2 * ((1 - self.shared_weight) * structure + self.shared_weight * shared) or 1.0

    @cached_property
    def convex_share(self) -> float:
        """How much of the distortion curves upwards, so that a full step may overshoot."""
        shares = []
        for space in self.spaces:
            energies = space.variances[FIRST_AXIS:].square()
            positive = space.form.diagonal()[FIRST_AXIS:] > 0
            shares.append(float(energies[positive].sum() / energies.sum()))
        return shares[0] * (1 - shares[1]) + shares[1] * (1 - shares[0])

    def moments(self, plans: Tensor) -> Moments:
        """Of (..., n, m) plans."""
        return Moments(
            self.source.second_moments(plans.sum(-1)),
            self.source.coordinates.T @ plans @ self.target.coordinates,
            self.target.second_moments(plans.sum(-2)),
        )

    def distortions(self, moments: Moments) -> Tensor:
        """Each pair's, (..., n, m)."""
        f, g = self.source.duals, self.target.duals
        rows, columns = ((f @ moments.source) * f).sum(-1), ((g @ moments.target) * g).sum(-1)
        return (-2 * f @ moments.cross @ g.T).add_(rows[..., None]).add_(columns[..., None, :])

    def _distance_moments(self, moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
        """E d^2, E d d' and E d'^2 over two pairs of the plan."""
        first, second = self.source.form, self.target.form
        return (
            (first @ moments.source @ first * moments.source).sum((-2, -1)),
            (first @ moments.cross @ second * moments.cross).sum((-2, -1)),
            (second @ moments.target @ second * moments.target).sum((-2, -1)),
        )

    def distortion(self, moments: Moments) -> Tensor:
        """E (d - d')^2."""
        source, cross, target = self._distance_moments(moments)
        return source + target - 2 * cross

    def correlation(self, moments: Moments) -> float:
        """Of d and d'. For a balanced plan it is 1 - distortion / 2."""
        source, cross, target = map(float, self._distance_moments(moments))
        f, g = moments.source[ONE], moments.target[ONE]
        first, second = float(f @ self.source.form @ f), float(g @ self.target.form @ g)
        variances = max(0.0, source - first**2) * max(0.0, target - second**2)
        return min(1.0, (cross - first * second) / variances**0.5) if variances else 0.0

    def places(self, moments: Moments, *, accuracy: float) -> tuple[Tensor, Tensor]:
        """Points for the rows, whose squared distances are the costs to about `accuracy`."""
        source, cross, target = moments
        joint = torch.cat([torch.cat([source, cross], 1), torch.cat([cross.T, target], 1)])
        roots = _root(joint * (1 - self.shared_weight)).split([len(source), len(target)])
        x, y = (space.duals @ root for space, root in zip(self.spaces, roots, strict=True))
        if len(x) + len(y) > 4 * len(joint):
            x, y = self._narrowed(x, y, accuracy=accuracy)
        weight = self.shared_weight**0.5
        x = torch.cat([x, weight * self.source.shared], 1)
        return x, torch.cat([y, weight * self.target.shared], 1)

    def _narrowed(self, x: Tensor, y: Tensor, *, accuracy: float) -> tuple[Tensor, Tensor]:
        """On their leading axes. The length of the rest goes into a column for each side."""
        a, b = self.source.weights, self.target.weights
        centre = (a @ x + b @ y) / 2
        x, y = x - centre, y - centre
        first, second = (x.T * a) @ x, (y.T * b) @ y
        axes = torch.linalg.eigh(first + second).eigenvectors
        # The variance of the products that are lost with the first 1, 2, ... of these axes.
        lost = ((axes.T @ first @ axes) * (axes.T @ second @ axes)).cumsum(0).cumsum(1).diagonal()
        dropped = int((4 * lost <= accuracy**2).cumprod(0).sum())

        def narrow(points: Tensor, side: int) -> Tensor:
            turned, rest = points @ axes, points.new_zeros(len(points), 2)
            rest[:, side] = torch.linalg.vector_norm(turned[:, :dropped], dim=1)
            return torch.cat([turned[:, dropped:].flip(1), rest], 1)

        return narrow(x, 0), narrow(y, 1)

    def sampled(self, count: int, *, offset: float) -> "QuadraticProblem":
        """Between at most `count` rows a side. Each group that is left keeps its mass."""
        if max(map(len, self.spaces)) <= count:
            return self
        if not self.groups:
            source, target = (
                space.subset(Sample.along(space.order, space.weights, count=count, offset=offset))
                for space in self.spaces
            )
            return replace(self, source=source, target=target)
        sides = list(zip(self.spaces, (self.groups.source, self.groups.target), strict=True))
        number, samples, gains = int(self.groups.source.max()) + 1, [], []
        for space, groups in sides:
            order = space.order[groups[space.order].argsort(stable=True)]
            samples.append(sample := Sample.along(order, space.weights, count=count, offset=offset))
            drawn = totals_by(groups[sample.rows], sample.weights, number)
            gains.append(totals_by(groups, space.weights, number) / drawn)
        on_both, parts, kept_rows = (gains[0] * gains[1]).isfinite(), [], []
        for (space, groups), (rows, weights), gain in zip(sides, samples, gains, strict=True):
            kept = on_both[groups[rows]]
            weights = (weights * gain[groups[rows]])[kept]
            parts.append(space.subset(Sample(rows[kept], weights / weights.sum())))
            kept_rows.append(rows[kept])
        if not on_both.any():
            return self
        return replace(
            self, source=parts[0], target=parts[1], groups=self.groups.subset(*kept_rows)
        )

    def leading(self, axes: int) -> "QuadraticProblem":
        """With only so many axes a side."""
        width = FIRST_AXIS + axes
        anchors = self.anchors and Moments(*(part[:width, :width] for part in self.anchors))
        source, target = (space.leading(width) for space in self.spaces)
        return replace(self, source=source, target=target, anchors=anchors)


def _covariance(values: Tensor, weights: Tensor) -> Tensor:
    centred = values - weights @ values
    return (centred.T * weights) @ centred


def _root(matrix: Tensor) -> Tensor:
    """L with L L' = matrix. Moments from float32 sums may be a little short of positive."""
    ridge = 1e-13 * matrix.trace() * torch.eye(len(matrix), dtype=matrix.dtype)
    root, failed = torch.linalg.cholesky_ex(matrix + ridge)
    if not failed:
        return root
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(0).sqrt()
