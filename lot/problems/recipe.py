"""What each "auto" of a run became, and why."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from lot.problems.problem import Problem

GIVEN = "you chose it"
CALIBRATED = "the trained map's spread was then calibrated"
AFFINE_SUFFICES = "the map is the affine one, as no test then tells its image from the target"
SHARED_NETWORK = "the conditions share one network"
_UNKNOWN = "no reason was stored"


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The choices behind a plan or a transport. It prints as one line for each.

    A choice follows from the data and the arguments. A time limit may stop the run, but it does
    not change the problem, the solver or the stages.

    Attributes:
        geometry: Between two spaces, how the distances within each were measured.
        epsilon: The regularization, in the cost's units.
        narrowing: The factor by which the data's finest structure narrowed a default epsilon.
        drift: If that factor is an earlier plan's, how far the points have moved since it was
            measured. At 1 it is measured again.
        solver: The solver's name.
        precision: That of the sums over pairs: "float32" or "float64".
        debias: The share of the blur's shrinkage that the map was trained to add back.
        refine: The name of the module that refines the map, or False for none.
        clamp: The number of columns in which the map's output is kept within bounds.
        reasons: Why, for each choice. A plan's recipe has nothing on a map.

    Example:
        >>> import lot
        >>> recipe = lot.solve([0, 1], [2, 3], epsilon=0.5).recipe
        >>> recipe.solver, recipe.reasons["epsilon"]
        ('sinkhorn', 'you chose it')
    """

    geometry: str | None = None
    epsilon: float | None = None
    narrowing: float | None = None
    drift: float | None = None
    solver: str | None = None
    precision: str | None = None
    debias: float | None = None
    refine: str | bool | None = None
    clamp: int | None = None
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, default_epsilon: bool = False) -> "Recipe":
        """As much as a problem itself tells, for a result that came with no recipe."""
        reason = "it follows the data's scale" if default_epsilon else GIVEN
        recipe = cls().choosing("epsilon", problem.epsilon, reason)
        return recipe.choosing("precision", precision_name(problem), _UNKNOWN)

    @classmethod
    def shared_by(cls, recipes: Sequence["Recipe"]) -> "Recipe":
        """The choices that all of them made alike, and for the same reason."""
        shared = cls()
        for name, reason in recipes[0].reasons.items():
            if len({(getattr(one, name), one.reasons.get(name)) for one in recipes}) == 1:
                shared = shared.choosing(name, getattr(recipes[0], name), reason)
        return shared

    def choosing(self, name: str, value: Any, reason: str) -> "Recipe":
        return replace(self, **{name: value}, reasons={**self.reasons, name: reason})

    @property
    def default_epsilon(self) -> bool:
        """Whether lot chose epsilon, so that its blur is no part of the user's wish."""
        return self.reasons.get("epsilon", GIVEN) != GIVEN

    def as_dict(self) -> dict[str, Any]:
        """Plain values, from which `Recipe(**values)` makes it again."""
        return asdict(self)

    def rows(self) -> list[tuple[str, str, str]]:
        """Each choice's name, value and reason, as text."""
        names = ("geometry", "epsilon", "solver", "precision", "debias", "refine", "clamp")
        made = (name for name in names if name in self.reasons)
        return [(name, self._text(name), self.reasons[name]) for name in made]

    def _text(self, name: str) -> str:
        return "0" if name == "epsilon" and self.epsilon == 0 else _shown(getattr(self, name))

    def __str__(self) -> str:
        lines = (f"  {name:10}{value:15} {reason}" for name, value, reason in self.rows())
        return "\n".join(["Recipe:", *lines])

    __repr__ = __str__


def precision_name(problem: Problem) -> str:
    return str(problem.kernel.dtype).removeprefix("torch.")


def _shown(value: object) -> str:
    if not value:
        return "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
