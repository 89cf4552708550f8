"""Base classes that the Trainers of both `pytorch_lightning` and `lightning` accept.

The two packages are one library under two names, and each refuses the other's classes.
"""

import inspect
from typing import TYPE_CHECKING, Any

import pytorch_lightning as standalone

try:
    import lightning.pytorch as unified
except ImportError:
    unified = None  # type: ignore[assignment, unused-ignore]

_PACKAGES = ("pytorch_lightning", "lightning_fabric", "lightning")


def is_a(part: object, *names: str) -> bool:
    """`isinstance`, for the classes of Lightning that have these names in either package."""
    return any(
        kind.__name__ in names and kind.__module__.partition(".")[0] in _PACKAGES
        for kind in type(part).__mro__
    )


class _TrainersOwn:
    """A method from the package of the Trainer, which would take the other's for an override."""

    def __init__(self, *methods: Any) -> None:
        self.methods = methods

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        try:
            trainer = instance.trainer
        except (AttributeError, RuntimeError):
            trainer = None
        return self.methods[isinstance(trainer, unified.Trainer)].__get__(instance, owner)


def _of_both(name: str) -> type:
    if unified is None:
        return getattr(standalone, name)
    kinds = (getattr(standalone, name), getattr(unified, name))
    namespace: dict[str, Any] = {"__module__": __name__}
    for key in dir(kinds[0]):
        first, second = (inspect.getattr_static(kind, key, None) for kind in kinds)
        differs = inspect.isfunction(first) and inspect.isfunction(second) and first is not second
        if differs and not key.startswith("_"):
            namespace[key] = _TrainersOwn(first, second)
    return type(name, kinds, namespace)


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
else:
    Callback = _of_both("Callback")
    LightningDataModule = _of_both("LightningDataModule")
    LightningModule = _of_both("LightningModule")

__all__ = ["Callback", "LightningDataModule", "LightningModule", "is_a"]
