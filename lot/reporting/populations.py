"""Pictures of batches, types and matchings. They use no pyplot state and need no display."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from lot.geometry.arrays import ArrayLike, as_tensor
from lot.geometry.classes import NO_CLASS, as_text, label_array, unlabelled
from lot.geometry.components import principal_axes
from lot.geometry.names import matched
from lot.geometry.randomness import stream
from lot.reporting.drawing import add_legend, class_colours
from lot.results.plan import Plan

_SHOWN_POINTS = 6000  # More would paint over one another.
_LEAST_GROUP = 10  # The mean of fewer rows is mostly noise.
_MOST_WRITTEN = 15  # Numbers in more rows or columns would not fit their cells.


def plot_batches(
    before: ArrayLike, after: ArrayLike, batches: ArrayLike, types: ArrayLike = None
) -> Figure:
    """Rows before and after a correction, coloured by batch and, if they are given, by type.

    Each stage is shown in its own plane. That is the one of its first two principal components, or,
    given types, the one that best parts the means of each batch's types, however rare they are.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50, 3))
        >>> len(plot_batches(x, x, np.arange(50) % 2, types=x[:, 0] > 0).axes)
        4
    """
    stages = {"Before": as_tensor(before, "before"), "After": as_tensor(after, "after")}
    if len(stages["After"]) != (count := len(stages["Before"])):
        raise ValueError(f"there are {count} rows before, but {len(stages['After'])} after")
    rows = torch.randperm(count, generator=stream("picture"))[:_SHOWN_POINTS]
    colourings = {"batch": batches} | ({} if types is None else {"type": types})
    figure = Figure(figsize=(9.4, 3.8 * len(colourings)), dpi=110, layout="constrained")
    panels = figure.subplots(len(colourings), 2, squeeze=False)
    shown = {}
    for kind, labels in colourings.items():
        array, absent = label_array(labels, count, "the table", f"{kind} labels")
        shown[kind] = np.where(absent, "no label", as_text(array))[rows.numpy()]
    groups = np.unique(np.stack(list(shown.values()), 1), axis=0, return_inverse=True)[1]
    placed = {
        stage: _in_the_plane(points.cpu()[rows], None if types is None else groups)
        for stage, points in stages.items()
    }
    for pair, (kind, names) in zip(panels, shown.items(), strict=True):
        for panel, (stage, points) in zip(pair, placed.items(), strict=True):
            _scatter(panel, points, names, dark=kind == "type")
            panel.set_title(f"{stage}, by {kind}", fontsize=11)
        add_legend(pair[1])
    return figure


def plot_matching(
    plan: Plan, source_labels: ArrayLike = None, target_labels: ArrayLike = None
) -> Figure:
    """Each side in its own plane, and the source's rows at their mean partners in the target's.

    The colours are the labels, by default those that the sides came with. Without the source's,
    they follow its first principal component.

    Example:
        >>> import lot
        >>> len(plot_matching(lot.gromov([0, 1, 5], [0, 4, 5]), ["a", "a", "b"]).axes)
        3
    """
    clouds, rows = plan.problem.clouds, []
    labels: list[np.ndarray | None] = []
    sides = zip(clouds, (source_labels, target_labels), ("the source", "the target"), strict=True)
    for cloud, given, owner in sides:
        rows.append(torch.randperm(len(cloud), generator=stream("picture"))[:_SHOWN_POINTS])
        given = matched(given, cloud.row_names, what="the labels", owner=owner)
        if (given := cloud.labels if given is None else given) is None:
            labels.append(None)
        else:
            array, absent = label_array(given, len(cloud), owner)
            text = np.where(absent, NO_CLASS, as_text(array))
            labels.append(np.where(unlabelled(text), NO_CLASS, text)[rows[-1].numpy()])
    x, y = (_in_the_plane(cloud.points.cpu(), None) for cloud in clouds)
    plane = torch.from_numpy(y).to(clouds[1].device)
    image = plan.coupling.conditional_means(plane).numpy(force=True)[rows[0].numpy()]
    x, y = x[rows[0].numpy()], y[rows[1].numpy()]
    figure = Figure(figsize=(12, 3.8), dpi=110, layout="constrained")
    panels = figure.subplots(1, 3)
    panels[2].scatter(*y.T, s=5, color="0.85", linewidths=0)
    names = np.setdiff1d(
        np.concatenate([one for one in labels if one is not None] or [np.array([NO_CLASS])]),
        [NO_CLASS],
    )
    titles = ("The source", "The target", "The source's mean partners in the target")
    for panel, points, side, title in zip(panels, (x, y, image), (0, 1, 0), titles, strict=True):
        if (own := labels[side]) is not None:
            known = own != NO_CLASS
            panel.scatter(*points[~known].T, s=5, color="0.6", linewidths=0)
            _scatter(panel, points[known], own[known], dark=True, names=names)
        else:
            panel.scatter(*points.T, s=5, c="0.5" if side else x[:, 0], linewidths=0)
        panel.set(xticks=[], yticks=[])
        panel.set_title(title, fontsize=11)
    if len(names):
        add_legend(panels[1 if labels[0] is None else 2])
    return figure


def _in_the_plane(points: Tensor, groups: np.ndarray | None) -> np.ndarray:
    centred = (flat := points.reshape(len(points), -1).double()) - flat.mean(0)
    if centred.shape[1] == 1:  # Spread out, so that points do not hide each other.
        heights = torch.rand(len(points), 1, generator=stream("heights"))
        return torch.cat([centred, heights], 1).numpy()
    spread = centred
    if groups is not None:
        large = (np.bincount(groups) >= _LEAST_GROUP).nonzero()[0]
        if len(large) > 3:  # Fewer means leave the plane's second axis to chance.
            means = torch.stack([centred[groups == group].mean(0) for group in large])
            spread = means - means.mean(0)
    axes = principal_axes(spread, 2, stream("picture")).flip(1)
    signs = axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()  # Alike in both stages.
    return (centred @ (axes * signs)).numpy()


def _scatter(
    panel: Axes,
    points: np.ndarray,
    labels: np.ndarray,
    *,
    dark: bool,
    names: np.ndarray | None = None,
) -> None:
    names = np.unique(labels) if names is None else names
    codes = names.searchsorted(labels)
    colours = class_colours(len(names), dark=dark)
    panel.scatter(points[:, 0], points[:, 1], s=5, c=colours[codes], alpha=0.7, linewidths=0)
    for name, colour in zip(names, colours, strict=True):
        panel.scatter([], [], s=25, color=colour, label=f" {name}"[:30])
    panel.set(xticks=[], yticks=[])


def plot_transitions(table: Any) -> Figure:
    """A heat map of `plan.transitions()`: where each class of the source sends its mass.

    Example:
        >>> import lot
        >>> table = lot.solve([0, 5], [0, 5]).transitions(["a", "b"], ["c", "d"])
        >>> plot_transitions(table).axes[0].get_xlabel()
        'Class in the target'
    """
    masses = table.to_numpy()
    totals = masses.sum(1, keepdims=True)
    shares = masses / np.where(totals > 0, totals, 1)
    height, width = (min(12, 2.6 + 0.45 * size) for size in masses.shape)
    figure = Figure(figsize=(width + 2, height), dpi=110, layout="constrained")
    panel = figure.subplots()
    image = panel.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    figure.colorbar(image, label="Share of the row's mass")
    rows = [f"{str(name)[:30]} ({mass:.0%})" for name, mass in table.sum(axis=1).items()]
    columns = [str(name)[:30] for name in table.columns]
    panel.set_yticks(range(len(rows)), rows, parse_math=False)
    panel.set_xticks(range(len(columns)), columns, rotation=45, ha="right", parse_math=False)
    panel.set(xlabel="Class in the target", ylabel="Class in the source (mass moved)")
    if max(masses.shape) <= _MOST_WRITTEN:
        for row, column in np.argwhere(shares >= 0.005):
            share = shares[row, column]
            colour = "white" if share > 0.55 else "black"
            panel.text(column, row, f"{share:.0%}", ha="center", va="center", color=colour, size=9)
    return figure
