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
        grain_step: A step of colour that is much larger is detail, which keeps its new contrast.
        usual_deviation: Of a photo's colours. In a dimmer one, smaller changes count as much.
    """

    reach: float = 0.2
    contrast: float = 0.4
    grain: float = 16.0
    grain_step: float = 0.04
    usual_deviation: float = 0.2

    def __call__(self, photo: np.ndarray, mapped: np.ndarray, shown: np.ndarray) -> np.ndarray:
        """Both are (height, width, bands). Pixels that are not `shown` take no part."""
        photo, mapped = (np.where(shown[..., None], one, 0) for one in (photo, mapped))
        affine = _affine_fit(photo, mapped, shown)
        deviation = math.sqrt(photo[shown].var(0).mean()) or 1.0
        unit = min(1.0, deviation / self.usual_deviation)
        steps = [_changes(photo, shown, axis) / unit for axis in (0, 1)]
        reach = self.reach * math.sqrt(shown.size)
        rest = _spread(mapped - affine, [1 / reach + one / self.contrast for one in steps])
        lengths = [1 / self.grain + np.square(one / self.grain_step) for one in steps]
        result = photo + _spread(affine + rest - photo, lengths)
        # Detail that is added back may pass black or white, which is no fault of the map's.
        return result.clip(min(0, mapped.min()), max(1, mapped.max()))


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


def _spread(values: np.ndarray, lengths: list[np.ndarray]) -> np.ndarray:
    """A blur over a length of 1, by the domain transform of Gastal and Oliveira (2011).

    For each axis, `lengths` are those from each line of pixels to the next.
    """
    for sweep in range(_SWEEPS):
        share = 2.0**-sweep * math.sqrt(3 / (4 - 4.0 ** (1 - _SWEEPS)))
        for axis, length in enumerate(lengths):
            weights = np.exp(-math.sqrt(2) / share * length)[..., None]
            lines = values.swapaxes(0, axis).copy()
            for line, weight in enumerate(weights):
                lines[line + 1] += weight * (lines[line] - lines[line + 1])
            for line in reversed(range(len(weights))):
                lines[line] += weights[line] * (lines[line + 1] - lines[line])
            values = lines.swapaxes(0, axis)
    return values
