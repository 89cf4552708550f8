"""A transport from one source to a target under each of several conditions."""

import html
import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from lot.geometry.arrays import ArrayLike
from lot.geometry.names import listed, matched, row_names
from lot.geometry.randomness import stream
from lot.mapping.responses import Response
from lot.networks.architectures import in_blocks
from lot.networks.blends import BlendedMap, Rescaling
from lot.networks.limits import OutputBounds
from lot.problems.conditions import Conditions, Level
from lot.problems.recipe import Recipe
from lot.reductions.meter import metered, report
from lot.results.condition_verdict import judge_conditions
from lot.results.coverage import ExtrapolationWarning
from lot.results.draws import Smooth
from lot.results.layout import Layout
from lot.results.left_out import LeftOut
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.results.verdict import Verdict

_CALLER = 3  # The frames from a warning up to the user's line.
_PROBES = 256  # The points at which maps are compared.
_LEAST_FREEDOM = 8  # A map can change in more ways than it has columns.
_ROUNDING = 1e-6  # Of a column's range.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConditionalTransport:
    """What `lot.fit` gives with `target_conditions`: one network, with a last layer for each.

    Call it with a `condition`. `transport[condition]` is the `Transport` of a measured one.

    Attributes:
        measured: The conditions of the target's rows.
        transports: One for each distinct condition, in the order of `conditions`.

    Example:
        >>> import lot, numpy as np
        >>> x = np.linspace(0, 1, 50)
        >>> y, doses = np.concatenate([x + 1, x + 3]), np.repeat([1, 3], 50)
        >>> transport = lot.fit(x, y, target_conditions=doses, max_steps=0)
        >>> transport([0.5], condition=2).round(1), transport.conditions
        (array([2.5]), [1.0, 3.0])
    """

    measured: Conditions
    transports: tuple[Transport, ...]

    @property
    def conditions(self) -> list[Any]:
        """The measured ones: numbers, categories as text, or a tuple for each row of a table."""
        return [self.measured.key(level) for level in self.measured.levels]

    @property
    def titles(self) -> list[str]:
        """The same, as the verdict prints them."""
        return [self.measured.title(level) for level in self.measured.levels]

    @property
    def plans(self) -> dict[Any, Plan]:
        """Each measured condition's plan, from the source to that condition's rows."""
        return {key: one.plan for key, one in zip(self.conditions, self.transports, strict=True)}

    @property
    def plan(self) -> NoReturn:
        raise AttributeError("each condition has its own plan: take transport[condition].plan")

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        return self.transports[0].layouts

    @property
    def map_steps(self) -> int | None:
        return self.transports[0].map_steps

    @property
    def recipe(self) -> Recipe:
        """The choices that all conditions share. `transport[condition].recipe` has the others."""
        return Recipe.shared_by([one.recipe for one in self.transports])

    @cached_property
    def verdict(self) -> Verdict:
        """Under "conditions" the figures of each measured one, and under "advice" what is wrong."""
        with metered("verdict"):
            return judge_conditions(self)

    def __repr__(self) -> str:
        return f"ConditionalTransport(conditions=[{listed(self.titles, str)}])"

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(str(self.verdict))}</pre>'

    def __getitem__(self, condition: Any) -> Transport:
        level = self._one(condition)
        if level not in self.measured.levels:
            self.measured.require_known_categories(level)
            found = f"the condition {self.measured.title(level)} was not measured as a target"
            raise ValueError(f"{found}, so it has no plan; those that were are {self._listed}")
        return self.transports[self.measured.levels.index(level)]

    __iter__ = None  # Python would otherwise ask for the conditions 0, 1, 2 and so on.

    def __call__(self, x: ArrayLike, *, condition: Any = None, warn: bool = True) -> ArrayLike:
        """Map source points as a condition would: (k, ...) -> (k, ...), of the same kind.

        Args:
            x: Any points of the source's space.
            condition: One for all rows, or one for each. A number need not be a measured one. A row
                of a table is a sequence, or a dict or a Series with the columns' names.
            warn: Whether to give an `ExtrapolationWarning` for a number outside the measured range
                or in too wide a gap of it, or if many rows are `outside`.
        """
        if hasattr(condition, "iloc") and condition.ndim == 1 + self.measured.is_table:
            condition = matched(condition, row_names(x), what="the conditions", owner="x")
        levels, codes = self._asked(condition)
        weights, first = self._weights(levels, warn=warn), self.transports[0]
        if codes is None or len(levels) == 1 == len(codes):
            return first.through(x, self._blended(weights[0]).mapping(), warn=warn)
        blend = self._blend(weights.new_ones(weights.shape[1]))
        weights = weights.to(blend.offset.device)

        def mapped(points: Tensor, before: Layout, after: Layout) -> Tensor:
            if len(points) != len(codes):
                raise ValueError(f"x has {len(points)} rows, but there are {len(codes)} conditions")

            def block(places: Tensor) -> Tensor:
                rows = points[places[:, 0]]
                given = before.encode(rows.to(weights.device))
                image = after.decode(blend.by_row(given, weights[codes[places[:, 0]]]))
                return (image if blend.bounds is None else blend.bounds.restated(image)).to(rows)

            return in_blocks(block, torch.arange(len(points))[:, None], report)

        return first.through(x, mapped, warn=warn)

    def sample(
        self,
        x: ArrayLike,
        *,
        condition: Any = None,
        seed: int | None = None,
        smooth: Smooth = "auto",
    ) -> ArrayLike:
        """As `Transport.sample`, under one measured condition."""
        return self[condition].sample(x, seed=seed, smooth=smooth)

    def outside(self, x: ArrayLike) -> ArrayLike:
        """Which of (k, ...) points lie outside the source's data, (k,)."""
        return self.transports[0].outside(x)

    def export(self, path: str | os.PathLike[str], *, condition: Any = None) -> None:
        """As `Transport.export`, for the map under one condition, which need not be measured."""
        self.mapping_under(condition).export(path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file, which `lot.load` reads. It includes the point clouds."""
        from lot.io.conditionals import save_conditional

        save_conditional(self, path)

    def to(self, device: str | torch.device) -> "ConditionalTransport":
        """The same transport, computing on `device`."""
        return replace(self, transports=tuple(one.to(device) for one in self.transports))

    def mapping_under(self, condition: Any) -> Transport:
        """A transport that only maps. Unless the condition was measured, its plan is another's."""
        return self._blended(self._weights([self._one(condition)], warn=True)[0])

    @property
    def _listed(self) -> str:
        return listed(self.titles, repr if self.measured.is_table else str)

    def _asked(self, condition: Any) -> tuple[list[Level], Tensor | None]:
        if condition is None:
            raise ValueError(f"this transport needs a condition; it was fitted to {self._listed}")
        return self.measured.asked(condition)

    def _one(self, condition: Any) -> Level:
        levels, _ = self._asked(condition)
        if len(levels) != 1:
            raise ValueError(f"give one condition here, not {len(levels)}")
        return levels[0]

    def _weights(self, levels: list[Level], *, warn: bool) -> Tensor:
        weights, doubts = self.response.at(levels)
        for doubt in (doubts or self.left_out.doubts(weights)) if warn else ():
            warnings.warn(doubt, ExtrapolationWarning, stacklevel=_CALLER)
        return weights

    def _blended(self, weights: Tensor) -> Transport:
        number = int(weights[: len(self.transports)].argmax())
        if weights[number] == 1 == weights.count_nonzero():
            return self.transports[number]
        return replace(self.transports[0], forward_map=self._blend(weights))

    def _blend(self, weights: Tensor) -> BlendedMap:
        first = self.transports[0].network()
        blend = BlendedMap(self._parts, weights.tolist(), shape=first.shape, bounds=self._bounds)
        return blend.to(first.offset.device)

    @cached_property
    def _parts(self) -> list[torch.nn.Module]:
        maps: list[torch.nn.Module] = [one.network() for one in self.transports]
        return [*maps, self._unmoved] if self.measured.control else maps

    @cached_property
    def _unmoved(self) -> Rescaling:
        before, after = (replace(layout, cofactor=None) for layout in self.layouts)
        zeros = torch.zeros_like(self.transports[0].network().offset)
        shift, ones = (after.encode(before.decode(one)) for one in (zeros, zeros + 1))
        return Rescaling(ones - shift, shift)

    @cached_property
    def _bounds(self) -> OutputBounds | None:
        """Those that every condition keeps to, and the control too if it is one."""
        found = [one.network().bounds for one in self.transports]
        if len(own := [one for one in found if one is not None]) < len(found):
            return None
        lows = torch.stack([torch.stack([one.low, one.stated_low]) for one in own]).amin(0)
        highs = torch.stack([torch.stack([one.high, one.stated_high]) for one in own]).amax(0)
        if self.measured.control:
            source = self.transports[0].plan.problem.as_given.core.clouds[0]
            low, high = self._unmoved(source.ends.to(lows.device))
            slack = _ROUNDING * (high - low)
            lows = lows.masked_fill(low + slack < lows[0], -torch.inf)
            highs = highs.masked_fill(high - slack > highs[0], torch.inf)
        return OutputBounds(low=lows[0], high=highs[0], stated_low=lows[1], stated_high=highs[1])

    @cached_property
    def _probes(self) -> Tensor:
        source = self.transports[0].plan.problem.as_given.core.source
        return source.sample(_PROBES, stream("probes")).to(self._unmoved.gain.device)

    @cached_property
    @torch.no_grad()
    def response(self) -> Response:
        images = torch.stack([part(self._probes).flatten().cpu() for part in self._parts])
        freedom = max(self._probes.shape[1], _LEAST_FREEDOM)
        return Response(conditions=self.measured, images=images, freedom=freedom)

    @cached_property
    def left_out(self) -> LeftOut:
        return LeftOut(response=self.response, unmoved=self._unmoved(self._probes).cpu())


#: What a fit gives.
Fitted = Transport | ConditionalTransport
