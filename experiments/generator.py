"""Trains the MNIST generators, and finds where their blur comes from. A LeNet is the judge."""

from collections.abc import Iterator
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchvision.utils import make_grid

import lot
from experiments import runs
from experiments.common import Table
from lot.commands.config import FitCLI
from lot.datamodules.digits import read_digits
from lot.geometry.costs import as_cost
from lot.geometry.randomness import stream
from lot.networks.lenet import train_lenet
from lot.reductions.tiles import nearest_distances
from lot.training.quiet import train_quietly

_PLANS = {"generator_paper": "The paper's plan", "generator": "The sharp plan"}
_SAMPLES, _SEARCHED, _SHOWN = 10_000, 1000, 36


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """The squared 2-Wasserstein distance between the Gaussians of two samples."""
    first, second = first.double(), second.double()
    a, b = first.T.cov(), second.T.cov()
    overlap = torch.linalg.eigvals(a @ b).real.clamp_min(0).sqrt().sum()
    return float(
        (first.mean(0) - second.mean(0)).square().sum() + a.trace() + b.trace() - 2 * overlap
    )


def squared_distance(x: Tensor, y: Tensor) -> Tensor:
    """As a function of our own it is averaged over drawn partners, just as cityblock is."""
    return (x - y).square().sum(-1)


def trained(out: Path, config: str, average: str) -> lot.Transport:
    """The config's run, or its map trained again on the same plan to learn the other average."""
    runs.fit(out / config, config)
    stock, file = lot.load(out / config), out / f"{config}-{average}.pt"
    options = FitCLI([("config", config)]).config_init
    if options.map.distance.quadratic == (average == "mean"):
        return stock
    if not file.exists():
        options.map.distance = as_cost(squared_distance if average == "mean" else "cityblock")
        options.map.start_from(stock)
        train_quietly(options.map, options.data, torch.device("cpu"))
        options.map.transport.save(file)
    return lot.load(file)


def generated(out: Path, config: str, noise: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Four ways from the same noise to digits, all by one plan."""
    mean, median = (trained(out, config, average) for average in ("mean", "median"))
    yield "draws", mean.sample(noise, seed=0)
    yield "exact mean", mean.plan.barycentric(noise)
    yield "network, mean", mean(noise)
    yield "network, median", median(noise)


def draw(samples: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    panels = figure.subplots(len(_PLANS), len(samples) // len(_PLANS)).flat
    for panel, (name, images) in zip(panels, samples.items(), strict=True):
        grid = make_grid(images[:_SHOWN], round(_SHOWN**0.5), padding=0)
        panel.imshow(grid[0], cmap="gray", vmin=0, vmax=1)
        panel.set_title(name, fontsize=10)
        panel.set_axis_off()
    figure.savefig(path, dpi=90)


def main() -> None:
    out = runs.parser(__doc__).parse_args().out
    (train, labels), (test, test_labels) = (read_digits("mnist", one) for one in ("train", "test"))
    noise = lot.Gaussian.fit(2 * train - 1).sample(_SAMPLES, stream("generator"))
    noise = noise.reshape(-1, 1, 28, 28).float()
    samples = {
        f"{plan}: {way}": ((images + 1) / 2).clamp(0, 1).float()
        for config, plan in _PLANS.items()
        for way, images in generated(out, config, noise)
    }
    draw(samples, Path("docs/images/generator.png"))

    judge = train_lenet(train, labels, epochs=1)
    real = judge.features(test)
    correct = (judge.head(real).argmax(1).numpy() == test_labels).mean()
    columns = ["Samples", "Rarest digit, %", "Commonest digit, %", "Frechet distance"]
    table = Table(
        f"Judged by a LeNet of test accuracy {correct:.1%}, on pixels clipped to their range",
        [*columns, "Median distance to a training image"],
    )
    yardsticks = {"Test set": test, "Gaussian source": ((noise + 1) / 2).clamp(0, 1)}
    for name, images in (yardsticks | samples).items():
        features = judge.features(images)
        shares = 100 * torch.bincount(judge.head(features).argmax(1), minlength=10) / len(images)
        nearest = nearest_distances(images[:_SEARCHED].flatten(1), train.flatten(1)).sqrt().median()
        distance = round(abs(frechet_distance(features, real)), 2)
        table.row(name, float(shares.min()), float(shares.max()), distance, float(nearest))


if __name__ == "__main__":
    main()
