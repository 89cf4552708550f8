"""Batch correction beside Harmony, its growth, barycenters beside POT, labels and novelty."""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import pandas as pd

import lot
from experiments.common import Table, timed
from experiments.populations.data import Batches, cell_lines, cytometry, interferon, scores
from experiments.populations.labels import labels, novelty
from lot.tasks.barycenter import FixedPoint


def _harmony(points: np.ndarray, batches: np.ndarray) -> np.ndarray:
    import harmonypy

    table = pd.DataFrame({"batch": batches})
    corrected = np.asarray(harmonypy.run_harmony(points, table, "batch", verbose=False).Z_corr)
    return corrected if corrected.shape == points.shape else corrected.T  # Older versions.


def _scib_scores(points: np.ndarray, data: Batches) -> list[float]:
    import scib_metrics

    graph = scib_metrics.nearest_neighbors.jax_approx_min_k(points, 90)
    return [
        scib_metrics.silhouette_label(points, data.types),
        scib_metrics.clisi_knn(graph, data.types),
        scib_metrics.silhouette_batch(points, data.types, data.batches),
        scib_metrics.ilisi_knn(graph, data.batches),
    ]


def harmony() -> None:
    scib = ["Type ASW", "cLISI", "Batch ASW", "iLISI"] * bool(find_spec("scib_metrics"))
    table = Table("Batch correction", ["Data", "Method", "Kept", "Purity", "Mixing", *scib])
    for read in (cell_lines, interferon, cytometry):
        points, batches, *_ = data = read()
        results = {
            "Uncorrected": points,
            f"harmonypy {version('harmonypy')}": _harmony(points, batches),
            "lot.align": lot.align(points, batches)(points, batches),
        }
        for name, result in results.items():
            figures = scores(result, data) + (_scib_scores(result, data) if scib else [])
            table.row(read.__name__, name, *(f"{one:.3f}" for one in figures))


def _aligned_at(count: int) -> list[float]:
    """Twelve types in 50 dimensions, with other shares and other shifts in each of ten batches."""
    rng, batches = np.random.default_rng(0), np.arange(count) % 10
    shares = rng.dirichlet(np.ones(12), 10).cumsum(1)
    types = (rng.random(count)[:, None] > shares[batches]).sum(1)
    clean = rng.normal(size=(12, 50))[types] + rng.normal(size=(count, 50))
    shifts = 0.5 * rng.normal(size=(10, 1, 50)) + 0.2 * rng.normal(size=(10, 12, 50))
    points = (clean + shifts[batches, types]).astype(np.float32)
    seconds, corrected = timed(lambda: lot.align(points, batches)(points, batches))
    some = Batches(points, batches[:10_000].astype(str), types[:10_000], "0")
    kept, _, mixing = scores(corrected[:10_000], some)
    return [seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, kept, mixing]


def growth() -> None:
    table = Table("lot.align", ["Cells", "Seconds", "Peak memory, GB", "Kept", "Mixing"])
    for count in (10_000, 30_000, 100_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
            table.row(f"{count:,}", *process.submit(_aligned_at, count).result())


def barycenter() -> None:
    import ot

    columns = ["Dimension", "lot, s", "POT, s", "Ratio", "lot's objective over POT's"]
    table = Table("Three clouds of 5,000 points", columns)
    for dim in (2, 10):
        rng = np.random.default_rng(dim)
        clouds = [
            2 * rng.normal(size=(4, dim))[rng.integers(4, size=5000)] + rng.normal(size=(5000, dim))
            for _ in range(3)
        ]
        clouds = [cloud - cloud.mean(0) for cloud in clouds]
        ours, found = timed(partial(lot.barycenter, clouds))
        theirs, best = timed(partial(_free_support, clouds))
        mine, pots = (
            sum(ot.emd2([], [], ot.dist(points, one), numItermax=10**8) for one in clouds)
            for points in (found.points, best)
        )
        table.row(dim, ours, theirs, theirs / ours, f"{mine / pots:.3f}")


def _free_support(clouds: list[np.ndarray]) -> np.ndarray:
    """From the same start, and stopped by the same rule as lot's, which is looser than its own."""
    import ot

    rest = FixedPoint.rest * len(clouds[0]) * clouds[0].var(0).sum()
    weights = [ot.unif(len(cloud)) for cloud in clouds]
    # Its simplex would stop short of the optimum at this size, and the rounds would never settle.
    with patch("ot.lp._barycenter_solvers.emd", partial(ot.emd, numItermax=10**8)):
        return ot.lp.free_support_barycenter(clouds, weights, clouds[0], stopThr=rest)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (harmony, growth, barycenter, labels, novelty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
