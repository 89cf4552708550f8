"""A transformer in the style of scikit-learn, and of POT's `ot.da`."""

import functools
import math
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from torch import Tensor

from lot.api import fit
from lot.geometry.arrays import ArrayLike
from lot.geometry.classes import label_array
from lot.geometry.costs import CostLike
from lot.geometry.distributions import Gaussian
from lot.geometry.regularizers import Regularizer
from lot.results.carrying import pulled_labels
from lot.results.layout import by_name
from lot.results.transport import Transport
from lot.solvers.base import Solver
from lot.solvers.options import Shares

Result = TypeVar("Result")

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator
    from sklearn.exceptions import NotFittedError
    from sklearn.utils import check_array
except ImportError:
    # Fitting and transforming need nothing of scikit-learn's; cloning and pipelines do.
    if not TYPE_CHECKING:
        BaseEstimator, NotFittedError, get_config, check_array = object, ValueError, dict, None

_CONTAINERS = ("default", "pandas", "polars")


def _also_as_a_step(method: Callable[..., Result]) -> Callable[..., Result]:
    """A Pipeline gives a step the source's labels in the place where `ot.da` has the target."""

    @functools.wraps(method)
    def either_way(self: "TransportTransformer", *given: Any, **named: Any) -> Result:
        if len(given) == 2 and ("Xt" in named or self.target is not None):
            return method(self, given[0], **{"ys": given[1], **named})
        return method(self, *given, **named)

    return either_way


def _with_gaps(labels: ArrayLike) -> ArrayLike:
    """The labels with each -1 marked as missing."""
    if labels is None:
        return None
    if hasattr(labels, "iloc"):
        return labels.mask(labels.isin([-1]))
    array = labels.numpy(force=True) if isinstance(labels, Tensor) else np.ma.asarray(labels)
    return np.ma.masked_where(np.isin(array.astype(str), ["-1", "-1.0"]), array)


def _checked(samples: ArrayLike) -> ArrayLike:
    """A plain table gets scikit-learn's own checks, whose messages its users know."""
    if hasattr(samples, "__array__") and not hasattr(samples, "shape"):
        samples = np.asarray(samples)
    is_table = isinstance(samples, np.ndarray) and samples.ndim == 2
    if check_array is None or not is_table or np.ma.isMaskedArray(samples):
        return samples
    checked = check_array(samples, dtype=[np.float64, np.float32, np.float16], input_name="X")
    return checked if samples.dtype == object else samples


def _is_called_from(module: str) -> bool:
    return any(frame.f_globals.get("__name__") == module for frame, _ in traceback.walk_stack(None))


def _warn_if_cut_to_a_fold(Xs: ArrayLike, Xt: ArrayLike) -> None:
    """Cross-validation cuts whatever has the source's length, and leaves no other sign of it."""
    if _is_called_from("sklearn.model_selection._validation") and _length(Xs) == _length(Xt):
        warnings.warn(
            "cross-validation seems to have cut the target by the source's folds, as the two have "
            "the same length; give it as TransportTransformer(target=...), which keeps it whole",
            stacklevel=4,
        )


def _length(samples: ArrayLike) -> int | None:
    return (
        len(samples)
        if isinstance(samples, list)
        else next(iter(getattr(samples, "shape", ())), None)
    )


@dataclass(kw_only=True, eq=False, repr=False)
class TransportTransformer(BaseEstimator):
    """Maps (k, d) source samples to about E[Y | x]. The parameters are those of `lot.fit`.

    In a scikit-learn Pipeline the second argument of `fit` is the source's labels. Give the target
    as `target` here, where "normal" stands for the standard Gaussian, or as the step's `Xt`
    parameter of the Pipeline's `fit`. The Pipeline does not send it through the earlier steps
    unless its `transform_input` names "Xt".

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
    target: ArrayLike = None
    solver: str | Solver = "auto"
    clamp: bool = True
    shares: Shares = "fixed"

    __metadata_request__fit: ClassVar = {"Xt": True}

    @_also_as_a_step
    def fit(
        self,
        Xs: ArrayLike,
        Xt: ArrayLike = None,
        *,
        ys: ArrayLike = None,
        yt: ArrayLike = None,
        y: ArrayLike = None,
    ) -> Self:
        """Learn the map from Xs (n, d) to Xt (m, d).

        The source's labels, `ys` or `y`, count if `use_labels`, or if some of the target's, `yt`,
        are given too. As in POT, -1 marks a row without a label.
        """
        if y is not None and ys is not None:
            raise ValueError("y and ys both name the source's labels; give one of them")
        Xs, ys = _checked(Xs), ys if y is None else y
        Xt = self._target_for(Xs, Xt)
        yt = _with_gaps(yt)
        if yt is not None and label_array(yt, len(yt), "the target")[1].all():
            yt = None
        labelled = self.use_labels or yt is not None
        if labelled and ys is None:
            asker = "use_labels" if yt is None else "yt"
            raise ValueError(f"{asker} needs the source's labels: call fit(Xs, Xt, ys=...)")
        options = {field.name: getattr(self, field.name) for field in fields(TransportTransformer)}
        del options["target"], options["use_labels"]
        self.transport_ = fit(
            Xs, Xt, source_labels=_with_gaps(ys) if labelled else None, target_labels=yt, **options
        )
        self.n_features_in_ = self.transport_.plan.problem.source.dim
        if names := self.transport_.layouts[0].columns:
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _target_for(self, Xs: ArrayLike, Xt: ArrayLike) -> Any:
        target = self.target if Xt is None else Xt
        shape = getattr(Xs, "shape", ())
        # A vector is a Pipeline's labels, but elsewhere it may be the target of a single column.
        has_columns = math.prod(shape[1:]) > 1 or (
            len(shape) > 1 and _length(Xs) == _length(Xt) and _is_called_from("sklearn.pipeline")
        )
        if target is None or (getattr(target, "ndim", 2) == 1 and has_columns):
            remedy = "call fit(Xs, Xt), set target=, or in a Pipeline fit(X, y, STEP__Xt=target)"
            raise ValueError(f"there is no target to map onto: {remedy}")
        if Xt is not None:
            _warn_if_cut_to_a_fold(Xs, Xt)
        if not isinstance(target, str):
            return target
        if target != "normal":
            raise ValueError(f"the target must be samples or 'normal', not {target!r}")
        return Gaussian(np.zeros(np.shape(Xs)[1:] or 1))

    def transform(self, Xs: ArrayLike) -> ArrayLike:
        transport, Xs = self._fitted(), _checked(Xs)
        is_table = isinstance(Xs, np.ndarray) and Xs.ndim == 2 and len(transport.shape()) == 1
        if is_table and Xs.shape[1] != self.n_features_in_:
            found = f"X has {Xs.shape[1]} features, but {type(self).__name__}"
            raise ValueError(f"{found} is expecting {self.n_features_in_} features as input")
        default = get_config().get("transform_output", "default")
        container = getattr(self, "_sklearn_output_config", {}).get("transform", default)
        if container == "default":
            return transport(Xs)
        mapped = transport(by_name(Xs, transport.layouts[0].columns)[0])
        values = mapped.numpy(force=True) if isinstance(mapped, Tensor) else mapped
        names = list(self.get_feature_names_out())
        values, library = values.reshape(-1, len(names)), import_module(container)
        if container == "polars":
            return library.DataFrame(values, schema=names, orient="row")
        return library.DataFrame(values, Xs.index if hasattr(Xs, "iloc") else None, names)

    def inverse_transform(self, Xt: ArrayLike) -> ArrayLike:
        return self._fitted().inverse(Xt)

    @_also_as_a_step
    def fit_transform(self, Xs: ArrayLike, Xt: ArrayLike = None, **labels: ArrayLike) -> ArrayLike:
        return self.fit(Xs, Xt=Xt, **labels).transform(Xs)

    def transform_labels(self, ys: ArrayLike) -> ArrayLike:
        """Each target row's probabilities (m, classes) of the source's classes, in sorted order.

        As in POT, -1 marks a missing label, beside None and NaN.
        """
        return self._fitted().plan.transfer_labels(ys, missing=-1)[1]

    def inverse_transform_labels(self, yt: ArrayLike) -> ArrayLike:
        """Each source row's probabilities (n, classes) of the target's classes."""
        plan = self._fitted().plan
        return pulled_labels(plan.coupling, yt, "the target", missing=-1, dtype=plan.kind.dtype)[1]

    def get_feature_names_out(self, input_features: ArrayLike = None) -> np.ndarray:
        plan = self._fitted().plan
        numbered = [f"x{place}" for place in range(plan.problem.target.dim)]
        if not plan.problem.same_space:
            return np.array(plan.layouts[1].columns or numbered, dtype=object)
        known = getattr(self, "feature_names_in_", numbered)
        return np.array(known if input_features is None else input_features, dtype=object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Have `transform` give a "pandas" or "polars" table, or by "default" its input's kind."""
        if transform not in (None, *_CONTAINERS):
            raise ValueError(
                f"transform must be one of {', '.join(_CONTAINERS)}, not {transform!r}"
            )
        if transform:
            # Under this name, scikit-learn's clones keep it.
            self._sklearn_output_config = {"transform": transform}
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import TransformerTags  # Before 1.6 there is none, and no such call.

        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64", "float32"])
        tags.input_tags.sparse = True
        tags.non_deterministic = self.max_seconds is not None
        return tags

    def _fitted(self) -> Transport:
        if not hasattr(self, "transport_"):
            raise NotFittedError("this TransportTransformer is not fitted: call fit(Xs, Xt) first")
        return self.transport_
