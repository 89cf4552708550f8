"""What a program can depend on, as plain data. `record.py` stores it, and the tests compare."""

import argparse
import ast
import inspect
from pathlib import Path

import yaml

import lot
from lot import cli
from lot.commands.config import FitCLI

# The rest of a module's attributes are Lightning's hooks and the workings behind them.
MODULE_ATTRIBUTES = {"plan", "transport", "forward", "training_step", "name"}


def arguments(function):
    """Each argument as [name, kind, default]; a default that is not a plain value is '...'."""

    def plain(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "..."

    parameters = inspect.signature(function).parameters.values()
    return [
        [one.name, one.kind.name, "..." if "(" in (text := plain(one.default))[1:] else text]
        for one in parameters
    ]


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("lot.")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    if kind.__name__.endswith("Module") and not kind.__name__.endswith("DataModule"):
        names &= MODULE_ATTRIBUTES
    return sorted(name for name in names if not name.startswith("on_"))


def public_names():
    found = {}
    for name in lot.__all__:
        value = getattr(lot, name)
        if not (inspect.isclass(value) and issubclass(value, Warning | dict)):
            found[name] = arguments(value)
        for member in members(value) if inspect.isclass(value) else ():
            method = getattr(value, member)
            found[f"{name}.{member}"] = arguments(method) if callable(method) else []
    return found


def modules():
    """Every module, with the classes and public functions that it defines."""
    package, found = Path(lot.__file__).parent, {}
    for file in sorted(package.rglob("*.py")):
        path = ".".join(file.relative_to(package.parent).with_suffix("").parts)
        found[path.removesuffix(".__init__")] = [
            node.name
            for node in ast.parse(file.read_text(encoding="utf-8")).body
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and not node.name.startswith("_")
        ]
    return found


def flags():
    (commands,) = (
        action
        for action in cli._parser()._actions
        if isinstance(action, argparse._SubParsersAction)
    )
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.choices.items()
    }


def flattened(config, prefix=""):
    if not isinstance(config, dict):
        return {prefix[1:]: config}
    return {
        key: value
        for name, part in config.items()
        for key, value in flattened(part, f"{prefix}.{name}").items()
    }


def config_keys():
    """Every key of `lot fit` with its default, but the Trainer's own."""
    refine = "{class_path: lot.RefinementModule}"
    parsed = FitCLI([("source", "a.csv"), ("target", "b.csv"), ("refine", refine)])
    config = flattened(yaml.safe_load(parsed.parser.dump(parsed.config, skip_none=False)))
    return {key: value for key, value in config.items() if not key.startswith("trainer.")}
