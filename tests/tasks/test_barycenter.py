import numpy as np
import ot
import pandas as pd
import pytest
import torch
from sklearn.datasets import make_moons

import lot


@pytest.mark.parametrize("dim", [1, 2, 10])
def test_gaussians_give_the_closed_form(dim):
    rng, weights = np.random.default_rng(dim), np.array([0.5, 0.3, 0.2])
    clouds = [
        rng.normal(size=(count, dim)) @ (np.eye(dim) + rng.normal(size=(dim, dim)) / dim**0.5 / 2)
        + 5 * rng.normal(size=dim)
        for count in (1000, 1200, 900)
    ]
    means = np.array([cloud.mean(0) for cloud in clouds])
    covariances = np.array([np.atleast_2d(np.cov(cloud.T)) for cloud in clouds])
    mean, covariance = ot.gaussian.bures_wasserstein_barycenter(means, covariances, weights)
    found = lot.barycenter(clouds, 10 * weights)
    assert found.converged and found.points.shape == (900, dim)
    assert found.points.mean(0) == pytest.approx(mean, abs=0.02)
    miss = np.linalg.norm(np.cov(found.points.T) - covariance) / np.linalg.norm(covariance)
    assert miss < (0.03 if dim < 10 else 0.2)


def test_shapes_are_as_near_as_those_of_pots_free_support_solver():
    rng, weights = np.random.default_rng(0), np.array([0.4, 0.4, 0.2])
    angles = rng.random(400) * 2 * np.pi
    ring = np.c_[np.cos(angles), np.sin(angles)] + 0.05 * rng.normal(size=(400, 2))
    clouds = [make_moons(400, noise=0.05, random_state=0)[0], 2 * ring, rng.random((400, 2))]
    clouds = [cloud - cloud.mean(0) for cloud in clouds]
    theirs = ot.lp.free_support_barycenter(clouds, [ot.unif(400)] * 3, clouds[0], weights=weights)
    found = lot.barycenter(clouds, weights)
    ours, best = (
        weights @ [ot.emd2([], [], ot.dist(points, cloud)) for cloud in clouds]
        for points in (found.points, theirs)
    )
    assert ours < 1.03 * best
    for plan, cloud in zip(found.plans, clouds, strict=True):
        costs = ot.dist(found.points, cloud)
        true = ot.sinkhorn2([], [], costs, found.epsilon, method="sinkhorn_log", stopThr=1e-5)
        assert plan.converged and plan.transport_cost == pytest.approx(true, rel=0.05)


def test_kinds_counts_and_weights_of_rows():
    x = np.random.default_rng(0).normal(size=(200, 2))
    frames = [pd.DataFrame(x, columns=["a", "b"]), pd.DataFrame(x + [4, 0], columns=["b", "a"])]  # noqa: RUF005
    points = lot.barycenter(frames, count=500).points
    assert len(points.drop_duplicates()) == 500
    assert points.mean().to_dict() == pytest.approx({"a": 0, "b": 2}, abs=0.15)
    images = torch.tensor(x).float().view(200, 1, 2)
    assert lot.barycenter([images, images + 1], count=7).points.shape == (7, 1, 2)
    half = lot.PointCloud(x, weights=x[:, 0] > 0)
    assert lot.barycenter([half, x], [1, 0], 80).points[:, 0].mean() == pytest.approx(0.8, abs=0.1)
    assert lot.barycenter([[1.0], [3.0]]).points.tolist() == pytest.approx([2.0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([],), "at least one"),
        ((np.ones((3, 2)), np.ones((4, 2))), "list of clouds"),
        (([np.ones((3, 2)), np.ones((3, 4))],), "cloud 1 has dimension 4"),
        (([[0.0], [1.0]], [1]), "2 clouds, but 1 weights"),
        (([[0.0], [1.0]], [1, -1]), "negative"),
        (([[0.0], [1.0]], None, 0), "count"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(ValueError, match=message):
        lot.barycenter(*given)


def test_the_command(cli, tables):
    cli("barycenter", *tables, "--weights", 3, 1, "--count=100", "--output=mean.csv")
    first, second, found = map(pd.read_csv, (*tables, "mean.csv"))
    assert len(found) == 100
    assert found.mean().tolist() == pytest.approx((3 * first.mean() + second.mean()) / 4, abs=0.02)
