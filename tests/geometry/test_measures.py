import numpy as np
import pytest
import torch

import lot
from lot.geometry.distributions import as_measure
from lot.geometry.gaussian import conditional_mean_matrix
from lot.geometry.randomness import stream
from tests.oracles import gaussian_matrix


def test_a_cloud_is_drawn_by_weight():
    cloud = lot.PointCloud([0.0, 1.0, 2.0], weights=[1, 0, 3])
    counts = torch.bincount(cloud.draw(40_000, stream(0)).indices, minlength=3)
    assert counts[1] == 0
    assert counts[2] / 40_000 == pytest.approx(0.75, abs=0.01)


def test_a_gaussian_fitted_to_singular_data_stays_on_their_plane():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, 2)) @ np.array([[1.0, 0, 1], [0, 2, 2]])
    samples = lot.Gaussian.fit(points).sample(50_000, stream(0)).numpy()
    np.testing.assert_allclose(samples[:, 0] + samples[:, 1], samples[:, 2], atol=1e-5)
    np.testing.assert_allclose(np.cov(samples.T), np.cov(points.T, ddof=0), rtol=0.04, atol=0.04)


def test_a_mixture_has_its_weights():
    mixture = lot.Mixture([lot.Gaussian([-9.0]), lot.Gaussian([9.0])], [1, 4])
    assert (mixture.sample(20_000, stream(0)) > 0).double().mean() == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    "law", [torch.distributions.Normal(torch.ones(2), 1), lambda n: torch.randn(n, 2) + 1]
)
def test_distributions_and_functions_repeat_and_leave_global_state(law):
    state, measure = torch.get_rng_state(), as_measure(law, "it")
    first, second = (measure.sample(5000, stream(1)) for _ in range(2))
    assert torch.equal(first, second)
    assert first.mean(0).tolist() == pytest.approx([1, 1], abs=0.05)
    assert torch.equal(state, torch.get_rng_state())


def test_gaussian_start_is_the_closed_form():
    rng = np.random.default_rng(0)
    first, second = (factor @ factor.T for factor in rng.normal(size=(2, 4, 4)))
    ours = conditional_mean_matrix(torch.from_numpy(first), torch.from_numpy(second), 0.3)
    np.testing.assert_allclose(ours, gaussian_matrix(first, second, 0.3), atol=1e-7)


def test_a_covariance_must_be_one():
    with pytest.raises(ValueError, match="positive semi-definite"):
        lot.Gaussian([0.0, 0.0], [[1, 2], [2, 1]])
