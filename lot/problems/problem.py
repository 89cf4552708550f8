"""A transport problem."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lot.geometry.components import ProjectedCost
from lot.geometry.measures import Measure, PointCloud
from lot.problems.labels import ClassScores
from lot.problems.masks import Groups, Mask
from lot.problems.placement import Placement
from lot.problems.row_terms import RowTerms, separated
from lot.problems.shares import FreeShares
from lot.reductions.kernel import Kernel, Side

Rows = Tensor | None  #: Which rows of a cloud to keep, as true and false; None keeps them all.


@dataclass(frozen=True, eq=False)
class Problem:
    """Two measures, and all that says how to couple them.

    The measures may differ in width, if the cost takes such points.

    Attributes:
        source: The measure that gives mass.
        target: The measure that gets it.
        kernel: The cost between points, the regularizer, epsilon and the marginals' penalties.
        spread: By how much the cost typically changes when two pairs swap partners. Terms in x
            alone or y alone, which do not affect the plan, do not affect it either.
        mask: Which pairs of rows are allowed.
        groups: Each row's group. Mass stays within equal groups.
        labels: Each row's class scores. Their disagreement is added to the cost.
        shares: If they are free, the clouds as they were given. Those above have the same points,
            weighted by the mass that they have in common.
        placement: Between two spaces, where the cost sees each row, in place of its point.

    Example:
        >>> import lot
        >>> problem = lot.solve([0, 1], [2, 3], mask=[[1, 1], [0, 1]], tol=0.1).problem
        >>> problem.shape, problem.cost_matrix().tolist()
        ((2, 2), [[4.0, 9.0], [inf, 4.0]])
    """

    source: Measure
    target: Measure
    kernel: Kernel
    spread: float
    _: KW_ONLY
    mask: Mask | None = None
    groups: Groups | None = None
    labels: ClassScores | None = None
    shares: FreeShares | None = None
    placement: Placement | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled a mask or labels as further columns of the points."""
        if count := state.get("label_columns"):
            parts = (state["source"], state["target"], state["kernel"])
            state = state | separated(*parts, count=count, shape=state["sample_shape"])
        outdated = ("label_columns", "sample_shape", "memo")
        vars(self).update({key: value for key, value in state.items() if key not in outdated})

    @property
    def measures(self) -> tuple[Measure, Measure]:
        return self.source, self.target

    @cached_property
    def clouds(self) -> tuple[PointCloud, PointCloud]:
        """Both point clouds. A large, fixed draw stands for a continuous measure."""
        return self.source.reference, self.target.reference

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of points in those clouds."""
        return len(self.source.reference), len(self.target.reference)

    @property
    def pairs(self) -> int:
        return math.prod(self.shape)

    @property
    def epsilon(self) -> float:
        return self.kernel.epsilon

    @property
    def discrete(self) -> bool:
        return isinstance(self.source, PointCloud) and isinstance(self.target, PointCloud)

    @property
    def same_space(self) -> bool:
        """Whether a source point can be compared with a target point, column by column."""
        return self.source.dim == self.target.dim and self.placement is None

    @cached_property
    def row_terms(self) -> dict[str, RowTerms]:
        """The parts of the cost that belong to rows, and not to their points."""
        parts = {name: getattr(self, name) for name in ("placement", "labels", "groups", "mask")}
        return {name: terms for name, terms in parts.items() if terms is not None}

    @property
    def embedded(self) -> "Problem":
        """The same problem with nothing but points and a cost, which is all that a pass reads."""
        return self._embedded if self.row_terms else self

    @cached_property
    def _embedded(self) -> "Problem":
        (source, target), kernel = self.clouds, self.kernel
        for terms in self.row_terms.values():
            source, target, kernel = terms.embed(source, target, kernel)
        return Problem(source, target, kernel, self.spread)

    @torch.no_grad()
    def cost_matrix(self) -> Tensor:
        """The (n, m) costs in float64, with those of labels, and +inf for a forbidden pair."""
        x, y = (cloud.points.double() for cloud in self.embedded.clouds)
        return self.embedded.kernel.cost.matrix(x, y)

    def sides(self, u: Tensor | None = None, v: Tensor | None = None) -> tuple[Side, Side]:
        """Both clouds as the embedded problem's kernel takes them. Potentials default to zero."""
        source, target = self.embedded.clouds
        return (
            Side.at(source.points, source.weights, u),
            Side.at(target.points, target.weights, v),
        )

    @property
    def monge_obstacle(self) -> str | None:
        """What keeps this from being plain transport within one space, which has a Monge map."""
        if not self.kernel.balanced:
            return "the problem has a penalty on a marginal"
        if self.shares:
            return "the populations' shares are free"
        if self.placement:
            return "the source and the target lie in different spaces"
        if self.row_terms:
            return f"the problem has {'a mask' if self.mask else ' and '.join(self.row_terms)}"
        if isinstance(self.kernel.cost, ProjectedCost):
            return "the cost sees only some components"
        if not self.same_space:
            return "the source and the target differ in width"
        return None

    @property
    def matching_obstacle(self) -> str | None:
        """What the problem lacks for its populations to be matched by a smooth correction."""
        if not self.discrete:
            return "two point clouds"
        if not (self.kernel.cost.geometric and self.same_space):
            return "points with the same columns on both sides"
        return "a cost that forbids no pairs" if self.kernel.forbids else None

    def with_common_mass(
        self, weights: Sequence[Tensor], *, share: float, doubtful: bool = False
    ) -> "Problem":
        """With free shares: each side's part of the common mass, and how much of a side that is."""
        given = self.as_given.clouds
        source, target = map(PointCloud.reweighted, given, weights)
        # A population that one side lacks now has little mass, but is no more an outlier for that.
        source.far_rows, target.far_rows = (cloud.far_rows for cloud in given)
        shares = FreeShares(given, share, doubtful)
        return replace(self, source=source, target=target, shares=shares)

    @property
    def as_given(self) -> "Problem":
        """The problem before its shares were freed."""
        if self.shares is None:
            return self
        source, target = (cloud.to(self.source.device) for cloud in self.shares.given)
        return replace(self, source=source, target=target, shares=None)

    def subset(self, rows: Rows, columns: Rows) -> "Problem":
        """The problem between some rows of the source and some of the target."""
        source = self.source if rows is None else self.source.reference.subset(rows)
        target = self.target if columns is None else self.target.reference.subset(columns)
        return self._between(source, target, rows, columns)

    @property
    def in_components(self) -> "Problem":
        """If the cost sees only some components, the problem between the clouds of those."""
        if not isinstance(cost := self.kernel.cost, ProjectedCost):
            return self
        source, target = (cloud.with_points(cost.placed(cloud.points)) for cloud in self.clouds)
        return replace(self, source=source, target=target).with_kernel(cost=cost.cost)

    def by_group(self) -> Iterator[tuple[float, Tensor, "Problem"]]:
        """For a continuous source: each group's share of the mass, its columns and its problem."""
        assert self.groups
        groups, weights = self.groups.target.to(self.target.device), self.clouds[1].weights
        for number in groups[weights > 0].unique():
            columns = groups == number
            part = replace(self, groups=None).subset(None, columns)
            yield float(weights[columns].sum()), columns, part

    @cached_property
    def core_rows(self) -> tuple[Rows, Rows]:
        """The rows that are not far from the rest of their cloud."""

        def kept(measure: Measure) -> Rows:
            has_far_rows = self.kernel.cost.geometric and measure.core is not measure
            return measure.reference.core_rows if has_far_rows else None

        return kept(self.source), kept(self.target)

    @property
    def core(self) -> "Problem":
        """The problem without far rows, which would rule every mean and scale."""
        rows, columns = self.core_rows
        if rows is None and columns is None:
            return self
        return self._between(self.source.core, self.target.core, rows, columns)

    def _between(self, source: Measure, target: Measure, rows: Rows, columns: Rows) -> "Problem":
        if rows is None and columns is None:
            return self
        kept = [slice(None) if one is None else one.cpu() for one in (rows, columns)]
        parts: dict[str, Any] = {name: one.subset(*kept) for name, one in self.row_terms.items()}
        if self.shares:
            given = self.as_given.subset(rows, columns).clouds
            parts["shares"] = replace(self.shares, given=given)
        return replace(self, source=source, target=target, **parts)

    def with_kernel(self, **changes: Any) -> "Problem":
        return replace(self, kernel=replace(self.kernel, **changes))

    def reversed(self) -> "Problem":
        parts: dict[str, Any] = {name: terms.reversed() for name, terms in self.row_terms.items()}
        if self.shares:
            parts["shares"] = replace(self.shares, given=self.shares.given[::-1])
        kernel = self.kernel.transposed()
        return replace(self, source=self.target, target=self.source, kernel=kernel, **parts)

    def to(self, device: torch.device) -> "Problem":
        if self.source.device == self.target.device == device:
            return self
        return replace(self, source=self.source.to(device), target=self.target.to(device))
