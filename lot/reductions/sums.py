"""What one pass over all pairs can give, and how torch adds a tile to it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lot.geometry.regularizers import L2, Regularizer

#: A row's further sums: of b H times the tile, of b H^2, of b dH/dt and of b F / epsilon.
Detail = Literal["slack", "square", "slope", "penalty"]

_LEAST_SLACK = -1e4  # Has no mass, and stands for a forbidden pair's -inf in a product with it.
_SQUARABLE = (1e-15, 1e15)  # Outside, a square would be denormal or infinite in float32.
_LARGE_PART = 1 << 21  # So many entries outweigh the calls that handle them.
KEY_MASK = 2**31 - 1  # These bits of two keys' product are the pair's random number.
HALF_KEY = 2**30 + 1  # With keys of 1 on the other side, every pair's random number is a half.
NEGLIGIBLE = 2.0**-20  # A fused pass skips densities that add less than this share to their sums.


def random_keys(count: int, generator: torch.Generator) -> Tensor:
    return 2 * torch.randint(1 << 30, (count,), dtype=torch.int32, generator=generator) + 1


class Sampling(NamedTuple):
    """One side's part in listing pairs: float32 `rates` (n,), and odd, random int32 `keys` (n,).

    A pair is listed with the chance min(1, H (row's rate + column's rate)).
    """

    rates: Tensor
    keys: Tensor

    def part(self, span: slice | Tensor) -> "Sampling":
        return Sampling(self.rates[span], self.keys[span])


class Entries(NamedTuple):
    """Listed pairs: their int32 rows and columns, and a float32 number for each."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    @property
    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)


def renumbered(parts: list[Entries], columns: Tensor) -> list[Entries]:
    """Each entry's column j becomes columns[j], in place, which spares a copy of them all."""
    numbers = columns.int()
    for part in parts:
        part.columns.copy_(numbers.index_select(0, part.columns))
    return parts


@dataclass
class Sums:
    """Sums of H(x_i, y_j) that a pass adds to, in float64, with the weights that they take.

    Weights and values are contiguous and in the tiles' precision. What is None is not wanted.

    Attributes:
        b: The columns' weights (m,), which sum to at most 1; `rows` (n,) is the sum of b H.
        a: The rows' weights (n,); `columns` (m,) is the sum of a H.
        values: (m, k); `moments` (n, k) is the sum of b H values.
        sampling: The rows' and the columns'; `entries` holds the H of the pairs that they list.
        room: A pass may drop what it lists beyond this many pairs a row, on average.
        corner: The first row's and the first column's place in the whole matrix.
    """

    regularizer: Regularizer
    b: Tensor
    rows: Tensor
    a: Tensor | None = None
    columns: Tensor | None = None
    values: Tensor | None = None
    moments: Tensor | None = None
    details: dict[Detail, Tensor] = field(default_factory=dict)
    sampling: tuple[Sampling, Sampling] | None = None
    room: int = 0
    entries: list[Entries] = field(default_factory=list)
    corner: tuple[int, int] = (0, 0)

    @property
    def results(self) -> list[Tensor]:
        found = (self.rows, self.columns, self.moments, *self.details.values())
        return [one for one in found if one is not None]

    def clear(self) -> None:
        for result in self.results:
            result.zero_()
        self.entries.clear()

    def part(self, rows: slice, columns: slice) -> "Sums":
        """A view of a block, which adds to these sums."""

        def cut(whole: Tensor | None, span: slice) -> Tensor | None:
            return None if whole is None else whole[span]

        drawn = self.sampling
        return Sums(
            self.regularizer,
            self.b[columns],
            self.rows[rows],
            cut(self.a, rows),
            cut(self.columns, columns),
            cut(self.values, columns),
            cut(self.moments, rows),
            {name: one[rows] for name, one in self.details.items()},
            drawn and (drawn[0].part(rows), drawn[1].part(columns)),
            self.room,
            self.entries,
            (self.corner[0] + rows.start, self.corner[1] + columns.start),
        )

    def of_columns(self, columns: Tensor, counted: Tensor) -> "Sums":
        """Sums over these columns, of which only the `counted` have weight.

        They add to the rows' sums here, and have their own column sums and entries.
        """
        return replace(
            self,
            b=self.b[columns] * counted,
            columns=None if self.columns is None else self.columns.new_zeros(len(columns)),
            values=None if self.values is None else self.values[columns],
            sampling=self.sampling and (self.sampling[0], self.sampling[1].part(columns)),
            entries=[],
        )

    @contextmanager
    def of_rows(self, rows: Tensor) -> Iterator["Sums"]:
        """Sums of these distinct rows, without details, which are added to these at the end."""
        own = replace(
            self,
            rows=self.rows[rows],
            a=None if self.a is None else self.a[rows],
            moments=None if self.moments is None else self.moments[rows],
            sampling=self.sampling and (self.sampling[0].part(rows), self.sampling[1]),
            entries=[],
        )
        yield own
        self.rows[rows] = own.rows
        if self.moments is not None and own.moments is not None:
            self.moments[rows] = own.moments
        self.entries += [one._replace(rows=rows[one.rows].int()) for one in own.entries]

    def add_tile(self, tile: Tensor) -> None:
        """Add a tile of gain * slack / epsilon that spans these sums. It is overwritten."""
        regularizer, b, details = self.regularizer, self.b, self.details
        density = regularizer.density_(tile.clone() if "slack" in details else tile)
        self.rows += density @ b
        if self.a is not None and self.columns is not None:
            self.columns += self.a @ density
        if self.values is not None and self.moments is not None:
            self.moments += density @ (self.values * b[:, None])
        if self.sampling:
            self._list(density, *self.sampling)
        if "slack" in details:
            details["slack"] += tile.clamp_min_(_LEAST_SLACK).mul_(density) @ b
        steps = {
            "square": lambda h: h.clamp_(*_SQUARABLE).square_(),
            "slope": regularizer.slope_,
            "penalty": regularizer.penalty_,
        }
        names = [name for name in details if name != "slack"]
        for name in names:
            details[name] += steps[name](density if name == names[-1] else density.clone()) @ b

    def _list(self, density: Tensor, rows: Sampling, columns: Sampling) -> None:
        random = (rows.keys[:, None] * columns.keys).bitwise_and_(KEY_MASK)
        chances = (rows.rates[:, None] * KEY_MASK + columns.rates * KEY_MASK).mul_(density)
        places = (chances > random).nonzero()[: self.room * len(density)]
        i, j = places.unbind(1)
        found = (i.int() + self.corner[0], j.int() + self.corner[1], density[i, j].float())
        self.entries.append(Entries(*found))

    def add_details(self, found: Tensor, mass: Tensor, unit: float) -> None:
        """Add a fused pass's (n, 3) sums of b H (unit * tile), b H^2 and b [H > 0], and of b H."""
        slack, square, support = found.unbind(1)
        rectified = type(self.regularizer) is L2
        known = {
            "slack": slack / unit,
            "square": square,
            "slope": support / 2 if rectified else mass,
            "penalty": -square if rectified else -mass,
        }
        for name, total in self.details.items():
            total += known[name]


def joined(parts: list[Entries], like: Tensor) -> Entries:
    """The parts as one list. They are let go a field at a time, which spares memory."""
    empty = Entries(
        *(like.new_zeros(0, dtype=kind) for kind in [torch.int32] * 2 + [torch.float32])
    )
    fields = [list(one) for one in zip(empty, *parts, strict=True)]
    parts.clear()
    return Entries(*(torch.cat(fields.pop(0)) for _ in Entries._fields))


def regrouped(parts: list[Entries], like: Tensor) -> list[Entries]:
    """The same entries, with small parts joined. The given list is emptied."""
    groups, small, count = [], [], 0
    while parts:
        small.append(parts.pop())
        count += len(small[-1].values)
        if count >= _LARGE_PART or not parts:
            groups.append(small.pop() if len(small) == 1 else joined(small, like))
            count = 0
    return groups
