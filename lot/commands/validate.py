"""`lot validate`: measure a run afresh, from its transport."""

import sys
from pathlib import Path

from lot.callbacks.scores import KNNAccuracy, MapError
from lot.commands.folder import as_json
from lot.commands.results import score
from lot.commands.stored import data_config
from lot.commands.trust import built_in_class
from lot.datamodules.pairs import PairDataModule
from lot.io.archive import load_transport
from lot.reductions.meter import metered
from lot.results.verdict import describe, summarize


def run(run: Path, trusted: bool) -> None:
    transport = load_transport(run, trusted=trusted)
    plan = transport.plan
    data = PairDataModule(*plan.problem.as_given.measures)
    data.layouts = transport.layouts
    with metered("validate"):
        plan.resurvey("validate")
        summary = {**summarize(transport), **score(transport, data, [KNNAccuracy()])}
        if (benchmark := _data_with_true_map(run)) is not None:
            summary |= score(transport, benchmark, [MapError()])
    print(describe(summary), file=sys.stderr)
    print(as_json(summary))


def _data_with_true_map(run: Path) -> PairDataModule | None:
    """The run's DataModule, if it is one of lot's own and knows the true map."""
    data = data_config(run)
    kind = built_in_class(data["class_path"])
    return kind(**data["init_args"]) if kind and getattr(kind, "true_map", None) else None
