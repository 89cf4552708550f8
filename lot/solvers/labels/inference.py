"""Choosing among the estimates of the target's classes, and putting one into the problem.

A classifier on the source, after its batch effect is taken off, is the safe estimate. The others
assume more, so they are only used once the target's neighbour graph shows that it has failed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.geometry.randomness import stream
from lot.populations.matching import PopulationMatching, TooFewRows
from lot.populations.novelty import Novelty
from lot.problems.labels import ClassScores, known_classes, one_hot_classes
from lot.problems.problem import Problem
from lot.reductions.precision import full_precision
from lot.reductions.workers import agreed
from lot.solvers.labels.class_means import ClassMeans
from lot.solvers.labels.classifier import Classified, Classifier
from lot.solvers.labels.graph import NeighbourGraph, accuracy, pinned, sharpened, some_rows
from lot.solvers.labels.rounds import TransportRounds


@dataclass(frozen=True, kw_only=True)
class LabelInference:
    """The classes are part of the problem, so no time limit cuts their estimate short.

    Attributes:
        source_points: The classifier's sample, in which a rare class has more than its share.
        rarity: A row's chance to be in it is its class's size to minus this power.
        graph_points: Of each side, on which estimates are compared.
        max_extra_cut: The classifier has failed if its classes cut this much more of the target's
            graph than of the source's.
        min_agreement: It has also failed if less of the target lies on the corrected source.
        few_rows_per_column: A side with fewer is wide.
        min_wide_accuracy: On wide data it has also failed if its own accuracy is under this.
        min_known_accuracy: Likewise on the target's rows whose labels are known.
        max_source_cut: If the true classes cut more of the source's graph, no graph is trusted.
        rounds_cut: The rounds' estimate is taken if its cut is under this share of the other's.
        rounds_trust: Its weight beside that other then. On its own, it is sure even where wrong.
        uneven_shares: Those that differ from equal ones by this much of the mass.
        novel_range: Between these multiples of the median `Novelty`, probabilities even out.
        max_doubt: But never fully, so that its likeliest class stays the same.
        steering: The cost sees the probabilities to this power, so that a class stays together.
    """

    classifier: Classifier = Classifier()
    class_means: ClassMeans = ClassMeans()
    rounds: TransportRounds = TransportRounds()
    source_points: int = 3000
    rarity: float = 0.5
    graph_points: int = 3000
    max_extra_cut: float = 0.08
    min_agreement: float = 0.5
    few_rows_per_column: float = 2.0
    min_wide_accuracy: float = 0.9
    min_known_accuracy: float = 0.9
    max_source_cut: float = 0.5
    rounds_cut: float = 0.75
    rounds_trust: float = 0.75
    uneven_shares: float = 0.2
    novel_range: tuple[float, float] = (1.4, 2.4)
    max_doubt: float = 0.8
    steering: float = 8.0

    def labelled(
        self, problem: Problem, scores: Tensor, *, weight: float, calibrated: bool = True
    ) -> Problem:
        """The problem in which disagreeing with the target's `scores` costs `weight` spreads.

        The source's classes are reweighted to the target's estimated shares, since a plan would
        otherwise have to force the surplus of one class onto another. The scores of a checkpoint
        from an earlier release are not `calibrated`, and are sharp already.
        """
        source, target = problem.clouds
        classes, scores = one_hot_classes(source, scores.shape[1]), scores.to(source.device)
        sharp = sharpened(scores, self.steering) if calibrated else scores
        shares = target.weights.contiguous() @ sharp.double()
        weights = self.rounds.reweighted(source.weights, classes, shares, power=1.0)
        probabilities = scores if calibrated else None
        price = weight * problem.spread / 2
        labels = ClassScores(classes, sharp, price=price, target_probabilities=probabilities)
        return replace(problem, source=source.reweighted(weights), labels=labels)

    @torch.no_grad()
    @full_precision()
    def target_scores(self, problem: Problem, seed: int, *, use_known: bool = False) -> Tensor:
        """The probabilities of the target's classes, (m, classes).

        With `use_known`, the target's own labels hold where it has any.
        """
        problem = problem.as_given
        (source, target), classes = problem.clouds, one_hot_classes(problem.source)
        known = known_classes(source, target).cpu() if use_known else None
        try:
            field, agreements, _ = PopulationMatching().between(source, target, seed=seed)
        except TooFewRows:
            return self.rounds.target_scores(problem, seed, use_known=use_known)
        classes, masses = classes.cpu().double(), source.weights.cpu().contiguous()
        rows = self._training_rows(source, classes, seed)
        x, y = source.points[rows].cpu().double(), target.points.cpu().double()
        shares = {"prior": masses @ classes, "weights": target.weights.cpu().contiguous()}
        classified = self.classifier.classified(field(x), classes := classes[rows], y, **shares)

        nodes = some_rows(target, self.graph_points, seed, "graph").cpu()
        wide = min(len(x), len(nodes)) < self.few_rows_per_column * source.dim
        found = classified.target
        failed = self._is_unsound(classified, classes, known, wide=wide)
        # Far from the source, a classifier may give all rows one class, which cuts no graph.
        failed |= agreements[1] < self.min_agreement
        if agreed(self._extra_cut(classified, x, classes, y, nodes) > self.max_extra_cut or failed):
            if wide:
                found = self.class_means.probabilities(x, classes, y, **shares)
            if agreed(NeighbourGraph(x).cut(classes) < self.max_source_cut or use_known):
                guesses = (
                    self.rounds.target_scores(one, seed, use_known=use_known).cpu().double()
                    for one in self._with_likely_shares(problem)
                )
                other = max(guesses, key=lambda one: agreed(accuracy(one, found)))
                graph = NeighbourGraph(y[nodes])
                cuts = [graph.cut(_likeliest(one[nodes])) for one in (other, found)]
                if use_known or cuts[0] < self.rounds_cut * cuts[1]:
                    found = found.lerp(other, self.rounds_trust)
        return pinned(self._tempered(found, field(x), y).float(), known).to(source.device)

    def _tempered(self, probabilities: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """A row that is far from all of the source may be of a class that the source lacks."""
        novelty = Novelty(points=self.source_points).of(PointCloud(y), known=PointCloud(x))
        familiar, new = self.novel_range
        doubt = ((novelty / novelty.median() - familiar) / (new - familiar)).nan_to_num(0)
        even = torch.full_like(probabilities, 1 / probabilities.shape[1])
        return probabilities.lerp(even, doubt.clamp(0, self.max_doubt)[:, None])

    def _with_likely_shares(self, problem: Problem) -> Iterator[Problem]:
        """The rounds stay near the source's shares, so uneven ones are also tried as even."""
        yield problem
        source, classes = problem.clouds[0], one_hot_classes(problem.source)
        own = source.weights.contiguous() @ classes.double()
        even = torch.full_like(own, 1 / len(own))
        if float((own - even).abs().sum()) / 2 > self.uneven_shares:
            weights = self.rounds.reweighted(source.weights, classes, even, power=1.0)
            yield replace(problem, source=source.reweighted(weights))

    def _training_rows(self, source: PointCloud, classes: Tensor, seed: int) -> Tensor:
        """In a random order."""
        rows = some_rows(source, len(source), seed, "classifier").cpu()
        rarity = (classes[rows] @ classes[rows].sum(0)) ** -self.rarity
        keys = torch.rand(len(rows), generator=stream(seed, "rarity")).log() / rarity
        return rows[keys.topk(min(len(rows), self.source_points)).indices.sort().values]

    def _is_unsound(
        self, classified: Classified, classes: Tensor, known: Tensor | None, *, wide: bool
    ) -> bool:
        if wide and accuracy(classified.source, classes) < self.min_wide_accuracy:
            return True
        if known is None:
            return False
        rows = known.any(1)
        return accuracy(classified.target[rows], known[rows]) < self.min_known_accuracy

    def _extra_cut(
        self, classified: Classified, x: Tensor, classes: Tensor, y: Tensor, nodes: Tensor
    ) -> float:
        """On graphs of one size and at the same shares, as a rare class is cut more often."""
        count = min(len(x), len(nodes))
        found, classes = classified.target[nodes[:count]], classes[:count]
        weights = classes @ ((found.sum(0) + 1) / (classes.sum(0) + 1))
        own = NeighbourGraph(x[:count]).cut(_likeliest(classified.source[:count]), weights)
        return NeighbourGraph(y[nodes[:count]]).cut(_likeliest(found)) - own


def _likeliest(scores: Tensor) -> Tensor:
    return torch.eye(scores.shape[1])[scores.argmax(1)]
