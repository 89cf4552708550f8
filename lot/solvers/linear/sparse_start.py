"""Starts for the sparse solver, which cannot anneal and so must begin near the answer."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from lot.geometry.randomness import stratified_rows
from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.skipping import Skipping
from lot.solvers.linear.sparse_model import SparseModel


def lowered(kernel: Kernel, sides: Sides, model: SparseModel, generator: torch.Generator) -> Sides:
    """A better start than these potentials, which were extended from a solution on few points.

    Few partners leave both too high, most of all where points are sparse. Their best responses
    to each other are too low by about as much.
    """
    source, target = sides
    partners = model.random_part(target, generator)
    u, _ = kernel.balance(source.points, partners, source.potential)
    partners = model.random_part(source, generator)
    v, _ = kernel.transposed().balance(target.points, partners, target.potential)
    return (
        source.with_potential((source.potential + u) / 2),
        target.with_potential((target.potential + v) / 2),
    )


@dataclass(frozen=True, kw_only=True)
class SampledStart:
    """The answer for a large sample of the rows, which spares a very large problem a pass.

    Attributes:
        share: Of each side, what is sampled.
        fewest_rows: But no fewer than these.
        tol: The sample's marginal error. That of its extension to all rows is larger anyway.
        noise: The error in the sums that extend it.
    """

    share: float = 1 / 32
    fewest_rows: int = 16_384
    tol: float = 0.05
    noise: float = 0.1

    def improved(
        self,
        kernel: Kernel,
        sides: Sides,
        *,
        solve: Callable[[Sides], Sides],
        skipping: Skipping,
        generator: torch.Generator,
    ) -> Sides:
        solved = solve((self._sample(sides[0], generator), self._sample(sides[1], generator)))

        def extended(rule: Kernel, own: Side, partners: Side) -> Side:
            rule = skipping.for_pass(rule, (own, partners), error=self.noise, generator=generator)
            return own.with_potential(rule.balance(own.points, partners, own.potential)[0])

        return (
            extended(kernel, sides[0], solved[1]),
            extended(kernel.transposed(), sides[1], solved[0]),
        )

    def _sample(self, side: Side, generator: torch.Generator) -> Side:
        count = max(int(self.share * len(side.points)), self.fewest_rows)
        if count >= len(side.points):
            return side
        rows, weights = stratified_rows(side.weights, side.weights, count, generator)
        return side.rows(rows)._replace(weights=weights)
