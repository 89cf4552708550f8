"""A classifier that is trained on the source, and knows how sure it can be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lot.geometry.components import principal_axes
from lot.geometry.randomness import stream
from lot.populations.overlap import Conditionals, bandwidth_for

_BLOCK_ROWS = 2048
_LEAST_LOG = -30.0  # No member may rule a class out on its own.


class Classified(NamedTuple):
    """Probabilities of the target's rows, and of the source's when each is left out."""

    target: Tensor
    source: Tensor


@dataclass(frozen=True, kw_only=True)
class Classifier:
    """A product of linear discriminants and a vote of neighbours, weighted by cross-validation.

    The classes' shares in the target are then estimated by expectation-maximization, as in Saerens,
    Latinne and Decaestecker (2002), so they need not be the source's.

    Attributes:
        shrinkages: Of each discriminant's covariance, towards a sphere.
        neighbours: Those in the vote.
        axes: Wider points are reduced to this many principal components.
        folds: Of the cross-validation.
        usual_weight: A member's weight if the source is too small to tell.
        prior_rows: The shares lean on the source's as if on so many rows for each class.
        share_rounds: Of their estimate.
    """

    shrinkages: tuple[float, ...] = (0.05, 0.9)
    neighbours: int = 8
    axes: int = 100
    folds: int = 5
    usual_weight: float = 0.22
    prior_rows: float = 5.0
    share_rounds: int = 20

    def classified(
        self, x: Tensor, classes: Tensor, y: Tensor, *, prior: Tensor, weights: Tensor
    ) -> Classified:
        """For (n, d) x with (n, k) one-hot classes and (k,) shares, and y with (m,) weights."""
        x, y = self._placed(x, y)
        bandwidth, fold = bandwidth_for(x, self.neighbours), self._folds(classes)
        left_out = x.new_zeros(*classes.shape, len(self.shrinkages) + 1)
        for rows in (fold == number for number in fold.unique()):
            left_out[rows] = self._members(x[~rows], classes[~rows], x[rows], bandwidth)
        own = classes.mean(0).clamp_min(1e-300).log()
        told = classes @ classes.sum(0) > 1  # A class of one row cannot be found without it.
        powers = self._weights(left_out[told], classes[told], own)
        blocks = (self._members(x, classes, block, bandwidth) for block in y.split(_BLOCK_ROWS))
        likelihoods = torch.cat([block @ powers for block in blocks])
        source = (left_out @ powers + own).softmax(1)
        return Classified(self._with_shares(likelihoods, prior, weights), source)

    def _placed(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        mean, radius = x.mean(0), float(x.var(0).sum().sqrt())
        if x.shape[1] <= self.axes:
            return (x - mean) / radius, (y - mean) / radius
        sample = torch.cat([x, y[:: max(1, len(y) // len(x))]]) - mean
        axes = principal_axes(sample / radius, self.axes, stream("classifier")) / radius
        return (x - mean) @ axes, y @ axes - mean @ axes

    def _folds(self, classes: Tensor) -> Tensor:
        """Each class's rows are dealt in turn, so that a rare one is in every training set."""
        return classes.argmax(1).argsort(stable=True).argsort() % self.folds

    def _members(self, x: Tensor, classes: Tensor, asked: Tensor, bandwidth: float) -> Tensor:
        """Each member's log likelihood of each class, (asked, k, members)."""
        counts = classes.sum(0)
        means = classes.T @ x / counts.clamp_min(1)[:, None]
        residuals = x - classes @ means
        covariance = residuals.T @ residuals / len(x)
        sphere = torch.eye(len(covariance)).to(x) * (covariance.diagonal().mean() + 1e-9)
        scores = []
        for shrinkage in self.shrinkages:
            slopes = torch.linalg.solve(covariance.lerp(sphere, shrinkage), means.T)
            scores.append(asked @ slopes - (means * slopes.T).sum(1) / 2)
        votes = Conditionals.between(asked.float(), x.float(), bandwidth).weights @ classes.float()
        scores.append((votes * len(x) / counts.clamp_min(1) + 0.01).log())
        stacked = torch.stack(scores, 2).masked_fill(counts[:, None] == 0, -torch.inf)
        return stacked.log_softmax(1).clamp_min(_LEAST_LOG)

    def _weights(self, members: Tensor, classes: Tensor, log_prior: Tensor) -> Tensor:
        """Those that give the left-out rows' classes the highest likelihood."""
        from scipy.optimize import minimize

        usual = np.full(members.shape[2], np.log(self.usual_weight))

        def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
            powers = torch.from_numpy(logs).exp()
            found = (members @ powers + log_prior).log_softmax(1)
            slopes = ((found.exp() - classes)[..., None] * members).sum((0, 1)) * powers
            penalty = np.square(logs - usual).sum()
            return penalty - float((found * classes).sum()), slopes.numpy() + 2 * (logs - usual)

        bounds = [(-10.0, 3.0)] * len(usual)
        return torch.from_numpy(minimize(loss, usual, jac=True, bounds=bounds).x).exp()

    def _with_shares(self, likelihoods: Tensor, prior: Tensor, weights: Tensor) -> Tensor:
        leaning = self.prior_rows * len(prior) * float(weights.square().sum())
        shares = prior
        for _ in range(self.share_rounds):
            probabilities = (likelihoods + shares.log()).softmax(1)
            shares = (weights @ probabilities + leaning * prior) / (1 + leaning)
        return probabilities
