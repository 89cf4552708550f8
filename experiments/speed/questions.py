"""The time and the memory of a large plan's answers, against one pass over its pairs."""

import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import lot
from experiments.common import Table, timed
from experiments.speed import problems
from lot.cli import main

_POINTS, _CLASSES, _STRIPS = 400_000, 10, 40
_QUESTIONS = (
    "sparse(top_k=10)",
    "sparse(mass=0.2)",
    "push",
    "pull",
    "transfer_labels",
    "lot labels",
    "lot plan --top_k 10",
)


def _solve(path: Path, device: str) -> None:
    x, y = (one.cpu().numpy() for one in problems.w2(_POINTS, 16))
    source = lot.PointCloud(x, labels=(np.arange(_POINTS) % _CLASSES).astype(str))
    lot.Transport(lot.solve(source, y, device=device)).save(path)


def _asked(path: Path, question: str, device: str) -> tuple[float, float, str]:
    """Seconds as a multiple of a pass just before and after, the peak in GB, and a remark."""
    plan = lot.load(path).plan.to(device)
    source, target = plan.sides
    output = [str(path), "--output", str(path.with_suffix(".parquet"))]
    works = (
        partial(plan.sparse, top_k=10),
        partial(plan.sparse, mass=0.2),
        partial(plan.push, source.points[:, :8]),
        partial(plan.pull, target.points[:, :8]),
        plan.transfer_labels,
        partial(main, ["labels", *output]),
        partial(main, ["plan", *output, "--top_k", "10"]),
    )
    strip = partial(plan.problem.kernel.marginals, source.rows(slice(_POINTS // _STRIPS)), target)
    before = timed(strip)[0]
    seconds, result = timed(works[_QUESTIONS.index(question)])
    passes = 2 * seconds / (before + timed(strip)[0]) / _STRIPS
    remark = f"{result.nnz / _POINTS:,.0f} entries a row" if hasattr(result, "nnz") else ""
    return (
        passes,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        f"{seconds:.1f} s {remark}",
    )


def run(device: str) -> None:
    columns = ["Question", "Passes", "The process's peak, GB", ""]
    table = Table(f"{_POINTS:,} points a side of w2 at D = 16", columns)
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, context, max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        pool.submit(_solve, path := Path(folder) / "plan.pt", device).result()
        for question in _QUESTIONS:
            table.row(question, *pool.submit(_asked, path, question, device).result())
