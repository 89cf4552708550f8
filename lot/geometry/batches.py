"""The points and the labels in a batch of a user's loader."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from lot.geometry.arrays import as_tensor

_POINT_KEYS = ("x", "points", "image", "images", "pixel_values", "input", "inputs", "data")
_LABEL_KEYS = ("y", "label", "labels", "target", "targets", "class")


class Labelled(NamedTuple):
    points: Tensor
    labels: list[Any] | None = None


def split_batch(batch: Any) -> Labelled:
    """It is the points, a tuple that starts with them, or a dict. Classes are numbers or words."""
    points, labels = batch, None
    if isinstance(batch, Mapping):
        points = batch[_key_of_points(batch)]
        labels = next((batch[key] for key in _LABEL_KEYS if key in batch), None)
    elif isinstance(batch, list | tuple) and len(batch) and hasattr(batch[0], "shape"):
        points, labels = batch[0], batch[1] if len(batch) > 1 else None
        if _are_classes(points) and getattr(labels, "ndim", 0) > 1 and not _is_one_hot(labels):
            raise ValueError("a batch seems to start with its classes; give (points, classes)")
    points = as_tensor(points, "a batch of the loader")
    return Labelled(points, _classes(labels, count=len(points)))


def _are_classes(values: Any) -> bool:
    return isinstance(values, Tensor) and values.ndim == 1 and not values.is_floating_point()


def _is_one_hot(values: Any) -> bool:
    is_table = getattr(values, "ndim", 0) == 2 and values.shape[1] > 1
    return is_table and bool(((values == 0) | (values == 1)).all() and (values.sum(1) == 1).all())


def _key_of_points(batch: Mapping[Any, Any]) -> Any:
    named = [key for key in _POINT_KEYS if key in batch]
    floating = [
        key
        for key, value in batch.items()
        if key not in _LABEL_KEYS and isinstance(value, Tensor) and value.is_floating_point()
    ]
    if not named and len(floating) != 1:
        found = f"a batch has the keys {list(batch)}, and it is not clear which holds the points"
        raise ValueError(f"{found}; call that one 'x', or give tuples that start with it")
    return (named or floating)[0]


def _classes(labels: Any, *, count: int) -> list[Any] | None:
    """None for whatever else a batch may carry, such as masks or measurements."""
    if _is_one_hot(labels):
        labels = (labels * 1).argmax(1)
    if hasattr(labels, "tolist") and tuple(labels.shape) in ((count,), (count, 1)):
        labels = labels.reshape(-1).tolist()
    if not isinstance(labels, Sequence) or len(labels) != count:
        return None
    whole = (
        isinstance(one, int | str) or (isinstance(one, float) and one % 1 == 0) for one in labels
    )
    return list(labels) if all(whole) else None
