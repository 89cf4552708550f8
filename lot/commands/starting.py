"""The config of a new run, which may take its settings from an earlier one."""

from contextlib import suppress
from pathlib import Path

import yaml

from lot.commands import folder as run_folder
from lot.commands.advice import note
from lot.commands.assembly import Assembly
from lot.commands.cluster import World
from lot.commands.config import Flags, key_of, parsed, stock_config
from lot.commands.places import Config, moves, read_config
from lot.commands.trust import require_built_in
from lot.io.archive import CONFIG_FILE, load_transport

_BLANK_DATA = {"class_path": "lot.PairDataModule"}  # It stands for the plan's own points.


def assemble_new(flags: Flags, world: World | None) -> Assembly:
    base, flags = _rerun_config(flags)
    configs = [base, *_config_files(flags)]
    settings = {key: value for config in configs for key, value in config.items()}
    settings |= {key_of(flag): value for flag, value in flags}
    if settings.get("plan") in (None, "null", "None"):
        return Assembly(parsed(flags, world, base))
    return _on_a_plan(flags, world, base=base, settings=settings)


def _rerun_config(flags: Flags) -> tuple[Config, Flags]:
    """If the first config is a run's own: its settings, with moved files found, and the rest."""
    first = next((pair for pair in flags if pair[0] == "config"), None)
    file = Path(first[1] or "") if first else Path()
    if file.name == CONFIG_FILE and (file.parent / run_folder.CHECKPOINTS).is_dir():
        with suppress(ValueError):  # One that was written by hand is left to the parser.
            config = read_config(file.parent)
            note(*moves(file.parent, config))
            return config, [pair for pair in flags if pair is not first]
    return {}, flags


def _config_files(flags: Flags) -> list[Config]:
    """Those that can be read; the parser says what is wrong with the others."""
    configs = []
    for name in (value for flag, value in flags if flag == "config" and value):
        path = Path(name) if Path(name).is_file() else stock_config(name) or Path(name)
        with suppress(OSError, ValueError, yaml.YAMLError):
            configs.append(yaml.safe_load(path.read_text(encoding="utf-8")))
    return [config for config in configs if isinstance(config, dict)]


def _on_a_plan(flags: Flags, world: World | None, *, base: Config, settings: Config) -> Assembly:
    """The data are those of the plan's run, overridden by the flags.

    If that does not give the plan's points, they are what the flags alone say, or else the points
    that the plan itself holds.
    """
    origin = Path(str(settings["plan"]))
    trusted = "trusted" in settings and str(settings["trusted"]).lower() in ("true", "none")
    plan = load_transport(origin, trusted=trusted).plan
    plan.require_points("a map")

    def assembled(inherited: Config) -> Assembly:
        # The seed chooses the held-out rows, which the map and its verdict must agree on.
        cli = parsed(flags, world, {"seed": plan.seed} | inherited | base)
        assembly = Assembly(cli, plan=plan)
        assembly.data.require_those_of(plan)
        return assembly

    def with_the_runs_data() -> Assembly:
        config = read_config(origin)
        if not trusted:
            require_built_in(config["data"], origin)
        assembly = assembled({"data": config["data"]})
        note(*moves(origin, config))
        return assembly

    names_data = any(key.split(".")[0] == "data" for key in settings.keys() - {"data.batch_size"})
    fallback = {} if names_data else {"data": _BLANK_DATA}
    if not (origin / CONFIG_FILE).is_file():
        return assembled(fallback)
    try:
        return with_the_runs_data()
    except (ValueError, OSError) as error:
        try:
            assembly = assembled(fallback)
        except (ValueError, OSError):
            raise error from None
        if not names_data:
            note(f"the map is trained on the points that the plan holds, as {error}")
        return assembly
