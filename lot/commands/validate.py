"""`lot validate`: measure a run afresh, from its transport."""

import sys
from pathlib import Path
from typing import Any

from lot.callbacks.scores import KNNAccuracy, MapError
from lot.commands.folder import as_json
from lot.commands.results import score
from lot.commands.stored import data_config
from lot.commands.trust import built_in_class
from lot.datamodules.pairs import PairDataModule
from lot.io.archive import load_fit
from lot.reductions.meter import metered
from lot.results.condition_verdict import describe_fit
from lot.results.transport import Transport
from lot.results.verdict import summarize


def run(run: Path, trusted: bool) -> None:
    transport = load_fit(run, trusted=trusted)
    with metered("validate"):
        if isinstance(transport, Transport):
            summary = _measured(run, transport)
        else:
            for plan in transport.plans.values():
                plan.resurvey("validate")
            summary = transport.verdict
    print(describe_fit(summary), file=sys.stderr)
    print(as_json(summary))


def _measured(run: Path, transport: Transport) -> dict[str, Any]:
    plan = transport.plan
    data = PairDataModule(*plan.problem.as_given.measures)
    data.layouts = transport.layouts
    plan.resurvey("validate")
    summary = {**summarize(transport), **score(transport, data, [KNNAccuracy()])}
    if (benchmark := _data_with_true_map(run)) is not None:
        summary |= score(transport, benchmark, [MapError()])
    return summary


def _data_with_true_map(run: Path) -> PairDataModule | None:
    """The run's DataModule, if it is one of lot's own and knows the true map."""
    data = data_config(run)
    kind = built_in_class(data["class_path"])
    return kind(**data["init_args"]) if kind and getattr(kind, "true_map", None) else None
