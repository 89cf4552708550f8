"""Large clouds that fill many dimensions, but are too few for a pass to skip pairs."""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

import lot
from experiments.common import Table, best_time, timed
from experiments.speed import problems
from experiments.speed.peers import TOL
from experiments.speed.reduction import PEERS, bare_product, peer_rate
from lot.networks.potentials import Quadratic
from lot.problems.gaussian_start import gaussian_start
from lot.reductions.kernel import Side
from lot.reductions.sums import Sums
from lot.reductions.tiles import Pairs

_RELAXATIONS = (1.0, 1.2, 1.4, 1.6)
_PILOT_POINTS, _MOST_ITERATIONS, _STRIP = 10_000, 100, 8192
_EARLIER = """
import sys, time, torch, lot
x, y, epsilon = torch.load(sys.argv[1])
lot.solve(x[:3000], y[:3000], epsilon=epsilon)
start = time.perf_counter()
converged = lot.solve(x, y, epsilon=epsilon).converged
print(time.perf_counter() - start, converged)
"""


@contextmanager
def _counted_passes() -> Iterator[list[tuple[int, int]]]:
    """The shape of every sum over pairs."""
    shapes, add_to = [], Pairs.add_to

    def counted(pairs: Pairs, sums: Sums, scale: float) -> Sums:
        shapes.append((len(pairs.x), len(pairs.y)))
        return add_to(pairs, sums, scale)

    with mock.patch.object(Pairs, "add_to", counted):
        yield shapes


def _half_passes(plan: lot.Plan, relaxation: float, step: int = 1) -> float:
    """Sinkhorn's half-iterations to the tolerance from a Gaussian start, less the last check."""
    kernels, sides = (plan.problem.kernel, plan.problem.kernel.transposed()), []
    for points, weights, _ in (side.rows(slice(None, None, step)) for side in plan.sides):
        sides.append(Side(points, weights / weights.sum(), 0 * weights))
    start = Quadratic(plan.problem.source.dim).to(sides[0].points.device)
    start.match_gaussians(*gaussian_start(plan.problem))
    sides[0] = sides[0]._replace(potential=start(sides[0].points))
    own_error = math.inf
    for count in range(2 * _MOST_ITERATIONS):
        side = 1 - count % 2
        points, _, old = sides[side]
        new, sums = kernels[side].balance(points, sides[1 - side], old)
        if (own_error + float((sums - 1).abs().mean())) / 2 <= TOL:
            return count
        relaxed = old.lerp(new, relaxation if count else 1)
        own_error = float(((relaxed - new) / plan.epsilon).expm1().abs().mean())
        sides[side] = sides[side]._replace(potential=relaxed)
    return math.inf


def _earlier_seconds(checkout: str, x: Tensor, y: Tensor, epsilon: float) -> tuple[float, bool]:
    with tempfile.TemporaryDirectory() as folder:
        torch.save((x, y, epsilon), file := Path(folder) / "problem.pt")
        command = [sys.executable, "-c", _EARLIER, str(file)]
        seconds, converged = subprocess.check_output(command, cwd=checkout, text=True).split()
    return float(seconds), converged == "True"


def run(device: str) -> None:
    """LOT_EARLIER may name a checkout of an earlier release, which is then timed too."""
    columns = ["Data", "epsilon", "Seconds", "Passes", "Error, reported / judged", "Bare products"]
    columns += ["Earlier release", "Fastest peer", "Its half-passes", "Its time, at least"]
    table = Table("At the default epsilon", columns)
    name, (x, y) = "MNIST, rotated", problems.rotated_digits(device)
    lot.solve(x[:3000], y[:3000])
    with _counted_passes() as sizes:
        seconds, plan = timed(partial(lot.solve, x, y))
    passes = sizes.count((len(x), len(y)))
    bare = best_time(partial(bare_product, x[:_STRIP], y)) * len(x) / _STRIP
    u, v = plan.potentials()
    judged = problems.judge(x, y, u, v, plan.epsilon)
    errors = f"{plan.marginal_error:.2g} / {judged:.2g}"
    earlier = ""
    if checkout := os.environ.get("LOT_EARLIER"):
        then, converged = _earlier_seconds(checkout, x, y, plan.epsilon)
        earlier = f"{then:.0f} s, {then / seconds:.1f}x{'' if converged else ', not converged'}"
    rates = {peer: peer_rate(peer, x, y, plan.epsilon) for peer in PEERS}
    fastest, step = max(rates, key=lambda peer: rates[peer]), len(x) // _PILOT_POINTS
    relaxation = min(_RELAXATIONS, key=partial(_half_passes, plan, step=step))
    needed = _half_passes(plan, relaxation)
    theirs = needed * len(x) * len(y) / rates[fastest]
    bound = f"{theirs:.0f} s, {theirs / seconds:.0f}x"
    table.row(
        name,
        plan.epsilon,
        seconds,
        passes,
        errors,
        seconds / bare,
        earlier,
        fastest,
        needed,
        bound,
    )
