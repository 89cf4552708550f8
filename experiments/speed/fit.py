"""A default `lot.fit`, beside the peers' quickest map that also serves new points."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import lot
from experiments.common import Table, timed
from experiments.w2_peers import ott_entropic, pot_sinkhorn
from lot.geometry.randomness import stream
from lot.metrics.map_error import L2UVP

Learner = Callable[[Tensor, Tensor], Callable]

_NEW_POINTS = 4096


class Case(NamedTuple):
    """Two samples, and new points with their image under the true map."""

    name: str
    x: Tensor
    y: Tensor
    new: Tensor
    truth: Tensor


def _case(name: str, count: int, draw: Callable[..., Tensor], true_map: Callable) -> Case:
    sizes = (count, count, _NEW_POINTS)
    x, before, new = (draw(size, stream(name, side)) for side, size in enumerate(sizes))
    return Case(f"{name}, {count:,} points", x, true_map(before), new, true_map(new))


def _normal(dim: int, count: int, generator: torch.Generator) -> Tensor:
    return torch.randn(count, dim, generator=generator)


def cases() -> Iterator[Case]:
    for count, dim in ((1000, 2), (20_000, 8)):
        yield _case(f"Gaussians, d = {dim}", count, partial(_normal, dim), lambda x: 1.3 * x + 0.5)
    for count, dim in ((1000, 2), (20_000, 2), (20_000, 16)):
        data = lot.W2BenchmarkDataModule(f"$LOT_DATA_DIR/w2/d{dim}.npz")
        yield _case(f"w2, D = {dim}", count, data.measures[0].sample, data.true_map)


def _image(learn: Learner, case: Case, device: str) -> Tensor:
    mapping = learn(case.x.to(device), case.y.to(device))
    return torch.as_tensor(mapping(case.new.to(device))).cpu()


def run(device: str) -> None:
    learners: dict[str, tuple[Learner, str]] = {
        "lot.fit": (lot.fit, device),
        "POT": (partial(pot_sinkhorn, epsilon=1.0), "cpu"),
        "OTT-JAX": (partial(ott_entropic, epsilon=None), "cpu"),
    }
    title = f"Seconds to learn a map and apply it to {_NEW_POINTS:,} new points / its L2-UVP"
    table = Table(title, ["Data", *learners])
    for case in cases():
        cells = []
        for learn, where in learners.values():
            with warnings.catch_warnings(action="ignore"):
                runs = [timed(partial(_image, learn, case, where)) for _ in range(2)]
            seconds, image = runs[-1]  # The first one compiles.
            cells.append(f"{seconds:.2g} / {float(L2UVP()(image, case.truth)):.2g}")
        table.row(case.name, *cells)
