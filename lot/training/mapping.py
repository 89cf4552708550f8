"""What the stages that train a map share: its direction, its averaged and its best weights."""

import copy
import math
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from lot.networks.architectures import frozen_copy
from lot.networks.maps import NetworkMap
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.training.stage import OptimizerName, Stage


class MapStage(Stage):
    plan: Plan | None
    best_score: Tensor

    def __init__(
        self,
        stem: str,
        direction: str,
        max_steps: int | None,
        max_seconds: float | None,
        batch_size: int | None,
        learning_rate: float | None,
        optimizer: OptimizerName,
    ) -> None:
        super().__init__(max_steps, max_seconds, batch_size, learning_rate, optimizer)
        if direction not in ("forward", "inverse"):
            raise ValueError(f"direction must be forward or inverse, not {direction!r}")
        self._stem, self.direction = stem, direction
        self._earlier: Transport | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._stem if self.direction == "forward" else f"inverse_{self._stem}"

    @cached_property
    def view(self) -> Plan:
        """The plan, turned so that the map goes from its source to its target."""
        if self.plan is None:
            raise ValueError(f"{type(self).__name__} needs a plan: pass a DualOTModule's `plan`")
        self.plan.require_same_data(self.data.measures)
        return self.plan if self.direction == "forward" else self.plan.reversed()

    def start_from(self, transport: Transport) -> None:
        """Take the plan, and the maps so far, of an earlier stage."""
        self.plan, self._earlier = transport.plan, transport

    @property
    def transport(self) -> Transport:
        """The earlier stages' result with this stage's map."""
        assert self.plan is not None
        result = copy.copy(self._earlier or Transport(self.plan, layouts=self.data.layouts))
        setattr(result, f"{self.direction}_map", frozen_copy(self.average))
        return result

    def forward(self, points: Tensor) -> Tensor:
        return self.average(points.reshape(len(points), -1)).to(points.dtype).reshape(points.shape)

    def mirrored(self) -> Self:
        """An untrained copy for the other direction."""
        other = copy.deepcopy(self)
        other.direction = "inverse" if self.direction == "forward" else "forward"
        return other

    def hold(self, network_map: NetworkMap) -> None:
        self.map = network_map
        #: The map as it stands: the averaged weights, and the chosen ones once training ends.
        self.average, self.best = frozen_copy(network_map), frozen_copy(network_map)
        self.register_buffer("best_score", torch.tensor(math.inf, dtype=torch.float64))

    def reset_copies(self) -> None:
        for other in (self.average, self.best):
            other.load_state_dict(self.map.state_dict())

    def averaged_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return [(self.average, self.map)]

    def place(self) -> None:
        self.view = self.view.to(self.device)

    def offer(self, score: float, slack: float) -> bool:
        """Keep the averaged weights unless `score` is worse than the best by more than `slack`."""
        if not math.isfinite(score):
            self.progress.stop_reason = "diverged"
            return False
        if score > (1 + slack) * float(self.best_score):
            return False
        self.best.load_state_dict(self.average.state_dict())
        self.best_score.clamp_(max=score)
        return True

    def finish(self) -> None:
        self.restore_best()

    def restore_best(self) -> None:
        for other in (self.map, self.average):
            other.load_state_dict(self.best.state_dict())
