"""Recolours photos with the default config, and compares the result with and without smoothing."""

import itertools
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from skimage import data
from sklearn.datasets import load_sample_images

import lot
from experiments import runs
from experiments.common import Table
from lot.results.distances import sliced_distance
from lot.results.verdict import affine_map

_PAIRS = (("temple", "flower"), ("rocket", "coffee"), ("flower", "temple"), ("cat", "rocket"))
_FLAT = 0.02  # Neighbours that differ by less lie in a flat area, such as a sky.


def photos() -> dict[str, np.ndarray]:
    found = dict(zip(("temple", "flower"), load_sample_images().images, strict=True))
    return found | {"rocket": data.rocket(), "coffee": data.coffee(), "cat": data.chelsea()}


def roughness(source: np.ndarray, result: np.ndarray) -> float:
    """Where the source is flat, the result's step that one in a thousand exceeds, over `_FLAT`."""
    before, after = (
        np.concatenate([np.linalg.norm(np.diff(one, axis=axis), axis=2).ravel() for axis in (0, 1)])
        for one in (source, result)
    )
    return float(np.quantile(after[before < _FLAT], 0.999) / _FLAT)


def distance(result: np.ndarray, target: np.ndarray) -> float:
    return sliced_distance(*(torch.tensor(one.reshape(-1, 3)[::7]) for one in (result, target)))


def recoloured(source: np.ndarray, run: Path) -> dict[str, np.ndarray]:
    transport, pixels = lot.load(run), torch.tensor(source.reshape(-1, 3))
    ways = {"Affine map": affine_map(transport, pixels), "Pixel by pixel": transport(pixels)}
    results = {name: one.numpy().reshape(source.shape).clip(0, 1) for name, one in ways.items()}
    return results | {"Default": np.asarray(Image.open(run / "recoloured.png")) / 255}


def main() -> None:
    (out := runs.parser(__doc__).parse_args().out).mkdir(exist_ok=True)
    images = {name: photo / 255 for name, photo in photos().items()}
    for name, photo in photos().items():
        Image.fromarray(photo).save(out / f"{name}.png")
    columns = ["Photos", "Affine map", "Pixel by pixel", "Default"]
    table = Table("The distance to the target's colours, and the roughness", columns)
    figure = Figure(figsize=(15, 8.4), layout="constrained")
    for (a, b), panels in zip(_PAIRS, figure.subplots(len(_PAIRS), 5), strict=True):
        run = out / f"colours-{a}-{b}"
        runs.fit(run, "colour_transfer", source=out / f"{a}.png", target=out / f"{b}.png")
        source, target, results = images[a], images[b], recoloured(images[a], run)
        scores = ((distance(one, target), roughness(source, one)) for one in results.values())
        table.row(f"{a} to {b}", *itertools.starmap("{:.3f} / {:.1f}".format, scores))
        shown = {"Source": source, **results, "Target": target}
        for panel, (title, image) in zip(panels, shown.items(), strict=True):
            panel.imshow(image)
            panel.set_title(title * ((a, b) == _PAIRS[0]))
            panel.set_axis_off()
    figure.savefig("docs/images/photos.jpg", dpi=110)


if __name__ == "__main__":
    main()
