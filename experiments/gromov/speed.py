"""The time of a matching, beside POT's and OTT-JAX's solvers, and at 100,000 rows a side."""

import multiprocessing
import resource
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import lot
from experiments.common import Table, timed
from experiments.gromov.judge import distortion_of_squares
from experiments.gromov.pairs import data_path

#: It solves, and gives a function that forms the plan's matrix, which is not timed.
Peer = Callable[[np.ndarray, np.ndarray], Callable[[], np.ndarray]]
_ROWS, _LARGE_ROWS, _TYPES = 5000, 100_000, 8


def clusters(count: int, side: int, noise: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Eight types in 10 dimensions, and each row's type. The second side is turned into 15."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng(side + 1)
    types = rng.choice(_TYPES, count, p=fixed.dirichlet(np.full(_TYPES, 5.0)))
    points = 2 * fixed.normal(size=(_TYPES, 10))[types] + rng.normal(size=(count, 10))
    if side:
        points = points @ np.linalg.qr(fixed.normal(size=(15, 15)))[0][:10]
        points = np.tanh(points / 3) + noise * rng.normal(size=points.shape) if noise else points
    return points, types


def _data() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    yield "Eight clusters", clusters(_ROWS, 0)[0], clusters(_ROWS, 1)[0]
    x, y = (np.load(data_path(f"cells/day{day}.npy"))[:_ROWS].astype(float) for day in (3, 4))
    yield "Stem cells", x[:, :30], y[:, :20]


def _scaled(points: np.ndarray) -> np.ndarray:
    """So that the squared distances have the deviation 1, as lot's do."""
    few = points[:: len(points) // 500]
    return (points - points.mean(0)) / cdist(few, few, "sqeuclidean").std() ** 0.5


def _pot_dense(x: np.ndarray, y: np.ndarray, name: str, **options: Any) -> Callable:
    import ot
    import torch

    first, second = (torch.from_numpy(ot.dist(side)).float() for side in (x, y))
    return getattr(ot.gromov, name)(first, second, symmetric=True, **options).numpy


def _pot_low_rank(x: np.ndarray, y: np.ndarray, rank: int) -> Callable:
    import ot

    left, right, inner = ot.gromov.lowrank_gromov_wasserstein_samples(x, y, rank=rank)
    return lambda: left / inner @ right.T


def _ott(*, rank: int | None = None, epsilon: float | None = None) -> Peer:
    """It is compiled here, for each data set's shapes, before it is timed."""
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn
    from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein
    from ott.solvers.quadratic.gromov_wasserstein_lr import LRGromovWasserstein

    if epsilon is None:
        solver = LRGromovWasserstein(rank=rank)
    else:
        linear = Sinkhorn(threshold=0.02)
        solver = GromovWasserstein(linear, epsilon=epsilon, warm_start=True, threshold=3e-3)

    def solve(x: Any, y: Any) -> Any:
        return solver(QuadraticProblem(*(PointCloud(side).to_LRCGeometry() for side in (x, y))))

    def compiled(x: np.ndarray, y: np.ndarray) -> Callable:
        ready = jax.jit(solve).lower(x, y).compile()
        seconds, output = timed(lambda: jax.block_until_ready(ready(x, y)))
        matrix = partial(np.asarray, output.matrix)
        matrix.seconds = seconds  # type: ignore[attr-defined]
        return matrix

    return compiled


def _peers() -> dict[str, Peer]:
    entropic = partial(_pot_dense, name="entropic_gromov_wasserstein", warmstart=True)
    return {
        "POT, exact, 2 rounds": partial(_pot_dense, name="gromov_wasserstein", max_iter=2),
        "POT, exact, 6 rounds": partial(_pot_dense, name="gromov_wasserstein", max_iter=6),
        "POT, entropic, 5 rounds": partial(entropic, epsilon=0.3, max_iter=5, stopThr=1e-4),
        "POT, rank 10": partial(_pot_low_rank, rank=10),
        "OTT-JAX, entropic, epsilon 0.06": _ott(epsilon=0.06),
        "OTT-JAX, entropic, epsilon 0.025": _ott(epsilon=0.025),
        "OTT-JAX, rank 10": _ott(rank=10),
    }


def against_peers() -> None:
    title = f"{_ROWS:,} rows a side, with squared Euclidean distances"
    table = Table(title, ["Data", "Solver", "Seconds", "Over lot's", "Distortion"])
    for name, x, y in _data():
        x, y = _scaled(x), _scaled(y)
        solve = partial(lot.gromov, x, y, geometry="sqeuclidean")
        ours, plan = min((timed(solve) for _ in range(3)), key=lambda run: run[0])
        table.row(name, "lot", ours, "", distortion_of_squares(plan.dense(), x, y))
        seconds, plan = timed(partial(solve, epsilon=0))
        least = distortion_of_squares(plan.dense(), x, y)
        table.row(name, "lot, epsilon=0", seconds, seconds / ours, least)
        for title, peer in _peers().items():
            seconds, matrix = timed(partial(peer, x, y))
            seconds = getattr(matrix, "seconds", seconds)
            table.row(name, title, seconds, seconds / ours, distortion_of_squares(matrix(), x, y))


def _large(noise: float | None, geometry: str) -> tuple[Any, ...]:
    """With no `noise` given, the target is the source's own rows, backwards and mirrored."""
    x, types = clusters(_LARGE_ROWS, 0)
    y, truth = (-x[::-1], types[::-1]) if noise is None else clusters(_LARGE_ROWS, 1, noise)
    seconds, plan = timed(partial(lot.gromov, x, y, geometry=geometry))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    right = float(np.mean(plan.transfer_labels(types)[0] == truth))
    return plan.recipe.geometry, seconds, peak, plan.converged, right


def large() -> None:
    columns = ["The target", "Geometry", "Seconds", "Peak, GB", "Converged", "Types right"]
    table = Table(f"Eight clusters, {_LARGE_ROWS:,} rows a side", columns)
    for name, noise, geometry in (
        ("Turned", 0.0, "auto"),
        ("Bent and noisy", 0.3, "auto"),
        ("Turned", 0.0, "graph"),
        ("A copy", None, "auto"),
    ):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            table.row(name, *process.submit(_large, noise, geometry).result())
