"""The curves of `metrics.csv`, laid out for the page to draw."""

import csv
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from lot.reporting.numbers import shown

WIDTH, HEIGHT = 250, 130  # Of a chart's plot, without its labels.
AXES = ("steps", "seconds")
TITLES = {
    "dual_objective": "Dual objective",
    "marginal_error": "Marginal error",
    "epsilon": "Epsilon",
    "points": "Points, or cells of points, in the solve",
    "transport_cost": "Transport cost",
    "objective": "Objective of a step",
    "loss": "Training loss",
    "held_out_loss": "Held-out loss",
    "held_out_objective": "Held-out objective",
    "knn_accuracy": "1-NN accuracy, %",
    "label_agreement": "Agreement of neighbours, %",
    "l2_uvp": "L2-UVP, %",
    "mean_u": "Mean of the potential u",
}
_BASELINE = "_source_only"
_MOST_POINTS = 400  # A chart is not much wider in pixels.
_LOGARITHMIC_RANGE = 30  # A positive curve that spans this factor gets a logarithmic axis.

Point = tuple[float, float, float]  #: Steps, seconds and the value.
Tick = tuple[float, str]


@dataclass(frozen=True)
class Chart:
    """Places are in pixels from the plot's top left."""

    title: str
    key: str
    values: list[float]
    heights: list[float]
    places: dict[str, list[float]]  #: Along each of the `AXES`.
    ticks: dict[str, list[Tick]]
    levels: list[Tick]
    baseline: float | None  #: The height of the unmoved source's score, if it has one.


def read_curves(file: Path) -> dict[str, dict[str, list[Point]]]:
    """By stage and name. A row belongs to the stage whose seconds it has."""
    curves: dict[str, dict[str, list[Point]]] = {}
    with file.open(newline="", encoding="utf-8") as opened:
        for row in csv.DictReader(opened):
            numbers = dict(_finite_numbers(row))
            clock = next((key for key in numbers if key.endswith("/seconds")), None)
            if clock is None or "step" not in numbers:
                continue
            stage, place = clock.removesuffix("/seconds"), (numbers.pop("step"), numbers.pop(clock))
            for key, value in numbers.items():
                name = key.removeprefix(f"{stage}/")
                curves.setdefault(stage, {}).setdefault(name, []).append((*place, value))
    return curves


def _finite_numbers(row: dict[str, str]) -> Iterator[tuple[str, float]]:
    for key, text in row.items():
        try:
            if math.isfinite(number := float(text)):
                yield key, number
        except (TypeError, ValueError):
            continue


def charts_of(stage: str, curves: dict[str, list[Point]]) -> list[Chart]:
    """One point is no curve, and neither is one that only repeats another."""
    order, charts = list(TITLES), []
    drawn: list[list[Point]] = []
    for name in sorted(curves, key=lambda name: order.index(name) if name in order else len(order)):
        points = curves[name]
        repeats = any(len(set(points) - set(other)) <= 1 for other in drawn)
        if len(points) > 1 and not name.endswith(_BASELINE) and not repeats:
            baseline = curves.get(name + _BASELINE)
            charts.append(_chart(stage, name, points, baseline[-1][2] if baseline else None))
            drawn.append(points)
    return charts


def _chart(stage: str, name: str, points: list[Point], baseline: float | None) -> Chart:
    kept = np.unique(np.linspace(0, len(points) - 1, _MOST_POINTS).round().astype(int))
    *axes, values = np.array(points)[kept].T
    heights, levels = _vertical(values if baseline is None else np.append(values, baseline))
    laid = [_linear(np.append(axis, 0), WIDTH) for axis in axes]
    return Chart(
        title=TITLES.get(name, name.replace("_", " ").capitalize() if name.islower() else name),
        key=name if "/" in name else f"{stage}/{name}",
        values=values.tolist(),
        heights=heights[: len(values)],
        places={axis: places[:-1] for axis, (places, _) in zip(AXES, laid, strict=True)},
        ticks={axis: ticks for axis, (_, ticks) in zip(AXES, laid, strict=True)},
        levels=levels,
        baseline=None if baseline is None else heights[-1],
    )


def _vertical(values: np.ndarray) -> tuple[list[float], list[Tick]]:
    if values.min() > 0 and values.max() > _LOGARITHMIC_RANGE * values.min():
        places, ticks = _linear(np.log10(values), HEIGHT, whole=True)
        ticks = [(place, shown(10 ** float(text))) for place, text in ticks]
    else:
        places, ticks = _linear(values, HEIGHT)
    return [round(HEIGHT - one, 1) for one in places], [(HEIGHT - at, text) for at, text in ticks]


def _linear(
    values: np.ndarray, length: float, *, whole: bool = False
) -> tuple[list[float], list[Tick]]:
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-5 * abs(high):
        margin = 0.1 * abs(high) or 1.0
        low, high = low - margin * bool(low), high + margin
    if whole:
        low, high = math.floor(low), math.ceil(high)
    marks = MaxNLocator(4, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high)
    scale = length / (marks[-1] - marks[0])
    ticks = [(round(float((mark - marks[0]) * scale), 1), shown(mark, 6)) for mark in marks]
    return ((values - marks[0]) * scale).round(1).tolist(), ticks
