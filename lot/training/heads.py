"""One condition's part of a network that all conditions share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lot.datamodules.pairs import PlanData
from lot.geometry.measures import Batch
from lot.mapping.targets import Projections
from lot.networks.architectures import Network, frozen_copy, in_blocks
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.training.barycentric import BarycentricMapModule


class Residuals(NamedTuple):
    """What a last layer is to add to the affine start at some rows.

    Attributes:
        values: In the network's units, (p, d).
        masses: Each row's, over its weight, (p,). It is 0 where the row has no value.
        loss_weights: What a squared error in each column costs, (d,).
    """

    values: Tensor
    masses: Tensor
    loss_weights: Tensor


class Head(BarycentricMapModule):
    """All that a map of its own has, such as targets, a start and bounds, but for the steps."""

    max_projected_pairs = math.inf  # A step has no batch of each condition's rows to estimate from.

    @classmethod
    def started(
        cls,
        plan: Plan,
        like: BarycentricMapModule,
        *,
        device: torch.device,
        seconds: float,
        shared: bool,
        limits: Sequence[int],
    ) -> "Head":
        head = cls(plan, network=like.given_network, debias=like.debias, clamp=like.clamp)
        data = PlanData(plan)
        data.seed = plan.seed
        head.progress.shared = shared
        head.progress.allow(seconds)
        head.attach(data)
        head.to(device).begin(limits)
        return head

    @torch.no_grad()
    def take_residuals(self, points: Tensor, rows: Tensor) -> Residuals:
        """At these rows of its targets' source. The targets, which are large, are then dropped."""
        start, targets = self.map, self.targets
        units = start.output_units
        values = points.new_zeros(points.shape, dtype=torch.float32)
        masses = values.new_zeros(len(rows))
        if isinstance(targets, Projections):  # A time limit may have left none, or no copies.
            known = rows < len(targets.values)
            batch = Batch(points[known], masses[known].double() + 1, rows[known])
            found = targets(batch, None, self.stream("partners"))
            differences = found.points[:, 0] - in_blocks(start.unlimited, batch.points)
            values[known] = (differences / units).nan_to_num(0, 0, 0).float()
            masses[known] = found.masses.float()
        del self.targets
        weights = units.square().expand(points.shape[1]) / self._unit
        return Residuals(values, masses, weights.float())

    @torch.no_grad()
    def transport_on(self, shared: Network, outputs: slice) -> Transport:
        """The finished map, whose network is the shared one with only some of its outputs."""
        assert shared.recipe is not None
        architecture, shape, _ = shared.recipe
        with torch.device("meta"):
            own = architecture.build(shape, False, outputs=outputs.stop - outputs.start)
        own.body = shared.body
        for name, values in shared.head.named_parameters():
            setattr(own.head, name, nn.Parameter(values[outputs].clone(), requires_grad=False))
        self.map.network = own.eval()
        self.average = frozen_copy(self.map)
        self.settle(self.average)
        transport = self.transport
        # The body was copied. Whatever `settle` left as it was is to be stored once.
        copies = transport.network().network.get_submodule("body").parameters()
        for copy, original in zip(copies, shared.body.parameters(), strict=True):
            if torch.equal(copy, original):
                copy.data = original.data
        return transport
