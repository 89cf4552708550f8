"""Where a solve begins, if not from nothing."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from lot.couplings.base import Coupling
from lot.couplings.dual import DualCoupling
from lot.networks.potentials import Potential
from lot.problems.problem import Problem, Rows
from lot.reductions.kernel import Kernel, Side, Sides


@dataclass(frozen=True, kw_only=True)
class Start:
    """Potentials that a solver may begin from. `potentials(problem)` puts them on its points.

    Attributes:
        u: The source's potential.
        v: The target's.
        epsilon: The regularization that they were found for.
        anchors: The weighted points that they are on. If None, they are on the problem's own rows.
        networks: The potentials as functions, where an earlier plan had such.
        state: What the solver that made this needs, to go on exactly where it was.

    Example:
        >>> import lot
        >>> earlier, later = lot.solve([0, 1], [2, 3]), lot.solve([0, 1, 1.5], [2, 3])
        >>> u, v = Start.from_plan(earlier.coupling, later.problem).potentials(later.problem)
        >>> u.shape, v.shape
        (torch.Size([3]), torch.Size([2]))
    """

    u: Tensor
    v: Tensor
    epsilon: float
    anchors: Sides | None = None
    networks: tuple[Potential | None, Potential | None] = (None, None)
    state: dict[str, float] = field(default_factory=dict)

    @classmethod
    def on_rows(cls, sides: Sides, epsilon: float) -> "Start":
        return cls(u=sides[0].potential, v=sides[1].potential, epsilon=epsilon)

    @classmethod
    def from_plan(cls, coupling: Coupling, problem: Problem) -> "Start":
        """An earlier plan as a start for `problem`, whose points may be others."""
        earlier = coupling.problem
        _require_comparable(earlier, problem)
        coupling = coupling.to(problem.source.device)
        start = cls.on_rows(coupling.sides, coupling.epsilon)
        geometric = earlier.kernel.cost.geometric and problem.kernel.cost.geometric
        if (problem.row_terms or not geometric) and earlier.shape == problem.shape:
            return start
        first, second = (
            Side(cloud.points, cloud.weights, side.potential)
            for cloud, side in zip(coupling.problem.clouds, coupling.sides, strict=True)
        )
        start = replace(start, anchors=(first, second))
        if problem.row_terms:
            return start.on_rows_of(problem)
        if isinstance(coupling, DualCoupling):
            return replace(start, networks=(coupling.u, coupling.v))
        return start

    def on_rows_of(self, problem: Problem) -> "Start":
        """Extended to the problem's rows, by the cost between points alone."""
        bare = Problem(problem.source, problem.target, problem.kernel, problem.spread)
        return self.on_rows(self.sides(bare), self.epsilon)

    def potentials(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """u (n,) and v (m,) on the problem's points."""
        source, target = self.sides(problem)
        return source.potential, target.potential

    def sides(self, problem: Problem) -> Sides:
        device = problem.source.device
        if self.anchors is None:
            return problem.sides(self.u.to(device, copy=True), self.v.to(device, copy=True))
        kernel, (source, target) = problem.kernel, problem.sides()
        first, second = (Side(*(part.to(device) for part in side)) for side in self.anchors)
        source = _extended(kernel, source, first, second)
        return source, _extended(kernel.transposed(), target, second, first)

    def widening(self, problem: Problem) -> float:
        """By what factor epsilon still has to fall."""
        return max(1.0, self.epsilon / problem.epsilon)

    def fits(self, problem: Problem) -> bool:
        return self.anchors is not None or (len(self.u), len(self.v)) == problem.shape

    def for_subset(self, whole: Problem, rows: Rows, columns: Rows) -> "Start":
        """The start of a part of `whole`. One that was made on that part already stays as it is."""
        if self.anchors is not None or not self.fits(whole):
            return self
        u = self.u if rows is None else self.u[rows.to(self.u.device)]
        v = self.v if columns is None else self.v[columns.to(self.v.device)]
        return replace(self, u=u, v=v)


def _extended(kernel: Kernel, new: Side, old: Side, partners: Side) -> Side:
    """The potential on new points: the best response to the earlier plan's other side."""
    as_many = new.points.shape == old.points.shape
    if as_many and new.points.equal(old.points.to(new.points.dtype)):
        return new.with_potential(old.potential.clone())
    # If the points have only moved, their old potential is a guess that spares a pass.
    guess = old.potential if as_many and kernel.regularizer.multiplicative else None
    return new.with_potential(kernel.balance(new.points, partners, guess)[0])


def _require_comparable(earlier: Problem, problem: Problem) -> None:
    tables = [not one.kernel.cost.geometric for one in (earlier, problem)]
    if any(tables) and earlier.shape != problem.shape:
        found = f"init is a plan of the shape {earlier.shape}, and this one has {problem.shape}"
        raise ValueError(f"{found}; with a cost matrix, which has no points, they must be equal")
    before, now = ((one.source.dim, one.target.dim) for one in (earlier, problem))
    if not any(tables) and before != now:
        raise ValueError(f"init is a plan between the dimensions {before}, but these have {now}")
