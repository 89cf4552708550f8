"""One pass over all pairs: the inner loop of every solver."""

import itertools
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from experiments.common import Table, best_time, timed
from lot.geometry.costs import SquaredEuclidean
from lot.geometry.measures import equal_weights
from lot.geometry.randomness import stream
from lot.geometry.regularizers import L2, Entropy
from lot.reductions.kernel import Kernel, Side

Work = Callable[[], Tensor]
_COUNT, _DIMENSIONS = 16_384, (3, 31, 256)


def ott_softmin(x: Tensor, y: Tensor, epsilon: float, batch: int) -> Work:
    import jax
    from ott.geometry.pointcloud import PointCloud

    @jax.jit
    def softmin(left: jax.Array, right: jax.Array) -> jax.Array:
        geometry = PointCloud(left, right, epsilon=epsilon, batch_size=batch)
        return -geometry.apply_lse_kernel(0 * left[:, 0], 0 * right[:, 0], epsilon, axis=1)[0]

    left, right = (jax.numpy.asarray(side.cpu().numpy()) for side in (x, y))
    return lambda: torch.from_numpy(np.array(softmin(left, right)))


def geomloss_softmin(x: Tensor, y: Tensor, epsilon: float) -> Work:
    """The KeOps reduction that GeomLoss's online backend runs."""
    from pykeops.torch import LazyTensor

    costs = LazyTensor(x[:, None]).sqdist(LazyTensor(y[None]))
    return lambda: -epsilon * (costs * (-1 / epsilon)).logsumexp(1)[:, 0]


def pot_softmin(x: Tensor, y: Tensor, epsilon: float, batch: int) -> Work:
    """What POT's lazy Sinkhorn does for each batch of rows, on its torch backend."""
    import ot

    return lambda: torch.cat(
        [-epsilon * (ot.dist(part, y) / -epsilon).logsumexp(1) for part in x.split(batch)]
    )


PEERS: dict[str, list[Callable[[Tensor, Tensor, float], Work]]] = {
    "OTT-JAX": [partial(ott_softmin, batch=batch) for batch in (16, 128, 1024)],
    "GeomLoss (KeOps)": [geomloss_softmin],
    "POT (lazy)": [partial(pot_softmin, batch=batch) for batch in (16, 128)],
}


def peer_rate(
    name: str, x: Tensor, y: Tensor, epsilon: float, expected: Tensor | None = None
) -> float:
    """Pairs a second at the peer's best batch size, on as many rows as take about a second."""
    rates = {}
    few = x[: max(32, (1 << 24) // len(y))]
    for make in PEERS[name]:
        rates[make] = len(few) * len(y) / best_time(make(few, y, epsilon), 2)
    make = max(rates, key=lambda option: rates[option])
    rows = x[: max(len(few), 1 << int(np.log2(rates[make] / len(y) + 1)))]
    work = make(rows, y, epsilon)
    seconds, result = timed(work)
    if expected is not None:
        torch.testing.assert_close(
            result.cpu(), expected[: len(rows)].float().cpu(), rtol=1e-3, atol=1e-3
        )
    return max(rates[make], len(rows) * len(y) / min(seconds, best_time(work, 1)))


def bare_product(x: Tensor, y: Tensor, multiply: Callable[..., object] = torch.mm) -> None:
    """All the products of a pass, a tile at a time, and nothing else."""
    side = 8192 if x.is_cuda else 1024
    tile = x.new_empty(side * side)
    for left in x.split(side):
        for right in y.split(side):
            multiply(left, right.T, out=tile[: len(left) * len(right)].view(len(left), -1))


def _numpy_product(left: Tensor, right: Tensor, out: Tensor) -> None:
    np.matmul(left.numpy(), right.numpy(), out=out.numpy())


def _problem(dim: int, device: str, epsilon: float) -> tuple[Kernel, Side, Side]:
    x, y = torch.randn(2, _COUNT, dim, generator=stream(dim)).to(device)
    kernel = Kernel(SquaredEuclidean(), Entropy(), epsilon, epsilon)
    target = Side(y, equal_weights(_COUNT, y.device), y.new_zeros(_COUNT).double())
    return kernel, Side(x, target.weights, kernel.balance(x, target)[0]), target


def _sharp(dim: int) -> float:
    """An epsilon at which most terms underflow."""
    return 0.05 * dim**0.5


def _by_torch(work: Callable[[], object]) -> None:
    with mock.patch.dict(os.environ, LOT_KERNEL="torch"):
        work()


def run_kernel(device: str) -> None:
    """This needs no data and no peer. A pass gives both the row sums and the column sums."""
    columns = ["Threads", "d", "Kernel", "Sharp", "Wide", "L2", "Torch's tiles", "torch.mm"]
    columns += ["NumPy's product"] * (device == "cpu") + ["Slowest / torch.mm"]
    table, most = (
        Table("One pass, 16,384 x 16,384: billions of pairs a second", columns),
        torch.get_num_threads(),
    )
    for threads, dim in itertools.product(
        sorted({1, most}) if device == "cpu" else [most], _DIMENSIONS
    ):
        torch.set_num_threads(threads)
        sharp, wide = (_problem(dim, device, epsilon) for epsilon in (_sharp(dim), dim))
        cases = (sharp, wide, (replace(wide[0], regularizer=L2()), *wide[1:]))
        works: list[Callable[[], object]] = [partial(Kernel.marginals, *case) for case in cases]
        x, y = (side.points for side in wide[1:])
        works += [partial(_by_torch, works[1]), partial(bare_product, x, y)]
        # Interleaved, so that a slow spell of the machine hits all alike.
        seconds = np.min([[timed(work)[0] for work in works] for _ in range(4)], axis=0).tolist()
        share = f"{seconds[-1] / max(seconds[:3]):.0%}"
        if device == "cpu":
            from threadpoolctl import threadpool_limits

            with threadpool_limits(threads, "blas"):
                seconds.append(best_time(partial(bare_product, x, y, _numpy_product)))
        rates = (_COUNT**2 / one / 1e9 for one in seconds)
        table.row(threads, dim, wide[0].backend(x, y), *rates, share)
    torch.set_num_threads(most)


def run(device: str) -> None:
    columns = ["d", "lot", "lot, no guess", *PEERS, "lot / fastest peer"]
    table = Table("One log-sum-exp, 16,384 x 16,384: billions of pairs a second", columns)
    for dim in _DIMENSIONS:
        kernel, (x, _, answer), target = _problem(dim, device, epsilon := _sharp(dim))
        # As in a solver, the last potential is the guess; here it is off by several epsilon.
        guess = answer + 5 * epsilon * torch.randn(_COUNT, generator=stream(0)).to(device)
        works = (partial(kernel.balance, x, target, guess), partial(kernel.balance, x, target))
        ours, unguessed = (_COUNT**2 / best_time(work) / 1e9 for work in works)
        expected = answer - epsilon * np.log(_COUNT)
        peers = [peer_rate(name, x, target.points, epsilon, expected) / 1e9 for name in PEERS]
        table.row(dim, ours, unguessed, *peers, f"{ours / max(peers):.1f}x")
