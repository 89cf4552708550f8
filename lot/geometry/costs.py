"""Ground costs c(x, y), and how each writes a tile of slack u(x) + v(y) - c(x, y)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.geometry.tile_writers import Distance, Product, TileWriter, balanced, typical_row

_BROADCAST_NUMBERS = 1 << 22  # Bounds the (rows, m, d) differences that `paired` may form.
_DIAGONAL = 128  # Pairs taken from one matrix's diagonal: more waste work, and fewer waste calls.
_UNKNOWN_MAGNITUDE = 100  # In spreads: a cautious guess for a cost of unknown form.


class Cost(ABC):
    """A differentiable c(x, y). A subclass writes `paired`; the rest are faster or safer routes.

    x and y may differ in width, if `paired` takes such points. A subclass that overrides another
    cost's `paired` or `matrix` is a new cost, and inherits none of that one's faster routes.

    Example:
        >>> class Chebyshev(Cost):
        ...     def paired(self, x, y):
        ...         return (x - y).abs().amax(-1)
        >>> Chebyshev().matrix(torch.zeros(1, 2), torch.tensor([[3.0, 4.0]]))
        tensor([[4.]])
    """

    quadratic = False  #: Whether Gaussians have their closed-form solution under this cost.
    geometric = True  #: Whether it is defined between any points, such as a cell's centroid.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _drop_outdated_routes(cls)

    @abstractmethod
    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        """c over the last axis, broadcasting the others: (..., d), (..., d) -> (...)."""

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        """c between all pairs: (n, d), (m, d) -> (n, m)."""
        rows = max(1, _BROADCAST_NUMBERS // y.numel())
        return torch.cat([self.paired(part[:, None], y[None]) for part in x.split(rows)])

    def magnitude(self, radii: float, gap: float, spread: float) -> float:
        """The size of the largest terms that cancel in a slack, which sets its rounding error.

        `radii` is the sum of the clouds' radii, and `gap` the distance between their means.
        """
        return _UNKNOWN_MAGNITUDE * spread

    def reversed(self) -> "Cost":
        """c(y, x). The built-in costs are symmetric; a subclass of one may not be."""
        return self if is_built_in(self) else Reversed(self)

    def slack_writer(
        self, x: Tensor, y: Tensor, u: Tensor, v: Tensor, scale: float, dtype: torch.dtype
    ) -> TileWriter:
        """Prepare to write tiles of scale * (u + v - c) in `dtype`; u and v are float64."""
        # A cost of unknown form may lose all of float32's digits far from the origin.
        common = dtype if is_built_in(self) else torch.float64
        common = torch.promote_types(torch.promote_types(x.dtype, y.dtype), common)
        x, y = x.to(common), y.to(common)
        row_terms, column_terms = balanced(u * scale, v * scale, common)

        def write(rows: slice, columns: slice, out: Tensor) -> None:
            costs = self.matrix(x[rows], y[columns])
            out.copy_((costs * -scale).add_(row_terms[rows, None]).add_(column_terms[columns]))

        return write


def _drop_outdated_routes(kind: type[Cost]) -> None:
    """Put the general route in place of each one that was written for an overridden cost."""
    lineage = [vars(owner) for owner in kind.__mro__ if owner is not Cost]

    def definers(name: str) -> list[int]:
        return [place for place, members in enumerate(lineage) if name in members]

    overriders = [places[0] for places in map(definers, ("paired", "matrix")) if len(places) > 1]
    if not overriders:
        return
    own_matrix = kind.matrix
    general = {
        **vars(Cost),
        "paired": lambda self, x, y: _diagonals(partial(own_matrix, self), x, y),
    }
    for name in ("paired", "matrix", "slack_writer", "magnitude", "reversed", "quadratic"):
        if min(definers(name), default=0) > min(overriders):
            setattr(kind, name, general[name])


def _diagonals(matrix: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> Tensor:
    """`Cost.paired`, from a function that gives all pairs."""
    shape = torch.broadcast_shapes(x.shape[:-1], y.shape[:-1])
    x, y = x.expand(*shape, -1), y.expand(*shape, -1)
    lefts, rights = (side.reshape(-1, side.shape[-1]).split(_DIAGONAL) for side in (x, y))
    diagonals = [matrix(*pair).diagonal() for pair in zip(lefts, rights, strict=True)]
    return torch.cat(diagonals).reshape(shape)


def _centred(points: Tensor, unit: float, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """(points - centre) * unit in `dtype`, and that centre in float64."""
    points = points.to(torch.promote_types(points.dtype, dtype))
    centre = typical_row(points)
    return (points - centre).mul_(unit).to(dtype), centre.double()


def _squared_norms(points: Tensor) -> Tensor:
    return torch.linalg.vector_norm(points, dim=1).square_()


class SquaredEuclidean(Cost):
    """|x - y|^2, with no factor 1/2: (..., d), (..., d) -> (...).

    Example:
        >>> SquaredEuclidean().paired(torch.tensor([1.0, 0.0]), torch.tensor([4.0, 4.0]))
        tensor(25.)
    """

    quadratic = True

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return (x - y).square().sum(-1)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        origin = typical_row(y.detach())
        x, y = x - origin, y - origin
        return torch.addmm(y.square().sum(1), x, y.T, alpha=-2).add_(
            x.square().sum(1, keepdim=True)
        )

    def magnitude(self, radii: float, gap: float, spread: float) -> float:
        return radii * (radii / 2 + gap)

    def slack_writer(
        self, x: Tensor, y: Tensor, u: Tensor, v: Tensor, scale: float, dtype: torch.dtype
    ) -> TileWriter:
        # Each side is centred on its own mean, so neither a far origin nor a gap between the
        # clouds reaches the low-precision product.
        unit = (2 * scale) ** 0.5
        (left, x_centre), (right, y_centre) = _centred(x, unit, dtype), _centred(y, unit, dtype)
        gap = (x_centre - y_centre).mul_(unit)
        constant, gap = gap @ gap / 2, gap.to(dtype)
        row_terms = u * scale - constant - torch.addmv(_squared_norms(left), left, gap, beta=0.5)
        column_terms = v * scale + torch.addmv(_squared_norms(right), right, gap, beta=-0.5)
        return Product(left, right, row_terms, column_terms)


class Euclidean(Cost):
    """|x - y|: (..., d), (..., d) -> (...).

    Example:
        >>> Euclidean().paired(torch.tensor([1.0, 0.0]), torch.tensor([4.0, 4.0]))
        tensor(5.)
    """

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x - y, dim=-1)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        # The root magnifies the product's rounding near zero, hence float64.
        squared = SquaredEuclidean().matrix(x.double(), y.double())
        return squared.clamp_min(1e-300).sqrt().to(x.dtype)

    def magnitude(self, radii: float, gap: float, spread: float) -> float:
        return radii + gap

    def slack_writer(
        self, x: Tensor, y: Tensor, u: Tensor, v: Tensor, scale: float, dtype: torch.dtype
    ) -> TileWriter:
        return Distance.between(x, y, u, v, scale, dtype, norm=2)


class Cityblock(Cost):
    """The sum of |x_k - y_k|: (..., d), (..., d) -> (...). As a map's distance it gives medians.

    Example:
        >>> Cityblock().paired(torch.tensor([1.0, 0.0]), torch.tensor([4.0, 4.0]))
        tensor(7.)
    """

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return (x - y).abs().sum(-1)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.cdist(x, y, p=1)

    def slack_writer(
        self, x: Tensor, y: Tensor, u: Tensor, v: Tensor, scale: float, dtype: torch.dtype
    ) -> TileWriter:
        return Distance.between(x, y, u, v, scale, dtype, norm=1)


class Cosine(Cost):
    """1 - cos(x, y): (..., d), (..., d) -> (...). The zero vector is at cost 1 from every point.

    Example:
        >>> Cosine().paired(torch.tensor([1.0, 0.0]), torch.tensor([4.0, 4.0]))
        tensor(0.2929)
    """

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return 1 - (_directions(x) * _directions(y)).sum(-1)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return 1 - _directions(x) @ _directions(y).T

    def magnitude(self, radii: float, gap: float, spread: float) -> float:
        return 1.0

    def slack_writer(
        self, x: Tensor, y: Tensor, u: Tensor, v: Tensor, scale: float, dtype: torch.dtype
    ) -> TileWriter:
        left, right = _directions(x.double()) * scale, _directions(y.double())
        return Product(left.to(dtype), right.to(dtype), (u - 1) * scale, v * scale)


def _directions(points: Tensor) -> Tensor:
    """Unit vectors. The zero vector has no direction to turn, so it stays zero with no gradient."""
    largest = points.detach().abs().amax(-1, keepdim=True)
    if points.requires_grad:
        # The gradient grows as 1 / length, and below this it would overflow float32.
        points = points.where(largest > torch.finfo(torch.float32).tiny, points.detach())
    # With a largest entry of 1, no length underflows or overflows.
    scaled = points / largest.masked_fill(largest == 0, 1)
    return torch.nn.functional.normalize(scaled, dim=-1, eps=0.5)


_WAYS_TO_CALL = [
    (dtype, takes_arrays, gradient, returns_matrix)
    for dtype in (torch.float64, torch.float32)
    for takes_arrays, gradient in ((False, True), (True, False), (False, False))
    for returns_matrix in (True, False)
]


def _refuse_gradient(_: Tensor) -> None:
    raise ValueError("this needs the cost's gradient: write it with torch, not NumPy")


class FunctionCost(Cost):
    """A cost given as a function of two tensors.

    The function either returns all pairs, like `torch.cdist`, or reduces the last axis of
    broadcast arguments, like `lambda x, y: (x - y).abs().sum(-1)`. One written for NumPy gets
    arrays, and gives no gradients. One that refuses float64, as a network does, gets float32.
    """

    _takes_arrays = _single = False

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.function = function
        self._returns_matrix: bool | None = None

    @property
    def takes_arrays(self) -> bool:
        """Whether a call has shown it to be written for NumPy."""
        return self._takes_arrays

    def _call(self, x: Tensor, y: Tensor) -> Tensor:
        if self._single:
            return self.function(x.float(), y.float()).to(x.dtype)
        if not self._takes_arrays:
            return self.function(x, y)
        found: Any = self.function(x.numpy(force=True), y.numpy(force=True))  # type: ignore[arg-type]
        costs = torch.tensor(np.ma.filled(found.astype(float), np.inf)).to(x)
        if torch.is_grad_enabled() and (x.requires_grad or y.requires_grad):
            costs = costs + 0 * (x.sum() + y.sum())
            costs.register_hook(_refuse_gradient)
        return costs

    def _gives_all_pairs(self, x: Tensor, y: Tensor) -> bool:
        if self._returns_matrix is None:
            x, y = (side.detach().reshape(-1, side.shape[-1])[:1] for side in (x, y))
            x, y, failures = x.repeat(2, 1), y.repeat(3, 1), []
            # NumPy's functions take tensors too, but not those that carry a gradient.
            for dtype, takes_arrays, gradient, returns_matrix in _WAYS_TO_CALL:
                try:
                    with torch.inference_mode(False):
                        pair = (x, y) if returns_matrix else (x[:, None], y[None])
                        given: Any = [one.to(dtype, copy=True) for one in pair]
                        given = [one.requires_grad_(gradient) for one in given]
                        given = [one.cpu().numpy() for one in given] if takes_arrays else given
                        costs = self.function(*given)
                    if costs.shape == (2, 3) and isinstance(costs, Tensor) != takes_arrays:
                        self._takes_arrays, self._returns_matrix = takes_arrays, returns_matrix
                        self._single = dtype == torch.float32 and not takes_arrays
                        return returns_matrix
                    failures.append(f"returned the shape {tuple(costs.shape)}")
                except (RuntimeError, ValueError, IndexError, TypeError, AttributeError) as error:
                    failures.append(f"raised {error!r}")
            raise ValueError(
                f"the cost function must return a (2, 3) tensor for (2, d) and (3, d) points (it "
                f"{failures[0]}) or for (2, 1, d) and (1, 3, d) points (it {failures[1]})"
            )
        return self._returns_matrix

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return _diagonals(self._call, x, y) if self._gives_all_pairs(x, y) else self._call(x, y)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self._call(x, y) if self._gives_all_pairs(x, y) else super().matrix(x, y)


class Reversed(Cost):
    """c(y, x): the cost seen from the target's side."""

    def __init__(self, cost: Cost) -> None:
        self.cost = cost

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.cost.paired(y, x)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self.cost.matrix(y, x).T

    def reversed(self) -> Cost:
        return self.cost


COSTS: dict[str, type[Cost]] = {
    "sqeuclidean": SquaredEuclidean,
    "euclidean": Euclidean,
    "cityblock": Cityblock,
    "cosine": Cosine,
}

CostLike = str | Cost | Callable[[Tensor, Tensor], Tensor]


def is_built_in(cost: Cost) -> bool:
    """Such a cost is symmetric, finite and zero at its least. A subclass of one need not be."""
    return type(cost) in COSTS.values()


def as_cost(cost: CostLike) -> Cost:
    if isinstance(cost, Cost):
        return cost
    if callable(cost):
        return FunctionCost(cost)
    if cost not in COSTS:
        own = "a function, or a Cost (in a config, by its dotted path)"
        raise ValueError(f"unknown cost {cost!r}; choose from {', '.join(COSTS)}, {own}")
    return COSTS[cost]()
