"""How much of the shrinkage to add back, judged by how like the target the map's image is."""

from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor

from lot.couplings.mixture import MixtureCoupling
from lot.geometry.gaussian import toward_diagonal
from lot.geometry.measures import Batch
from lot.geometry.randomness import stratified_rows, stream
from lot.geometry.sampler import distinct_rows
from lot.mapping.likeness import MOST_POINTS, Likeness, spacing
from lot.mapping.targets import Correction
from lot.networks.architectures import in_blocks
from lot.networks.maps import NetworkMap
from lot.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Debiasing:
    """The settings of `debias="auto"`.

    Attributes:
        min_points: With fewer, chance would choose between two maps.
        strengths: The shares of the correction that are tried. Where the map contracts, the whole
            of it overshoots.
        steady_partners: A mean over this many has noise well below the points' spacing.
        clear_gain: A smaller gain over the usual choice may be the sample's noise.
        target_samples: The spacings of this many samples of the target are averaged.
        variance_points: They give a variance to about a percent.
        variance_slack: The image of new points may have this much more than that of known ones.
        spacing_noise: Over the root of the points' count, the standard error of a local spread.
        reach: Calibration may go this share of the correction beyond it, or back.
        newton_steps: The spreads are nearly linear in the two terms that are calibrated.
        probe: The step over which their slopes are measured. A long one averages their noise.
    """

    min_points: int = 100
    strengths: tuple[float, ...] = (0.0, 0.5, 0.75, 1.0)
    steady_partners: int = 32
    clear_gain: float = 0.02
    target_samples: int = 3
    variance_points: int = 1 << 14
    variance_slack: float = 0.03
    spacing_noise: float = 0.7
    reach: float = 0.25
    newton_steps: int = 2
    probe: float = 0.5


class DebiasingTrial:
    """Some of the source's points with their corrections, and as many of the target's.

    The source's rows are drawn by `weights`, which are zero where a row is held out.
    """

    def __init__(
        self,
        solution: Solution,
        shrinkage: Correction,
        *,
        weights: Tensor,
        settings: Debiasing = Debiasing(),
    ) -> None:
        (source, target), generator = solution.problem.clouds, stream(solution.seed, "debias")
        self.solution, self.weights, self.settings = solution, weights, settings
        self.target = solution.problem.target.reference
        rows = distinct_rows(Batch(source.points, weights), MOST_POINTS, generator)
        draws = [
            distinct_rows(Batch(target.points, target.weights), len(rows), generator)
            for _ in range(settings.target_samples)
        ]
        self.samples = [target.points[columns] for columns in draws]
        self.points = source.points[rows := rows[: len(draws[0])]]
        self.corrections = shrinkage(self.points, rows)

    def best_strength(self) -> tuple[float, str]:
        """The share of the correction with which the plan's means look most like the target."""
        x, coupling, settings = self.points, self.solution.coupling, self.settings
        if len(x) < settings.min_points:
            return 0.0, f"{len(x)} points are too few to tell whether it would help"
        means = coupling.means_at(x, self.target.points)
        # Means over few partners are noisy. That passes for spread, so that too small a share would
        # be chosen, and the correction has such noise too, so it is left out unless it is needed.
        partners = len(self.target) / self.solution.diagnostics.concentration
        steady = partners > settings.steady_partners or isinstance(coupling, MixtureCoupling)

        def mismatch(strength: float) -> float:
            found = Likeness.of(means + strength * self.corrections, self.samples[0])
            handicap = settings.clear_gain * (strength != steady)
            return found.mismatch(self.target.variance**0.5) + handicap

        strength = min(settings.strengths if steady else (0.0, 1.0), key=mismatch)
        if not strength:
            return 0.0, "adding the shrinkage back brings the image no nearer the target"
        return strength, "this share of the shrinkage, added back, best matches the target"

    @torch.no_grad()
    def calibrate(self, trained: NetworkMap, strength: float) -> bool:
        """Adjust a trained map's affine part, to give its image the target's two spreads.

        One term is the correction's linear part, which has none of its noise, and may make up the
        share that the map was not trained with. The other is a small stretch, which mostly acts on
        the variance. Returns whether the map was changed.
        """
        settings, count = self.settings, len(self.corrections)
        if count < settings.min_points:
            return False
        source, generator = self.solution.problem.clouds[0], stream(self.solution.seed, "trim")
        many, _ = stratified_rows(self.weights, self.weights, settings.variance_points, generator)
        x = torch.cat([self.points, source.points[many]])
        distinct, copies = many.unique(return_inverse=True)  # A small source's rows come often.
        of_many = in_blocks(trained.unlimited, source.points[distinct])[copies]
        image = torch.cat([in_blocks(trained.unlimited, self.points), of_many]) - self.target.mean
        offsets = x - trained.centre
        reach = max(settings.reach, 1 - strength)
        linear = reach * _regression(offsets[:count], self.corrections)
        size = float(self.corrections.square().sum(1).mean()) / (self.target.variance or 1.0)
        stretch = settings.reach * size**0.5
        wanted = torch.stack([spacing(sample.double()) for sample in self.samples]).mean()

        # Where the correction was too noisy to use, forcing the local spread would only add error.
        spacing_noise = settings.spacing_noise / count**0.5 if strength else inf
        noise = image.new_tensor([settings.variance_slack, spacing_noise])

        def errors(points: Tensor) -> Tensor:
            """Of the variance and the local spread, in units of their noise."""
            points = trained.bounded(points + self.target.mean) - self.target.mean
            variance = points[count:].var(0).sum() / self.target.variance
            logs = torch.stack([variance, spacing(points[:count]) / wanted]).log()
            return logs.nan_to_num(0, 0, 0) / noise

        moves, shares = torch.stack([offsets @ linear, stretch * image], -1), image.new_zeros(2)
        least = shares.new_tensor([-settings.reach / reach, -1])
        for _ in range(settings.newton_steps):
            found = errors(moved := image + moves @ shares)
            changes = (errors(moved + settings.probe * move) - found for move in moves.unbind(-1))
            slopes = torch.stack(list(changes), 1) / settings.probe
            # A ridge, so that a term that hardly helps is left alone.
            normal = slopes.T @ slopes + torch.eye(2).to(slopes)
            step = torch.linalg.solve(normal, slopes.T @ (found.clamp(-1, 1) - found))
            shares = (shares + step).clamp_max(1).maximum(least)
        first, second = shares.tolist()
        trained.adjust(first * linear.T, 1 + second * stretch, self.target.mean)
        return bool(first or second)


def _regression(x: Tensor, y: Tensor) -> Tensor:
    """The least-squares M of y = x M, steadied where the rows are few."""
    return torch.linalg.pinv(toward_diagonal(x.T @ x, rows=len(x)), hermitian=True) @ (x.T @ y)
