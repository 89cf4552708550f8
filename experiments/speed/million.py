"""Up to four million points a side, where passes skip most of the pairs."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

import lot
from experiments.common import Table, best_time, timed
from experiments.speed import problems
from experiments.speed.reduction import PEERS, bare_product, peer_rate

PATH = Path("docs/images/million.png")
_SIZES = {16: (100_000, 300_000, 1_000_000, 4_000_000), 64: (100_000, 300_000, 1_000_000)}
_STRIP_PAIRS, _JUDGED_ROWS, _PEERS_POINTS = 1 << 32, 1000, 100_000


class _Run(NamedTuple):
    seconds: float
    bare_seconds: float
    errors: tuple[float, float]
    gigabytes: float
    epsilon: float


def _run(count: int, dim: int, device: str) -> _Run:
    x, y = problems.w2(count, dim, device)
    lot.solve(x[:3000], y[:3000])
    strip = x[: _STRIP_PAIRS // count // 1024 * 1024]
    before = best_time(partial(bare_product, strip, y))
    seconds, plan = timed(partial(lot.solve, x, y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    bare = min(before, best_time(partial(bare_product, strip, y))) * count / len(strip)
    assert plan.converged
    u, v = plan.potentials()
    judged = problems.judge(x, y, u, v, plan.epsilon, rows=_JUDGED_ROWS)
    return _Run(seconds, bare, (plan.marginal_error, judged), peak, plan.epsilon)


def _fastest_peer(dim: int, epsilon: float, device: str) -> tuple[float, str]:
    """Pairs a second in one of its reductions, and its name."""
    x, y = problems.w2(_PEERS_POINTS, dim, device)
    return max((peer_rate(peer, x, y, epsilon), peer) for peer in PEERS)


def run(device: str) -> None:
    columns = ["D", "Points a side", "Seconds", "Bare products", "Error, reported / judged"]
    table = Table("w2 at the default epsilon", [*columns, "Peak, GB", "A peer's pass / lot"])
    figure = Figure(figsize=(6.4, 4.2), dpi=110, layout="constrained")
    axes = figure.subplots()
    # A process for each solve, as the memory is its peak.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for colour, (dim, counts) in enumerate(_SIZES.items()):
            runs: list[_Run] = []
            for count in counts:
                runs.append(one := pool.submit(_run, count, dim, device).result())
                if len(runs) == 1:
                    rate, peer = pool.submit(_fastest_peer, dim, one.epsilon, device).result()
                errors = " / ".join(f"{error:.2g}" for error in one.errors)
                against = f"{count**2 / rate / one.seconds:.3g}x ({peer})"
                ratio = one.seconds / one.bare_seconds
                table.row(dim, f"{count:,}", one.seconds, ratio, errors, one.gigabytes, against)
            solves, products = [one.seconds for one in runs], [one.bare_seconds for one in runs]
            axes.loglog(counts, solves, f"C{colour}o-", label=f"A whole solve, D = {dim}")
            axes.loglog(counts, products, f"C{colour}:", label=f"One bare product, D = {dim}")
    axes.set_xticks(_SIZES[16], [f"{count:,}" for count in _SIZES[16]])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Points a side", ylabel="Seconds")
    axes.grid(alpha=0.25)
    axes.legend()
    figure.savefig(PATH)
    print(f"\nWrote {PATH}")
