"""Algorithm 2: a network that approximates the plan's barycentric projection."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from lot.geometry.costs import CostLike, as_cost
from lot.geometry.measures import Batch, Measure, PointCloud
from lot.geometry.sampler import PairBatch
from lot.networks.architectures import Architecture, Network, in_blocks
from lot.networks.maps import NetworkMap
from lot.reductions.kernel import Side
from lot.results.holdout import jittered, split
from lot.results.plan import Plan
from lot.solvers.ascent import tempered
from lot.training.mapping import MapStage
from lot.training.stage import OptimizerName

# Up to this many pairs, every source point's projection is computed once, exactly.
_MOST_PROJECTED_PAIRS = 1 << 32
_CHECKS = 25
_SMALL_CLOUD, _COPIES = 8192, 32
# Partners drawn for each source point, when d is not the squared distance: fewer of large ones.
_MOST_DRAWS, _DRAWN_NUMBERS = 32, 1024


class BarycentricMapModule(MapStage):
    """Learns a map f: min over f of E_{mu x nu}[H(x, y) d(y, f(x))], with the plan frozen.

    After `trainer.fit(module, datamodule)`, the module is the map, and `module.transport` can
    be saved.

    Args:
        plan: A `DualOTModule.plan`, or the result of `lot.solve`, for the same data.
        network: An architecture, or a module of your own, which is then the whole map.
        direction: "forward" maps the source to the target, and "inverse" the other way.
        distance: The convex d, given as a cost is.
        warm_start: Add a built-in network to the affine map between the measures' Gaussians.
            One with an output activation starts at the target's mean instead.
        exact_targets: Where it is affordable, regress on each point's exact projection in place of
            a batch's noisy one, and keep the weights that do best on held-out points. If
            false, both sides of a step are plain batches, as in the paper.
        partners: The target points in a step, where exact projections are not affordable.
        max_steps: The budget in steps.
        max_seconds: The budget in seconds.
        batch_size: Source points in a step; None takes the DataModule's size.
        learning_rate: The peak rate.
        optimizer: The optimizer.
    """

    default_steps = 1500
    running_loss: Tensor

    def __init__(
        self,
        plan: Plan | None = None,
        *,
        network: Architecture | nn.Module | None = None,
        direction: Literal["forward", "inverse"] = "forward",
        distance: CostLike = "sqeuclidean",
        warm_start: bool = True,
        exact_targets: bool = True,
        partners: int = 4096,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        batch_size: int | None = 512,
        learning_rate: float | None = None,
        optimizer: OptimizerName = "soap",
    ) -> None:
        super().__init__(
            "map", direction, max_steps, max_seconds, batch_size, learning_rate, optimizer
        )
        self.plan, self.distance = plan, as_cost(distance)
        self.warm_start, self.exact_targets = warm_start, exact_targets
        self.partners = partners
        self._given_network = (network,)
        #: Each training point's exact projection, where those are computed.
        self.targets: Tensor | None = None

    def training_step(self, batch: PairBatch, batch_idx: int) -> None:
        x, y = batch
        mapped = self.map(x.points[:, : self._dim])
        if y is None:
            loss = self._exact_loss(mapped, x.indices, x.weights)
        else:
            loss = self._batch_loss(mapped, x, y)
        self.running_loss.lerp_(
            loss.detach() / self._loss_unit, max(0.02, 1 / (self.progress.steps + 1))
        )
        self.descend(loss / self._loss_unit)
        self.advance()

    def _exact_loss(self, mapped: Tensor, rows: Tensor | None, weights: Tensor) -> Tensor:
        assert self.targets is not None
        if (marginal := self.view.problem.kernel.row_marginal).relaxed:
            weights = weights * marginal.density(self.view.sides[0].potential[rows])
        return weights @ self.distance.paired(self.targets[rows], mapped) / self._mass

    def _batch_loss(self, mapped: Tensor, x: Batch, y: Batch) -> Tensor:
        kernel, values = self.view.problem.kernel, y.points[:, : self._dim]
        target = Side(y.points, y.weights, self._potential(1, y))
        if self.distance.quadratic:
            # Up to a constant, a row's term is its mass times the distance to its mean partner.
            sums, means = kernel.expectation(x.points, self._potential(0, x), target, values)
            row_losses = self.distance.paired(means, mapped)
        else:
            # A few partners drawn from each row stand for all, which spares p x p x d work.
            whole = y.indices is not None and len(values) == len(self.view.sides[1].points)
            known = whole and kernel.balanced and kernel.regularizer.multiplicative
            u = None if known else self._potential(0, x)
            quantiles = self._quantiles(len(mapped))
            sums, drawn = kernel.quantile_partners(x.points, u, target, quantiles)
            row_losses = self.distance.paired(values[drawn].double(), mapped[:, None]).mean(1)
        masses = x.weights * tempered(sums, 10)
        return masses @ row_losses / self._mass

    def _quantiles(self, rows: int) -> Tensor:
        count = min(_MOST_DRAWS, 1 + _DRAWN_NUMBERS // self._dim)
        generator = self.stream("partners", self.global_rank, self.progress.steps)
        return (torch.arange(1, count + 1) - torch.rand(rows, count, generator=generator)) / count

    @torch.no_grad()
    def _potential(self, side: int, batch: Batch) -> Tensor:
        if batch.indices is not None:
            return self.view.sides[side].potential[batch.indices]
        return (self.view if side == 0 else self._reverse_view).potential_at(batch.points)

    def build(self) -> None:
        problem = self.view.problem
        network = self.network_from(self._given_network[0], problem.source_shape, scalar=False)
        affine = self.warm_start and isinstance(network, Network) and not network.bounded
        self.hold(NetworkMap(network, problem.source_shape, problem.dim, affine))
        self.register_buffer("running_loss", torch.zeros((), dtype=torch.float64))

    def place(self) -> None:
        super().place()
        problem, self._reverse_view = self.view.problem, self.view.reversed()
        self._dim, self._mass = problem.dim, min(max(self.view.mass, 1e-30), 1e30)
        y = problem.target.sample(512, self.stream("unit"))[:, : self._dim].double()
        self._loss_unit = float(self.distance.paired(y, y.flip(0)).mean()) / 2 or 1.0
        self._training: Measure = problem.source
        if self.exact_targets and isinstance(problem.source, PointCloud):
            self._training, self._held_rows = split(problem.source, self.data.seed)
        if self._projects_exactly:
            with self.together():
                self.targets = self.view.projection()
                self._fill_gaps()

    def _fill_gaps(self) -> None:
        """A small cloud alone would be learnt by heart, and the projection is known everywhere."""
        problem, cloud = self.view.problem, self._training.reference
        count, target = min(_COPIES * len(cloud), 1 << 16), self.view.sides[1]
        seconds = problem.kernel.seconds(4 * count * len(target.points), cloud.points)
        plain = problem.kernel.balanced and not problem.label_columns
        small = len(self._held_rows) > 0 and len(cloud) <= _SMALL_CLOUD
        if not (plain and small and seconds < min(20, self.progress.allowed_seconds / 4)):
            return
        assert self.targets is not None
        points = jittered(cloud, count, self.stream("jitter"))
        means = problem.kernel.projection(points, target, target.points)
        weights = torch.cat([cloud.weights, cloud.weights.new_full((count,), 4 / count)])
        self._training = PointCloud(torch.cat([cloud.points, points]), weights)
        self.targets = torch.cat([self.targets, means])

    @property
    def _projects_exactly(self) -> bool:
        problem = self.view.problem
        if not (
            self.exact_targets
            and self.distance.quadratic
            and isinstance(problem.source, PointCloud)
        ):
            return False
        pairs = len(problem.source) * len(problem.target.reference)
        seconds = problem.kernel.seconds(2 * pairs, problem.source.points)
        return pairs <= _MOST_PROJECTED_PAIRS and seconds < max(
            0.05, self.progress.allowed_seconds / 2
        )

    def sampled_measures(self) -> tuple[Measure, Measure | None]:
        if self.targets is not None:
            return self._training, None
        # The reference cloud's potential is known, so many partners cost little.
        target = self.view.problem.target
        return self._training, target.reference if self.exact_targets else target

    @property
    def batch_sizes(self) -> tuple[int, int]:
        rows = self.points_per_batch
        return rows, max(rows, self.partners) if self.exact_targets else rows

    def enough_steps(self) -> float:
        source = self._training
        if not isinstance(source, PointCloud):
            return math.inf
        return max(self.default_steps, 200 * len(source) // self.points_per_batch)

    def start(self) -> None:
        if self.map.affine:
            self.map.start_from_gaussians(self.view.problem)
        elif self.warm_start and isinstance(self.map.network, Network):
            self.map.start_from_mean(self.view.problem)
        self.reset_copies()
        self.progress.next_check = self.check()

    def check(self) -> int:
        loss = float(self.running_loss)
        figures = {"loss": loss} if self.progress.steps else {}
        score = 0.0 if math.isfinite(loss) else math.nan
        if self.targets is not None and len(rows := self._held_rows):
            source = self.view.sides[0].rows(rows)
            mapped = in_blocks(self.average, source.points[:, : self._dim])
            weights = source.weights / source.weights.sum()
            score = float(self._exact_loss(mapped, rows, weights)) / self._loss_unit
            figures["held_out_loss"] = score
        self.offer(score, slack=0.02)
        self.report(**figures)
        return self.steps_for(1 / _CHECKS, at_least=20)
