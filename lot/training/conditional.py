"""One network for all conditions: a shared body, and a last layer with a part for each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lot.geometry.classes import label_array
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.names import matched
from lot.geometry.randomness import stratified_rows
from lot.geometry.sampler import PairBatch
from lot.mapping.targets import Projections
from lot.networks.architectures import (
    MLP,
    Architecture,
    Network,
    default_architecture,
    frozen_copy,
    in_blocks,
)
from lot.networks.maps import NetworkMap
from lot.problems.conditions import Conditions
from lot.problems.recipe import SHARED_NETWORK, Recipe
from lot.reductions import meter
from lot.results.conditional import ConditionalTransport
from lot.results.plan import Plan
from lot.solvers.budget import Budget, Deadline
from lot.solvers.options import Options
from lot.solvers.outcome import Outcome
from lot.solvers.posing import Posed, pose
from lot.solvers.running import solve_posed
from lot.training.barycentric import BarycentricMapModule
from lot.training.dual import DualOTModule
from lot.training.heads import Head, Residuals
from lot.training.mapping import MapStage, ShortSchedules
from lot.training.pipeline import Pipeline
from lot.training.stage import Stage


class _Prepared(NamedTuple):
    """The heads, and their residuals at the same points: (n, k, d), (n, k) and (k, d).

    The first `held_out` points have no weight in `source`, and choose among maps.
    """

    heads: list[Head]
    source: PointCloud
    held_out: int
    residuals: Residuals


class ConditionalMap(MapStage):
    """Solves each condition's plan, and learns all their maps at once.

    The conditions have one source, so a step's points serve them all. A checkpoint holds the
    network alone, and a resumed run solves the plans again.

    Args:
        dual: Its arguments are those of each plan.
        mapping: Its arguments are those of the network and its training.
    """

    stem = "map"
    default_steps = BarycentricMapModule.default_steps
    preparation_time = 2 / 3  # Of a time limit, for the plans and their targets, in equal parts.
    max_stored_numbers = 1 << 27  # Of all the targets. Past it, training takes a part of the rows.
    min_stored_rows = 4096
    features = 512
    schedules = ShortSchedules(rate=0.03)
    running_loss: Tensor

    def __init__(self, dual: DualOTModule, mapping: BarycentricMapModule) -> None:
        super().__init__(
            max_steps=mapping.max_steps,
            max_seconds=mapping.max_seconds,
            batch_size=mapping.batch_size,
            learning_rate=mapping.learning_rate,
            optimizer=mapping.optimizer_name,
            gradient_clip_val=mapping.gradient_clip_val,
            full_precision=mapping.full_precision,
        )
        self.aim("forward")
        self._models = (dual, mapping)  # In a tuple, so that they are no parts of this module.

    @property
    def conditions(self) -> Conditions:
        assert self.data.conditions is not None
        return self.data.conditions

    @property
    def maps_a_cloud(self) -> bool:
        return True

    def build(self) -> None:
        mapping, (source, target) = self._models[1], self.data.measures
        if not isinstance(source, PointCloud) or source.dim != target.dim:
            raise ValueError(
                "conditions need a source that is a point cloud, of the target's width"
            )
        self.posed = [self._posed(number) for number in range(len(self.conditions.levels))]
        mapping.require_suitable(self.posed[0][0].problem)
        outputs = len(self.posed) * target.dim
        architecture = mapping.given_network or self._usual_architecture(source.dim)
        network = self.new_network(architecture, source.shape, scalar=False, outputs=outputs)
        if not isinstance(architecture, Architecture) or getattr(network, "bounded", True):
            needs = "an architecture such as lot.MLP() or lot.Backbone(module)"
            raise ValueError(f"conditions need {needs}, with no output activation")
        self.hold(NetworkMap(network, source.shape, affine=False, output_shape=(outputs,)))
        self.register_buffer("running_loss", torch.zeros((), dtype=torch.float64))
        if mapping.has_default_network and source.dim <= self.schedules.max_dimensions:
            self.offer_schedule(self.schedules.for_shape(len(source), source.dim))

    def _usual_architecture(self, dim: int) -> MLP:
        """One map's, with more features in the last layer, from which every map is made up."""
        *first, last = default_architecture(dim).hidden
        return MLP((*first, max(last, self.features)))

    def _posed(self, number: int) -> tuple[Posed, Options]:
        (source, target), rows = self.data.measures, self.conditions.rows_of(number)
        options, whole = self._models[0].options, target.reference
        try:
            if (groups := options.target_groups) is not None:
                groups = matched(groups, whole.row_names, what="the groups", owner="the target")
                groups, _ = label_array(groups, len(whole), "the target", "groups")
                options = replace(options, target_groups=groups[rows.numpy()])
            return pose(source, whole.part(rows), options), options
        except ValueError as error:
            title = self.conditions.title(self.conditions.levels[number])
            raise ValueError(f"under the condition {title}, {error}") from None

    @cached_property
    def _prepared(self) -> _Prepared:
        deadline, heads = self.progress.deadline(self.preparation_time), []
        found: list[Residuals] = []
        with self.progress.together():
            for done, (posed, options) in enumerate(self.posed):
                meter.report(done / len(self.posed))
                seconds = deadline.remaining() / (len(self.posed) - done)
                heads.append(head := self._head(posed, options, seconds=seconds))
                if not found:
                    source, rows, held_out = self._training_rows(head)
                found.append(head.take_residuals(source.points, rows))
        values, masses, loss_weights = zip(*found, strict=True)
        stacked = Residuals(
            torch.stack(values, 1), torch.stack(masses, 1), torch.stack(loss_weights)
        )
        return _Prepared(heads, source, held_out, stacked)

    def _head(self, posed: Posed, options: Options, *, seconds: float) -> Head:
        (dual, mapping), own = self._models, Deadline(seconds)
        budget = Budget(
            tol=options.tol,
            max_steps=options.max_steps,
            deadline=Deadline(min(seconds / 2, (dual.max_seconds or math.inf) / len(self.posed))),
            seed=self.data.seed,
            listeners=tuple(dual.listeners),
        )
        with torch.enable_grad():
            solution = solve_posed(posed, options, budget, start=None, device=self.device)
        recipe = posed.recipe.choosing("refine", False, SHARED_NETWORK)
        plan = Plan.of(solution, self.data.kind, layouts=self.data.layouts, recipe=recipe)
        head = Head.started(
            plan,
            mapping,
            device=self.device,
            seconds=own.remaining(),
            shared=self.progress.shared,
            limits=[int(self.given_steps)] if self.given_steps < math.inf else [],
        )
        self.progress.hurried |= head.progress.cut or solution.outcome == Outcome.MAX_SECONDS
        return head

    def _training_rows(self, head: Head) -> tuple[PointCloud, Tensor, int]:
        """The points to train on, after the held-out ones; their rows; and the latter's count."""
        targets, cloud = head.targets, head.targets.source.reference
        rows = cloud.weights.nonzero()[:, 0]
        weights = cloud.weights[rows]
        held_out = targets.held_out_rows if isinstance(targets, Projections) else rows[:0]
        most = max(self.min_stored_rows, self.max_stored_numbers // len(self.map.offset))
        if len(rows) > most:
            rows, weights = stratified_rows(cloud.weights, cloud.weights, most, self.stream("rows"))
        rows = torch.cat([held_out := held_out[: most // 4], rows])
        weights = torch.nn.functional.pad(weights, (len(held_out), 0))
        return PointCloud(cloud.points[rows], weights), rows, len(held_out)

    def place(self) -> None:
        self._prepared  # noqa: B018

    def sampled_measures(self) -> tuple[Measure, Measure | None]:
        return self._prepared.source, None

    def start(self) -> None:
        network, first = self.map.network, self._prepared.heads[0].map
        assert isinstance(network, Network)
        network.silence()
        self.sharpen_if_short()
        self.map.centre.copy_(first.centre)
        self.map.radius.copy_(first.radius)
        self.reset_copies()
        self.check()

    def training_step(self, batch: PairBatch, batch_idx: int) -> Tensor:
        """Algorithm 2 for every condition, on the same points."""
        x = batch.source
        loss = x.weights @ self._errors(self.map.unlimited(x.points), x.indices)
        self.log_smoothed("loss", self.running_loss, loss, steps=self.progress.steps)
        return self.descend(loss)

    def _errors(self, outputs: Tensor, rows: Tensor | slice | None) -> Tensor:
        """Each row's, as a share of a target's spread, averaged over the conditions."""
        values, masses, loss_weights = self._prepared.residuals
        squares = (outputs.view(-1, *loss_weights.shape) - values[rows]).square()
        return ((squares * loss_weights).sum(2) * masses[rows]).mean(1)

    def check(self) -> None:
        loss = float(self.running_loss)
        self.figures = {"loss": loss} if self.progress.steps else {}
        score = 0.0 if math.isfinite(loss) else math.nan
        if count := self._prepared.held_out:
            outputs = in_blocks(self.average, self._prepared.source.points[:count])
            score = self.figures["held_out_loss"] = float(
                self._errors(outputs, slice(count)).mean()
            )
        self.offer(score, BarycentricMapModule.score_noise)
        self.progress.schedule_check(self.checks, self.min_steps_per_check)

    def evaluate(self, batch: PairBatch, split: str) -> dict[str, float]:
        """A batch of the target mixes the conditions, so the verdict judges each instead."""
        return {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["lot"]["given_steps"] = self.given_steps  # The heads are made again, as before.

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.given_steps = checkpoint["lot"].get("given_steps", self.max_steps or math.inf)

    def given(self) -> None:  # type: ignore[override]
        return None

    @property
    def transport(self) -> ConditionalTransport:  # type: ignore[override]
        heads, width = self._prepared.heads, self.data.measures[1].dim
        network: Any = frozen_copy(self.average.network).to(heads[0].device)
        transports = []
        for number, head in enumerate(heads):
            own = head.transport_on(network, slice(number * width, (number + 1) * width))
            own.map_steps, own.map_loss = self.progress.steps, float(self.running_loss)
            own.diverged, own.cut_by_clock = self._has_diverged, ("map",) * self.progress.cut
            transports.append(own)
        return ConditionalTransport(measured=self.conditions, transports=tuple(transports))


@dataclass
class ConditionalPipeline:
    """Takes the place of a `Pipeline` whose data have conditions. It has one stage."""

    asked: Pipeline

    def __post_init__(self) -> None:
        dual, mapping = self.asked.dual, self.asked.map
        if isinstance(dual, Plan):
            raise ValueError("each condition has a plan of its own, so leave out --plan")
        if type(mapping) is not BarycentricMapModule:
            raise ValueError("conditions need the usual map, a BarycentricMapModule")
        refused = {
            "inverse": self.asked.inverse or mapping.direction != "forward",
            "refine": self.asked.refine not in (False, "auto"),
            "init": dual.init is not None,
            "mask": dual.options.mask is not None,
            "a map's distance": not mapping.distance.quadratic,
        }
        if name := next((name for name, is_given in refused.items() if is_given), None):
            raise ValueError(f"conditions do not go with {name}; fit each condition by itself")
        self.map = ConditionalMap(dual, mapping)

    def check(self) -> Recipe:
        self.map.attach(self.asked.data)
        recipe = Recipe.shared_by([posed.recipe for posed, _ in self.map.posed])
        return recipe.choosing("refine", False, SHARED_NETWORK)

    def stages(self) -> list[Stage]:
        return [self.map]

    def run(
        self, train: Callable[[Stage], float | None], deadline: Deadline
    ) -> ConditionalTransport:
        self.check()
        self.map.progress.allow(deadline.remaining())
        meter.turn_to(self.map.name)
        return self.combined(self.stages(), train)

    def combined(
        self, stages: list[Stage], complete: Callable[[Stage], object]
    ) -> ConditionalTransport:
        complete(self.map)
        return self.map.transport


def suited_to_its_data(pipeline: Pipeline) -> Pipeline | ConditionalPipeline:
    return ConditionalPipeline(pipeline) if pipeline.data.has_conditions else pipeline
