"""The config of `fit`, parsed by LightningCLI."""

import ast
import inspect
import json
import pkgutil
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import yaml
from jsonargparse import ArgumentError
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

import lot
from lot.commands import optimizers
from lot.commands.cluster import World, in_sweep
from lot.commands.parser_errors import cause_in
from lot.commands.places import Config, places_in
from lot.commands.tracking import WandbOptions
from lot.datamodules.files import FileDataModule
from lot.datamodules.pairs import PairDataModule
from lot.geometry.costs import Cost
from lot.geometry.randomness import seeded_globally
from lot.solvers.options import Options
from lot.training.barycentric import BarycentricMapModule
from lot.training.brenier import BrenierModule
from lot.training.dual import DualOTModule
from lot.training.flow import FlowModule
from lot.training.refinement import RefinementModule

Flags = list[tuple[str, str | None]]

# Flags that are short for a dotted key.
_ALIASES = {
    "epsilon": "dual.epsilon",
    "use_labels": "dual.use_labels",
    "shares": "dual.shares",
    "solver": "dual.solver",
    "init": "dual.init",
    **{name: f"data.{name}" for name in inspect.signature(FileDataModule).parameters},
}
_COSTS = ("dual.init_args.cost", "map.init_args.distance")
_LISTS = ("data.columns", "data.target_columns")
_SWITCHES = (
    "inverse",
    "trusted",
    "dual.use_labels",
    "map.clamp",
    "data.standardize",
    "data.compensate",
    "data.noise",
    "wandb.log_model",
)
# The run folder and the stages' own progress take the place of these.
_MANAGED = {"default_root_dir", "enable_checkpointing", "enable_model_summary"}


def stock_config(name: str) -> Path | None:
    """A config that ships with the package, as `toy` or `configs/toy.yaml`."""
    if not (match := re.fullmatch(r"(?:configs/)?([\w-]+)(?:\.yaml)?", name)):
        return None
    package = Path(lot.__file__).parent
    files = (folder / "configs" / f"{match[1]}.yaml" for folder in (package, package.parent))
    return next((file for file in files if file.is_file()), None)


def split_flags(words: list[str]) -> Flags:
    """Pair each --flag with its value, whether that follows a space or an equals sign."""
    flags: Flags = []
    for word in words:
        if word.startswith("--") or word == "-c":
            flag, equals, value = ("--config" if word == "-c" else word)[2:].partition("=")
            flags.append((flag, value if equals else None))
        elif flags and flags[-1][1] is None:
            flags[-1] = (flags[-1][0], word)
        else:
            raise ValueError(f"unexpected argument {word!r}; see lot fit --help")
    return flags


def joined_flags(flags: Flags) -> list[str]:
    """The words that `split_flags` would pair like this."""
    return [word for flag, value in flags for word in (f"--{flag}", value) if word is not None]


def key_of(flag: str) -> str:
    """The one name of a key that several flags may stand for."""
    return _ALIASES.get(flag, flag).replace(".init_args.", ".")


def flag_of(key: str) -> str:
    """The shortest flag that sets a key."""
    return next((flag for flag, meant in _ALIASES.items() if meant == key), key)


def _spelled_out(flags: Flags, base: Config | None) -> list[str]:
    words = [f"--config={yaml.safe_dump(base, sort_keys=False)}"] if base else []
    # Configs go first, so that flags override them wherever they stand.
    for flag, value in sorted(flags, key=lambda pair: pair[0] != "config"):
        flag = "help" if flag == "help_all" else _ALIASES.get(flag, flag)
        flag = f"dual.{flag}" if flag.startswith("solver.") else flag
        if flag == "dual.solver" and value and value.isalpha() and value.islower():
            Options(solver=value)  # It names a misspelling more clearly than the parser would.
        if flag == "config" and value and not Path(value).is_file():
            if (stock := stock_config(value)) is None:
                raise FileNotFoundError(f"the config {value} does not exist")
            value = str(stock)
        if flag in _LISTS and value and value != "null" and not value.startswith("["):
            value = yaml.safe_dump(value.split(","), default_flow_style=True).strip()
        if flag in (*_SWITCHES, "refine") and value is None:
            value = "true"
        words.append(f"--{flag}" if value is None else f"--{flag}={value}")
    return words


def _from_python(value: str | None) -> str | None:
    """A W&B agent prints values as Python does, and YAML would read its None as a word."""
    if value and (value == "None" or value[0] in "[{("):
        with suppress(ValueError, SyntaxError, TypeError):
            return json.dumps(ast.literal_eval(value))
    return value


def parsed(flags: Flags, world: World | None, base: Config | None = None) -> "FitCLI":
    """Outside a sweep a word is first taken as it stands, as a column may be named None."""
    translated = [(flag, _from_python(value)) for flag, value in flags]
    if translated != flags and not in_sweep():
        with suppress(ValueError):
            return FitCLI(flags, world, base)
    return FitCLI(translated, world, base)


def _at(config: Any, key: str) -> Any:
    for name in key.split("."):
        config = getattr(config, name, None)
    return config


def _imported_cost(path: str) -> Any:
    """Only a config may name code. A module would take such a name from any checkpoint."""
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import the cost {path}: {error}") from None
    found = found() if isinstance(found, type) else found
    if not (callable(found) or isinstance(found, Cost)):
        raise ValueError(f"the cost {path} must be a function of two tensors, or a lot.Cost")
    return found


class FitCLI(LightningCLI):
    """Parses and instantiates. The pipeline, not this class, makes a Trainer for each stage.

    The flags, and the configs that they name, override the settings in `base`.
    """

    def __init__(
        self, flags: Flags, world: World | None = None, base: Config | None = None
    ) -> None:
        self.world = world
        with warnings.catch_warnings(action="ignore"):
            try:
                super().__init__(
                    args=_spelled_out(flags, base),
                    run=False,
                    seed_everything_default=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                    parser_kwargs={"prog": "lot fit", "exit_on_error": False, "dump_header": None},
                )
            except ArgumentError as error:
                raise ValueError(f"bad config: {cause_in(str(error))}") from None

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--out", type=str | None, help="The run folder, new or empty. Default: runs/NAME-N.")
        add("--seed", type=int, default=0, help="Seeds everything that is random.")
        add("--max_seconds", type=float | None, help="A bound on the whole run.")
        add("--inverse", type=bool, default=False, help="Learn the map back too.")
        add("--plan", type=str | None, help="Use this run's plan and data, and train only maps.")
        add("--ckpt_path", type=str | None, help="Go on from this checkpoint, in a new run folder.")
        add("--seed_everything", type=int | bool | None, help="LightningCLI's name for --seed.")
        add("--trusted", type=bool, default=False, help="Load your own classes from that plan.")
        add("--checkpoint_seconds", type=float, default=30.0, help="The time between checkpoints.")

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--data", type=PairDataModule, default={"class_path": "lot.FileDataModule"})
        add("--dual", type=DualOTModule, default={"class_path": "lot.DualOTModule"})
        mapper = {"class_path": "lot.BarycentricMapModule"}
        add("--map", type=BarycentricMapModule | FlowModule | None, default=mapper)
        add(
            "--refine",
            type=bool | Literal["auto"] | RefinementModule | BrenierModule,
            default="auto",
        )
        optimizers.add_arguments(parser)
        parser.add_class_arguments(WandbOptions, "wandb")
        parser.add_class_arguments(
            Trainer, "trainer", instantiate=False, sub_configs=True, skip=_MANAGED
        )
        _, nodes, per_node = self.world or ("", 1, 1)
        parser.set_defaults({"trainer.devices": per_node, "trainer.num_nodes": nodes})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """The run seeds the global generators itself, and only while it lasts."""
        super().parse_arguments(parser, args)
        seed, self.config.seed_everything = self.config.seed_everything, False
        if seed is not None and not isinstance(seed, bool):
            self.config.seed = seed

    def instantiate_classes(self) -> None:
        del self.config.seed_everything
        config = self.config.clone()
        with seeded_globally(config.seed, "config"):
            for key in _COSTS:
                if isinstance(path := _at(config, key), str) and "." in path:
                    config[key] = _imported_cost(path)
            self.config_init = self.parser.instantiate_classes(config)

    def resolved(self) -> dict[str, Any]:
        """The config that reruns this run, from any working folder and into a new run folder."""
        with warnings.catch_warnings(action="ignore"):
            config = yaml.safe_load(self.parser.dump(self.config, skip_none=False))
        config["out"] = None
        del config["ckpt_path"]  # The run folder has a copy.
        # A later Lightning may drop an argument, and must still read this file.
        defaults = inspect.signature(Trainer).parameters
        given = config["trainer"].items()
        config["trainer"] = {key: value for key, value in given if value != defaults[key].default}
        for place in places_in(config, of_files=isinstance(self.config_init.data, FileDataModule)):
            if "$" not in place.text:
                place.holder[place.name] = str(place.path.resolve())
        return config
