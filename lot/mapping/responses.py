"""The shares of the measured conditions' maps in the map for any condition."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.kriging import Kriging
from lot.problems.conditions import Conditions, Level


class Blend(NamedTuple):
    """(q, k) weights on the known conditions' maps, and the reasons to doubt them."""

    weights: Tensor
    doubts: list[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class Response:
    """Kriging between maps. Conditions that have the same categories make up one curve.

    Attributes:
        conditions: The measured ones. The control, whose map moves nothing, counts as a last one.
        images: For each of those, the images of the same few points, as one row.
        freedom: How many independent numbers such a row is worth.
        max_neighbours: Only so many of the nearest conditions have a share.
        hull_slack: A condition may lie this share of a column's range beyond the measured ones.
    """

    conditions: Conditions
    images: Tensor
    freedom: float
    max_neighbours: int = 64
    hull_slack: float = 0.05

    @property
    def known(self) -> list[Level]:
        return [*self.conditions.levels, *filter(None, [self.conditions.control])]

    def at(self, levels: list[Level], *, without: int | None = None) -> Blend:
        """`without` is the number of a known condition that is to have no share."""
        numbers = {level: number for number, level in enumerate(self.known) if number != without}
        weights = torch.zeros(len(levels), len(self.known), dtype=torch.float64)
        curves, doubts = defaultdict(list), []
        for row, level in enumerate(levels):
            if level in numbers:
                weights[row, numbers[level]] = 1
            else:
                curves[_categories(level)].append(row)
        for categories, rows in curves.items():
            self.conditions.require_known_categories(first := levels[rows[0]])
            members = [n for level, n in numbers.items() if _categories(level) == categories]
            on_one_curve = bool(members)
            if not on_one_curve:
                members = list(numbers.values())
                found = f"the categories of {self.conditions.title(first)} were not measured"
                doubts.append(f"{found} together, so the map is a guess from the other conditions")
            elif self.conditions.control:
                members = self._with_control(members)
            asked = self._numbers([levels[row] for row in rows])
            asked = self._within_range(asked, members, doubts)
            if on_one_curve and (beyond := self._beyond_the_hull(asked, members)) is not None:
                found = f"the condition {self.conditions.title(levels[rows[beyond]])} lies beyond"
                doubts.append(f"{found} the measured combinations, so its map is a guess")
            codes = None if on_one_curve else self._one_hot([*self.known, first])
            weights[rows] = self._kriged(asked, members, codes)
        return Blend(weights, doubts)

    def _with_control(self, members: list[int]) -> list[int]:
        """Every curve starts from the control, unless it has a measurement at those numbers."""
        places = self._numbers(self.known)
        is_taken = (places[members] == places[-1]).all(1).any()
        return members if is_taken else [*members, len(places) - 1]

    def _numbers(self, levels: list[Level]) -> Tensor:
        cells = [[level[place] for place in self.conditions.numeric] for level in levels]
        return torch.tensor(cells, dtype=torch.float64)

    def _one_hot(self, levels: list[Level]) -> Tensor:
        """Two categories lie as far apart as the ends of a column of numbers."""
        pairs = sorted({pair for level in levels for pair in enumerate(_categories(level))})
        marks = [[_categories(level)[place] == cell for place, cell in pairs] for level in levels]
        return torch.tensor(marks, dtype=torch.float64) / 2**0.5

    def _within_range(self, asked: Tensor, members: list[int], doubts: list[str]) -> Tensor:
        places = self._numbers(self.known)[members]
        if ends := self.conditions.pooled_ends:
            places = torch.cat([places, places.new_tensor(ends)])
        low, high = places.aminmax(dim=0)
        kept = asked.clamp(low, high)
        for column in (kept != asked).any(0).nonzero()[:, 0].tolist():
            value = asked[(kept - asked)[:, column].abs().argmax(), column]
            where = self.conditions.where(self.conditions.numeric[column])
            doubts.append(
                f"the condition {value:g}{where} is outside the measured range, {low[column]:g} to "
                f"{high[column]:g}, so the nearest end of that range takes its place"
            )
        return kept

    def _beyond_the_hull(self, asked: Tensor, members: list[int]) -> int | None:
        """One of the asked rows that is no weighted mean of the members' numbers, if any is."""
        from scipy.optimize import nnls

        if asked.shape[1] < 2 or self.conditions.pooled_ends:
            return None
        both = _scales(torch.cat([self._numbers(self.known)[members], asked]), len(members))[0]
        rows = torch.nn.functional.pad(both - both[0], (0, 1), value=1.0).numpy()
        misses = (nnls(rows[: len(members)].T, row)[1] for row in rows[len(members) :])
        return next((row for row, miss in enumerate(misses) if miss > self.hull_slack), None)

    def _kriged(self, asked: Tensor, members: list[int], codes: Tensor | None) -> Tensor:
        """`codes` place the known conditions' categories, and in a last row the asked ones'."""
        scales = _scales(torch.cat([self._numbers(self.known)[members], asked]), len(members))
        if codes is not None:
            placed = codes[members + [-1] * len(asked)]
            scales = [torch.cat([one, placed], 1) for one in scales]
        places, queries = zip(*(one.tensor_split([len(members)]) for one in scales), strict=True)
        distances = torch.cdist(queries[0], places[0])
        nearest = distances.argsort(dim=1)[:, : self.max_neighbours].sort().values
        neighbourhoods, which = nearest.unique(dim=0, return_inverse=True)
        weights = asked.new_zeros(len(asked), len(self.known))
        for number, near in enumerate(neighbourhoods):
            rows, chosen = (which == number).nonzero()[:, 0], torch.tensor(members)[near]
            weights[rows[:, None], chosen] = Kriging().weights(
                [one[near] for one in places],
                self.images[chosen],
                [one[rows] for one in queries],
                freedom=self.freedom,
            )
        return weights


def _categories(level: Level) -> tuple[str, ...]:
    return tuple(cell for cell in level if isinstance(cell, str))


def _scales(numbers: Tensor, known: int) -> list[Tensor]:
    """The numbers as they are, and on a logarithmic scale, as doses often are, each over its range.

    The first `known` rows set the scales. Zero then lies one step below the least dose.
    """
    own = numbers[:known]
    least = own.masked_fill(own <= 0, torch.inf).amin(0)
    suits = (numbers >= 0).all(0) & (own.amax(0) > least)
    scales = [numbers]
    if suits.any():
        floor = least * (own == 0).any(0)
        logarithms = (numbers + floor).log()
        scales.append(logarithms.where(suits & logarithms.isfinite().all(0), numbers))
    ranges = [one[:known].amax(0) - one[:known].amin(0) for one in scales]
    return [one / size.masked_fill(size == 0, 1) for one, size in zip(scales, ranges, strict=True)]
