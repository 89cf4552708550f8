"""Whole solves on large clouds."""

import multiprocessing
import resource
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

from torch import Tensor

import lot
from experiments.common import Table, best_time, timed
from experiments.speed import problems
from experiments.speed.reduction import PEERS, peer_rate
from experiments.speed.stochastic import Snapshot, lot_from_zero, pot_stochastic, snapshot_times

#: Epsilon, the error to reach, and the L2 epsilon whose plan is about as concentrated.
CAVE_CASES = ((1.0, 0.01, 0.4), (0.1, 0.01, 0.01), (0.025, 0.02, 0.0008))
#: The stochastic solvers' best step for each epsilon, as `tune` finds them.
SGD_STEPS = {1.0: 0.8, 0.1: 0.1, 0.025: 0.04}
_CAP = 25


def timed_solve(x: Tensor, y: Tensor, **options: Any) -> tuple[float, lot.Plan]:
    return min(
        (timed(lambda: lot.solve(x, y, **options)) for _ in range(3)), key=lambda run: run[0]
    )


def _first_within(snapshots: Iterable[Snapshot], error_of: Any, tol: float, ours: float) -> str:
    """When the error falls to `tol`, by bisection; a bound if it never does."""
    taken = list(snapshots)
    if (last := error_of(*taken[-1][1:])) > tol:
        return f"> {taken[-1][0]:.0f} s, > {taken[-1][0] / ours:.0f}x (error {last:.2g})"
    low, high = -1, len(taken) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if error_of(*taken[middle][1:]) <= tol else (middle, high)
    return f"{taken[high][0]:.1f} s, {taken[high][0] / ours:.0f}x"


def _peak_gigabytes(problem: str, arguments: tuple, options: dict) -> tuple[float, float, float]:
    x, y = getattr(problems, problem)(*arguments)
    lot.solve(x[:3000], y[:3000])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, plan = timed(lambda: lot.solve(x, y, **options))
    assert plan.converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / 1e6, (peak - before + (x.nbytes + y.nbytes) / 1e3) / 1e6


def alone(problem: str, *arguments: Any, **options: Any) -> tuple[float, float, float]:
    """In a new process: seconds, its peak memory, and the part of that due to data and solver."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_peak_gigabytes, problem, arguments, options).result()


def _ott_semidiscrete_rate(x: Tensor, y: Tensor, epsilon: float) -> float:
    """Pairs a second in the steps of OTT-JAX's semi-discrete solver."""
    import jax
    import optax
    from ott.geometry.semidiscrete_pointcloud import SemidiscretePointCloud
    from ott.problems.linear.semidiscrete_linear_problem import SemidiscreteLinearProblem
    from ott.solvers.linear.semidiscrete import SemidiscreteSolver

    source, steps, batch = jax.numpy.asarray(x.cpu().numpy()), 10, 64

    def sampler(key: Any, shape: tuple[int, ...], dtype: Any = None) -> Any:
        return jax.random.choice(key, source, shape[:1])

    geometry = SemidiscretePointCloud(sampler, jax.numpy.asarray(y.cpu().numpy()), epsilon=epsilon)
    solver = SemidiscreteSolver(
        num_iterations=steps,
        batch_size=batch,
        optimizer=optax.sgd(1.0),
        error_eval_every=steps,
        error_batch_size=1,
        error_num_repeats=1,
    )
    solve = jax.jit(lambda key: solver(key, SemidiscreteLinearProblem(geometry)).g)
    return (
        steps * batch * len(y) / best_time(lambda: solve(jax.random.key(0)).block_until_ready(), 2)
    )


def run_cave(device: str) -> None:
    x, y = problems.cave(device)
    rates = {name: peer_rate(name, x, y, 0.1) for name in PEERS}
    rates["OTT-JAX, semi-discrete"] = _ott_semidiscrete_rate(x, y, 0.1)
    passes = Table("CAVE: one pass over all pairs, from the rate on a strip", ["Peer", "Seconds"])
    for name, rate in rates.items():
        passes.row(name, len(x) * len(y) / rate)
    one_pass, memory = (
        len(x) * len(y) / max(rates.values()),
        alone("cave", device, epsilon=0.025, tol=0.02)[1],
    )
    columns = [
        "epsilon",
        "Goal",
        "lot, seconds",
        "Error, reported",
        "Error, judged",
        "Sinkhorn and semi-discrete peers",
    ]
    columns += ["POT stochastic", "Algorithm 1 from zero, the paper's step"]
    table, solved = Table(f"CAVE, entropy (peak memory {memory:.2f} GB)", columns), []
    for epsilon, tol, _ in CAVE_CASES:
        seconds, plan = timed_solve(x, y, epsilon=epsilon, tol=tol)
        solved.append((seconds, plan))
        error_of = partial(problems.judge, x, y, epsilon=epsilon, rows=256)
        times = snapshot_times(seconds, _CAP * seconds)
        algorithm = partial(lot_from_zero, lot.DualOTModule, x, y, times, epsilon=epsilon)
        rivals = (
            pot_stochastic(x, y, times, epsilon, 512, SGD_STEPS[epsilon]),
            algorithm(sgd_step=SGD_STEPS[epsilon]),
        )
        judged = problems.judge(x, y, *plan.potentials(), epsilon)
        cells = [_first_within(snapshots, error_of, tol, seconds) for snapshots in rivals]
        table.row(
            epsilon,
            tol,
            seconds,
            plan.marginal_error,
            judged,
            f"> {one_pass / seconds:.0f}x",
            *cells,
        )
    columns = [
        "L2 epsilon",
        "E[H^2], L2",
        "E[H^2], entropy",
        "Seconds",
        "Error, reported",
        "Error, judged",
        "Time / entropy's",
    ]
    table = Table("CAVE, L2", columns)
    for (_, _, epsilon), (entropic_seconds, entropic) in zip(CAVE_CASES, solved, strict=True):
        seconds, plan = timed_solve(x, y, epsilon=epsilon, regularizer="l2", tol=0.02)
        concentrations = (one.diagnostics.concentration for one in (plan, entropic))
        judged = problems.judge(x, y, *plan.potentials(), epsilon, l2=True)
        table.row(
            epsilon,
            *concentrations,
            seconds,
            plan.marginal_error,
            judged,
            f"{seconds / entropic_seconds:.1f}x",
        )


def tune(device: str) -> None:
    """The grid behind SGD_STEPS."""
    x, y = problems.cave(device)
    table = Table(
        "Marginal error after 10 s",
        ["epsilon", "Factor on the step", "Algorithm 1", "POT stochastic"],
    )
    for epsilon, _, _ in CAVE_CASES:
        for factor in (0.5, 1.0, 2.0):
            runs = (
                lot_from_zero(
                    lot.DualOTModule,
                    x,
                    y,
                    [10],
                    epsilon=epsilon,
                    sgd_step=factor * SGD_STEPS[epsilon],
                ),
                list(pot_stochastic(x, y, [10], epsilon, 512, factor * SGD_STEPS[epsilon])),
            )
            error_of: Any = partial(problems.judge, x, y, epsilon=epsilon, rows=128)
            table.row(epsilon, factor, *(error_of(*run[-1][1:]) for run in runs))


def _multiscale(count: int, epsilon: float, device: str, results: Any) -> None:
    from geomloss import SamplesLoss

    x, y = (side[:: len(side) // count].contiguous() for side in problems.colours(device))
    # GeomLoss halves the cost, and so epsilon and the potentials.
    loss = SamplesLoss(
        blur=(epsilon / 2) ** 0.5, backend="multiscale", debias=False, potentials=True, truncate=3
    )
    loss(x[::500].contiguous(), y[::500].contiguous())
    results.put("compiled")
    seconds, (u, v) = timed(lambda: loss(x, y))
    results.put((seconds, problems.judge(x, y, 2 * u.flatten(), 2 * v.flatten(), epsilon)))


def _capped_multiscale(count: int, epsilon: float, device: str, cap: float) -> str:
    context = multiprocessing.get_context("spawn")
    results = context.Queue()
    process = context.Process(target=_multiscale, args=(count, epsilon, device, results))
    process.start()
    results.get(timeout=600)
    process.join(cap)
    if process.is_alive():
        process.kill()
        return f"> {cap:.0f} s"
    return "{:.1f} s (error {:.2g})".format(*results.get(timeout=5))


def run_colour(device: str) -> None:
    columns = [
        "Pixels",
        "epsilon",
        "lot, seconds",
        "Error, reported",
        "Error, judged",
        "GeomLoss multiscale",
    ]
    table, pixels = Table("Colour transfer", columns), problems.colours(device)
    for count, epsilon in ((20_000, 0.002), (1_000_000, 0.002)):
        x, y = (side[:: len(side) // count].contiguous() for side in pixels)
        seconds, plan = timed_solve(x, y, epsilon=epsilon, tol=0.02)
        judged = problems.judge(x, y, *plan.potentials(), epsilon, rows=256)
        table.row(
            f"{count:,}",
            epsilon,
            seconds,
            plan.marginal_error,
            judged,
            _capped_multiscale(count, epsilon, device, 30),
        )


def run_growth(device: str) -> None:
    columns = [
        "Points a side",
        "Seconds",
        "Data and solver, GB",
        "Time / previous",
        "Memory / previous",
    ]
    table, previous = Table("Whole solve, mixtures in 4 dimensions, epsilon 2", columns), None
    for count in (10**5, 10**6):
        seconds, _, memory = alone("mixtures", count, 4, device, epsilon=2.0)
        ratios = (
            [f"{now / then:.1f}x" for now, then in zip((seconds, memory), previous, strict=True)]
            if previous
            else ["", ""]
        )
        table.row(f"{count:,}", seconds, memory, *ratios)
        previous = (seconds, memory)
