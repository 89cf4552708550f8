"""One log-sum-exp over all pairs: the inner loop of every solver."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from experiments.common import Table, best_time, timed
from lot.geometry.costs import SquaredEuclidean
from lot.geometry.measures import equal_weights
from lot.geometry.randomness import stream
from lot.geometry.regularizers import Entropy
from lot.reductions.kernel import Kernel, Side

Work = Callable[[], Tensor]
_COUNT = 16_384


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


def _bare_product(x: Tensor, y: Tensor) -> None:
    side = 8192 if x.is_cuda else 1024
    tile = x.new_empty(side, side)
    for left in x.split(side):
        for right in y.split(side):
            torch.mm(left, right.T, out=tile)


def run(device: str) -> None:
    columns = [
        "d",
        "lot",
        "lot, no guess",
        "bare product",
        *PEERS,
        "lot / fastest peer",
        "lot / bare product",
    ]
    table = Table("Tiled reduction, 16,384 x 16,384: billions of pairs a second", columns)
    for dim in (3, 31, 256):
        x, y = torch.randn(2, _COUNT, dim, generator=stream(dim)).to(device)
        # Small enough that most terms underflow.
        epsilon = 0.05 * dim**0.5
        kernel = Kernel(SquaredEuclidean(), Entropy(), epsilon, epsilon)
        target = Side(y, equal_weights(_COUNT, y.device), y.new_zeros(_COUNT).double())
        answer = kernel.balance(x, target)[0]
        # As in a solver, the last potential is the guess; here it is off by several epsilon.
        guess = answer + 5 * epsilon * torch.randn(_COUNT, generator=stream(0)).to(device)
        works: list[Callable[[], object]] = [
            partial(kernel.balance, x, target, guess),
            partial(kernel.balance, x, target),
            partial(_bare_product, x, y),
        ]
        # Interleaved, so that a slow spell of the machine hits all alike.
        seconds = np.min([[timed(work)[0] for work in works] for _ in range(3)], axis=0)
        ours, unguessed, bare = (_COUNT**2 / seconds / 1e9).tolist()
        expected = answer - epsilon * np.log(_COUNT)
        peers = [peer_rate(name, x, y, epsilon, expected) / 1e9 for name in PEERS]
        table.row(
            dim, ours, unguessed, bare, *peers, f"{ours / max(peers):.1f}x", f"{ours / bare:.0%}"
        )
