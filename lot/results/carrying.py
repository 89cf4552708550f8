"""Carrying values and labels from a plan's target to its source, in the kind that they came."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lot.couplings.base import Coupling
from lot.geometry.arrays import ArrayKind, ArrayLike, as_tensor, categories_in, require_finite
from lot.geometry.classes import encoded, unlabelled
from lot.geometry.measures import PointCloud
from lot.geometry.names import matched
from lot.reductions.precision import full_precision


def _index_of(cloud: PointCloud) -> list | range | None:
    return list(cloud.row_names) if isinstance(cloud.row_names, tuple) else cloud.row_names


def pulled(coupling: Coupling, values: ArrayLike, name: str) -> ArrayLike:
    """E[values | x] for each source row, where `name` is what the user calls the target."""
    source, target = coupling.problem.clouds
    return carried(coupling.conditional_means, values, start=target, end=source, name=name)


@torch.no_grad()
@full_precision()
def carried(
    means_of: Callable[[Tensor], Tensor],
    values: ArrayLike,
    *,
    start: PointCloud,
    end: PointCloud,
    name: str,
) -> ArrayLike:
    """Values of the rows of `start`, which the user calls `name`, as means for those of `end`."""
    values = matched(values, start.row_names, what="the values", owner=name)
    if found := categories_in(values, text=True):
        remedy = "transfer_labels gives each class's share"
        raise ValueError(f"the values hold {found}, of which there is no mean; {remedy}")
    given = as_tensor(values, "the values")
    if given.shape[:1] != (len(start),) or not given.numel():
        found = f"the values have shape {tuple(given.shape)}"
        raise ValueError(f"{name} has {len(start)} points, but {found}")
    require_finite(flat := given.reshape(len(given), -1), "the values")
    means = means_of(flat.to(end.device))
    result = ArrayKind.of(values, given).restore(means.reshape(len(end), *given.shape[1:]))
    if not hasattr(values, "iloc"):
        return result
    names = {"columns": values.columns} if values.ndim == 2 else {"name": values.name}
    return type(values)(result, index=_index_of(end), **names)


@torch.no_grad()
@full_precision()
def class_shares(coupling: Coupling, codes: np.ndarray, count: int) -> Tensor:
    """(n, count): each class's share of a row's labelled partners; NaN if it may have none."""
    target = coupling.problem.target.reference
    places = torch.from_numpy(codes).to(target.device)
    known = ((places >= 0) & (target.weights > 0)).nonzero()[:, 0]
    if not len(known):
        raise ValueError("every row that has a label has the weight zero")
    classes = torch.eye(count, dtype=coupling.problem.kernel.dtype, device=known.device)
    if (estimated := _estimated_shares(coupling, classes[places[known]], known)) is not None:
        return estimated
    shares = coupling.conditional_means(classes[places[known]], among=known).clamp_min_(0)
    return shares.div_(shares.sum(1, keepdim=True))


def _estimated_shares(coupling: Coupling, asked: Tensor, known: Tensor) -> Tensor | None:
    """A plan is too sure of the classes that steered it, so their estimate answers for it."""
    labels = coupling.problem.labels
    if labels is None or labels.source_probabilities is None:
        return None
    meets = labels.target.to(asked)[known].T @ asked > 0
    if (meets.sum(1) > 1).any():  # They part a class that steered it, so they are others.
        return None
    shares = labels.source_probabilities.to(asked) @ meets.to(asked) + 1e-30
    return shares / shares.sum(1, keepdim=True)


def classes_of(
    cloud: PointCloud, labels: ArrayLike, name: str, missing: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The classes in order, and each row's place among them or -1. None takes the cloud's own."""
    if labels is not None:
        labels = matched(labels, cloud.row_names, what="the labels", owner=name)
    elif cloud.labels is None:
        raise ValueError(f"give the labels, as {name} came without any")
    else:
        labels = np.ma.array(cloud.labels, mask=unlabelled(cloud.labels))
    return encoded(labels, len(cloud), name, missing)


def pulled_labels(
    coupling: Coupling, labels: ArrayLike, name: str, *, missing: Any, dtype: torch.dtype
) -> tuple[ArrayLike, ArrayLike]:
    """Each source row's likeliest class, and the (n, classes) probabilities."""
    own, other = coupling.problem.clouds
    classes, codes = classes_of(other, labels, name, missing)
    shares = class_shares(coupling, codes, len(classes))
    kind = ArrayKind(True, dtype)
    chosen, unknown = (one.numpy(force=True) for one in (shares.argmax(1), shares[:, 0].isnan()))
    best = classes[chosen]
    if unknown.any():
        blank = missing if missing is not None else -1 if isinstance(labels, Tensor) else None
        best = np.where(unknown, blank, best)  # type: ignore[arg-type]
    if isinstance(labels, Tensor):
        kind = ArrayKind(False, kind.dtype, labels.device)
        return torch.from_numpy(best).to(labels.device), kind.restore(shares)
    probabilities = kind.restore(shares)
    if hasattr(labels, "iloc"):
        import pandas as pd

        index = _index_of(own)
        series = pd.Series(best, index, None if unknown.any() else labels.dtype, labels.name)
        return series, pd.DataFrame(probabilities, index, classes)
    if hasattr(labels, "categories"):
        return type(labels)(best, dtype=labels.dtype), probabilities
    return best, probabilities
