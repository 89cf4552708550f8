"""Whole solves by POT, OTT-JAX and GeomLoss, each at the best of several settings.

A peer is told how many iterations it needs, so none of its time goes to checks or to overshooting.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.common import best_time, timed
from experiments.speed import problems

TOL = 0.01


def iterations_to(error: float, x: Tensor, y: Tensor, epsilon: float) -> int | None:
    """How many of Sinkhorn's iterations bring the marginal error down to `error`, if any do."""
    kernel = torch.cdist(x, y).square_().div_(-epsilon).exp_()
    rows, columns = x.new_ones(len(x)), y.new_ones(len(y))
    for iteration in range(5000):
        sums = rows @ kernel / len(x)
        if iteration and (columns * sums - 1).abs().mean() / 2 <= error:
            return iteration
        columns = 1 / sums
        rows = len(y) / (kernel @ columns)
        if not torch.isfinite(rows.sum() + columns.sum()):
            return None
    return None


def _pot(x: Any, y: Any, epsilon: float, iterations: int) -> Any:
    import ot

    a, b = (ot.unif(len(side), type_as=side) for side in (x, y))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ot.sinkhorn(a, b, ot.dist(x, y), epsilon, numItermax=iterations, stopThr=0)


def pot_times(
    x: Tensor, y: Tensor, epsilon: float, error: float = TOL, repeats: int = 1
) -> dict[str, float]:
    """Seconds by back end and precision. The plain solver is POT's fastest, where it is stable."""
    times = {}
    for dtype in (torch.float32, torch.float64):
        left, right = x.to(dtype), y.to(dtype)
        if iterations := iterations_to(error, left, right, epsilon):
            arrays = (left.cpu().numpy(), right.cpu().numpy())
            for backend, sides in (("torch", (left, right)), ("numpy", arrays)):
                work = partial(_pot, sides[0], sides[1], epsilon, iterations)
                times[f"{backend}, {str(dtype)[6:]}"] = best_time(work, repeats)
    return times


def _ott_times(x: Tensor, y: Tensor, epsilon: float) -> Iterator[float]:
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.initializers.linear.initializers import GaussianInitializer
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn

    def potentials(solver: Any, left: Any, right: Any) -> Any:
        found = solver(LinearProblem(PointCloud(left, right, epsilon=epsilon)))
        return found.f, found.g, found.n_iters

    sides = [jax.numpy.asarray(side.cpu().numpy()) for side in (x, y)]
    for relaxation in (1.0, 1.4):
        settings = {"initializer": GaussianInitializer(), "momentum": Momentum(value=relaxation)}
        # Its error is that of one marginal, the other being exact.
        probe = Sinkhorn(threshold=2 * TOL, inner_iterations=1, max_iterations=500, **settings)
        count = int(jax.jit(partial(potentials, probe))(*sides)[2])
        fixed = dict.fromkeys(("min_iterations", "max_iterations", "inner_iterations"), count)
        solve = jax.jit(partial(potentials, Sinkhorn(**fixed, **settings))).lower(*sides).compile()
        seconds, (f, g, _) = timed(lambda run=solve: jax.block_until_ready(run(*sides)))  # type: ignore[misc]
        u, v = (torch.from_numpy(np.array(one)) + epsilon * math.log(len(one)) for one in (f, g))
        if problems.judge(x, y, u, v, epsilon) <= 2 * TOL:
            yield seconds


def _geomloss_times(x: Tensor, y: Tensor, epsilon: float, cap: float) -> Iterator[float]:
    """It has no tolerance, so its annealing is slowed until the error is reached."""
    from geomloss import SamplesLoss

    # In more dimensions KeOps is slower on a CPU than torch is; see the `reduction` benchmark.
    for backend in ("tensorized", "online") if x.is_cuda or x.shape[1] <= 4 else ("tensorized",):
        for scaling in (0.5, 0.7, 0.85, 0.93, 0.97, 0.99, 0.997, 0.999):
            # GeomLoss halves the cost, and so epsilon and the potentials.
            settings = {"blur": (epsilon / 2) ** 0.5, "debias": False, "potentials": True}
            loss = SamplesLoss(backend=backend, scaling=scaling, **settings)
            loss(x[:8].contiguous(), y[:8].contiguous())  # Compiles.
            seconds, (u, v) = timed(partial(loss, x, y))
            if problems.judge(x, y, 2 * u.flatten(), 2 * v.flatten(), epsilon) <= TOL:
                yield seconds
                break
            if 2 * seconds > cap:
                break


def solvers(cap: float) -> dict[str, Callable[[Tensor, Tensor, float], float]]:
    """Each gives the seconds to the tolerance, or infinity if it did not get there."""
    return {
        "POT": lambda *problem: min(pot_times(*problem).values(), default=math.inf),
        "OTT-JAX": lambda *problem: min(_ott_times(*problem), default=math.inf),
        "GeomLoss": lambda x, y, epsilon: min(
            _geomloss_times(x, y, epsilon, cap), default=math.inf
        ),
    }
