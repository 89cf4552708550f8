"""Draws of Y given x against a closed form: the mixtures of Gushchin et al. (NeurIPS 2023)."""

import argparse
import warnings

import torch
from torch import Tensor

import lot
from experiments.common import Table, timed
from lot.geometry.randomness import stream

_COMPONENTS, _RADIUS = 5, 5.0
_PROBES, _DRAWS = 50, 20_000


class MixturePair(lot.Measure):
    """The target that a potential (p, m, S) gives N(0, I / 4) under the cost |x - y|^2 / 2.

    The m lie on a sphere. Each S has random axes, and variances from epsilon / 2 to 16 epsilon.
    """

    def __init__(self, dim: int, epsilon: float = 1.0, seed: int = 0) -> None:
        generator, eye = stream("mixture pair", dim, seed), torch.eye(dim, dtype=torch.float64)
        noise = torch.randn(_COMPONENTS, dim, dim + 1, dtype=torch.float64, generator=generator)
        self.shape, self.epsilon = (dim,), epsilon
        self.source = lot.Gaussian(torch.zeros(dim), 0.25)
        self.centres = _RADIUS * torch.nn.functional.normalize(noise[..., 0], dim=1)
        axes = torch.linalg.qr(noise[..., 1:]).Q
        sizes = epsilon / 2 * 32 ** torch.rand(_COMPONENTS, 1, dim, generator=generator)
        spreads = axes * sizes @ axes.mT
        self.covariances = (eye / epsilon + spreads.inverse()).inverse()
        self.pulls = torch.linalg.solve(spreads, self.centres)
        self.gates = torch.distributions.MultivariateNormal(self.centres, spreads + epsilon * eye)
        # These p give every component a share of the target.
        probes = self.source.sample(4096, generator)[:, None]
        self.log_p = -self.gates.log_prob(probes).mean(0)

    def conditional(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The components' weights (n, k) and means (n, k, d)."""
        weights = (self.log_p + self.gates.log_prob(x[:, None])).softmax(1)
        pulls = self.pulls + x[:, None] / self.epsilon
        return weights, torch.einsum("kde,nke->nkd", self.covariances, pulls)

    def given(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        weights, means = self.conditional(x)
        noise = torch.randn(x.shape, dtype=torch.float64, generator=generator)
        draws = means + torch.einsum("kde,ne->nkd", torch.linalg.cholesky(self.covariances), noise)
        chosen = torch.multinomial(weights, 1, generator=generator)[:, 0]
        return draws[torch.arange(len(x)), chosen].float()

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.given(self.source.sample(count, generator), generator)

    def score(self, x: Tensor, draws: Tensor) -> float:
        """100 E_x BW^2(draws at x, Y given x) / Var Y, for (n, d) x and (n, draws, d)."""
        total = 0.0
        for weights, means, found in zip(*self.conditional(x), draws.double(), strict=True):
            offsets = means - (mean := weights @ means)
            true = (weights[:, None, None] * self.covariances).sum(0)
            true, own = true + offsets.T * weights @ offsets, found.T.cov()
            root = torch.linalg.cholesky(true)
            overlap = torch.linalg.eigvalsh(root.T @ own @ root).clamp_min(0).sqrt().sum()
            total += float(
                (found.mean(0) - mean).square().sum() + (true + own).trace() - 2 * overlap
            )
        return 100 * total / len(x) / self.reference.variance


def measure(dim: int, seed: int, table: Table) -> None:
    pair = MixturePair(dim, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        solving, plan = timed(lambda: lot.solve(pair.source, pair, epsilon=2 * pair.epsilon))
    transport, x = lot.Transport(plan), pair.source.sample(_PROBES, stream("probes"))
    first = timed(lambda: transport.sample(x))[0]
    copies = x[:, None].expand(-1, _DRAWS, -1)
    ours = torch.stack([transport.sample(one, seed=row) for row, one in enumerate(copies)])
    exact = torch.stack([pair.given(one, stream(row)) for row, one in enumerate(copies)])
    scores = (pair.score(x, draws) for draws in (ours, exact))
    table.row(dim, seed, *scores, plan.marginal_error, solving, first)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 16, 64])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    columns = ["D", "Pair", "lot", "Exact draws", "Marginal error", "Solve, s", "First draw, s"]
    results = Table("The conditional Bures-Wasserstein UVP, in percent", columns)
    for dimension in arguments.dims:
        for number in arguments.seeds:
            measure(dimension, number, results)
