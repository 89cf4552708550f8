"""The time of a whole solve against the number of points and the dimension, beside the peers."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.common import Table
from experiments.speed import peers, problems
from experiments.speed.large import timed_solve

PATH = Path("docs/images/growth.png")
_COUNTS, _DIMENSIONS = (32, 128, 512, 2048, 8192, 32_768, 131_072), (2, 4, 16, 64, 256)
_FIXED_DIMENSION, _FIXED_COUNT = 16, 2048
_CAP, _MOST_FOR_PEERS = 15, 8192  # In seconds, for GeomLoss's search; more points take minutes.


def _panel(axes: Axes, name: str, sizes: list[tuple[int, int]], device: str) -> None:
    rivals, along = peers.solvers(_CAP), int(name == "Dimension")
    table = Table(f"Seconds to an error of {peers.TOL}", [name, "lot", *rivals])
    times: dict[str, list[float]] = {solver: [] for solver in ("lot", *rivals)}
    for size in sizes:
        x, y = problems.mixtures(*size, device)
        seconds, plan = timed_solve(x, y)
        times["lot"].append(seconds)
        for solver, solve in rivals.items():
            spent = size[0] > _MOST_FOR_PEERS
            times[solver].append(math.nan if spent else solve(x, y, plan.epsilon))
        table.row(size[along], *(found[-1] for found in times.values()))
    places = [size[along] for size in sizes]
    for solver, found in times.items():
        axes.loglog(places, found, "o-", label=solver, linewidth=3 if solver == "lot" else 1.5)
    axes.set_xticks(places, [f"{place:,}" for place in places])
    axes.set_xticks([], minor=True)
    axes.set(xlabel=name, ylabel=f"Seconds to a marginal error of {peers.TOL}")
    axes.grid(alpha=0.25)


def run(device: str) -> None:
    figure = Figure(figsize=(10, 3.9), dpi=110, layout="constrained")
    left, right = figure.subplots(1, 2)
    _panel(left, "Points a side", [(count, _FIXED_DIMENSION) for count in _COUNTS], device)
    _panel(right, "Dimension", [(_FIXED_COUNT, dim) for dim in _DIMENSIONS], device)
    left.set_title(f"In {_FIXED_DIMENSION} dimensions")
    right.set_title(f"With {_FIXED_COUNT:,} points a side")
    left.legend()
    figure.savefig(PATH)
    print(f"\nWrote {PATH}")
