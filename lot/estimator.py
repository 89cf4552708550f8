"""A transformer in the style of scikit-learn, and of POT's `ot.da`."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Literal, Self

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


@dataclass(kw_only=True, eq=False, repr=False)
class TransportTransformer(BaseEstimator):
    """Maps (k, d) source samples to about E[Y | x]. The parameters are those of `lot.fit`.

    Attributes:
        transport_: The fitted `Transport`.

    Example:
        >>> TransportTransformer(max_steps=20).fit_transform([[0], [1]], [[2], [4]]).round().T
        array([[2., 4.]])
    """

    epsilon: float | None = None
    regularizer: str | Regularizer = "entropy"
    cost: CostLike = "sqeuclidean"
    components: int | None = None
    inverse: bool = True
    use_labels: bool = False
    tol: float = 0.01
    max_seconds: float | None = None
    max_steps: int | None = None
    seed: int = 0
    debias: bool | Literal["auto"] = "auto"
    standardize: bool = False

    def fit(
        self, Xs: ArrayLike, Xt: ArrayLike, *, ys: ArrayLike = None, yt: ArrayLike = None
    ) -> Self:
        """Learn the map from Xs (n, d) to Xt (m, d). `ys` counts if `use_labels`; `yt` never."""
        if self.use_labels and ys is None:
            raise ValueError("use_labels needs the source's labels: call fit(Xs, Xt, ys=...)")
        options = {field.name: getattr(self, field.name) for field in fields(TransportTransformer)}
        labels = ys if options.pop("use_labels") else None
        self.transport_ = fit(Xs, Xt, source_labels=labels, **options)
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
