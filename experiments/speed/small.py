"""Small problems against POT's dense Sinkhorn at equal error, and against its exact solver."""

import itertools
import statistics
from functools import partial

import torch

import lot
from experiments.common import Table, best_time
from experiments.speed import problems
from experiments.speed.peers import pot_times


def run(device: str) -> None:
    columns = [
        "Data",
        "Points",
        "epsilon",
        "Error",
        "lot, ms",
        "POT's fastest",
        "POT, ms",
        "POT / lot",
    ]
    table, cave = (
        Table("Small problems; POT runs just the iterations that reach lot's error", columns),
        problems.cave(device),
    )
    for count in (1000, 10_000):
        rows = torch.randperm(250_000, generator=torch.Generator().manual_seed(0))[:count]
        spectra = (cave[0][rows], cave[1][rows])
        cases = [("CAVE", spectra, 1.0), ("CAVE", spectra, 0.1), ("CAVE", spectra, 0.025)]
        for name, (x, y), epsilon in [
            *cases,
            ("mixtures, d = 31", problems.mixtures(count, 31, device), 1.0),
        ]:
            solve, repeats = partial(lot.solve, x, y, epsilon=epsilon), 7 if count < 5000 else 1
            error = problems.judge(x, y, *solve().potentials(), epsilon, rows=2000)
            times = pot_times(x, y, epsilon, error, repeats)
            ours, fastest = (
                best_time(solve, repeats + 1),
                min(times, key=lambda option: times[option]),
            )
            table.row(
                name,
                f"{count:,}",
                epsilon,
                error,
                1e3 * ours,
                fastest,
                1e3 * times[fastest],
                f"{times[fastest] / ours:.1f}x",
            )


def run_exact(device: str) -> None:
    """POT is given the matrix of costs, while lot's time includes choosing epsilon."""
    import ot

    columns = ["Points", "Dimension", "lot, ms", "ot.emd, ms", "lot / ot.emd"]
    table = Table("Small problems with all defaults", columns)
    for count, dim in itertools.product((256, 1024), (2, 16, 64)):
        x, y = problems.mixtures(count, dim, device)
        weights, costs = ot.unif(count), ot.dist(x, y).double().cpu().numpy()
        works = (partial(lot.solve, x, y), partial(ot.emd, weights, weights, costs))
        # Interleaved, so that a slow spell of the machine hits both alike.
        rounds = [
            [best_time(work, 1) for work in works] for _ in range(100 * 256**2 // count**2 + 9)
        ]
        ours, theirs = map(statistics.median, zip(*rounds, strict=True))
        table.row(f"{count:,}", dim, 1e3 * ours, 1e3 * theirs, f"{ours / theirs:.2f}")


def run_restart(device: str) -> None:
    """The source moves by noise of a hundredth of its deviation, and all settings are defaults."""
    columns = ["Dimension", "Cold, ms", "Restart, ms", "Restart / cold", "Error, judged"]
    table = Table("A restart after a small move of 6,000 points", columns)
    for dim in (2, 16, 64):
        x, y = problems.mixtures(6000, dim, device)
        noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        moved, earlier = x + 0.01 * x.std(0) * noise, lot.solve(x, y)
        works = (partial(lot.solve, moved, y), partial(lot.solve, moved, y, init=earlier))
        rounds = [[best_time(work, 1) for work in works] for _ in range(9)]
        cold, warm = map(statistics.median, zip(*rounds, strict=True))
        plan = works[1]()
        error = problems.judge(moved, y, *plan.potentials(), plan.epsilon, rows=2000)
        table.row(dim, 1e3 * cold, 1e3 * warm, f"{warm / cold:.2f}", error)
