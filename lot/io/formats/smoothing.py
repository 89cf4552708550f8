"""Recolouring a photo without seams: each pixel's change of colour is smoothed along its edges.

A map of colours is steep wherever the target has a gap. Across a sky that draws a seam, and it
magnifies JPEG's blocks and the steps between levels. So where the photo is flat, its own detail is
kept and only a smooth change is added (Rabin, Delon and Gousseau 2011).
"""

import math
from dataclasses import dataclass

import numpy as np

_SWEEPS = 3  # With fewer, rows and columns show as streaks.
_FITTED_PIXELS = 1 << 16


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """Colours run from 0 to 1.

    Attributes:
        reach: What a map does beyond an affine one spreads over this share of the photo's side.
        contrast: It spreads across about so much change of colour.
        grain: The rest spreads over so many pixels, which is two blocks of a JPEG.
        grain_contrast: And across so much change of colour.
    """

    reach: float = 0.2
    contrast: float = 0.4
    grain: float = 16.0
    grain_contrast: float = 0.08

    def __call__(self, photo: np.ndarray, mapped: np.ndarray, shown: np.ndarray) -> np.ndarray:
        """Both are (height, width, bands). Pixels that are not `shown` take no part."""
        photo, mapped = (np.where(shown[..., None], one, 0) for one in (photo, mapped))
        affine = _affine_fit(photo, mapped, shown)
        steps = [_changes(photo, shown, axis) for axis in (0, 1)]
        reach = self.reach * math.sqrt(shown.size)
        rest = _spread(mapped - affine, steps, reach=reach, contrast=self.contrast)
        change = affine + rest - photo
        return photo + _spread(change, steps, reach=self.grain, contrast=self.grain_contrast)


def _affine_fit(photo: np.ndarray, mapped: np.ndarray, shown: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(shown)
    places = places[:: max(1, len(places) // _FITTED_PIXELS)]
    x, y = (one.reshape(shown.size, -1)[places].astype(float) for one in (photo, mapped))
    matrix = np.linalg.lstsq(x - x.mean(0), y - y.mean(0), rcond=None)[0].astype(photo.dtype)
    return photo @ matrix + (y.mean(0) - x.mean(0) @ matrix).astype(photo.dtype)


def _changes(photo: np.ndarray, shown: np.ndarray, axis: int) -> np.ndarray:
    """From each line of pixels to the next, with the lines first."""
    photo, shown = photo.swapaxes(0, axis), shown.swapaxes(0, axis)
    changes = np.abs(np.diff(photo, axis=0)).mean(2)
    return np.where(shown[1:] & shown[:-1], changes, np.inf)


def _spread(
    values: np.ndarray, steps: list[np.ndarray], *, reach: float, contrast: float
) -> np.ndarray:
    """The recursive filter of Gastal and Oliveira's domain transform (2011)."""
    for sweep in range(_SWEEPS):
        share = 2.0**-sweep * math.sqrt(3 / (4 - 4.0 ** (1 - _SWEEPS)))
        for axis, changes in enumerate(steps):
            weights = np.exp(-math.sqrt(2) / share * (1 / reach + changes / contrast))[..., None]
            lines = values.swapaxes(0, axis).copy()
            for line, weight in enumerate(weights):
                lines[line + 1] += weight * (lines[line] - lines[line + 1])
            for line in reversed(range(len(weights))):
                lines[line] += weights[line] * (lines[line + 1] - lines[line])
            values = lines.swapaxes(0, axis)
    return values
