"""Pictures of a transport. They use no pyplot state and need no display."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor
from torchvision.utils import make_grid

from lot.geometry.randomness import stream
from lot.reporting.drawing import (
    MAPPED_COLOUR,
    SOURCE_COLOUR,
    TARGET_COLOUR,
    missing_glyphs_ignored,
)
from lot.results.transport import Transport

_SHOWN_POINTS = 2000  # More would paint over one another.


def to_image(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    with missing_glyphs_ignored():
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _shortened(name: str, length: int = 36) -> str:
    return name if len(name) <= length else name[: length - 1] + "\N{HORIZONTAL ELLIPSIS}"


def _panels(titles: list[str], size: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(size * len(titles), size + 0.3), dpi=110, layout="constrained")
    axes = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, fontsize=11)
    return figure, axes


def _as_viewed(transport: Transport) -> Transport:
    """Data that need the arcsinh are looked at through it too."""
    source, target = (replace(layout, cofactor=None) for layout in transport.layouts)
    return replace(transport, layouts=(source, target))


def _drawn(transport: Transport, count: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Flat samples of the source and of the target, in the user's units, without far rows."""
    problem = transport.plan.problem.as_given

    def draw(side: int) -> Tensor:
        core = problem.core.measures[side]
        return (
            transport.layouts[side].decode(core.sample(count, stream(seed, "figure", side))).cpu()
        )

    return draw(0), draw(1)


def _scatter(panel: Axes, points: Tensor, colour: str, label: str) -> None:
    panel.scatter(points[:, 0], points[:, 1], 4, color=colour, alpha=0.5, linewidths=0, label=label)


def _legend(panel: Axes) -> None:
    panel.legend(loc="upper right", markerscale=3, fontsize=8, framealpha=0.85, handletextpad=0.2)


def _limits(*clouds: Tensor) -> np.ndarray:
    """(2, d): a box around nearly all points."""
    low, high = np.nanquantile(torch.cat(clouds).double().numpy(), [0.001, 0.999], axis=0)
    margin = np.where(high > low, 0.1 * (high - low), np.maximum(1e-3 * abs(high), 1.0))
    return np.stack([low - margin, high + margin])


def plane_figure(transport: Transport, density_samples: int) -> Figure:
    """The paper's first figure: measures, displacement field, generated samples, their density."""
    transport = _as_viewed(transport)
    titles = ["Source and target", "Displacement field", "Generated samples"]
    figure, axes = _panels([*titles, f"Density of {density_samples:,} samples"])
    source, target = _drawn(transport, _SHOWN_POINTS)
    limits = _limits(source, target)
    _scatter(axes[0], source, SOURCE_COLOUR, "source")
    for panel in (axes[0], axes[2]):
        _scatter(panel, target, TARGET_COLOUR, "target")
    _scatter(axes[2], transport(source, warn=False), MAPPED_COLOUR, "generated")

    box = np.quantile(source.double().numpy(), [0.01, 0.99], axis=0)
    grid = torch.cartesian_prod(*torch.from_numpy(np.linspace(box[0], box[1], 13).T))
    moves = (transport(grid, warn=False) - grid).numpy()
    axes[1].scatter(target[:, 0], target[:, 1], s=3, color=TARGET_COLOUR, alpha=0.2, linewidths=0)
    arrows: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003}
    axes[1].quiver(*grid.T.numpy(), *moves.T, color=SOURCE_COLOUR, **arrows)

    generated = transport.generate(density_samples).reshape(-1, 2).cpu().numpy()
    counts, *_ = np.histogram2d(generated[:, 0], generated[:, 1], bins=200, range=limits.T.tolist())
    extent = tuple(limits.T.ravel())
    axes[3].imshow(counts.T, "magma", PowerNorm(0.5), aspect="auto", origin="lower", extent=extent)
    for panel in axes:
        panel.set(xlim=limits[:, 0], ylim=limits[:, 1], xticks=[], yticks=[])
    for panel in (axes[0], axes[2]):
        _legend(panel)
    return figure


def before_after_figure(transport: Transport) -> Figure:
    """The source against the target, before and after mapping, on their two principal axes."""
    transport = _as_viewed(transport)
    source, target = _drawn(transport, _SHOWN_POINTS)
    clouds = [
        points.double().nan_to_num()
        for points in (source, transport(source, warn=False).flatten(1), target)
    ]
    styles = {"Before": (SOURCE_COLOUR, "source"), "After": (MAPPED_COLOUR, "mapped source")}
    if not transport.plan.problem.same_space:
        del clouds[0], styles["Before"]  # The source has no place in the target's space.
    figure, axes = _panels(list(styles), size=4.2)
    if target.shape[1] > 2:
        pooled = torch.cat([clouds[0], clouds[-1]])
        centre = pooled.mean(0)
        basis = torch.linalg.svd(pooled[::4] - centre, full_matrices=False).Vh[:2].T
        clouds = [(points - centre) @ basis for points in clouds]
        names = ["principal axis 1", "principal axis 2"]
    else:
        names = [*(transport.layouts[1].columns or ("x", "y")[: target.shape[1]]), "share"]
    limits = _limits(*clouds)
    for panel, moving, style in zip(axes, clouds, styles.values(), strict=False):
        for points, (colour, label) in ((clouds[-1], (TARGET_COLOUR, "target")), (moving, style)):
            if points.shape[1] == 1:
                bins = np.linspace(limits[0, 0], limits[1, 0], 60).tolist()
                shares = np.full(len(points), 1 / len(points))
                panel.hist(points[:, 0], bins, weights=shares, color=colour, alpha=0.5, label=label)
            else:
                _scatter(panel, points, colour, label)
                panel.set_ylim(*limits[:, 1])
        panel.set_xlim(*limits[:, 0])
        panel.set_xlabel(_shortened(names[0]), parse_math=False)
        panel.set_ylabel(_shortened(names[1]), parse_math=False)
        _legend(panel)
    return figure


def shows_images(transport: Transport) -> bool:
    shape = transport.shape(target=True)
    return len(shape) == 2 or (len(shape) == 3 and shape[0] in (1, 3))


def image_grid(transport: Transport, samples: Tensor, side: int = 1) -> Image.Image:
    """Flat or shaped samples of one side as a square grid of images."""
    images = samples.reshape(-1, *(1, *transport.shape(target=True))[-3:]).float().cpu()
    value_range = transport.layouts[side].value_range
    if value_range is None:
        shown = _drawn(transport, 256)[side]
        value_range = (float(shown.min()), float(shown.max()))
    columns = math.ceil(math.sqrt(len(images)))
    grid = make_grid(images, columns, normalize=True, value_range=value_range, pad_value=0.25)
    return Image.fromarray(grid.mul(255).round().byte().permute(1, 2, 0).numpy())


def images_figure(transport: Transport) -> Figure:
    source, target = _drawn(transport, 64)
    figure, axes = _panels(["Source", "Mapped source", "Target"], size=4)
    shown = (source, transport(source, warn=False), target)
    for panel, samples, side in zip(axes, shown, (0, 1, 1), strict=True):
        panel.imshow(np.asarray(image_grid(transport, samples, side)), interpolation="nearest")
        panel.set_axis_off()
    return figure


def samples_figure(transport: Transport, density_samples: int = 100_000) -> Figure:
    """The picture that suits the samples: images, the plane, or a projection."""
    if not transport.plan.problem.same_space:
        return before_after_figure(transport)
    if shows_images(transport):
        return images_figure(transport)
    if transport.shape() == (2,):
        return plane_figure(transport, density_samples)
    return before_after_figure(transport)


def generated_figure(transport: Transport, samples: Tensor) -> Figure:
    """Samples against the target, on their first two coordinates."""
    figure, (panel,) = _panels(["Generated samples"], size=5)
    target = _drawn(transport, _SHOWN_POINTS)[1]
    shown = {"target": (target, TARGET_COLOUR), "generated": (samples.cpu(), MAPPED_COLOUR)}
    for label, (points, colour) in shown.items():
        flat = points.reshape(len(points), -1)
        height = torch.linspace(0, 1, len(flat))[:, None]
        _scatter(panel, torch.cat([flat, height], 1)[:, :2], colour, label)
    panel.collections[-1].set(sizes=[max(4, min(24, 4000 / len(samples)))], alpha=0.9)
    panel.legend()
    return figure


def recoloured_figure(titled: dict[str, np.ndarray]) -> Figure:
    """Scenes side by side; of many bands, three stand for red, green, blue."""
    (figure, axes), scenes = _panels(list(titled), size=4), titled.values()
    figure.set_figheight(4 * max(scene.shape[0] / scene.shape[1] for scene in scenes) + 0.4)
    for panel, scene in zip(axes, scenes, strict=True):
        step, bands = max(1, max(scene.shape[:2]) // 800), scene.shape[2]
        colours = [0, 1, 2] if bands == 3 else [bands - 1, bands * 3 // 4, bands // 4]
        # Measured bands are linear in light, and a screen expects gamma.
        panel.imshow(scene[::step, ::step, colours].clip(0, 1) ** (1 / 2.2 if bands > 3 else 1))
        panel.set_axis_off()
    return figure
