"""The distortion of exact plans on small problems, beside the best of POT's solvers."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import ot
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import lot
from experiments.common import Table, timed
from experiments.gromov.judge import distortion

_STARTS = 10
_TIE = 1e-6
_SOLVERS: dict[str, Callable[..., np.ndarray]] = {
    "CG": ot.gromov.gromov_wasserstein,
    "proximal": partial(
        ot.gromov.entropic_gromov_wasserstein,
        epsilon=0.02,
        solver="PPA",
        max_iter=50,
        numItermax=50,
    ),
    "entropic": partial(
        ot.gromov.entropic_gromov_wasserstein, epsilon=0.003, max_iter=30, numItermax=100
    ),
    "BAPG": partial(ot.gromov.BAPG_gromov_wasserstein, epsilon=0.05, max_iter=200),
}


def _points(kind: str, count: int, side: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "Clusters":
        return 3 * rng.normal(size=(6, 3))[rng.integers(6, size=count)] + rng.normal(
            size=(count, 3)
        )
    if kind == "Spirals":
        turn = 9 * rng.random((count, 1))
        return turn * np.hstack([np.cos(turn), np.sin(turn)]) + 0.3 * rng.normal(size=(count, 2))
    return rng.normal(size=(count, (10, 15)[side] if kind == "Wide Gaussians" else 2 + side))


def distances(kind: str, count: int, side: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "Random graphs":
        chain = np.eye(count, k=1)
        edges = chain + (rng.random((count, count)) < 1.5 / count)
        return shortest_path(edges, directed=False, unweighted=True)
    points = _points(kind.removesuffix(", squared"), count, side, rng)
    return cdist(points, points, "sqeuclidean" if kind.endswith("squared") else "euclidean")


KINDS = (
    "Gaussians",
    "Gaussians, squared",
    "Wide Gaussians",
    "Clusters",
    "Spirals",
    "Random graphs",
)


def pot_plans(
    first: np.ndarray, second: np.ndarray, rng: np.random.Generator, solvers: list[str]
) -> Iterator[np.ndarray]:
    """From the independent plan, and from random ones."""
    a, b = ot.unif(len(first)), ot.unif(len(second))
    for number in range(_STARTS):
        start = np.outer(a, b)
        if number:
            start = (start + ot.emd(a, b, rng.random(start.shape))) / 2
        for name in solvers:
            yield _SOLVERS[name](first / first.max(), second / second.max(), a, b, G0=start.copy())


def run(seed: int) -> None:
    title = "The distortion of lot's exact plan, over the least of POT's from ten starts"
    sizes = ((20, 20), (50, 60), (100, 100), (200, 160))
    table = Table(title, ["Data", *(f"{n} x {m}" for n, m in sizes), "Seconds, lot / POT"])
    for number, kind in enumerate(KINDS):
        cells, seconds = [], np.zeros(2)
        for size in sizes:
            rng = np.random.default_rng([seed, number, *size])
            pair = [distances(kind, count, side, rng) for side, count in enumerate(size)]
            ours = timed(partial(lot.gromov, pair[0], pair[1], geometry="precomputed", epsilon=0))
            theirs = timed(partial(list, pot_plans(pair[0], pair[1], rng, list(_SOLVERS))))
            least = min(distortion(plan, *pair) for plan in theirs[1])
            ratio = distortion(ours[1].dense(), *pair) / least
            cells.append(f"{ratio:.4f}" + "*" * (ratio > 1 + _TIE))
            seconds += ours[0], theirs[0]
        table.row(kind, *cells, "{:.1f} / {:.0f}".format(*seconds))
