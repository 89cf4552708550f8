"""Counts the points of the stock runs' curves in each logger, and times what they cost."""

import argparse
import statistics
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments import runs
from experiments.common import Table, timed
from tests.commands.wandb_server import Server

_LABELLED_CONFIGS = ("usps_to_mnist", "mnist_to_usps", "digits_with_labels", "cytometry")
_CURVES = ("dual/dual_objective", "map/knn_accuracy")
_AT_THE_END_ALONE = [
    {"class_path": f"lot.{name}", "init_args": {"looks": 1}}
    for name in ("KNNAccuracy", "GeneratedSamples")
]


def _as_text(variables: dict[str, object]) -> dict[str, str]:
    return {name: str(value) for name, value in variables.items()}


def points(folder: Path) -> None:
    """The W&B client is the real one, and sends to a server on this machine."""
    table = Table("Points in metrics.csv, W&B and TensorBoard", ["Config", *_CURVES])
    for config in _LABELLED_CONFIGS:
        boards = folder / f"{config}-boards"
        logger = {"class_path": "TensorBoardLogger", "init_args": {"save_dir": str(boards)}}
        with Server() as server, patch.dict("os.environ", _as_text(server.variables(folder))):
            runs.fit(folder / config, config, trainer__logger=logger, wandb__mode="online")
            (sent,) = server.runs.values()
            server.shutdown()
        board = EventAccumulator(str(next(boards.rglob("events.*")).parent)).Reload()
        files = (pd.read_csv(folder / config / "metrics.csv"), pd.DataFrame(sent.history))
        counts = (
            [*(one[curve].count() for one in files), len(board.Scalars(curve))] for curve in _CURVES
        )
        table.row(config, *(", ".join(map(str, three)) for three in counts))


def cost(folder: Path) -> None:
    """The order of the runs cancels a steady drift in the machine's speed."""
    seconds: dict[bool, list[float]] = {True: [], False: []}
    for number, whole in enumerate((True, False, False, True)):
        flags = {} if whole else {"trainer__callbacks": _AT_THE_END_ALONE}
        run = partial(runs.fit, folder / str(number), "usps_to_mnist", **flags)
        seconds[whole].append(timed(run)[0])
    stock, bare = map(statistics.mean, seconds.values())
    table = Table("usps_to_mnist: seconds", ["Stock", "Measured at the end alone", "Ratio"])
    table.row(stock, bare, stock / bare)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (points, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
