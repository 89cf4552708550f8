"""`lot report`: a run as one page to send to a colleague."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import yaml

from lot.commands import folder as run_folder
from lot.commands.advice import UnfinishedRunWarning
from lot.commands.places import places_in, written_config
from lot.io.archive import CONFIG_FILE, load_fit
from lot.io.atomic import write_text
from lot.reporting.charts import read_curves
from lot.reporting.page import Page
from lot.results.conditional import Fitted

_PRIVATE = ("wandb", "out", "logger", "callbacks", "plugins")  # These may hold keys and addresses.


def run(run: Path, trusted: bool, output: Path | None) -> None:
    output = output or (run / run_folder.REPORT_FILE if run.is_dir() else run.with_suffix(".html"))
    if output.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"the report is a page, so its name must end in .html, unlike {output}")
    transport, summary, notes = None, None, []
    if run.is_dir() and run_folder.is_finished(run):
        transport, summary = load_fit(run, trusted=trusted), _stored_summary(run)
    elif (run / CONFIG_FILE).is_file() and not _has_plan(run):
        notes = ["this run is unfinished, and has no plan yet"]
    else:
        with warnings.catch_warnings(action="ignore", category=UnfinishedRunWarning):
            transport = load_fit(run, trusted=trusted)
        summary = dict(transport.verdict)
        notes = ["this run is unfinished, and this is its result so far"] * run.is_dir()
    write_report(run, output, transport=transport, summary=summary, notes=notes)
    print(f"Open the report: {output}")


def write_report(
    run: Path,
    output: Path,
    *,
    transport: Fitted | None,
    summary: dict[str, Any] | None,
    notes: list[str],
) -> None:
    metrics = run / run_folder.METRICS_FILE
    page = Page(
        name=run.resolve().name,
        notes=notes,
        transport=transport,
        summary=summary,
        curves=read_curves(metrics) if metrics.is_file() else {},
        stage_titles=run_folder.STAGE_TITLES,
        pictures=sorted((run / "figures").glob("[!.]*.png")),
        config=_shared_config(run) if (run / CONFIG_FILE).is_file() else "",
    )
    write_text(page.html(), output)


def _has_plan(run: Path) -> bool:
    return bool(written_config(run).get("plan") or run_folder.checkpointed_stages(run))


def _stored_summary(run: Path) -> dict[str, Any]:
    """Its nulls stand for figures that were not finite."""
    summary = json.loads((run / run_folder.SUMMARY_FILE).read_text(encoding="utf-8"))
    return {key: math.nan if value is None else value for key, value in summary.items()}


def _shared_config(run: Path) -> str:
    config = written_config(run)
    for place in places_in(config):
        place.holder[place.name] = place.path.name
    for section in (config, config.get("trainer") or {}):
        for key in _PRIVATE:
            section.pop(key, None)
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
