"""`lot validate`: measure a finished run afresh, from its saved transport."""

import sys
from pathlib import Path

import yaml

import lot
from lot.callbacks.scores import KNNAccuracy, MapError
from lot.commands.folder import CONFIG_FILE, as_json
from lot.commands.report import score
from lot.datamodules.pairs import PairDataModule
from lot.io.archive import load
from lot.results.verdict import describe, summarize


def run(run: Path, trusted: bool) -> None:
    transport = load(run, trusted=trusted)
    plan = transport.plan
    plan.resurvey("validate")
    source, target = map(plan.problem.visible, plan.problem.measures)
    data = PairDataModule(source, target)
    data.layouts = transport.layouts
    summary = {**summarize(transport), **score(transport, data, [KNNAccuracy()])}
    if (benchmark := _data_with_true_map(run)) is not None:
        summary |= score(transport, benchmark, [MapError()])
    print(describe(summary), file=sys.stderr)
    print(as_json(summary))


def _data_with_true_map(run: Path) -> PairDataModule | None:
    """The run's DataModule, if it is one of lot's own and knows the true map."""
    if not (run / CONFIG_FILE).is_file():
        return None
    data = yaml.safe_load((run / CONFIG_FILE).read_text(encoding="utf-8"))["data"]
    name = data["class_path"].rpartition(".")[2]
    if not (data["class_path"].startswith("lot.") and name in dir(lot)):
        return None
    kind = getattr(lot, name)
    return kind(**data["init_args"]) if getattr(kind, "true_map", None) else None
