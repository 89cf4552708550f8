"""Trains the MNIST generators, and measures their samples with a LeNet."""

from pathlib import Path

import torch
from torch import Tensor

import lot
from experiments import runs
from experiments.common import Table
from lot.callbacks.figures import image_grid
from lot.datamodules.digits import read_digits
from lot.geometry.randomness import stream
from lot.networks.lenet import train_lenet
from lot.reductions.tiles import nearest_distances

_PAPER_BUDGET = {"max_seconds": 2300, "dual__max_steps": "null", "map__max_steps": "null"}
_SAMPLES, _SEARCHED = 10_000, 1000


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """The squared 2-Wasserstein distance between the Gaussians of two samples."""
    first, second = first.double(), second.double()
    a, b = first.T.cov(), second.T.cov()
    overlap = torch.linalg.eigvals(a @ b).real.clamp_min(0).sqrt().sum()
    return float(
        (first.mean(0) - second.mean(0)).square().sum() + a.trace() + b.trace() - 2 * overlap
    )


def main() -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--configs", nargs="+", default=["generator_paper", "generator"])
    parser.add_argument("--precision", default="32-true", choices=["32-true", "bf16-mixed"])
    arguments = parser.parse_args()
    folders = {config: arguments.out / config for config in arguments.configs}
    for config, folder in folders.items():
        budget = _PAPER_BUDGET if config == "generator_paper" else {}
        runs.fit(folder, config, trainer__precision=arguments.precision, **budget)

    (train, labels), (test, test_labels) = (
        read_digits("mnist", "train"),
        read_digits("mnist", "test"),
    )
    judge = train_lenet(train, labels, epochs=1)
    gaussian = lot.Gaussian.fit(train).sample(_SAMPLES, stream("generator")).reshape(-1, 1, 28, 28)
    samples = {"Test set": test, "Gaussian source": gaussian}
    for config, folder in folders.items():
        transport = lot.load(folder)
        generated = transport.generate(_SAMPLES)
        image_grid(transport, generated[:100]).save(Path("docs/images") / f"{config}.png")
        samples[config] = (generated + 1) / 2
    real = judge.features(test)
    correct = (judge.head(real).argmax(1).numpy() == test_labels).mean()
    columns = [
        "Samples",
        "Rarest digit, %",
        "Commonest digit, %",
        "Frechet distance",
        "Median distance to a training image",
    ]
    table = Table(
        f"Judged by a LeNet of test accuracy {correct:.1%}, on pixels clipped to their range",
        columns,
    )
    for name, images in samples.items():
        images = images.clamp(0, 1).float()
        features = judge.features(images)
        shares = 100 * torch.bincount(judge.head(features).argmax(1), minlength=10) / len(images)
        nearest = nearest_distances(images[:_SEARCHED].flatten(1), train.flatten(1)).sqrt().median()
        table.row(
            name,
            float(shares.min()),
            float(shares.max()),
            round(abs(frechet_distance(features, real)), 2),
            float(nearest),
        )


if __name__ == "__main__":
    main()
