"""Runs the stages in turn. The command line and the Python functions both come through here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

from lot.datamodules.pairs import PairDataModule
from lot.geometry.measures import PointCloud
from lot.reductions import meter
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.budget import Deadline
from lot.training.barycentric import BarycentricMapModule
from lot.training.brenier import BrenierModule, has_gradient_map
from lot.training.dual import DualOTModule
from lot.training.mapping import MapStage
from lot.training.refinement import RefinementModule
from lot.training.refiner import Refiner
from lot.training.stage import Stage

Mapper = TypeVar("Mapper", bound=MapStage)

# The points that each kind of refinement needs, in all and for each dimension.
_FEWEST_POINTS = {BrenierModule: (1000, 20), RefinementModule: (10_000, 300)}
_FEWEST_UNASKED, _MOST_UNASKED_DIMENSIONS = 5000, 256  # Past these it seldom repays its time.
_FEWEST_SECONDS = 20  # A limit shorter than this leaves refinement too few steps to help.
_SHARPER = 0.3  # In the plane, samples are dense enough that the default blur is mostly bias.
_FINITE_SHARE, _ENDLESS_SHARE = 3, 10  # Refinement's time: it soon exhausts a finite sample.


@dataclass
class Pipeline:
    """The stages of one run, untrained.

    Attributes:
        dual: The first stage, or a finished plan in its place.
        map: The second stage; None stops after the plan.
        refine: The third stage, or None. "auto" tries one where it may help.
        inverse: Whether to learn the other direction too.
        refine_steps: The budget of a third stage that is not given as a module.
        refiner: Its class, if that is not to follow from the problem.
    """

    data: PairDataModule
    dual: DualOTModule | Plan
    map: BarycentricMapModule | None = None
    refine: Refiner | bool | Literal["auto"] = "auto"
    inverse: bool = False
    max_seconds: float | None = None
    refine_steps: int | None = None
    refiner: type[BrenierModule | RefinementModule] | None = None

    def _both_ways(self, stage: Mapper | None) -> list[Mapper]:
        if stage is None:
            return []
        return [stage, stage.mirrored()] if self.inverse else [stage]

    def _refinement(self) -> Refiner | None:
        if not isinstance(self.refine, Refiner) and self.refine not in (True, False, "auto"):
            raise ValueError(f"refine must be true, false or 'auto', not {self.refine!r}")
        if self.map is None:
            return None
        if isinstance(self.refine, Refiner):
            return self.refine
        # A gradient would take the place of a network that the user chose.
        gradient = has_gradient_map(self.dual.problem) and self.map.has_default_network
        kind = self.refiner or (BrenierModule if gradient else RefinementModule)
        if not (self._is_worth_trying(kind) if self.refine == "auto" else self.refine):
            return None
        return kind(direction=self.map.direction, max_steps=self.refine_steps)  # type: ignore[arg-type]

    def _is_worth_trying(self, kind: type[Refiner]) -> bool:
        assert self.map is not None
        dim, (in_all, each) = self.data.measures[0].dim, _FEWEST_POINTS[kind]
        if (count := min(self._cloud_sizes(), default=math.inf)) < max(in_all, each * dim):
            return False
        if self.max_seconds:
            return self._has_time_for_monge_map()
        # With no time set aside, only a run that leaves the map to the defaults gets a third stage.
        untouched = self.map.debias == "auto" and self.map.max_steps is None
        likely = count >= _FEWEST_UNASKED and dim <= _MOST_UNASKED_DIMENSIONS
        usual_blur = isinstance(self.dual, DualOTModule) and self.dual.options.epsilon_scale == 1
        wanted = untouched and usual_blur and self._wants_monge_map()
        return kind is BrenierModule and likely and wanted

    def check(self) -> None:
        """Load the data and pose the problem, so that bad input fails before any training."""
        if isinstance(self.dual, Plan):
            self.dual.require_same_data(self.data.measures)
        else:
            dense = len(self._cloud_sizes()) == 2 and self.data.measures[0].dim <= 2
            if self.dual.data is None and dense and self._has_time_for_monge_map():
                self.dual.widest_blur = _SHARPER
            self.dual.attach(self.data)
        if (refinement := self._refinement()) is not None:
            labelled = isinstance(self.dual, DualOTModule) and self.dual.options.use_labels
            refinement.require_suitable(self.dual.problem, labelled)

    def _has_time_for_monge_map(self) -> bool:
        enough = _FEWEST_SECONDS * (1 + self.inverse)
        return (self.max_seconds or 0) >= enough and self._wants_monge_map()

    def _wants_monge_map(self) -> bool:
        """A blur that the user asked for is never undone."""
        if isinstance(self.dual, Plan) or self.map is None or not self.map.distance.quadratic:
            return False
        asked = self.dual.options
        posed = (asked.epsilon, asked.source_penalty, asked.target_penalty, asked.components)
        return not (any(posed) or asked.use_labels or asked.mask is not None)

    def _cloud_sizes(self) -> list[int]:
        return [len(side) for side in self.data.measures if isinstance(side, PointCloud)]

    def run(self, train: Callable[[Stage], float | None], deadline: Deadline) -> Transport:
        """Train each stage with `train`, which returns the seconds that it used before a resume.

        Time that a stage leaves goes to those after it.
        """
        self.check()
        maps, refinements = self._both_ways(self.map), self._both_ways(self._refinement())
        long = _FINITE_SHARE if len(self._cloud_sizes()) == 2 else _ENDLESS_SHARE
        shares = [1] * (isinstance(self.dual, Stage) + len(maps)) + [long] * len(refinements)
        earlier_seconds: list[float] = []

        def run_next(stage: Stage) -> None:
            waiting = shares[len(earlier_seconds) :]
            seconds = deadline.remaining() - sum(earlier_seconds)
            stage.progress.allow(seconds * waiting[0] / sum(waiting))
            meter.turn_to(stage.name)
            earlier_seconds.append(train(stage) or 0)

        if isinstance(self.dual, Stage):
            run_next(self.dual)
        plan = self.dual if isinstance(self.dual, Plan) else self.dual.plan
        fresh = not isinstance(plan.problem.source, PointCloud)
        held_out = fresh or all(stage.exact_targets for stage in maps)
        transport = Transport(plan, layouts=self.data.layouts, held_out=held_out)
        for stage in [*maps, *refinements]:
            stage.start_from(transport)
            run_next(stage)
            transport = stage.transport
        stages = [one for one in (self.dual, *maps, *refinements) if isinstance(one, Stage)]
        transport.cut_by_clock = tuple(stage.name for stage in stages if stage.progress.cut)
        return transport
