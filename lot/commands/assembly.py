"""From a parsed config, and the run folder if there is one yet, to the stages of a run."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from lot.callbacks.checkpoints import read_checkpoint
from lot.commands import folder as run_folder
from lot.commands.config import FitCLI
from lot.datamodules.pairs import PairDataModule, PlanData
from lot.geometry.validation import require_positive
from lot.io.archive import TRANSPORT_FILE, load_transport
from lot.results.plan import Plan
from lot.training.brenier import BrenierModule
from lot.training.choices import RefinerKind
from lot.training.conditional import ConditionalPipeline, suited_to_its_data
from lot.training.pipeline import Pipeline
from lot.training.refinement import RefinementModule


@dataclass
class Assembly:
    """`folder` is that of a run that has begun. A given `plan` is the config's, loaded already."""

    cli: FitCLI
    folder: Path | None = None
    plan: Plan | None = None

    def __post_init__(self) -> None:
        self.options = options = self.cli.config_init
        require_positive(max_seconds=options.max_seconds)
        if options.plan and self.plan is None:
            self.plan = load_transport(
                self._own_plan() or options.plan, trusted=options.trusted
            ).plan

    def _own_plan(self) -> Path | None:
        """The run that gave the plan may since have moved, or have been trained further."""
        if self.folder is None:
            return None
        files = (self.folder / name for name in (run_folder.PLAN_FILE, TRANSPORT_FILE))
        return next((file for file in files if file.is_file()), None)

    @cached_property
    def data(self) -> PairDataModule:
        data = self.options.data
        if self.plan is not None and data.is_blank:
            data = PlanData(self.plan, batch_size=data.batch_size)
        data.seed = self.options.seed
        return data

    def require_data_of(self, checkpoint: dict[str, Any]) -> None:
        """Lightning keeps their state under the name of whichever DataModule read them."""
        for state in checkpoint.values():
            if isinstance(state, dict) and "fingerprints" in state:
                self.data.load_state_dict(state)
                if self.plan is None and self.options.dual.options.use_labels:
                    self.data.require_same_classes(state)

    def pipeline(self, begun_refiner: RefinerKind | None) -> Pipeline | ConditionalPipeline:
        pipeline = Pipeline(
            self.data,
            self.options.dual if self.plan is None else self.plan,
            map=self.options.map,
            refine=self.options.refine,
            inverse=self.options.inverse,
            max_seconds=self.options.max_seconds,
            begun_refiner=begun_refiner,
        )
        return suited_to_its_data(pipeline)


def begun_refiner(folder: Path | None) -> RefinerKind | None:
    """A run goes on with the kind of refinement that it began, whichever is the default now."""
    if folder is None:
        return None
    stages = run_folder.checkpointed_stages(folder)
    return refiner_in({stage: run_folder.checkpoint_path(folder, stage) for stage in stages})


def refiner_in(checkpoints: dict[str, Path]) -> RefinerKind | None:
    for stage, path in checkpoints.items():
        if run_folder.section_of(stage) == "refine":
            state = read_checkpoint(path)["state_dict"]
            return RefinementModule if "metric" in state else BrenierModule
    return None
