"""Runs the domain adaptation experiments, and prints their tables."""

import argparse

from experiments import runs
from experiments.adaptation.causes import causes
from experiments.adaptation.digits import TASKS
from experiments.adaptation.protocols import protocols
from experiments.adaptation.table import defaults, grid
from experiments.common import Table


def labels(arguments: argparse.Namespace) -> None:
    table = Table(
        "1-NN accuracy with the source's labels", ["Task", "Source only", "Label-aware map"]
    )
    for task in (*TASKS, "cytometry"):
        source, _, target = task.partition("_to_")
        flags = {"source": source, "target": target} if target else {}
        config = "digits_with_labels" if target else task
        summary = runs.fit(arguments.out / f"{task}-labels", config, **flags)
        table.row(task, summary["knn_accuracy_source_only"], summary["knn_accuracy"])


def features(arguments: argparse.Namespace) -> None:
    table = Table("1-NN accuracy on LeNet's features", ["Task", "Source only", "Map, entropy"])
    summary = runs.fit(arguments.out / "usps_to_mnist-features", "svhn_to_mnist", source="usps")
    table.row("usps_to_mnist", summary["knn_accuracy_source_only"], summary["knn_accuracy"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (defaults, grid, protocols, causes, labels, features)}
    parser = runs.parser(__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--epsilons", type=float, nargs="+", help="a part of the grid")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)
