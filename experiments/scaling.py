"""Throughput on two ranks, and a fit on files larger than the memory that it uses."""

import argparse
import csv
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from experiments.common import Table, timed
from experiments.speed.problems import mixtures
from lot.geometry.measures import PointCloud
from lot.reductions.workers import sharing_work
from lot.solvers.options import Options
from lot.solvers.posing import pose
from lot.solvers.solution import Solution

_LOT = [sys.executable, "-m", "lot.cli"]
_ROUNDS = 6  # A shared machine's speed drifts by a third, so runs alternate and are averaged.
_QUIET = ["--wandb.mode=disabled", "--trainer.enable_progress_bar=false"]


def _files(folder: Path, count: int, dim: int) -> list[str]:
    """Two .npy files of Gaussian mixtures, written a block at a time."""
    block = min(count, 100_000)
    rng = np.random.default_rng(0)
    for name, pattern in zip("xy", mixtures(block, dim), strict=True):
        array = np.lib.format.open_memmap(folder / f"{name}.npy", "w+", np.float32, (count, dim))
        for start in range(0, count, block):
            array[start : start + block] = pattern.numpy() + rng.random((block, dim), np.float32)
        array.flush()
    return [f"--source={folder / 'x.npy'}", f"--target={folder / 'y.npy'}"]


def ranks(folder: Path, device: str) -> None:
    files, steps = _files(folder, 100_000, 32), 400
    table = Table(
        "Algorithm 1, vector potentials, one thread a rank: million pairs a second",
        ["Batch", "One rank", "Two ranks", "Ratio", "Each round's ratio"],
    )
    for batch in (4096, 1024):
        rates: tuple[list[float], ...] = ([], [])
        for attempt, devices in enumerate((1, 2) * _ROUNDS):
            out = folder / f"run-{batch}-{attempt}"
            options = [
                "--dual.warm_start=false",
                "--dual.tol=0",
                f"--dual.max_steps={steps}",
                f"--dual.batch_size={batch}",
                "--epsilon=5",
            ]
            options += [
                "--map=null",
                f"--trainer.devices={devices}",
                f"--trainer.accelerator={device}",
                f"--out={out}",
            ]
            subprocess.run(
                [*_LOT, "fit", *files, *options, *_QUIET],
                check=True,
                env={**os.environ, "OMP_NUM_THREADS": "1"},
                stdout=sys.stderr,
            )
            with (out / "metrics.csv").open() as file:
                moments = [float(row["dual/seconds"]) for row in csv.DictReader(file)]
            rate = devices * steps * batch**2 / (moments[-1] - moments[0]) / 1e6
            rates[devices - 1].append(rate)
        one, two = map(statistics.mean, rates)
        rounds = ", ".join(f"{shared / alone:.2f}" for alone, shared in zip(*rates, strict=True))
        table.row(batch, one, two, f"{two / one:.2f}x", rounds)


def _time_passes(rank: int, meeting: Path, device: str) -> None:
    torch.set_num_threads(1)
    backend = "gloo" if device == "cpu" else "nccl"
    dist.init_process_group(backend, meeting.as_uri(), world_size=2, rank=rank)
    if device == "cuda":
        torch.cuda.set_device(rank)
    x, y = mixtures(50_000, 32, device)

    def solve() -> Solution:
        problem, solver, _ = pose(PointCloud(x), PointCloud(y), Options())
        return solver.solve(problem)

    with sharing_work():
        plan = solve()
    works: dict[str, Callable[[], object]] = {
        "One pass": partial(plan.problem.kernel.marginals, *plan.coupling.sides),
        "A whole solve": solve,
    }
    columns = ["Work", "One rank", "Two ranks", "Ratio"]
    table = None if rank else Table("50,000 points a side, d = 32: seconds", columns)
    for (name, work), rounds in zip(works.items(), (5, 2), strict=True):
        alone, shared = [], []
        for _ in range(rounds):  # Interleaved, so that a slow spell of the machine hits both alike.
            alone.append(0.0 if rank else timed(work)[0])
            dist.barrier()
            with sharing_work():
                shared.append(timed(work)[0])
        if table:
            table.row(name, min(alone), min(shared), f"{min(alone) / min(shared):.2f}x")
    dist.destroy_process_group()


def passes(folder: Path, device: str) -> None:
    torch.multiprocessing.spawn(_time_passes, (folder / "meeting", device), nprocs=2)


def _watched(command: list[str]) -> tuple[float, float]:
    """Seconds, and the peak anonymous memory in GB, which leaves out mapped files. Linux only."""
    start, peak = time.perf_counter(), 0
    process = subprocess.Popen(command, stdout=sys.stderr)
    while process.poll() is None:
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        peak = max([peak, *(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))])
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, peak / 1e6


def memory(folder: Path, device: str) -> None:
    files, run = _files(folder, 20_000_000, 32), folder / "run"
    table = Table(
        "20,000,000 x 32 points a side, 2.56 GB a file",
        ["Command", "Seconds", "Peak anonymous memory, GB"],
    )
    options = [
        "--dual.regularizer=l2",
        "--max_seconds=60",
        "--refine=false",
        f"--trainer.accelerator={device}",
        f"--out={run}",
    ]
    table.row("fit", *_watched([*_LOT, "fit", *files, *options, *_QUIET]))
    table.row(
        "transform",
        *_watched(
            [
                *_LOT,
                "transform",
                str(run),
                f"--input={folder / 'x.npy'}",
                f"--output={folder / 'z.npy'}",
            ]
        ),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (passes, ranks, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    arguments = parser.parse_args()
    for name in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), arguments.device)
