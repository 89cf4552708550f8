"""Runs the stages in turn. The command line and the Python functions both come through here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

from lot.datamodules.pairs import PairDataModule
from lot.geometry.measures import PointCloud
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.clock import Deadline
from lot.training.barycentric import BarycentricMapModule
from lot.training.dual import DualOTModule
from lot.training.mapping import MapStage
from lot.training.refinement import RefinementModule, require_refinable
from lot.training.stage import Stage

Mapper = TypeVar("Mapper", bound=MapStage)

_FEWEST_POINTS, _POINTS_PER_DIMENSION = 10_000, 300
_FEWEST_SECONDS = 20
_SHARPER = 0.3


@dataclass
class Pipeline:
    """The stages of one run, untrained.

    Attributes:
        dual: The first stage, or a finished plan in its place.
        map: The second stage; None stops after the plan.
        refine: The third stage, or None. "auto" adds one where it is likely to help.
        inverse: Whether to learn the other direction too.
    """

    data: PairDataModule
    dual: DualOTModule | Plan
    map: BarycentricMapModule | None = None
    refine: RefinementModule | bool | Literal["auto"] = "auto"
    inverse: bool = False
    max_seconds: float | None = None

    def _both_ways(self, stage: Mapper | None) -> list[Mapper]:
        if stage is None:
            return []
        return [stage, stage.mirrored()] if self.inverse else [stage]

    def _refinement(self) -> RefinementModule | None:
        if self.refine not in (True, False, "auto") and not isinstance(
            self.refine, RefinementModule
        ):
            raise ValueError(f"refine must be true, false or 'auto', not {self.refine!r}")
        if self.map is None:
            return None
        if isinstance(self.refine, RefinementModule):
            return self.refine
        wanted = self._refinement_pays() if self.refine == "auto" else self.refine
        return RefinementModule(direction=self.map.direction) if wanted else None  # type: ignore[arg-type]

    def _refinement_pays(self) -> bool:
        """With few samples the game learns them by heart, and too few are held out to tell."""
        fewest = max(_FEWEST_POINTS, _POINTS_PER_DIMENSION * self.data.measures[0].dim)
        return self._has_time_for_monge_map() and all(
            size >= fewest for size in self._cloud_sizes()
        )

    def check(self) -> None:
        """Load the data and pose the problem, so that bad input fails before any training."""
        if isinstance(self.dual, Plan):
            self.dual.require_same_data(self.data.measures)
        else:
            if self.dual.data is None and self._sharpening_pays():
                self.dual.epsilon_scale *= _SHARPER
            self.dual.attach(self.data)
        if self._refinement() is not None:
            labelled = isinstance(self.dual, DualOTModule) and self.dual.use_labels
            require_refinable(self.dual.problem, labelled)

    def _has_time_for_monge_map(self) -> bool:
        """A blur that the user asked for is never undone."""
        if isinstance(self.dual, Plan) or self.map is None or not self.map.distance.quadratic:
            return False
        enough_time = (self.max_seconds or 0) >= _FEWEST_SECONDS * (1 + self.inverse)
        return enough_time and self.dual.asks_for_monge_map

    def _sharpening_pays(self) -> bool:
        """In the plane, samples are dense enough that the default blur is mostly bias."""
        dense = len(self._cloud_sizes()) == 2 and self.data.measures[0].dim <= 2
        return dense and self._has_time_for_monge_map()

    def _cloud_sizes(self) -> list[int]:
        return [len(side) for side in self.data.measures if isinstance(side, PointCloud)]

    def run(self, train: Callable[[Stage], float | None], deadline: Deadline) -> Transport:
        """Train each stage with `train`, which returns the seconds that it used before a resume.

        Time that a stage leaves goes to those after it.
        """
        self.check()
        maps, refinements = self._both_ways(self.map), self._both_ways(self._refinement())
        waiting: list[Stage] = [
            *([] if isinstance(self.dual, Plan) else [self.dual]),
            *maps,
            *refinements,
        ]

        # Refinement soon exhausts a finite sample, and never a continuous measure.
        long = 3 if len(self._cloud_sizes()) == 2 else 10

        def run_next() -> None:
            nonlocal deadline
            shares = [long if stage in refinements else 1 for stage in waiting]
            stage = waiting.pop(0)
            if (seconds := deadline.remaining()) < math.inf:
                stage.allow(seconds * shares[0] / sum(shares))
            deadline = deadline.earlier_by(train(stage) or 0)

        if isinstance(self.dual, Plan):
            plan = self.dual
        else:
            run_next()
            plan = self.dual.plan
        held_out = not isinstance(plan.problem.source, PointCloud) or all(
            stage.exact_targets for stage in maps
        )
        transport = Transport(plan, layouts=self.data.layouts, held_out=held_out)
        for stage in [*maps, *refinements]:
            stage.start_from(transport)
            run_next()
            transport = stage.transport
        return transport
