"""Measure lot.gromov: its accuracy on two assays, its objective, and its speed."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

import lot
from experiments.common import Table, timed
from experiments.gromov import objective, pairs, speed

_SEEDS, _SIMULATED_ROWS = 5, 500


def _scores(title: str, draws: Iterable[Iterable[pairs.Pair]]) -> None:
    found: dict[str, list[tuple[float, ...]]] = {}
    for seed, draw in enumerate(draws):
        for name, x, y in draw:
            shuffled = np.random.default_rng(seed).permutation(y)
            seconds, plan = timed(partial(lot.gromov, x, shuffled, seed=seed))
            doubted = len(plan.verdict["ambiguous_source_rows"]) / len(x)
            score = pairs.foscttm(plan.pull(shuffled), y)
            found.setdefault(name, []).append((score, doubted, seconds))
    table = Table(title, ["Data", "FOSCTTM", "By seed", "Rows in doubt, by seed", "Seconds"])
    for name, runs in found.items():
        scores, doubts, times = np.array(runs).T
        each = ", ".join(f"{score:.3f}" for score in scores)
        shares = ", ".join(f"{share:.0%}" for share in doubts)
        table.row(name, f"{scores.mean():.4f}", each, shares, f"{np.median(times):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts: dict[str, Callable[[], None]] = {
        "assays": lambda: _scores("Two assays", (pairs.assays() for _ in range(_SEEDS))),
        "simulated": lambda: _scores(
            "Simulated assays",
            (pairs.simulated_assays(_SIMULATED_ROWS, 10 + seed) for seed in range(_SEEDS)),
        ),
        "objective": partial(objective.run, seed=0),
        "speed": speed.against_peers,
        "large": speed.large,
    }
    parser.add_argument("parts", nargs="+", choices=list(parts))
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        parts[part]()


if __name__ == "__main__":
    main()
