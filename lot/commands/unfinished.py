"""The result so far of a run that was stopped, or is still going. Nothing here writes a file."""

import warnings
from pathlib import Path

from lot.callbacks.checkpoints import read_checkpoint
from lot.commands import folder as run_folder
from lot.commands.advice import UnfinishedRunWarning, command
from lot.commands.assembly import Assembly, begun_refiner
from lot.commands.config import parsed
from lot.commands.places import arguments_of, read_config
from lot.commands.resuming import require_same_data
from lot.commands.trust import require_built_in
from lot.io.archive import TRANSPORT_FILE, load_fit
from lot.results.conditional import Fitted
from lot.results.transport import Transport
from lot.training.quiet import quiet_lightning
from lot.training.refiner import Refiner
from lot.training.stage import Stage

_SECTIONS = ("seed", "max_seconds", "inverse", "data", "dual", "map", "refine")
_CALLER = 4  # The stack's depth from a warning to the code that called `lot.load`.


def result_so_far(folder: Path, *, trusted: bool) -> Fitted:
    if (folder / TRANSPORT_FILE).exists():
        if (folder / run_folder.EARLIER).is_dir():
            _warn(folder, "it is being trained further, and this is its result from before that")
        transport = load_fit(folder / TRANSPORT_FILE, trusted=trusted)
    else:
        transport, unfinished = _from_checkpoints(folder, trusted=trusted)
        _warn(folder, *_state(folder, unfinished))
    if isinstance(transport, Transport):
        transport.origin = str(folder)
    return transport


def _from_checkpoints(folder: Path, *, trusted: bool) -> tuple[Fitted, dict[str, int | None]]:
    """Also gives the unfinished stages, each with its steps if it has a checkpoint."""
    with quiet_lightning():
        assembly = _assembled(folder, trusted=trusted)
        require_same_data(assembly, folder, [])
        (pipeline := assembly.pipeline(begun_refiner(folder))).check()
        unfinished: dict[str, int | None] = {}

        def restore(stage: Stage) -> bool:
            path = run_folder.checkpoint_path(folder, stage.name)
            if not path.exists():
                unfinished[stage.name] = None
                return False
            checkpoint = read_checkpoint(path)
            if not (progress := checkpoint["lot"]["progress"])["stop_reason"]:
                unfinished[stage.name] = progress["steps"]
                if isinstance(stage, Refiner):
                    return False  # Only its end tells whether it beats the map that it refines.
            stage.restore_finished(assembly.data, checkpoint)
            return True

        return pipeline.combined(pipeline.stages(), restore), unfinished


def _assembled(folder: Path, *, trusted: bool) -> Assembly:
    stored = read_config(folder)
    if not (stored.get("plan") or run_folder.checkpointed_stages(folder)):
        found = f"{folder} is an unfinished run that has no plan yet"
        raise FileNotFoundError(f"{found}; finish it with: {command('fit', '--resume', folder)}")
    config = {section: stored[section] for section in _SECTIONS if section in stored}
    arguments_of(config, "dual").pop("init", None)
    if not trusted:
        require_built_in(config, folder)
    config |= {"plan": stored.get("plan") and str(stored["plan"]), "trusted": trusted}
    return Assembly(parsed([], None, config), folder)


def _state(folder: Path, unfinished: dict[str, int | None]) -> tuple[str, ...]:
    """How far the run has got, and how to end the stage that it is in."""
    if not unfinished:
        return ("its stages are done, but its results are not written",)
    name, steps = next(iter(unfinished.items()))
    title, section = run_folder.STAGE_TITLES[name], run_folder.section_of(name)
    if steps is None:
        return (f"{title} has no checkpoint yet",)
    left_out = ", so it is left out" if section == "refine" else ""
    early = command("fit", "--resume", folder, f"--{section}.max_steps", steps)
    return f"{title} is unfinished at step {steps:,}{left_out}", f"To end {title} there: {early}"


def _warn(folder: Path, state: str, *more_advice: str) -> None:
    finish = f"To finish the run: {command('fit', '--resume', folder)}"
    text = "\n".join([f"{folder} is an unfinished run: {state}.", finish, *more_advice])
    warnings.warn(text, UnfinishedRunWarning, stacklevel=_CALLER)
