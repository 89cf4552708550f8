"""A picture of the mass that flows between a chain's classes."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lot.problems.times import title_of
from lot.reporting.drawing import add_legend, class_colours
from lot.results.chain import Chain

_BAR, _GAPS = 0.08, 0.2  # A bar's width in steps, and the share of a column that its gaps take.
_SHORTEST = 0.4  # Of the mean step.
_FAINTEST = 0.002  # A thinner flow would only clutter the picture.


def plot_flows(chain: Chain, labels: Any, *, missing: Any = None) -> Figure:
    """Each labelled time's classes as bars, and the mass that moves between them as bands.

    A band has the colour of the class that it leaves. At each end, its width is its share of the
    bar, so it widens where a class grows. `labels` and `missing` are those of `Chain.transitions`.

    Example:
        >>> import lot
        >>> chain = lot.chain([0, 5, 1, 6], [0, 0, 1, 1])
        >>> plot_flows(chain, ["a", "b", "a", "b"]).axes[0].get_xlabel()
        'Time'
    """
    shares = chain.shares(labels, missing=missing)
    names, times, heights = list(shares.columns), list(shares.index), shares.to_numpy()
    colours = class_colours(len(names), dark=True)
    width = min(16, 3.5 + 1.6 * (len(times) - 1))
    figure = Figure(figsize=(width, 4.6), dpi=110, layout="constrained")
    panel, tops, places = figure.subplots(), _tops(heights), _places(times)
    for place, (start, end) in enumerate(pairwise(times)):
        table = chain.transitions(labels, start, end, missing=missing)
        masses = table.reindex(index=names, columns=names, fill_value=0).to_numpy()
        leaving = _edges(masses, tops[place], heights[place])
        arriving = _edges(masses.T, tops[place + 1], heights[place + 1])
        for row, column in np.argwhere(masses >= _FAINTEST):
            ends = leaving[row, column : column + 2], arriving[column, row : row + 2]
            _band(panel, places[place : place + 2], *ends, colour=colours[row])
    for number, (name, colour) in enumerate(zip(names, colours, strict=True)):
        own = heights[:, number]
        panel.bar(places, own, _BAR, tops[:, number], color=colour, label=f" {name}"[:30])
    panel.set_xticks(
        places, [title_of(time, chain.named_times) for time in times], parse_math=False
    )
    panel.set(xlabel="Time", yticks=[], ylim=(1 + _GAPS + 0.02, -0.02))
    panel.spines[:].set_visible(False)
    add_legend(panel)
    return figure


def _places(times: list[float]) -> np.ndarray:
    """In mean steps. They lie as the times do, but a short step keeps room for its bands."""
    steps = np.diff(times)
    steps = np.maximum(steps / steps.mean(), _SHORTEST) if len(steps) else steps
    return np.pad(steps, (1, 0)).cumsum()


def _tops(heights: np.ndarray) -> np.ndarray:
    """Where each bar begins, with equal gaps between those that a time has."""
    present = heights > 0
    gaps = _GAPS / (present.sum(1, keepdims=True) + 1)
    return (heights + gaps * present).cumsum(1) - heights


def _edges(masses: np.ndarray, tops: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For each bar, the heights at which its bands meet."""
    totals = np.pad(masses, ((0, 0), (1, 0))).cumsum(1)
    return tops[:, None] + heights[:, None] * totals / np.maximum(totals[:, -1:], 1e-300)


def _band(
    panel: Axes, places: np.ndarray, start: np.ndarray, end: np.ndarray, *, colour: Any
) -> None:
    way = np.linspace(0, 1, 40)
    edges = start[:, None] + (end - start)[:, None] * way**2 * (3 - 2 * way)
    across = np.linspace(places[0] + _BAR / 2, places[1] - _BAR / 2, len(way))
    panel.fill_between(across, *edges, color=colour, alpha=0.4, linewidth=0)
