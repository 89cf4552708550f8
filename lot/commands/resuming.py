"""What `--resume` takes, and the config and the data that it goes on with."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lot.callbacks.checkpoints import read_checkpoint
from lot.commands import folder as run_folder
from lot.commands.advice import command
from lot.commands.assembly import Assembly, begun_refiner
from lot.commands.cluster import World
from lot.commands.config import Flags, flag_of, joined_flags, key_of, parsed
from lot.commands.places import Config, arguments_of, moves, places_in, read_config, written_config
from lot.io.archive import CONFIG_FILE
from lot.training.pipeline import Pipeline

#: These hold for one start, and are not written to the run's config.
PASSING_KEYS = (
    *("trainer.devices", "trainer.num_nodes", "trainer.accelerator", "trainer.strategy"),
    *("trainer.enable_progress_bar", "wandb.mode", "checkpoint_seconds", "trusted"),
)
BUDGET_KEYS = (
    *("max_seconds", "trainer.max_steps", "dual.max_steps", "dual.max_seconds"),
    *("map.max_steps", "map.max_seconds", "refine.max_steps", "refine.max_seconds"),
)
STAGE_KEYS = ("inverse", "refine")


def folder_to_resume(flags: Flags) -> Path | None:
    given = dict(flags)
    if "resume" not in given:
        return None
    folder = Path(given["resume"] or ".")
    if not (folder / CONFIG_FILE).is_file():
        raise FileNotFoundError(f"{folder} is not a run folder: it has no {CONFIG_FILE}")
    others = [pair for pair in flags if pair[0] != "resume"]
    taken = {*PASSING_KEYS, *BUDGET_KEYS, *STAGE_KEYS, *_movable_keys(written_config(folder))}
    if refused := [flag for flag, value in others if not _is_among(taken, key_of(flag), value)]:
        raise ValueError(
            f"--resume takes budgets, stages, hardware and new places of files, but not "
            f"--{refused[0]}; {_new_run(folder, others)}"
        )
    return folder


def _movable_keys(config: Config) -> set[str]:
    """The run's paths, and those whose default is one."""
    keys = {place.key for place in places_in(config)} | {"data.root"}
    return keys | {"data.target"} if "data.source" in keys else keys


def _is_among(keys: set[str], key: str, value: str | None) -> bool:
    names_a_class = key == "refine" and (value or "true").lower() not in ("true", "false", "auto")
    return key in keys and not names_a_class


def _new_run(folder: Path, flags: Flags) -> str:
    """How to start a run that is like this one, but for `flags`."""
    config, sections = written_config(folder), {key_of(flag).split(".")[0] for flag, _ in flags}
    keeps_problem = sections and sections.isdisjoint({"data", "dual"})
    if config.get("plan") and not keeps_problem:
        if "source" in (data := arguments_of(config, "data")) and data["source"] is None:
            return "this run has a plan but no files, so another problem needs a run from those"
        flags = [*flags, ("plan", "null")]
    again = command("fit", "--config", folder / CONFIG_FILE, *joined_flags(flags))
    return f"a new run can be started with: {again}"


def assemble_resumed(folder: Path, flags: Flags, world: World | None) -> Assembly:
    """The run's own config with what the flags change, on the hardware that it has now."""
    config = read_config(folder)
    if run_folder.checkpoint_path(folder, "dual").exists():
        for place in places_in(config):
            if place.key == "dual.init" and not place.path.exists():
                place.holder[place.name] = None  # It has served its purpose.

    wanted = {key_of(flag) for flag, value in flags if str(value).lower() != "false"}
    if config["map"] is None and {key.split(".")[0] for key in wanted} & {"map", *STAGE_KEYS}:
        config["map"] = {"class_path": "lot.BarycentricMapModule"}
    if not isinstance(config["refine"], dict) and wanted & set(BUDGET_KEYS):
        # A budget belongs to a class. And a refinement that begins anew is of the same kind.
        kind: type | None = begun_refiner(folder)
        if kind is None and any(key.startswith("refine.") for key in wanted):
            kind = _default_refiner(folder, config, flags)
        if kind:
            arguments = {"direction": arguments_of(config, "map").get("direction", "forward")}
            config["refine"] = {"class_path": f"lot.{kind.__name__}", "init_args": arguments}
    if isinstance(config["refine"], dict) and "refine" in wanted:
        # The run has its refinement, and the word would take the place of that one's arguments.
        flags = [pair for pair in flags if pair[0] != "refine"]
    return _assembled(folder, config, flags, world)


def _assembled(folder: Path, config: Config, flags: Flags, world: World | None) -> Assembly:
    sizes = [("trainer.devices", "auto"), ("trainer.num_nodes", str(world.nodes))] if world else []
    cli = parsed([*sizes, *flags], world, config)
    with _advice_on_missing_files(folder, cli.resolved(), flags):
        return Assembly(cli, folder)


def _default_refiner(folder: Path, config: Config, flags: Flags) -> type:
    """The class that `refine: true` stands for, which depends on the problem."""
    others = [pair for pair in flags if not pair[0].startswith("refine")]
    assembly = _assembled(folder, config | {"refine": True}, others, None)
    require_same_data(assembly, folder, flags)
    pipeline = assembly.pipeline(None)
    pipeline.check()
    assert isinstance(pipeline, Pipeline)  # One with conditions refuses to refine.
    return type(pipeline.refinement)


@contextmanager
def _advice_on_missing_files(folder: Path, config: Config, flags: Flags) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        missing = [place for place in places_in(config) if not place.path.exists()]
        if not missing:
            raise
        keys = {place.key for place in missing}
        kept = [pair for pair in flags if key_of(pair[0]) not in keys]
        new: Flags = [(flag_of(place.key), f"NEW_PLACE/{place.path.name}") for place in missing]
        again = command("fit", "--resume", folder, *joined_flags([*kept, *new]))
        raise FileNotFoundError(f"{error}; if it has moved, say where to: {again}") from None


def require_same_data(assembly: Assembly, folder: Path, flags: Flags) -> None:
    """Load the data, and compare them with those that the run's checkpoints were trained on."""
    data, config = assembly.data, assembly.cli.resolved()
    with _advice_on_missing_files(folder, config, flags):
        data.measures  # noqa: B018
    paths = [
        run_folder.checkpoint_path(folder, one) for one in run_folder.checkpointed_stages(folder)
    ]
    checkpoints = [read_checkpoint(path) for path in paths]
    try:
        if assembly.plan is not None:
            data.require_those_of(assembly.plan)
        for checkpoint in checkpoints:
            assembly.require_data_of(checkpoint)
    except ValueError as error:
        files = [pair for pair in flags if key_of(pair[0]).startswith("data.")]
        parts = [*moves(folder, config), str(error), _new_run(folder, files)]
        raise ValueError("; ".join(parts)) from None
