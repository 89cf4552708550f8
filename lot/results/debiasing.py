"""How much of the shrinkage to add back, judged by how like the target the map's image is."""

from math import inf

import torch
from torch import Tensor

from lot.geometry.measures import Batch
from lot.geometry.randomness import stream
from lot.networks.architectures import in_blocks
from lot.networks.maps import NetworkMap
from lot.results.likeness import MOST_POINTS, Likeness, distinct_rows, spacing
from lot.solvers.debias import Shrinkage
from lot.solvers.quantize import stratified_rows
from lot.solvers.solution import Solution

_FEWEST_POINTS = 100  # With fewer, luck would choose between two maps.
_STRENGTHS = (0.0, 0.5, 0.75, 1.0)  # Where the map contracts, the whole correction overshoots.
_STEADY_PARTNERS = 32  # A mean over this many has noise well below the points' spacing.
_CLEAR_GAIN = 0.02  # A smaller gain over the usual choice may be the sample's luck.
_DRAWS = 3  # Of the target, whose spacings are averaged.
_VARIANCE_POINTS = 1 << 14  # They give a variance to about a percent.
_VARIANCE_SLACK = 0.03  # The image of new points may have this much more than that of known ones.
_SPACING_NOISE = 0.7  # Over the root of the points' count: the standard error of a local spread.
_REACH = 0.25  # Trimming may go this share of the correction beyond it, or back, in two ways.
_NEWTON_STEPS, _PROBE = 2, 0.5  # The spreads are nearly linear; a long probe averages their noise.


class Gauge:
    """Some of the source's points with their corrections, and as many of the target's."""

    def __init__(self, solution: Solution, shrinkage: Shrinkage) -> None:
        (source, target), generator = solution.sides, stream(solution.seed, "debias")
        self.solution, self.target = solution, solution.problem.target.reference
        rows = distinct_rows(Batch(*source[:2]), MOST_POINTS, generator)
        draws = [distinct_rows(Batch(*target[:2]), len(rows), generator) for _ in range(_DRAWS)]
        self.samples = [target.points[columns] for columns in draws]
        self.rows = source.rows(rows := rows[: len(draws[0])])
        self.corrections = shrinkage(self.rows.points, rows)

    def strength(self) -> float:
        """The share of the correction with which the plan's means look most like the target."""
        (x, _, u), target = self.rows, self.solution.sides[1]
        if len(x) < _FEWEST_POINTS:
            return 0.0
        means = self.solution.problem.kernel.projection(x, target, target.points, u)
        # Means over few partners are noisy. That passes for spread, so that too small a share would
        # be chosen, and the correction has such noise too, so it is left out unless it is needed.
        steady = len(target.points) > _STEADY_PARTNERS * self.solution.diagnostics.concentration

        def mismatch(strength: float) -> float:
            found = Likeness.of(means + strength * self.corrections, self.samples[0])
            return found.mismatch(self.target.variance**0.5) + _CLEAR_GAIN * (strength != steady)

        return min(_STRENGTHS if steady else (0.0, 1.0), key=mismatch)

    @torch.no_grad()
    def trim(self, trained: NetworkMap, strength: float) -> bool:
        """Adjust a trained map's affine part, to give its image the target's two spreads.

        One term is the correction's linear part, which has none of its noise, and may make up the
        share that the map was not trained with. The other is a small stretch, which mostly acts on
        the variance. Returns whether the map was changed.
        """
        if len(self.corrections) < _FEWEST_POINTS:
            return False
        source, generator = self.solution.sides[0], stream(self.solution.seed, "trim")
        many, _ = stratified_rows(source.weights, source.weights, _VARIANCE_POINTS, generator)
        x, count = torch.cat([self.rows.points, source.points[many]]), len(self.corrections)
        image, offsets = in_blocks(trained, x) - self.target.mean, x - trained.centre
        reach = max(_REACH, 1 - strength)
        linear = reach * _regression(offsets[:count], self.corrections)
        size = float(self.corrections.square().sum(1).mean()) / (self.target.variance or 1.0)
        stretch = _REACH * size**0.5
        wanted = torch.stack([spacing(sample.double()) for sample in self.samples]).mean()

        # Where the correction was too noisy to use, forcing the local spread would only add error.
        luck = image.new_tensor([_VARIANCE_SLACK, _SPACING_NOISE / count**0.5 if strength else inf])

        def errors(points: Tensor) -> Tensor:
            """Of the variance and the local spread, in units of what may be luck."""
            variance = points[count:].var(0).sum() / self.target.variance
            logs = torch.stack([variance, spacing(points[:count]) / wanted]).log()
            return logs.nan_to_num(0, 0, 0) / luck

        moves, shares = torch.stack([offsets @ linear, stretch * image], -1), image.new_zeros(2)
        least = shares.new_tensor([-_REACH / reach, -1])
        for _ in range(_NEWTON_STEPS):
            found = errors(moved := image + moves @ shares)
            changes = (errors(moved + _PROBE * move) - found for move in moves.unbind(-1))
            slopes = torch.stack(list(changes), 1) / _PROBE
            # A ridge, so that a term that hardly helps is left alone.
            normal = slopes.T @ slopes + torch.eye(2).to(slopes)
            step = torch.linalg.solve(normal, slopes.T @ (found.clamp(-1, 1) - found))
            shares = (shares + step).clamp_max(1).maximum(least)
        first, second = shares.tolist()
        trained.adjust(first * linear.T, 1 + second * stretch, self.target.mean)
        return bool(first or second)


def _regression(x: Tensor, y: Tensor) -> Tensor:
    """The least-squares M of y = x M."""
    return torch.linalg.pinv(x.T @ x, hermitian=True) @ (x.T @ y)
