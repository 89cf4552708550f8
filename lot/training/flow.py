"""Flow matching on a plan's pairs."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from lot.geometry.components import ProjectedCost, shared_axes
from lot.geometry.gaussian import MOST_DIMENSIONS
from lot.geometry.measures import Batch, Measure
from lot.geometry.sampler import PairBatch
from lot.geometry.validation import require_whole
from lot.io.archive import as_network
from lot.mapping.flow_matching import assigned, velocity_errors
from lot.mapping.latent import Encoder
from lot.networks.architectures import MLP, Architecture, Network
from lot.networks.flows import FlowMap, timed_shape
from lot.problems.problem import Problem
from lot.reductions.precision import full_precision
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.training.descent import OptimizerName
from lot.training.mapping import MapStage

Pairing = Literal["plan", "minibatch", "independent"]
_LOSSES = ("loss", "shortcut_loss", "reconstruction")


class FlowModule(MapStage):
    """Learns a velocity v that carries the source onto the target: min E|v(z, t) - (y - x)|^2.

    (x, y) is a pair from the plan, and z = (1 - t) x + t y. The barycentric map averages a point's
    partners, and so blurs; a flow's image is the whole target. Paths between the plan's pairs
    seldom cross, so few steps follow them. It takes that map's place as a run's second stage.

    Args:
        plan: A `DualOTModule.plan`, or the result of `lot.solve`, for the same data.
        network: An architecture, or a module of your own. That is called with (p, ...) points, or
            latent states, (p,) times and the (p,) lengths of the steps, and gives mean velocities.
        latent: Flow in so many principal components, which an encoder learns to bend, and learn a
            decoder for them. By default they are the plan's `components`, if it has any.
        decoder: An architecture or a module for that decoder, from (p, latent) to (p, ...).
        steps: The Euler steps of the finished map. `Transport.with_steps` changes them later.
        shortcuts: For up to so many steps, the network also learns to take one where it would take
            two. With 0 it learns only the velocity at a moment.
        pairs: "plan", or for comparison "minibatch" transport within each batch, or "independent".
        direction: "forward" maps the source to the target, and "inverse" the other way.
        max_steps: The budget in steps of training.
        max_seconds: The budget in seconds.
        batch_size: Pairs in a step; None takes the DataModule's size.
        learning_rate: The peak rate.
        optimizer: The optimizer.
        gradient_clip_val: The largest norm of the gradient.
        clamp: Keep the output within the bounds of each column of the target that has any.
        full_precision: Keep the networks out of the Trainer's mixed precision.

    Example:
        >>> import lot, pytorch_lightning as pl
        >>> module = lot.FlowModule(lot.solve([0, 1], [2, 4]), max_steps=20)
        >>> pl.Trainer(barebones=True).fit(module, lot.PairDataModule([0, 1], [2, 4]))
        >>> module.transport.with_steps(1)([0.0, 1.0]).round()
        array([2., 4.])
    """

    stem = "map"
    default_steps = 3000
    usual_batch_size = 256
    soap_rate = 8e-3  # Its targets are noisy, and it learns best at more than the usual rate.
    moments = 3  # A pair takes a pass over the target, so it serves at this many times.
    widths, depth = (192, 512), 6  # The default network is twice as wide as a state, within these.
    encoding, decoding = MLP((256, 256)), MLP((320, 320, 320))
    latent_share = 0.25  # Of the budget, for the encoder and the decoder, which go first.
    warm_up_steps = 50  # The flow's own, after those.
    map: FlowMap
    average: FlowMap
    running_losses: Tensor
    latent_steps: Tensor

    def __init__(
        self,
        plan: Plan | None = None,
        *,
        network: Architecture | nn.Module | None = None,
        latent: int | None = None,
        decoder: Architecture | nn.Module | None = None,
        steps: int = 16,
        shortcuts: int = 16,
        pairs: Pairing = "plan",
        direction: Literal["forward", "inverse"] = "forward",
        max_steps: int | None = None,
        max_seconds: float | None = None,
        batch_size: int | None = 256,
        learning_rate: float | None = None,
        optimizer: OptimizerName = "soap",
        gradient_clip_val: float | None = None,
        clamp: bool = True,
        full_precision: bool = False,
    ) -> None:
        super().__init__(
            max_steps=max_steps,
            max_seconds=max_seconds,
            batch_size=batch_size,
            learning_rate=learning_rate,
            optimizer=optimizer,
            gradient_clip_val=gradient_clip_val,
            full_precision=full_precision,
        )
        self.aim(direction)
        require_whole(steps=steps, latent=latent)
        require_whole(least=0, shortcuts=shortcuts)
        if pairs not in get_args(Pairing):
            raise ValueError(f"unknown pairs {pairs!r}; choose from {', '.join(get_args(Pairing))}")
        self.plan, self.latent, self.pairs, self.clamp = plan, latent, pairs, clamp
        self.steps, self.shortcuts = steps, shortcuts
        self._given_networks = (as_network(network), as_network(decoder))

    def training_step(self, batch: PairBatch, batch_idx: int) -> Tensor:
        generator = self.step_stream("step")
        if self._learns_latent:
            assert self.encoder is not None
            y = self._measures[1].draw(self.points_per_batch, generator).points
            error, penalties = self.encoder.losses(self.map, y, generator)
            self._log_losses(self.progress.steps, reconstruction=error)
            return self.descend(error + penalties, resting=[self.map.network])
        weights, starts, ends = self._pairs(batch.source, generator)
        errors = velocity_errors(
            self.map, self.average, (starts, ends), moments=self.moments, generator=generator
        )
        loss, shortcut_loss = errors @ weights
        self._log_losses(self._flow_steps, loss=loss, shortcut_loss=shortcut_loss)
        latent = [part for part in (self.encoder, self.map.decoder) if part is not None]
        return self.descend(loss + shortcut_loss, resting=latent)

    @torch.no_grad()
    def _pairs(self, x: Batch, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Their shares of the mass, and their states at the start and at the end."""
        coupling, (source, target) = self.view.coupling, self._measures
        if self.pairs == "plan":
            with full_precision():
                y = coupling.draw_ends(x, generator).points
                if coupling.problem.kernel.row_marginal.relaxed:
                    masses = x.weights * coupling.row_densities(coupling.side_of(x).potential)
                    x = x._replace(weights=masses / masses.sum().clamp_min(1e-300))
        else:
            # A small cloud comes whole, but an assignment needs equal masses.
            x = x if x.indices is None else source.draw(self.points_per_batch, generator)
            y = target.draw(len(x.points), generator).points
        starts, offsets = self.map.start_of(x.points), y - self.map.offset
        ends = self.map.in_units(offsets) if self.encoder is None else self.encoder(offsets)[0]
        return x.weights, starts, assigned(starts, ends) if self.pairs == "minibatch" else ends

    def prepare_step(self) -> None:
        if self._learns_latent and self.progress.fraction_done >= self.latent_share:
            self._latent_steps = self.progress.steps
            self.latent_steps.fill_(self._latent_steps)

    @property
    def _learns_latent(self) -> bool:
        return self._latent_steps < 0

    @property
    def _flow_steps(self) -> int:
        return self.progress.steps - self._latent_steps

    @property
    def rate_factor(self) -> float:  # type: ignore[override]
        """The latent's rate falls to zero at its own end, and the flow's then warms up."""
        if self._learns_latent:
            return max(0.0, 1 - self.progress.fraction_done / self.latent_share)
        return min(1.0, (self._flow_steps + 1) / self.warm_up_steps) if self._latent_steps else 1.0

    def _log_losses(self, steps: int, **losses: Tensor) -> None:
        for name, loss in losses.items():
            self.log_smoothed(name, self.running_losses[_LOSSES.index(name)], loss, steps=steps)

    @property
    def transport(self) -> Transport:
        result = super().transport
        if self.direction == "forward":
            result.map_steps, result.map_loss = self.progress.steps, float(self.running_losses[0])
        return result

    def require_suitable(self, problem: Problem) -> None:
        if not (problem.same_space and problem.kernel.cost.geometric):
            raise ValueError("a flow needs a source and a target that are points of the same width")
        if self.latent and self.latent >= (dim := problem.source.dim):
            raise ValueError(f"latent must be under the samples' {dim} columns, not {self.latent}")
        if self._given_networks[1] is not None and not self._latent_in(problem):
            raise ValueError("a decoder needs a latent that is narrower than the samples")

    def _latent_in(self, problem: Problem) -> int:
        """The number of components, or 0 if the flow takes all columns."""
        cost = problem.kernel.cost
        return self.latent or (cost.axes.shape[1] if isinstance(cost, ProjectedCost) else 0)

    def build(self) -> None:
        self.require_suitable(problem := self.training_problem())
        learned = self._new_flow(problem)
        if self.clamp:
            learned.bounds = self.bounds_of(problem.clouds[1])
        self.hold(learned.to(learned.centre.device))
        self.encoder: Encoder | None = None
        if learned.decoder is not None:
            dim, width = learned.axes.shape
            network = self.new_network(self.encoding, (dim,), scalar=False, outputs=width)
            self.encoder = Encoder(network, dim=dim, width=width)
        self.register_buffer("running_losses", torch.zeros(len(_LOSSES), dtype=torch.float64))
        #: The steps that the latent took, or -1 while it is learnt. A larger budget leaves it be.
        self.register_buffer("latent_steps", torch.tensor(0 if self.encoder is None else -1))

    def _new_flow(self, problem: Problem) -> FlowMap:
        network, decoder = self._given_networks
        shape, dim, latent = problem.source.shape, problem.source.dim, self._latent_in(problem)
        if network is None:
            breadth = min(max(2 * (latent or dim), self.widths[0]), self.widths[1])
            network = MLP((breadth,) * self.depth)
        width = latent or dim * (isinstance(network, Architecture) and dim <= MOST_DIMENSIONS)
        if isinstance(network, Architecture):
            taken = timed_shape(network, (latent,) if latent else shape)
            network = self.new_network(network, taken, scalar=False)
        if latent:
            given = self.decoding if decoder is None else decoder
            decoder = self.new_network(given, (latent,), scalar=False, outputs=dim)
        return FlowMap(
            network, shape, width=width, decoder=decoder, steps=self.steps, shortcuts=self.shortcuts
        )

    def place(self) -> None:
        super().place()
        self._measures = self.training_problem().measures
        self._latent_steps = int(self.latent_steps)  # Read once, as a GPU would be waited for.

    def sampled_measures(self) -> tuple[Measure, Measure | None]:
        return self._measures[0], None

    def start(self) -> None:
        problem = self.training_problem()
        if self.encoder is not None:
            self.encoder.frame(self.map, *problem.clouds, self._latent_axes())
        elif isinstance(self.map.network, Network):
            self.map.frame(problem)
        self.reset_copies()
        self.check()

    def _latent_axes(self) -> Tensor:
        problem, width = self.view.problem, self.map.width
        if isinstance(cost := problem.kernel.cost, ProjectedCost) and cost.axes.shape[1] == width:
            return cost.axes
        return shared_axes(*problem.measures, width)

    def check(self) -> None:
        losses = dict(zip(_LOSSES, self.running_losses.tolist(), strict=True))
        self.figures = {name: loss for name, loss in losses.items() if loss}
        self.offer(0.0 if math.isfinite(sum(losses.values())) else math.nan, 0.0)
        self.progress.schedule_check(self.checks, self.min_steps_per_check)
