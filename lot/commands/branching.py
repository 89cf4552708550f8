"""`--ckpt_path`: a new run that goes on from one checkpoint, and leaves the old run as it is."""

import shutil
from pathlib import Path
from typing import Any

from lot.callbacks.checkpoints import read_checkpoint, reschedule
from lot.commands import folder as run_folder
from lot.commands.assembly import Assembly
from lot.commands.config import Flags, key_of
from lot.io.archive import CONFIG_FILE
from lot.solvers.outcome import Outcome


class Branch:
    """The checkpoint at `path`, with those of the stages before it if it lies in a run folder."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            remedy = f"; to go on in that folder, use --resume {path}" if path.is_dir() else ""
            raise FileNotFoundError(f"the checkpoint {path} is not a file{remedy}")
        checkpoint = read_checkpoint(path)
        if not (isinstance(checkpoint, dict) and "lot" in checkpoint):
            raise ValueError(f"{path} is not a checkpoint of one of lot's modules")
        self.stage = _stage_of(checkpoint, path)
        self.is_spent = checkpoint["lot"]["progress"]["stop_reason"] in Outcome.of_budgets()
        runs = (one for one in path.resolve().parents if (one / run_folder.CHECKPOINTS).is_dir())
        self.origin = next((one for one in runs if (one / CONFIG_FILE).is_file()), None)
        order = list(run_folder.STAGE_TITLES)
        begun = run_folder.checkpointed_stages(self.origin) if self.origin else []
        self.files = {
            stage: run_folder.checkpoint_path(self.origin, stage)
            for stage in begun
            if self.origin and order.index(stage) < order.index(self.stage)
        } | {self.stage: path}

    def with_config(self, flags: Flags) -> Flags:
        """Unless the flags name a config, it is that of the checkpoint's run."""
        keys = {key_of(flag).partition(".")[0] for flag, _ in flags}
        if self.origin is None and keys.isdisjoint({"config", "data", "plan"}):
            remedy = "give its run's config with --config, and for a map that run as --plan too"
            raise ValueError(f"the checkpoint lies in no run folder; {remedy}")
        if self.origin is None or "config" in keys:
            return flags
        return [("config", str(self.origin / CONFIG_FILE)), *flags]

    def require_suitable(self, assembly: Assembly, stages: list[str]) -> None:
        title = run_folder.STAGE_TITLES[self.stage]
        if self.stage not in stages:
            raise ValueError(f"the checkpoint is one of {title}, which this run does not train")
        if missing := [one for one in stages[: stages.index(self.stage)] if one not in self.files]:
            found = f"the checkpoint of {title} needs that of {run_folder.STAGE_TITLES[missing[0]]}"
            raise ValueError(f"{found}; leave it in its run folder, or give its plan with --plan")
        self.files = {stage: file for stage, file in self.files.items() if stage in stages}
        for file in self.files.values():
            assembly.require_data_of(read_checkpoint(file))

    def copy_to(self, folder: Path) -> None:
        for stage, file in self.files.items():
            shutil.copyfile(file, run_folder.checkpoint_path(folder, stage))
        if self.is_spent:  # The new run may have a larger budget.
            reschedule(run_folder.checkpoint_path(folder, self.stage))


def _stage_of(checkpoint: dict[str, Any], path: Path) -> str:
    if stage := checkpoint["lot"].get("stage"):
        return stage
    if path.stem in run_folder.STAGE_TITLES:
        return path.stem
    # Earlier releases did not name it.
    state, arguments = checkpoint["state_dict"], checkpoint.get("hyper_parameters", {})
    stem = "refine" if "baseline" in state else "map" if "best_score" in state else "dual"
    return f"inverse_{stem}" if arguments.get("direction") == "inverse" else stem
