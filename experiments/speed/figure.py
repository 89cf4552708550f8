"""The paper's speed figure: the dual objective against time."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import lot
from experiments.speed import problems
from experiments.speed.large import SGD_STEPS, timed_solve
from experiments.speed.stochastic import lot_from_zero
from lot.callbacks.figures import MAPPED_COLOUR, SOURCE_COLOUR, TARGET_COLOUR
from lot.reductions.kernel import Side

_BATCHES = {0.025: 1024, 0.1: 500, 1.0: 100}
_TIMES = [0.25, 0.5, 1, 2, 3, 5, 7, 10]
PATH = Path("docs/images/speed.png")


def _objective(best: lot.Plan, u: Tensor | None, v: Tensor) -> float:
    """The dual at (u, v), or the semi-dual at v, on fixed rows against all columns."""
    (source, target), kernel = best.sides, best.problem.kernel
    rows = torch.randperm(len(source.points), generator=torch.Generator().manual_seed(0))[:384]
    partners = Side(target.points, target.weights, v)
    if u is None:
        # The solved u has a known mean, so only the difference from it is sampled.
        known = source.potential[rows]
        excess = kernel.balance(source.points[rows], partners, known)[0] - known
        return float(source.potential.mean() + excess.mean() + v.mean()) - best.epsilon
    mass = kernel.row_sums(source.points[rows], u[rows], partners).mean()
    return float(u.mean() + v.mean() - best.epsilon * mass)


def run(device: str) -> None:
    x, y = problems.cave(device)
    figure = Figure(figsize=(12, 3.7), dpi=110, layout="constrained")
    for panel, (epsilon, batch) in zip(figure.subplots(1, 3), _BATCHES.items(), strict=True):
        seconds, best = timed_solve(x, y, epsilon=epsilon)
        options = {"epsilon": epsilon, "batch_size": batch, "sgd_step": SGD_STEPS[epsilon]}
        solvers = (
            (lot.DualOTModule, "Algorithm 1", SOURCE_COLOUR),
            (lot.SemiDualOTModule, "Semi-dual SGD", TARGET_COLOUR),
        )
        for kind, label, colour in solvers:
            snapshots = lot_from_zero(kind, x, y, _TIMES, **options)
            values = [_objective(best, u, v) for _, u, v in snapshots]
            panel.plot(
                [moment for moment, _, _ in snapshots],
                values,
                "o-",
                color=colour,
                label=label,
                markersize=4,
            )
        panel.plot(
            [seconds, _TIMES[-1]],
            [best.dual_objective] * 2,
            "*--",
            color=MAPPED_COLOUR,
            label="lot.solve (done at the star)",
            markersize=13,
            markevery=[0],
        )
        panel.set(
            title=f"ε = {epsilon:g}, batch {batch}, step {SGD_STEPS[epsilon]:g}",
            xlabel="seconds",
            xlim=(0, None),
        )
        panel.grid(alpha=0.25)
    figure.axes[0].set_ylabel("dual objective")
    figure.axes[0].legend(loc="lower right")
    PATH.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(PATH)
    print(f"\nWrote {PATH}")
