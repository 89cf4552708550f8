"""Outside truth: POT, closed forms, and plain dense arithmetic."""

import numpy as np
import ot
import scipy.linalg
import scipy.optimize
import torch
from pytorch_lightning import Trainer

import lot
from lot.reductions.skipping import Skipping
from lot.solvers.linear.checked_pass import CheckedPass
from lot.solvers.linear.sparse_start import SampledStart


def clouds(n=60, m=90, d=3, seed=0):
    """Two weighted clouds of unequal size."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(n, d)), rng.normal(size=(m, d)) * np.linspace(0.5, 1.5, d) + 1
    a, b = rng.random(n) + 0.2, rng.random(m) + 0.2
    return x, y, a / a.sum(), b / b.sum()


def reference_plan(regularizer, a, b, costs, epsilon):
    if regularizer == "entropy":
        return ot.sinkhorn(a, b, costs, epsilon, numItermax=20_000, stopThr=1e-9)
    # POT's L2 solver has no weighted reference measure, so maximise the dense dual with scipy.
    roots = np.sqrt(np.concatenate([a, b]))

    def density(scaled):
        u, v = np.split(scaled / roots, [len(a)])
        return u, v, np.maximum(u[:, None] + v - costs, 0) / (2 * epsilon)

    def loss(scaled):
        u, v, h = density(scaled)
        value = a @ u + b @ v - epsilon * a @ h**2 @ b
        return -value, -np.concatenate([a * (1 - h @ b), b * (1 - a @ h)]) / roots

    options = {"maxiter": 20_000, "ftol": 0, "gtol": 1e-9}
    best = scipy.optimize.minimize(loss, 0 * roots, jac=True, method="L-BFGS-B", options=options)
    return density(best.x)[2] * a[:, None] * b


def gaussian_matrix(source_covariance, target_covariance, epsilon):
    root = scipy.linalg.sqrtm(source_covariance).real
    inverse_root, identity = np.linalg.inv(root), np.eye(len(root))
    middle = scipy.linalg.sqrtm(
        root @ target_covariance @ root + (epsilon / 4) ** 2 * identity
    ).real
    return inverse_root @ middle @ inverse_root - epsilon / 4 * inverse_root @ inverse_root


def uvp(mapped, true):
    mapped, true = np.asarray(mapped), np.asarray(true)
    return 100 * ((mapped - true) ** 2).sum(1).mean() / true.var(0).sum()


def exact_marginal_error(plan, x, y):
    """For uniform weights and the squared cost, in float64."""
    x, y = torch.as_tensor(x).double(), torch.as_tensor(y).double()
    u, v = (side.potential for side in plan.sides)
    rows, columns = [], torch.zeros(len(y), dtype=torch.float64)
    for points, potential in zip(x.split(64), u.split(64), strict=True):
        t = torch.cdist(points, y).square_().neg_().add_(potential[:, None]).add_(v) / plan.epsilon
        # The floor spares exp its slow path, and leaves out less than 1e-40.
        entropic = plan.problem.kernel.regularizer.multiplicative
        density = t.clamp_min_(-100).exp_() if entropic else t.relu_() / 2
        rows.append(density.mean(1))
        columns += density.sum(0) / len(x)
    return float((torch.cat(rows) - 1).abs().mean() + (columns - 1).abs().mean()) / 2


def bent(points):
    """The gradient of a convex function, and so a Monge map."""
    points = torch.as_tensor(points)
    generator = torch.Generator().manual_seed(3)
    directions = torch.randn(points.shape[1], 3, generator=generator).to(points)
    return 0.6 * points + torch.sigmoid(3 * points @ directions) @ directions.T * 0.7


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    quiet |= {"enable_model_summary": False, "accelerator": "cpu", "max_epochs": -1}
    return Trainer(**{**quiet, **options})


#: Skips pairs in a problem of any size.
EAGER_SKIPPING = Skipping(min_pairs=0, min_points=0, min_rows=1, max_share=0.7)


def skipping_solver():
    """One that does so, and never confirms its answer by a whole pass."""
    return lot.SparseSinkhorn(
        skipping=EAGER_SKIPPING,
        checks=CheckedPass(max_verified_pairs=0),
        sampled=SampledStart(fewest_rows=1500),
    )
