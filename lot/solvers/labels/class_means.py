"""For few rows in many dimensions, where a row's neighbours are mostly noise and a mean is not."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class ClassMeans:
    """Transports the target's rows onto the classes' mean directions, with the source's shares.

    Each later round also uses the target's own means, and leaves a row out of those that judge it.

    Attributes:
        rounds: Those later ones.
        sharpness: The deviation of the log odds.
        sweeps: Of Sinkhorn, between the rows and the classes.
    """

    rounds: int = 4
    sharpness: float = 2.0
    sweeps: int = 50

    def probabilities(
        self, x: Tensor, classes: Tensor, y: Tensor, *, prior: Tensor, weights: Tensor
    ) -> Tensor:
        """(m, k), for (n, d) x with (n, k) one-hot classes and (k,) shares, and y with weights."""
        x, y = x - x.mean(0), y - weights @ y
        directions = torch.nn.functional.normalize(classes.T @ x, dim=1, eps=1e-300)
        given = _standardized(y @ directions.T)
        found = self._balanced(given, prior, weights)
        for _ in range(self.rounds):
            members = torch.nn.functional.normalize(
                found * weights[:, None], p=1, dim=0, eps=1e-300
            )
            own = y @ (y.T @ members) - y.square().sum(1, keepdim=True) * members
            found = self._balanced((given + _standardized(own)) / 2, prior, weights)
        return found

    def _balanced(self, scores: Tensor, prior: Tensor, weights: Tensor) -> Tensor:
        logits, prices = self.sharpness * scores, prior.log()
        for _ in range(self.sweeps):
            masses = weights @ (logits + prices).softmax(1)
            prices = prices + (prior / masses.clamp_min(1e-300)).log()
        return (logits + prices).softmax(1)


def _standardized(scores: Tensor) -> Tensor:
    return scores / (float(scores.std()) or 1.0)
