"""A picture of a transport under each of its conditions."""

import math
from dataclasses import replace

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from lot.geometry.components import principal_axes
from lot.geometry.randomness import stream
from lot.networks.architectures import in_blocks
from lot.reporting.drawing import MAPPED_COLOUR, TARGET_COLOUR
from lot.results.conditional import ConditionalTransport
from lot.results.transport import Transport

_SHOWN_POINTS = 1000  # More would paint over one another.
_MOST_PANELS, _MOST_ACROSS = 16, 4
_STYLES = {"source": "0.75", "mapped source": MAPPED_COLOUR, "measured": TARGET_COLOUR}


def plot_conditions(transport: ConditionalTransport) -> Figure:
    """For each of up to 16 conditions: the source, its image and the measured rows, in one plane.

    Example:
        >>> import lot
        >>> transport = lot.fit([0, 1], [2, 3, 4, 5], target_conditions=list("aabb"), max_steps=0)
        >>> len(plot_conditions(transport).axes)
        2
    """
    count = len(transport.transports)
    shown = np.linspace(0, count - 1, min(count, _MOST_PANELS)).round().astype(int)
    clouds = torch.stack([_drawn(transport.transports[number]) for number in shown])
    clouds = clouds - clouds.mean((0, 1, 2))
    if clouds.shape[-1] > 2:
        clouds = clouds @ principal_axes(
            clouds[:, :2, ::4].flatten(0, 2), 2, stream("picture")
        ).flip(1)
    across = min(len(shown), _MOST_ACROSS)
    down = math.ceil(len(shown) / across)
    figure = Figure(figsize=(max(5, 2.7 * across), 2.6 * down + 0.5), dpi=110, layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    bins = np.linspace(float(clouds.min()), float(clouds.max()) + 1e-12, 50)
    for panel, number, own in zip(panels, shown, clouds.numpy(), strict=False):
        for points, (label, colour) in zip(own, _STYLES.items(), strict=True):
            if points.shape[1] == 1:
                panel.hist(points[:, 0], bins, color=colour, alpha=0.5, label=label)
            else:
                panel.scatter(*points.T, s=4, color=colour, alpha=0.6, linewidths=0, label=label)
        panel.set_title(_title(transport, number)[:36], fontsize=10, parse_math=False)
        panel.set(xticks=[], yticks=[])
    for panel in panels[len(shown) :]:
        panel.remove()
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, markerscale=3, frameon=False)
    return figure


def _title(transport: ConditionalTransport, number: int) -> str:
    """A bare number would not say what it is."""
    conditions, title = transport.measured, transport.titles[number]
    if conditions.is_table or not conditions.numeric:
        return title.replace(",", ", ")
    return f"{conditions.names[0] if conditions.names else 'condition'} {title}"


def _drawn(transport: Transport) -> Tensor:
    """The source, its image and the target, (3, n, d), through any arcsinh and without far rows."""
    before, after = (replace(layout, cofactor=None) for layout in transport.layouts)
    clouds = transport.plan.problem.as_given.core.clouds
    x, y = (cloud.sample(_SHOWN_POINTS, stream("picture")) for cloud in clouds)
    image = in_blocks(transport.network(), x)
    drawn = (before.decode(x), after.decode(image), after.decode(y))
    return torch.stack([points.double().cpu().nan_to_num() for points in drawn])
