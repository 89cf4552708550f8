"""`lot.divergence` against GeomLoss, forward and backward, at equal error of the gradient.

Each side takes its quickest setting that is within the error; GeomLoss also its quickest back end.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import lot
from experiments.common import Table, timed
from experiments.speed import problems

_SIZES = ((1, 256), (32, 256), (1, 4096))
# Problems, points and dimension. GeomLoss has no quick back end for large clouds past 3 dimensions.
CASES = (*((*size, dim) for size in _SIZES for dim in (3, 16)), (1, 50_000, 3))
_ERRORS = (0.1, 0.01)
_TOLS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
_SCALINGS = (0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998)
BLUR = 0.05  # GeomLoss's default, which is meant for data that span about 1.
_PATIENCE = 6  # A back end is dropped once it takes this many times lot's longest time.

Loss = Callable[[Tensor, Tensor], Tensor]


def clouds(batch: int, count: int, dim: int, device: str) -> tuple[Tensor, Tensor]:
    """Two mixtures, in a ball whose diameter is about 1."""
    x, y = problems.mixtures(batch * count, dim, device)
    unit = 2 * torch.cat([x, y]).norm(dim=1).quantile(0.99)
    x, y = ((one / unit).view(count, batch, dim).transpose(0, 1).contiguous() for one in (x, y))
    return (x, y) if batch > 1 else (x[0], y[0])


def _gradient(loss: Loss, x: Tensor, y: Tensor) -> Tensor:
    x = x.clone().requires_grad_()
    return torch.autograd.grad(loss(x, y).sum(), x)[0]


def _trials(
    losses: Iterator[Loss], x: Tensor, y: Tensor, true: Tensor, cap: float
) -> Iterator[tuple[float, float]]:
    """The seconds and the error of ever finer settings."""
    for loss in losses:
        work = partial(_gradient, loss, x, y)
        seconds, found = timed(work)
        seconds = min([seconds, *(timed(work)[0] for _ in range(min(20, int(2 / seconds))))])
        yield seconds, (error := float((found - true).norm() / true.norm()))
        if error <= min(_ERRORS) or seconds > cap:
            return


def _geomloss(backend: str, x: Tensor, y: Tensor) -> Iterator[Loss]:
    from geomloss import SamplesLoss

    for scaling in _SCALINGS:
        loss = SamplesLoss(blur=BLUR, scaling=scaling, backend=backend)
        if scaling == _SCALINGS[0]:
            _gradient(loss, *(one[..., ::16, :].contiguous() for one in (x, y)))  # Compiles.
        yield lambda x, y, loss=loss: 2 * loss(x, y)  # type: ignore[misc]


def _time_to(error: float, trials: list[tuple[float, float]]) -> tuple[float, bool]:
    """The quickest trial within the error. If none is, the slowest one's time is a lower bound."""
    enough = [seconds for seconds, found in trials if found <= error]
    return (min(enough), False) if enough else (max(trials)[0], True)


def run(device: str) -> None:
    columns = ["Problems", "Dimension", "Error", "lot, ms", "GeomLoss, ms", "Back end", "Ratio"]
    table = Table("The debiased loss and its gradient", columns)
    for batch, count, dim in CASES:
        x, y = clouds(batch, count, dim, device)
        # GeomLoss halves the cost, and so epsilon and the loss.
        ours = partial(lot.divergence, epsilon=2 * BLUR**2, batched=batch > 1, progress=False)
        true = _gradient(partial(ours, tol=3e-4), x, y)
        own = list(_trials((partial(ours, tol=tol) for tol in _TOLS), x, y, true, math.inf))
        backends = ["tensorized"] * (count < 10_000) + ["online"]
        backends += ["multiscale"] * (dim <= 3 and batch == 1)
        cap = _PATIENCE * max(own)[0]
        theirs = {one: list(_trials(_geomloss(one, x, y), x, y, true, cap)) for one in backends}
        for error in _ERRORS:
            seconds, missed = _time_to(error, own)
            assert not missed
            peer, short, backend = min((*_time_to(error, theirs[one]), one) for one in theirs)
            over, size = "> " * short, f"{batch} x {count:,}"
            ratio = f"{over}{peer / seconds:.1f}x"
            table.row(
                size, dim, f"{error:.0%}", 1e3 * seconds, f"{over}{1e3 * peer:,.1f}", backend, ratio
            )
