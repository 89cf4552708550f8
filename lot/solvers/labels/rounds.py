"""Estimating the target's classes by rounds of transport, in memory linear in the points.

Each round carries the labels over by a plan, smooths them on the target's neighbour graph, and
adds their disagreement to the cost. Many features, such as pixels, are reduced to principal
components, in which the source is also rotated towards its partners; a few are left as they are.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lot.geometry.costs import SquaredEuclidean
from lot.geometry.regularizers import Entropy
from lot.problems.labels import known_classes, one_hot_classes, with_scores
from lot.problems.problem import Problem
from lot.reductions.kernel import Kernel, Side
from lot.reductions.precision import full_precision
from lot.reductions.tiles import nearest_neighbours
from lot.solvers.budget import Budget
from lot.solvers.labels.graph import NeighbourGraph, accuracy, pinned, sharpened, some_rows
from lot.solvers.sinkhorn.annealing import solve_at


@dataclass(frozen=True, kw_only=True)
class TransportRounds:
    """It needs classes that are clusters, and can then follow a large change in their looks.

    Attributes:
        max_graph_points: Finding the neighbours takes a pass over all of their pairs.
        source_points: The source's sample in a round.
        target_points: The target's. The graph spreads its result to all rows.
        axes: With more features, only this many components are used. The rest are mostly noise.
        rounds: With no more features than that.
        max_smoothing: The most steps of smoothing in such a round.
        rounds_if_reduced: With more features.
        max_smoothing_if_reduced: Classes then touch, and long smoothing lets two swallow a third.
        labels_kept: Smoothing also stops before it leaves less than this of the known classes.
        sharpness: The deviation of a round's costs, in epsilons.
        label_cost: What a wrong class costs in the last round, in epsilons.
        reweighting: The power of the classes' estimated shares that a round follows. Following
            them fully lets a large class swallow others.
        max_reweighting: The largest factor on a class's weight, whose points need a place to go.
        round_tol: The marginal error of a round's plan.
        round_sweeps: The most sweeps for it.
    """

    max_graph_points: int = 100_000
    source_points: int = 3000
    target_points: int = 10_000
    axes: int = 40
    rounds: int = 16
    max_smoothing: int = 64
    rounds_if_reduced: int = 32
    max_smoothing_if_reduced: int = 8
    labels_kept: float = 0.95
    sharpness: float = 6.0
    label_cost: float = 12.0
    reweighting: float = 0.5
    max_reweighting: float = 20.0
    round_tol: float = 0.01
    round_sweeps: int = 100

    @torch.no_grad()
    @full_precision()
    def target_scores(self, problem: Problem, seed: int, *, use_known: bool = False) -> Tensor:
        """The target's class scores, (m, classes), each row summing to 1.

        With `use_known`, the target's own labels hold where it has any, and spread from there.
        """
        (source, target), classes = problem.clouds, one_hot_classes(problem.source)
        known = known_classes(source, target) if use_known else None
        nodes = some_rows(target, self.max_graph_points, seed, "graph")
        sampled = nodes[: self.target_points]
        rows = some_rows(source, self.target_points, seed, "labels")
        reduced = source.dim > self.axes
        most = self.max_smoothing_if_reduced if reduced else self.max_smoothing
        smoothing = self._safe_smoothing(source.points[rows], classes[rows], most)
        rows = rows[: self.source_points]
        graph = NeighbourGraph(target.points[nodes], None if known is None else known[nodes])
        scores = self._rounds(
            Side.at(source.points[rows], source.weights[rows] / source.weights[rows].sum()),
            Side.at(
                target.points[sampled], target.weights[sampled] / target.weights[sampled].sum()
            ),
            classes=classes[rows],
            graph=graph,
            smoothing=smoothing,
        )
        everywhere = scores.new_empty(len(target), scores.shape[1])
        others = torch.ones_like(target.weights, dtype=torch.bool).index_fill_(0, nodes, False)
        if others.any():
            nearest = nearest_neighbours(target.points[others], target.points[sampled])
            everywhere[others] = scores[nearest[:, 0]]
        return pinned(everywhere.index_copy_(0, nodes, scores), known)

    def _rounds(
        self, source: Side, target: Side, *, classes: Tensor, graph: NeighbourGraph, smoothing: int
    ) -> Tensor:
        """The scores on the graph's nodes, of which the target's points are the first."""
        reduced, a, b = source.points.shape[1] > self.axes, source.weights, target.weights
        (x, source_axes), (y, target_axes) = map(self._sphered, (source.points, target.points))
        rotation = source_axes.T @ target_axes
        x, y = (points / (float(points.square().sum(1).mean().sqrt()) or 1.0) for points in (x, y))
        deviation = float((x[:512] @ rotation @ y[:512].T).square().mean().sqrt()) or 1.0
        x, y = (points * (self.sharpness / (2 * deviation)) ** 0.5 for points in (x, y))

        kernel = Kernel(SquaredEuclidean(), Entropy(), epsilon=1.0, blur=1.0)
        budget, rounds = (
            Budget(tol=self.round_tol),
            self.rounds_if_reduced if reduced else self.rounds,
        )
        scores, carried = classes.new_zeros(2, len(graph.near), classes.shape[1])
        for number in range(rounds):
            # The labels' say grows as they settle.
            length = (number / (rounds - 1) * self.label_cost / 2) ** 0.5
            shares = b @ scores[: len(y)].double()
            masses = self.reweighted(a, classes, shares, power=self.reweighting) if number else a
            source = Side(with_scores(x @ rotation, classes, length), masses, source.potential)
            target = Side(with_scores(y, scores[: len(y)], length), b, target.potential)
            solved = solve_at(kernel, (source, target), max_sweeps=self.round_sweeps, budget=budget)
            source, target = solved.sides
            values = with_scores(x, classes, 1)
            means = kernel.transposed().projection(target.points, source, values, target.potential)
            partners, carried[: len(y)] = means.split([x.shape[1], classes.shape[1]], 1)
            if reduced:
                outer, _, inner = torch.linalg.svd((partners.T * b) @ y, full_matrices=False)
                rotation = outer @ inner
            scores = sharpened(graph.smooth(carried.clamp_min(0), smoothing))
        return scores

    def reweighted(
        self, weights: Tensor, classes: Tensor, shares: Tensor, *, power: float
    ) -> Tensor:
        own = weights.contiguous() @ classes.double()
        factors = shares / own.clamp_min(1e-300)
        factors = factors.clamp(1 / self.max_reweighting, self.max_reweighting)
        weights = weights * (classes.double() @ factors**power)
        return weights / weights.sum()

    def _safe_smoothing(self, points: Tensor, classes: Tensor, most: int) -> int:
        """The most smoothing that leaves the source's own labels nearly as they are."""
        graph, steps = NeighbourGraph(points), 1
        smoothed = graph.smooth(classes, 1)
        enough = self.labels_kept * accuracy(smoothed, classes)
        while steps < most:
            smoothed = graph.smooth(smoothed, steps)
            if accuracy(smoothed, classes) < enough:
                break
            steps *= 2
        return steps

    def _sphered(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Leading principal coordinates, half whitened so that no one axis rules, and the axes."""
        centred = points.double() - points.double().mean(0)
        if points.shape[1] <= self.axes:
            return centred, torch.eye(points.shape[1], dtype=torch.float64, device=points.device)
        _, deviations, axes = torch.linalg.svd(centred[: self.source_points], full_matrices=False)
        deviations = deviations[: self.axes] / (float(deviations[0]) or 1.0)
        axes = axes[: self.axes].T
        return centred @ axes / deviations.clamp_min(1e-6).sqrt(), axes
