"""What a user asks of the plan."""

from dataclasses import dataclass
from typing import Literal, get_args

from torch import nn

from lot.geometry.arrays import ArrayLike
from lot.geometry.costs import CostLike, as_cost
from lot.geometry.regularizers import Regularizer, as_regularizer
from lot.geometry.validation import require_positive, require_step_limit, require_whole
from lot.networks.architectures import Architecture
from lot.solvers.base import Solver

SolverName = Literal[
    "auto",
    "sinkhorn",
    "multiscale",
    "sparse",
    "dual",
    "semidual",
    "semidiscrete",
    "continuous",
    "exact",
]
Shares = Literal["fixed", "free"]
SOLVER_NAMES = get_args(SolverName)
#: Labels that both sides give overrule the geometry, where estimated ones only weigh against it.
KNOWN_LABEL_FACTOR = 10


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `DualOTModule` that shape the plan; its docstring describes them."""

    epsilon: float | None = None
    epsilon_scale: float = 1.0
    regularizer: str | Regularizer = "entropy"
    cost: CostLike = "sqeuclidean"
    components: int | None = None
    source_penalty: float | None = None
    target_penalty: float | None = None
    use_labels: bool = False
    use_target_labels: bool = False
    label_weight: float = 2.0
    mask: ArrayLike = None
    source_groups: ArrayLike = None
    target_groups: ArrayLike = None
    solver: str | Solver = "auto"
    tol: float = 0.01
    max_steps: int | None = None
    warm_start: bool = True
    source_potential: Architecture | nn.Module | None = None
    target_potential: Architecture | nn.Module | None = None
    sgd_step: float | None = None
    initial_epsilon_factor: float = 1.0
    shares: Shares = "fixed"

    def __post_init__(self) -> None:
        require_positive(
            epsilon=self.epsilon or None,
            epsilon_scale=self.epsilon_scale,
            source_penalty=self.source_penalty,
            target_penalty=self.target_penalty,
            label_weight=self.label_weight,
            tol=self.tol or None,
            sgd_step=self.sgd_step,
            initial_epsilon_factor=self.initial_epsilon_factor,
        )
        require_step_limit(self.max_steps)
        if self.use_target_labels and not self.use_labels:
            raise ValueError("the target's labels can only be used together with the source's")
        self._require_valid_shares()
        require_whole(components=self.components)
        as_cost(self.cost), as_regularizer(self.regularizer)
        if not isinstance(self.solver, Solver) and self.solver not in SOLVER_NAMES:
            known = f"{', '.join(SOLVER_NAMES)}, or an instance of a subclass of lot.Solver"
            raise ValueError(f"unknown solver {self.solver!r}; choose from {known}")
        if self.epsilon == 0 and self.solver_name not in ("auto", "exact"):
            found = f"the solver {self.solver_name} needs a positive epsilon"
            raise ValueError(f"{found}; for epsilon=0, leave the solver at 'auto'")
        if self.epsilon and self.solver_name == "exact":
            raise ValueError("the solver exact has no regularization; give epsilon=0 or none")

    def _require_valid_shares(self) -> None:
        if self.shares not in get_args(Shares):
            raise ValueError(f"shares must be 'fixed' or 'free', not {self.shares!r}")
        if self.shares == "free" and (self.source_penalty or self.target_penalty):
            raise ValueError("free shares and a penalty both relax the marginals; give one of them")
        if self.shares == "free" and (self.mask is not None or self.has_groups):
            remedy = "solve each group apart, or give penalties"
            raise ValueError(f"free shares cannot keep to a mask or groups; {remedy}")

    @property
    def exact(self) -> bool:
        """Whether the plan is to have no regularization."""
        return self.epsilon == 0 or self.solver_name == "exact"

    @property
    def solver_name(self) -> str:
        return self.solver if isinstance(self.solver, str) else self.solver.name

    @property
    def wrong_class_cost(self) -> float:
        """In the cost's spreads."""
        return self.label_weight * (KNOWN_LABEL_FACTOR if self.use_target_labels else 1)

    @property
    def has_groups(self) -> bool:
        return self.source_groups is not None or self.target_groups is not None
