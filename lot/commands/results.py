"""What a run leaves behind when its training is over."""

import shutil
from pathlib import Path
from typing import Any

import torch

from lot.callbacks.base import MapCallback, log_picture
from lot.callbacks.figures import before_after_figure, recoloured_figure
from lot.commands.folder import PLAN_FILE, REPORT_FILE, SUMMARY_FILE, as_json
from lot.commands.remedies import remedies
from lot.commands.report import write_report
from lot.commands.tracking import Tracker
from lot.datamodules.files import FileDataModule
from lot.datamodules.pairs import PairDataModule
from lot.io.archive import TRANSPORT_FILE
from lot.io.atomic import write_text
from lot.io.convert import transform_file
from lot.io.formats.base import ReadOptions
from lot.io.formats.images import PixelReader
from lot.reporting.conditions import plot_conditions
from lot.results.condition_verdict import describe_fit
from lot.results.conditional import Fitted
from lot.results.transport import Transport
from lot.results.verdict import affine_map


def score(transport: Fitted, data: PairDataModule, callbacks: list[Any]) -> dict[str, float]:
    scores: dict[str, float] = {}
    if not isinstance(transport, Transport):
        return scores
    for callback in callbacks:
        if isinstance(callback, MapCallback) and transport.forward_map is not None:
            scores |= callback.final_figures or callback.summarize(transport, data)
    return scores


def write_results(
    folder: Path,
    transport: Fitted,
    data: PairDataModule,
    scores: dict[str, float],
    loggers: list[Any],
    tracker: Tracker,
) -> None:
    """The summary goes last: a folder that has one is finished."""
    transport.save(folder / TRANSPORT_FILE)
    (folder / PLAN_FILE).unlink(missing_ok=True)
    if not isinstance(transport, Transport):
        log_picture(loggers, "conditions", plot_conditions(transport))
    elif transport.forward_map is not None:
        log_picture(loggers, "before_after", before_after_figure(transport))
        if isinstance(data, FileDataModule) and transport.layouts[0].pixels:
            scenes = _recolour(folder, transport, data)
            log_picture(loggers, "recoloured", recoloured_figure(scenes))
    summary = {**transport.verdict, **scores}
    tracker.record(summary, folder / TRANSPORT_FILE)
    write_report(folder, folder / REPORT_FILE, transport=transport, summary=summary, notes=[])
    write_text(as_json(summary) + "\n", folder / SUMMARY_FILE)
    commands = remedies(folder, transport, summary["advice"])
    print(transport.recipe, describe_fit(summary), *commands, f"Run folder: {folder}", sep="\n")
    print(f"Open the report: {folder / REPORT_FILE}")


def _recolour(folder: Path, transport: Transport, data: FileDataModule) -> dict[str, Any]:
    """Recolour the whole source; return the scenes to compare, by title."""
    source, target = data.paths
    output = folder / ("recoloured" if source.is_dir() else "recoloured.png")
    if output.is_dir():
        shutil.rmtree(output)  # It is an earlier map's, and a folder cannot be replaced in one go.
    transform_file(transport, source, output, ReadOptions())
    (before, after), scene = transport.layouts, PixelReader(source, ReadOptions()).image
    pixels = torch.from_numpy(scene).flatten(0, 1).to(transport.plan.problem.source.device)
    affine = after.decode(affine_map(transport, before.encode(pixels))).cpu().numpy()
    scenes = {"Source": scene, "Affine map": affine.reshape(scene.shape)}
    scenes["lot's map"] = PixelReader(output, ReadOptions()).image
    return scenes | ({"Target": PixelReader(target, ReadOptions()).image} if after.pixels else {})
