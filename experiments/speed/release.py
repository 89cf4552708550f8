"""lot's own part of each benchmark, side by side with the checkout that LOT_EARLIER names."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from experiments.common import Table
from experiments.speed import fit, loss, problems

_SECONDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 4, 2, 200  # For each case, beside one round to warm up.
_WARM_UP_BELOW = 3  # In seconds: a longer call's first run is as quick as its later ones.

Case = tuple[str, str, tuple[Tensor, Tensor], dict[str, Any]]


def _cases(device: str) -> Iterator[Case]:
    """Each as its name, the worker's kind of job, the two clouds and the options."""
    options: dict[str, Any]
    curves = [(count, 16) for count in (32, 128, 512, 2048, 8192, 32_768)]
    curves += [(2048, dim) for dim in (2, 4, 64, 256)]
    exact = [(count, dim) for count in (256, 1024) for dim in (2, 16, 64)]
    for benchmark, sizes in (("curves", curves), ("exact", exact)):
        for count, dim in sizes:
            clouds = problems.mixtures(count, dim, device)
            yield f"{benchmark}: {count:,} points, d = {dim}", "solve", clouds, {}
    x, y = problems.cave(device)
    for count in (1000, 10_000):
        rows = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:count]
        for epsilon in (1.0, 0.1, 0.025):
            name = f"small: {count:,} spectra, epsilon {epsilon}"
            yield name, "solve", (x[rows], y[rows]), {"epsilon": epsilon}
        clouds = problems.mixtures(count, 31, device)
        yield f"small: {count:,} points, d = 31", "solve", clouds, {"epsilon": 1.0}
    for regularizer, epsilons in (("entropy", (1, 0.1, 0.025)), ("l2", (0.4, 0.01, 0.0008))):
        for epsilon, tol in zip(epsilons, (0.01, 0.01, 0.02), strict=True):
            options = {"regularizer": regularizer, "epsilon": epsilon, "tol": tol}
            yield f"cave: {regularizer}, epsilon {epsilon}", "solve", (x, y), options
    x, y = problems.colours(device)
    for step in (50, 1):
        yield f"colour: {len(x) // step:,}", "solve", (x[::step], y[::step]), {"epsilon": 0.002}
    for count in (10**5, 10**6):
        yield f"growth: {count:,}", "solve", problems.mixtures(count, 4, device), {"epsilon": 2.0}
    for batch, count, dim in loss.CASES:
        options = {"epsilon": 2 * loss.BLUR**2, "batched": batch > 1}
        clouds = loss.clouds(batch, count, dim, device)
        yield f"loss: {batch} x {count:,}, d = {dim}", "loss", clouds, options
    for name, semidual, steps in (("step", False, 500), ("figure: semi-dual", True, 100)):
        options = {"semidual": semidual, "epsilon": 5.0, "max_steps": steps}
        yield name, "steps", problems.mixtures(10_000, 20, device), options
    for case in fit.cases():
        yield f"fit: {case.name}", "fit", (case.x.to(device), case.y.to(device)), {}
    for dim in (3, 31, 256):
        yield f"kernel: d = {dim}", "pass", problems.mixtures(16_384, dim, device), {}
    clouds = problems.w2(30_000, 16, device)
    for kind, options in (("sparse", {"top_k": 10}), ("sparse", {"mass": 0.8})):
        yield f"questions: {kind} {options}", kind, clouds, options
    for kind in ("push", "labels"):
        yield f"questions: {kind}", kind, clouds, {}
    for dim in (16, 64):
        yield f"dimensions: w2, D = {dim}", "solve", problems.w2(100_000, dim, device), {}
    yield "dimensions: MNIST", "solve", problems.rotated_digits(device), {}


def _seconds(worker: subprocess.Popen[str], job: Path) -> float:
    assert worker.stdin and worker.stdout
    print(job, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def run(device: str) -> None:
    """LOT_CASES may hold the beginnings of some cases' names, with commas between them."""
    if not (earlier := os.environ.get("LOT_EARLIER")):
        raise SystemExit(
            "set LOT_EARLIER to a checkout of an earlier release, with its kernel built"
        )
    wanted = tuple(os.environ.get("LOT_CASES", "").split(","))
    table = Table("Against an earlier release", ["Case", "Earlier, s", "Now, s", "Now / earlier"])
    script = Path(__file__).with_name("release_worker.py")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-P", "-W", "ignore", script],
                    env={**os.environ, "PYTHONPATH": str(checkout)},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for checkout in (earlier, script.parents[2])
        ]
        for number, (name, kind, (x, y), options) in enumerate(_cases(device)):
            if not name.startswith(wanted):
                continue
            torch.save((kind, x.clone(), y.clone(), options), job := folder / f"{number}.pt")
            first = [_seconds(worker, job) for worker in workers]
            rounds = [first] * (min(first) > _WARM_UP_BELOW)
            # In turns, so that a slow spell of the machine hits both alike.
            while len(rounds) < _FEWEST_ROUNDS or (
                len(rounds) < _MOST_ROUNDS and sum(map(sum, rounds)) < _SECONDS
            ):
                rounds.append([_seconds(worker, job) for worker in workers])
            then, now = map(statistics.median, zip(*rounds, strict=True))
            table.row(name, then, now, f"{now / then:.2f}")
            job.unlink()
