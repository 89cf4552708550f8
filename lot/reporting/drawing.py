"""What all pictures need when they are drawn."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

SOURCE_COLOUR, TARGET_COLOUR, MAPPED_COLOUR = "#2a78b5", "#d9822b", "#2c9c69"
_MOST_NAMED = 20  # The palette has no more colours.


@contextmanager
def missing_glyphs_ignored() -> Iterator[None]:
    """A name in a script that the font lacks is drawn as boxes, which says enough."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def class_colours(count: int, *, dark: bool) -> np.ndarray:
    palette = "tab20" if count > 10 else "Dark2" if dark and count <= 8 else "tab10"
    return colormaps[palette](np.arange(count) % _MOST_NAMED)


def add_legend(panel: Axes) -> None:
    if len(panel.get_legend_handles_labels()[0]) <= _MOST_NAMED:
        legend = panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
