"""Entropic transport between two Gaussians has a closed form."""

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud

MOST_DIMENSIONS = 2048  # Beyond this a d x d matrix costs more than it helps: only means are used.
FLAT = 1e-5  # A direction with this share of the mean variance counts as constant.
_FEWEST_SAMPLED = 50  # Fewer rows stand for no population, and a map can only reproduce them.
_PAIRED = 0.01  # The level of the test for two sides that are made of the same rows.
_MOST_STRETCH = 30  # A frame that stretches one axis more would magnify its rounding errors.


def matrix_power(matrix: Tensor, shift: float, power: float) -> Tensor:
    """(matrix + shift I)^power, for a positive semi-definite matrix."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * (values.clamp_min(0) + shift) ** power) @ vectors.T


def toward_diagonal(covariance: Tensor, *, rows: float) -> Tensor:
    """A sample's covariance, with its correlations shrunk as the dimension nears its size.

    Its smallest variances are then far too small, and their inverses would magnify new rows.
    """
    crowding = (len(covariance) / rows) ** 2 if rows >= _FEWEST_SAMPLED else 0.0
    return covariance.lerp(covariance.diagonal().diag(), crowding / (1 + crowding))


def denoised(covariance: Tensor, *, beside: Tensor, noise: float) -> Tensor:
    """A sample's covariance, without the differences from another's that sampling explains.

    Noise drives the eigenvalues of their ratio apart, and this undoes that repulsion (Bun et al.
    2016). The columns keep their variances. `noise` is 1/n + 1/m for n and m rows.
    """
    deviations = covariance.diagonal().sqrt()
    units = deviations.outer(deviations)
    if not (pair := torch.stack([covariance, beside]) / units).isfinite().all():
        return covariance
    spectra = torch.linalg.eigvalsh(pair)
    if (spectra[:, 0] <= FLAT * spectra.mean(1)).any():
        return covariance
    own, other = pair
    root, inverse = (matrix_power(other, 0, power) for power in (0.5, -0.5))
    ratios, axes = torch.linalg.eigh(inverse @ own @ inverse)
    if len(ratios) < 2 or _are_too_alike(ratios.log(), noise=noise):
        return covariance
    gaps = ratios.log()[:, None] - ratios.log()
    # A gap under the eigenvalues' own jitter, whose square this is, says nothing.
    jitter = noise * len(ratios) ** (1 / 3)
    repulsion = 2 * noise * (gaps / (gaps.square() + jitter)).sum(1)
    found = root @ (axes * ratios / repulsion.exp()) @ axes.T @ root
    # The least change that restores the diagonal, measured so that thin directions stay thin.
    gains = torch.linalg.solve_ex(found.square(), 1 - found.diagonal()).result
    return (found + (found * gains) @ found) * units


def _are_too_alike(log_ratios: Tensor, *, noise: float) -> bool:
    """For independent samples, whose noise alone spreads them by a chi-squared law."""
    from scipy.special import chdtr

    freedom = len(log_ratios) * (len(log_ratios) + 1) // 2 - 1
    spread = float((log_ratios - log_ratios.mean()).square().sum())
    return bool(chdtr(freedom, spread / (2 * noise)) < _PAIRED)


def conditional_mean_matrix(source: Tensor, target: Tensor, epsilon: float) -> Tensor:
    """M of E[y | x] = b + M (x - a) between N(a, A) and N(b, B), for the squared cost.

    M = B^(1/2) ((B^(1/2) A B^(1/2) + (eps/4)^2)^(1/2) + eps/4)^(-1) B^(1/2), a form that inverts
    neither covariance.
    """
    root, quarter = matrix_power(target, 0, 0.5), epsilon / 4
    values, vectors = torch.linalg.eigh(root @ source @ root)
    rotated = root @ vectors
    return (rotated / ((values.clamp_min(0) + quarter**2).sqrt() + quarter)) @ rotated.T


def monge_root(source: PointCloud, target: PointCloud) -> Tensor:
    """The square root of the Gaussians' Monge matrix, (d, d); a number in very high dimension."""
    ratio = (target.variance / source.variance) ** 0.25 if source.variance else 1.0
    if source.dim > MOST_DIMENSIONS or not (source.variance and target.variance):
        return source.mean.new_tensor(ratio or 1.0)

    def steadied(cloud: PointCloud) -> Tensor:
        """With few points for the dimension, the smallest variances are far too small."""
        covariance, noise = cloud.moments()[1] / cloud.variance, cloud.weights.square().sum()
        covariance.diagonal().mul_(1 + cloud.dim * noise).add_(FLAT**2)
        return covariance

    matrix = conditional_mean_matrix(steadied(source), steadied(target), FLAT**2)
    return matrix_power(matrix, 0, 0.5) * ratio


def shared_frame(source: PointCloud, target: PointCloud) -> tuple[Tensor, Tensor, Tensor]:
    """Coordinates z = (x - a) P and w = (y - b) R in which the Gaussians' map is the identity.

    Both have a variance of 1 a column on average, and z . w is a multiple of (x - a) . (y - b), so
    the squared cost's plan stays the same. Returns P, R and R's inverse. P ignores directions in
    which the source does not vary.
    """
    covariance, ratio = source.moments()[1], (target.variance or 1.0) / (source.variance or 1.0)
    root = monge_root(source, target)
    values, vectors = torch.linalg.eigh(
        root if root.ndim else root * torch.eye(source.dim).to(root)
    )
    values = (values / ratio**0.25).clamp(1 / _MOST_STRETCH, _MOST_STRETCH) * ratio**0.25
    root, inverse = ((vectors * values**power) @ vectors.T for power in (1, -1))
    unit = float((root @ covariance @ root).trace() / source.dim) ** 0.5 or 1.0
    variances, axes = torch.linalg.eigh(covariance)
    axes = axes * (variances > FLAT**2 * variances.mean())
    return axes @ axes.T @ root / unit, inverse / unit, root * unit
