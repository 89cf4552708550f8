"""Refinement for the squared cost, whose optimal map is the gradient of a convex function."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from lot.geometry.costs import SquaredEuclidean
from lot.geometry.gaussian import MOST_DIMENSIONS, shared_frame
from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.randomness import borrowed_global_state, stratified_rows
from lot.geometry.sampler import PairBatch
from lot.geometry.validation import require_positive
from lot.mapping.bends import BendTest
from lot.mapping.likeness import swamped_column
from lot.mapping.overfitting import Overfitting
from lot.networks.architectures import default_architecture, frozen_copy, in_blocks
from lot.networks.gradients import GradientField, GradientMLP, InverseGuess
from lot.networks.maps import NetworkMap
from lot.problems.problem import Problem
from lot.reductions.precision import full_precision
from lot.results.distances import sliced_distance
from lot.results.transport import Transport
from lot.solvers.outcome import Outcome
from lot.training.descent import OptimizerName, ShortSchedule
from lot.training.refiner import Refiner

_DEPTH = 4  # Of both networks. More layers cost more time than they save steps.
_GUESS_UNITS, _MOST_GUESS_UNITS = 2.5, 1024  # For each dimension, and in all.
_GUESS_FACTOR = 5 / 3  # The guess has to keep up, so it learns faster.
_PROBE = 0.1  # The share of Newton's step over which the potential's slope is measured.
_PLAIN_STEP = 0.3  # Of the miss. It acts where the guess is flat, but blunts ridges, so it fades.
_FIRST_CAUTION, _LAST_CAUTION = 7.0, 1.2  # 1 has no bias, and more is stable at a high rate.
_WARM_UP_STEPS = 150  # Also after a rollback, which clears the optimizer.
_CHECKS, _FEWEST_STEPS_PER_CHECK = 20, 150  # A check costs about as much as twenty steps.
_SHORT_STEPS = {3: 1200, 8: 900, 16: 1100, 32: 1300, 64: 1500}  # By the most dimensions served.
_SHORT_RATE = 0.014  # In one dimension. In more, the two networks circle each other sooner.
_SHORT_WARM_UP_STEPS, _SHORT_STEPS_PER_CHECK = 50, 100
_CHECKED_POINTS, _NEWTON_STEPS = 4096, 3  # Enough to rank two potentials on the same points.
_TESTED_POINTS = 1 << 15  # A bend that so many do not show is too slight to wait for.
_UNITS_PER_BEND, _AIMED_REACH, _AIMED_SLOPE = 5, 1.5, 2.0  # The last two are in deviations.
_MISS_PRICE = 2  # A miss r hides r . r / 2 over psi's curvature, which is seldom under a quarter.
_LOST = 0.5  # A guess that misses by this share of the variance does not come back.
_POINTS_PER_DIMENSION = 100  # With fewer, a close fit of the training points proves nothing.


def has_gradient_map(problem: Problem) -> bool:
    return type(problem.kernel.cost) is SquaredEuclidean and problem.source.dim <= MOST_DIMENSIONS


class BrenierModule(Refiner):
    """Learns the unregularized map of the squared cost, as the gradient of a network psi.

    It descends E psi(x) + E psi*(y), where psi*(y) is the largest <z, y> - psi(z) (Brenier 1991).
    A second network guesses that z, and one Newton step allows for the guess's error.

    Training stops when that objective rises on held-out points, or settles at the affine map's.
    The earlier map is kept unless this one's image is nearer the target.

    Args:
        start: The two stages' result, such as `BarycentricMapModule.transport`.
        width: The width of psi's layers. By default it follows the dimension.
        direction: "forward" learns the map, and "inverse" the inverse map.
        max_steps: The budget in steps.
        max_seconds: The budget in seconds.
        batch_size: Points a side in a step.
        learning_rate: The peak rate. It halves whenever training diverges and is rolled back.
        optimizer: The optimizer.
        gradient_clip_val: The largest norm of the gradient.

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.BrenierModule(lot.fit([0, 1], [2, 4], max_steps=0), max_steps=20)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 4]))
        >>> module(torch.tensor([0.0, 1.0])).round()  # (k, ...) -> (k, ...)
        tensor([2., 4.])
    """

    default_steps = 2000  # Most of the gain on a finite sample comes by then.
    momentum = 0.5  # With more, the two networks circle each other.
    overfitting = Overfitting()
    #: The held-out objective's terms where it was lowest, and the worse checks since.
    lowest_terms: Tensor
    strikes: Tensor
    target_frame: Tensor
    _copied: tuple[NetworkMap, ...] = ()

    def __init__(
        self,
        start: Transport | None = None,
        *,
        width: int | None = None,
        direction: Literal["forward", "inverse"] = "forward",
        max_steps: int | None = None,
        max_seconds: float | None = None,
        batch_size: int | None = 512,
        learning_rate: float | None = None,
        optimizer: OptimizerName = "soap",
        gradient_clip_val: float | None = None,
    ) -> None:
        super().__init__(
            max_steps=max_steps,
            max_seconds=max_seconds,
            batch_size=batch_size,
            learning_rate=learning_rate,
            optimizer=optimizer,
            gradient_clip_val=gradient_clip_val,
        )
        self.aim(direction)
        require_positive(width=width)
        self.width = width
        if start is not None:
            self.start_from(start)

    def training_step(self, batch: PairBatch, batch_idx: int) -> Tensor:
        x, y = batch
        assert y is not None
        potential, left = _field(self.map).potential, 1 - self.progress.fraction_done
        with full_precision():
            z, w = self._framed(x.points, y.points)
            guess = self.guess(w)
            partner = guess.detach().requires_grad_()
            height = potential(partner)
            (image,) = torch.autograd.grad(height.sum(), partner, retain_graph=True)
            with torch.no_grad():
                # The guess undoes the map, so its own slope stands for the inverse Hessian.
                step = guess - self.guess(image) + _PLAIN_STEP * left**2 * (w - image)
                probed = partner + _PROBE * step
            own, ahead = potential(torch.cat([z, probed])).split([len(z), len(w)])
            caution = _LAST_CAUTION + (_FIRST_CAUTION - _LAST_CAUTION) * left
            conjugate = (partner * w).sum(1) - height.lerp(ahead, caution / _PROBE)
            objective = x.weights @ own.double() + y.weights @ conjugate.double()
            guess_loss = y.weights @ (guess * (image - w)).sum(1).double()
        self.log_step("objective", objective)
        return self.descend(objective, guess_loss)

    def _framed(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        inward = _field(self.map).inward
        z = ((x - self.map.centre) / self.map.radius).to(inward.dtype) @ inward
        return z, ((y - self.map.offset) @ self.target_frame).to(inward.dtype)

    @property
    def rate_factor(self) -> float:  # type: ignore[override]
        played = self.progress.steps - self._restarted_at
        warm_up = _SHORT_WARM_UP_STEPS if self.short_schedule else _WARM_UP_STEPS
        return 0.5**self._setbacks * min(1, (played + 1) / warm_up)

    @property
    def _fewest_steps_per_check(self) -> int:
        return _SHORT_STEPS_PER_CHECK if self.short_schedule else _FEWEST_STEPS_PER_CHECK

    def parameter_groups(self, default_rate: float) -> list[dict[str, Any]]:
        rate = self.learning_rate or default_rate
        own = [one for one in self.map.parameters() if one.requires_grad]
        guesses = self.scheduled_group(list(self.guess.parameters()), _GUESS_FACTOR * rate)
        return [self.scheduled_group(own, rate), guesses]

    def require_suitable(self, problem: Problem, will_use_labels: bool = False) -> None:
        super().require_suitable(problem, will_use_labels)
        if not has_gradient_map(problem):
            found = f"needs the cost sqeuclidean and at most {MOST_DIMENSIONS} dimensions"
            raise ValueError(f"BrenierModule {found}; RefinementModule serves the rest")

    def build(self) -> None:
        problem = self.training_problem()
        self.require_suitable(problem)
        dim, shape = problem.source.dim, problem.source.shape
        width = self.width or default_architecture(dim).hidden[0]
        guess_width = max(width, min(int(_GUESS_UNITS * dim), _MOST_GUESS_UNITS))
        with borrowed_global_state(self.stream("weights")):
            field = GradientMLP([width] * _DEPTH).build(shape, scalar=False)
            self.guess = InverseGuess(dim, [guess_width] * _DEPTH)
        learned = NetworkMap(field, shape, affine=False)
        source, target = (measure.reference for measure in problem.measures)
        inward, target_frame, outward = shared_frame(source, target)
        learned.centre.copy_(source.mean)
        learned.offset.copy_(target.mean)
        # The data's units stay in float64.
        learned.radius.fill_(source.variance**0.5 or 1.0)
        learned.unit.fill_(target.variance**0.5 or 1.0)
        _field(learned).inward.copy_(inward * float(learned.radius))
        _field(learned).outward.copy_(outward / float(learned.unit))
        learned.take_limits(self.earlier_map.limits)
        learned.scales = None  # With them, the map would be no gradient.
        self.hold(learned)
        self.best_guess = frozen_copy(self.guess)
        self.register_buffer("target_frame", target_frame.cpu())
        self.register_buffer("lowest_terms", torch.full((2, _CHECKED_POINTS), math.inf))
        self.register_buffer("strikes", torch.zeros((), dtype=torch.long))
        steps = next((steps for most, steps in _SHORT_STEPS.items() if dim <= most), None)
        if steps and self.width is None:
            rate = _SHORT_RATE / dim**0.25
            self.offer_schedule(ShortSchedule(steps=steps, rate=rate, momentum=0.65))

    def place(self) -> None:
        super().place()
        self._training_target, self._judged_target = self.divided(of_target=True)

    def sampled_measures(self) -> tuple[Measure, Measure]:
        return self.training_source, self._training_target

    def start(self) -> None:
        if self.short_schedule:
            self._aim_at_bends()
        self.baseline.fill_(self.score(self._earlier_here))
        self.figures = {"score": float(self.baseline)}
        self.progress.next_check = self._fewest_steps_per_check

    def _aim_at_bends(self) -> None:
        """Among many columns, random units find one bend only after they have fitted much noise."""
        field, bends = _field(self.map), _AIMED_SLOPE * self._bends()
        places = torch.linspace(-_AIMED_REACH, _AIMED_REACH, _UNITS_PER_BEND, device=self.device)
        field.aim_units(bends / field.spread, _AIMED_SLOPE * places)
        self.guess.rest.aim_units(bends / self.guess.spread, _AIMED_SLOPE * places)
        self.reset_copies()
        self.best_guess.load_state_dict(self.guess.state_dict())

    @property
    def _earlier_here(self) -> NetworkMap:
        """On this device, and in a tuple, which keeps it out of the module's state."""
        if not self._copied or self._copied[0].centre.device != self.device:
            self._copied = (frozen_copy(self.earlier_map).to(self.device),)
        return self._copied[0]

    def check(self) -> None:
        x, y = self._thinned(self.judged), self._thinned(self._judged_target)
        z, w = self._framed(x.points, y.points)
        heights = in_blocks(_field(self.average).potential, z)
        conjugates, misses = in_blocks(self._conjugate, w).unbind(1)
        # Where psi is not convex the steps fall short, and that must not pass for a gain.
        conjugates = conjugates + _MISS_PRICE * (miss := float(misses.median()))
        terms = torch.zeros_like(self.lowest_terms)
        terms[0, : len(z)], terms[1, : len(w)] = x.weights * heights, y.weights * conjugates
        self.figures = {"held_out_objective": (objective := float(terms.sum()))}
        affine = float(_half_square(z, x.weights) + _half_square(w, y.weights))
        if not (miss < _LOST * w.shape[1] and math.isfinite(objective)):
            self.roll_back()
            self.guess.load_state_dict(self.best_guess.state_dict())
        elif (rise := self._rise(terms, (len(z), len(w)), affine=affine)) > self.overfitting.sigmas:
            self.strikes += 1
        elif rise > self.overfitting.kept_sigmas:
            self.strikes.zero_()
        else:
            self.strikes.zero_()
            self.best.load_state_dict(self.average.state_dict())
            self.best_guess.load_state_dict(self.guess.state_dict())
            if terms.sum() < self.lowest_terms.sum():
                self.lowest_terms.copy_(terms)
        if self._has_overfitted(affine=affine):
            self.progress.stop_reason = self.progress.stop_reason or Outcome.OVERFITTING
        if self.progress.stop_reason:
            self._conclude()
        self.progress.schedule_check(_CHECKS, self._fewest_steps_per_check)

    def _conclude(self) -> None:
        """Give the best map's image the target's mean and variance, and compare the two maps."""
        problem, maps = self.training_problem(), (self.best, self._earlier_here)
        x, y = (self._thinned(side.reference, 4 * self.judged_count) for side in problem.measures)
        new, old = (_image(one, x) for one in maps)
        # Held-out points are too few to give a variance, but enough for the ratio of two.
        first, second = (_image(one, self.judged.whole()).variance for one in maps)
        variance = old.variance * first / second if second else new.variance
        stretch = (problem.target.reference.variance / variance) ** 0.5 if variance else 1.0
        self.best.offset.sub_(new.mean).mul_(stretch).add_(problem.target.reference.mean)
        self.best.unit.mul_(stretch)

        images = (_image(self.best, x), old)
        near, far = (sliced_distance(one.points, y.points, x.weights, y.weights) for one in images)
        score, baseline = self.score(self.best), float(self.baseline)
        self.figures["score"] = score
        many = min(len(x.points), len(y.points)) >= _POINTS_PER_DIMENSION * problem.source.dim
        nearer = near * score < far * baseline and (many or score < baseline)
        swamped = swamped_column(images[0].points, problem.target.reference) is not None
        self.improved.fill_(nearer and not swamped)

    @property
    def result(self) -> NetworkMap:
        ended_worse = self.progress.stop_reason and not self.improved
        return self._earlier_here if ended_worse else self.average

    def _thinned(self, cloud: PointCloud, most: int = _CHECKED_POINTS) -> Batch:
        """The cloud, or always the same `most` draws from it."""
        if len(cloud) <= most:
            return cloud.whole()
        rows, weights = stratified_rows(cloud.weights, cloud.weights, most, self.stream("thinned"))
        return Batch(cloud.points[rows], weights)

    def _rise(self, terms: Tensor, counts: tuple[int, int], *, affine: float) -> float:
        changes = [
            row[:count] for row, count in zip(terms - self.lowest_terms, counts, strict=True)
        ]
        lowest = float(self.lowest_terms.sum())
        return (
            self.overfitting.rise(changes, lowest=lowest, affine=affine) if self.may_overfit else 0
        )

    def _has_overfitted(self, *, affine: float) -> bool:
        rule, lowest = self.overfitting, float(self.lowest_terms.sum())
        if int(self.strikes) >= rule.strikes:
            return True
        may_settle = self.progress.steps >= rule.strikes * self._fewest_steps_per_check
        settled = may_settle and rule.has_settled_at_affine(lowest=lowest, affine=affine)
        return self.may_overfit and settled and not len(self._bends())

    def _bends(self) -> Tensor:
        """The directions in which the affine map plainly leaves the two samples unlike."""
        sides = self.training_problem().measures
        x, y = (self._thinned(side.reference, _TESTED_POINTS) for side in sides)
        z, w = self._framed(x.points, y.points)
        framed = Batch(z, x.weights), Batch(w, y.weights)
        return BendTest().directions(*framed, columns=_field(self.map).outward)

    def _conjugate(self, w: Tensor) -> Tensor:
        """psi*(w), by Newton steps that never go downhill, and the squared miss that is left."""
        field, guess = _field(self.average), self.guess(w)
        z, value, length = guess, (guess * w).sum(1) - field.potential(guess), torch.ones_like(w)
        for _ in range(_NEWTON_STEPS):
            tried = z + length * (guess - self.guess(field.gradient(z)))
            found = (tried * w).sum(1) - field.potential(tried)
            better = (found > value)[:, None]
            z, length = tried.where(better, z), length.where(better, length / 2)
            value = found.where(better[:, 0], value)
        return torch.stack([value, (field.gradient(z) - w).square().sum(1)], 1)


def _half_square(points: Tensor, weights: Tensor) -> Tensor:
    """In the shared frame, the affine map's potential and its conjugate are both this."""
    return weights @ points.double().square().sum(1) / 2


def _image(network_map: NetworkMap, batch: Batch) -> PointCloud:
    return PointCloud.sharing(in_blocks(network_map, batch.points), batch.weights)


def _field(network_map: NetworkMap) -> GradientField:
    assert isinstance(network_map.network, GradientField)
    return network_map.network
