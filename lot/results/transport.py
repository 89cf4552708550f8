"""A fitted transport, and its file."""

import copy
import os
import shlex
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lot.geometry.arrays import ArrayLike, as_points, like_input
from lot.geometry.devices import working_device
from lot.geometry.randomness import fresh_stream, stream
from lot.geometry.validation import require_whole
from lot.networks.architectures import frozen_copy, in_blocks
from lot.networks.flows import FlowMap
from lot.networks.maps import NetworkMap
from lot.problems.recipe import Recipe
from lot.reductions.meter import Shown, metered, report
from lot.reductions.precision import full_precision
from lot.results.coverage import Coverage, ExtrapolationWarning, outside_note
from lot.results.draws import Smooth
from lot.results.layout import Layout, by_name, with_columns_replaced
from lot.results.plan import Plan
from lot.results.verdict import Verdict, as_html, summarize

#: Takes flat points, and the layouts of their side and of the other.
OnPoints = Callable[[Tensor, Layout, Layout], Tensor]

_THOSE_OF_THE_PLAN = (Layout(), Layout())
_CALLER = 3  # The frames from a warning up to the user's line.


def in_users_units(network: NetworkMap, points: Tensor, before: Layout, after: Layout) -> Tensor:
    """The whole map on flat points, with the preprocessing of both sides around the network."""
    mapped = after.decode(network(before.encode(points)))
    return mapped if network.bounds is None else network.bounds.restated(mapped)


@dataclass(eq=False)
class Transport:
    """A plan, and networks f(x) ~ E[Y | x] and g(y) ~ E[X | y] between its two spaces.

    Attributes:
        plan: The regularized plan that the maps were trained on.
        layouts: Each side's column names and units; by default the plan's.
        refined: Whether the map is the refinement stage's.
        held_out: Whether the map's training left out a part of a large point cloud.
        debiased: Whether the blur's shrinkage was added back to the map.
        map_steps, map_loss: Its training's length, and its last error as a share of the variance.
        diverged: Whether a map's training ended in infinities or NaN, and left earlier weights.
        cut_by_clock: The stages that a time limit ended or hurried, which no rerun will repeat.
        recipe: What each "auto" of the plan and the map became, and why.

    Example:
        >>> import lot
        >>> transport = lot.fit([0, 1], [2, 4], epsilon=0.01, inverse=True, max_steps=0)
        >>> transport([0.5]).round(1), transport.inverse([4]).round(1), transport.generate(5).shape
        (array([3.]), array([1.]), torch.Size([5]))
    """

    plan: Plan
    forward_map: NetworkMap | None = None
    inverse_map: NetworkMap | None = None
    layouts: tuple[Layout, Layout] = _THOSE_OF_THE_PLAN
    refined: bool = False
    held_out: bool = False
    debiased: bool = False
    map_steps: int | None = None
    map_loss: float | None = None
    cut_by_clock: tuple[str, ...] = ()
    recipe: Recipe = Recipe()
    origin: str | None = None  #: The path that `lot.load` opened, for messages to name.
    diverged: bool = False

    def __post_init__(self) -> None:
        if self.layouts is _THOSE_OF_THE_PLAN:
            self.layouts = self.plan.layouts
        self.plan = self.plan.with_layouts(self.layouts)
        if not self.recipe.reasons:
            self.recipe = self.plan.recipe

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not isinstance(value, Coverage)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def verdict(self) -> Verdict:
        """The plan's verdict, and the map's on held-out points, as the command line prints it."""
        with metered("verdict"):
            return summarize(self)

    def __repr__(self) -> str:
        return f"Transport({self.plan!r}, inverse={self.inverse_map is not None})"

    def _repr_html_(self) -> str:
        title = "Transport" + " with an inverse" * (self.inverse_map is not None)
        return as_html(title, self.plan, self.verdict)

    def __call__(self, x: ArrayLike, *, warn: bool = True) -> ArrayLike:
        """Map source points to the target's space: (k, ...) -> (k, ...), of the same kind.

        If many of them are `outside`, it gives an `ExtrapolationWarning`, unless `warn` is false.
        """
        return self.through(x, self.mapping(), warn=warn)

    def inverse(self, y: ArrayLike, *, warn: bool = True) -> ArrayLike:
        """Map (k, ...) target points to the source's space. Needs a fit with `inverse=True`."""
        return self.through(y, self.mapping(inverse=True), inverse=True, warn=warn)

    def outside(self, x: ArrayLike, *, inverse: bool = False) -> ArrayLike:
        """Which of (k, ...) points lie outside the source's data, (k,); the map only guesses there.

        With `inverse`, it is the target's data. A DataFrame gives a Series with its index.

        Example:
            >>> import lot
            >>> lot.Transport(lot.solve(range(100), range(100))).outside([50.5, 150])
            array([False,  True])
        """
        self.plan.require_points("outside()")
        layout = self.layouts[inverse]
        points = as_points(array := by_name(x, layout.columns)[0], self.shape(inverse))
        coverage = self.coverage(inverse)
        with metered("outside"):
            flags = in_blocks(lambda rows: coverage.outside(layout.encode(rows)), points, report)
        if isinstance(array, Tensor):
            return flags.to(array.device)
        if hasattr(x, "iloc") and len(x) == len(flags):
            import pandas as pd

            return pd.Series(flags.numpy(force=True), x.index, name="outside")
        return flags.numpy(force=True)

    def bounds(self, *, inverse: bool = False) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest output of each column, (d,); infinite where there is none."""
        network = self.network(inverse)
        if network.bounds is None:
            ends = network.offset - torch.inf, network.offset + torch.inf
        else:
            ends = network.bounds.stated_low.clone(), network.bounds.stated_high.clone()
        return self.plan.kind.restore(ends[0]), self.plan.kind.restore(ends[1])

    def coverage(self, inverse: bool = False) -> Coverage:
        return self._target_coverage if inverse else self._source_coverage

    @cached_property
    def _source_coverage(self) -> Coverage:
        return Coverage(self.plan.problem.core.source.reference)

    @cached_property
    def _target_coverage(self) -> Coverage:
        return Coverage(self.plan.problem.core.target.reference)

    def sample(
        self,
        x: ArrayLike,
        *,
        seed: int | None = None,
        inverse: bool = False,
        smooth: Smooth = "auto",
        progress: Shown = "auto",
    ) -> ArrayLike:
        """One draw of Y given x under the plan, at any points: (k, ...) -> (k, ...).

        Args:
            x: Source points, new ones too. Repeat a point for several draws. No map is needed.
            seed: Each call draws afresh, unless it is seeded.
            inverse: Draw X given target points instead.
            smooth: If false, each draw is one of the target's points, or of a large stored draw of
                a continuous target. If true, draws come from a mixture of Gaussians that is
                fitted at the first call. "auto" takes that for a continuous target if the stored
                draw is too sparse or the plan has not converged, and the mixture passes for it.
            progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

        Example:
            >>> import lot
            >>> lot.Transport(lot.solve([0, 1], [2, 4], epsilon=0.01)).sample([0.1, 0.9])
            array([2., 4.])
        """
        self.plan.require_points("sample()")
        view, generator = self._reverse if inverse else self.plan, fresh_stream(seed, "sample")

        def drawn(points: Tensor, before: Layout, after: Layout) -> Tensor:
            if not len(points):
                return points.new_zeros(0, view.problem.target.dim)
            return after.decode(view.draws.partners_of(before.encode(points), smooth, generator))

        with metered("sample", progress):
            return self._apply(x, inverse, drawn)

    @cached_property
    def _reverse(self) -> Plan:
        return self.plan.reversed()

    def to(self, device: str | torch.device) -> "Transport":
        """The same transport, computing on `device`. Results still follow their input."""
        where = working_device(device)
        forward, inverse = (
            one and frozen_copy(one).to(where) for one in (self.forward_map, self.inverse_map)
        )
        return replace(self, plan=self.plan.to(where), forward_map=forward, inverse_map=inverse)

    def shape(self, target: bool = False) -> tuple[int, ...]:
        """The shape of one of the user's samples, of the source or of the target."""
        return self.plan.problem.measures[target].shape

    def network(self, inverse: bool = False) -> NetworkMap:
        network = self.inverse_map if inverse else self.forward_map
        if network is None:
            self.plan.require_points("a map")
            missing = "inverse map" if inverse else "map yet"
            raise ValueError(f"this transport has no {missing}; {self._how_to_train(inverse)}")
        return network

    def _how_to_train(self, inverse: bool) -> str:
        if self.origin is None:
            return "fit it with inverse=True" if inverse else "lot.fit trains one"
        adds_a_stage = self.forward_map is not None and Path(self.origin, "checkpoints").is_dir()
        words = ["lot", "fit", "--resume" if adds_a_stage else "--plan", self.origin]
        return f"train one with: {shlex.join(words + ['--inverse', 'true'] * inverse)}"

    def mapping(self, *, inverse: bool = False) -> OnPoints:
        network = self.network(inverse)

        def mapped(points: Tensor, before: Layout, after: Layout) -> Tensor:
            def block(rows: Tensor) -> Tensor:
                # Contiguous, as a matrix product rounds differently for another order in memory.
                given = rows.to(network.offset.device).contiguous()
                return in_users_units(network, given, before, after).to(rows)

            return in_blocks(block, points, report)

        return mapped

    def through(
        self, values: ArrayLike, mapping: OnPoints, *, inverse: bool = False, warn: bool
    ) -> ArrayLike:
        """Apply a map to any kind of array, and warn if many of its rows are outside the data."""
        doubts = []

        def mapped(points: Tensor, before: Layout, after: Layout) -> Tensor:
            if warn and len(points):
                coverage = self.coverage(inverse)
                share = coverage.share_outside(points, before.encode)
                if coverage.is_many(share, len(points)):
                    doubts.append(f"{outside_note(share)}; Transport.outside says which")
            return mapping(points, before, after)

        with metered("transform"):
            result = self._apply(values, inverse, mapped)
        for doubt in doubts:
            warnings.warn(doubt, ExtrapolationWarning, stacklevel=_CALLER)
        return result

    def _apply(self, values: ArrayLike, inverse: bool, function: OnPoints) -> ArrayLike:
        before, after = self.layouts[::-1] if inverse else self.layouts
        array, places = by_name(values, before.columns)
        if places:
            return with_columns_replaced(
                values, places, self._apply(array, inverse, function), names=after.columns
            )
        points = as_points(array, self.shape(inverse))
        with full_precision():
            result = function(points, before, after)
        return like_input(result, array, points, self.shape(not inverse))

    def with_steps(self, steps: int | None) -> "Transport":
        """The same transport, whose flows take so many Euler steps. None changes nothing."""
        if steps is None:
            return self
        require_whole(steps=steps)
        maps = [copy.copy(one) for one in (self.forward_map, self.inverse_map)]
        if not (flows := [one for one in maps if isinstance(one, FlowMap)]):
            raise ValueError(
                "steps are for a flow, and this transport has none; see lot.FlowModule"
            )
        for flow in flows:
            flow.steps = int(steps)
        return replace(self, forward_map=maps[0], inverse_map=maps[1])

    def generate(self, count: int, seed: int = 0, *, steps: int | None = None) -> Tensor:
        """Map `count` fresh source samples; the result is (count, *the target's shape).

        A flow takes `steps` Euler steps, or by default as many as it was given in training.
        """
        points = self.plan.problem.source.draw(count, stream(seed, "generate")).points
        mapped = self.with_steps(steps)(self.layouts[0].decode(points), warn=False)
        return mapped.reshape(count, *self.shape(target=True))

    def export(self, path: str | os.PathLike[str], *, inverse: bool = False) -> None:
        """Write the map, with its preprocessing, for use without lot: a .pt2 or an .onnx file.

        It takes a batch of any size, in the dtype of the training data.
        """
        from lot.io.export import export_map

        before, after = self.layouts[::-1] if inverse else self.layouts
        export_map(self.network(inverse), before, after, Path(path), self.plan.kind.dtype)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file, which `lot.load` reads. It includes the point clouds."""
        from lot.io.archive import save

        save(self, path)
