"""A transformer in the style of scikit-learn, and of POT's `ot.da`."""

from typing import TYPE_CHECKING, Any, Self

from lot.api import fit
from lot.geometry.arrays import ArrayLike
from lot.geometry.costs import CostLike
from lot.geometry.regularizers import Regularizer
from lot.results.transport import Transport

try:
    from sklearn.base import BaseEstimator
    from sklearn.exceptions import NotFittedError
except ImportError:
    # Fitting and transforming need nothing of scikit-learn's; cloning and pipelines do.
    if not TYPE_CHECKING:
        BaseEstimator, NotFittedError = object, ValueError


class TransportTransformer(BaseEstimator):
    """Maps source samples into the target's domain. The parameters are those of `lot.fit`.

    Attributes:
        transport_: The fitted `Transport`.
    """

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        regularizer: str | Regularizer = "entropy",
        cost: CostLike = "sqeuclidean",
        components: int | None = None,
        inverse: bool = True,
        use_labels: bool = False,
        tol: float = 0.01,
        max_seconds: float | None = None,
        max_steps: int | None = None,
        seed: int = 0,
    ) -> None:
        self.epsilon, self.regularizer, self.cost = epsilon, regularizer, cost
        self.components = components
        self.inverse, self.use_labels, self.tol = inverse, use_labels, tol
        self.max_seconds, self.max_steps, self.seed = max_seconds, max_steps, seed

    def fit(
        self, Xs: ArrayLike, Xt: ArrayLike, *, ys: ArrayLike = None, yt: ArrayLike = None
    ) -> Self:
        """Learn the map from Xs (n, d) to Xt (m, d). `ys` counts if `use_labels`; `yt` never."""
        if self.use_labels and ys is None:
            raise ValueError("use_labels needs the source's labels: call fit(Xs, Xt, ys=...)")
        names = (
            "epsilon",
            "regularizer",
            "cost",
            "components",
            "inverse",
            "tol",
            "max_seconds",
            "max_steps",
            "seed",
        )
        options: dict[str, Any] = {name: getattr(self, name) for name in names}
        self.transport_ = fit(Xs, Xt, source_labels=ys if self.use_labels else None, **options)
        self.n_features_in_ = self.transport_.plan.problem.dim
        return self

    def transform(self, Xs: ArrayLike) -> ArrayLike:
        return self._fitted()(Xs)

    def inverse_transform(self, Xt: ArrayLike) -> ArrayLike:
        return self._fitted().inverse(Xt)

    def fit_transform(self, Xs: ArrayLike, Xt: ArrayLike, **labels: ArrayLike) -> ArrayLike:
        return self.fit(Xs, Xt, **labels).transform(Xs)

    def _fitted(self) -> Transport:
        if not hasattr(self, "transport_"):
            raise NotFittedError("this TransportTransformer is not fitted: call fit(Xs, Xt) first")
        return self.transport_
