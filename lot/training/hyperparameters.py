"""A module's arguments as plain values, so that its checkpoints load without running code."""

import inspect
from numbers import Integral, Real
from typing import Any

from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.parsing import collect_init_args

from lot.io.archive import NotBuiltIn
from lot.io.solver_records import argument_record

_OWN = "an object of your own"


def save_plain_arguments(module: LightningModule, ignore: tuple[str, ...]) -> None:
    """`save_hyperparameters`, with built-in parts by name and a user's own objects left out."""
    frame: Any = inspect.currentframe()
    calls = collect_init_args(frame.f_back, [], classes=(LightningModule,))
    given = {name: value for call in calls for name, value in call.items() if name not in ignore}
    for name, value in given.items():
        if isinstance(value, str) and value == _OWN:
            raise ValueError(f"{name} was {_OWN}: pass it to load_from_checkpoint as {name}=")
    changed = {name: plain for name, one in given.items() if (plain := _plain(one)) is not one}
    module.save_hyperparameters(ignore=[*ignore, *changed], frame=frame.f_back)
    module.hparams.update(changed)
    # A subclass may require its plan. Loading then passes None, and takes the checkpoint's own.
    for name, parameter in inspect.signature(type(module).__init__).parameters.items():
        if name in ignore and parameter.default is parameter.empty:
            module.hparams[name] = None


def _plain(value: Any) -> Any:
    if value is None or type(value) in (bool, str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    try:
        return argument_record(value)
    except NotBuiltIn:
        return _OWN
