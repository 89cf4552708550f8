import numpy as np
import pytest
import torch

import lot
from lot.geometry.gaussian import conditional_mean_matrix, denoised
from lot.geometry.randomness import stream
from lot.mapping.affine_fit import AffineFit
from lot.networks.maps import NetworkMap
from lot.problems.recipe import AFFINE_SUFFICES


def normal(seed, rows=2000, width=8):
    return np.random.default_rng(seed).normal(size=(rows, width))


def holds(x, y):
    same = NetworkMap(lot.MLP().build((8,), scalar=False), (8,), affine=True)
    same.network.silence()
    same.matrix.copy_(torch.eye(8))
    clouds = lot.PointCloud(x), lot.PointCloud(y)
    found = AffineFit().straightened(same, affine=same, clouds=clouds, generator=stream(0))
    return found is not None


def test_two_samples_of_one_law_pass_as_a_rule():
    assert sum(holds(normal(seed), normal(seed + 50)) for seed in range(20)) >= 18


def one_bent_column(y):
    y[:, 3] = np.sign(y[:, 3]) * 0.95 + 0.3 * y[:, 4]
    return y


def a_rare_population(y):
    y[:25] = y[:25] / 5 + 3
    return y


def a_thin_shell(y):
    return y / np.linalg.norm(y, axis=1, keepdims=True) * 8**0.5


@pytest.mark.parametrize("change", [one_bent_column, a_rare_population, a_thin_shell])
def test_each_kind_of_difference_is_seen(change):
    assert not holds(normal(0), change(normal(1)))


def test_few_rows_prove_nothing():
    assert not holds(normal(0, 100), normal(1, 100))


def test_a_small_table_of_many_columns_is_not_learned_by_heart():
    x, y, new = (normal(seed, 200, 30) for seed in range(3))
    assert np.square(lot.fit(x, y + 1)(new) - new - 1).mean() < 0.04  # The network has 0.5.


def test_a_default_map_keeps_an_affine_truth_and_one_with_given_steps_is_its_network(tmp_path):
    x, y, new = normal(0, 1000), 2 * normal(1, 1000) + 1, normal(2)
    transport = lot.fit(x, y)
    assert transport.recipe.reasons["debias"].endswith(AFFINE_SUFFICES) and transport.debiased
    assert np.square(transport(new) - (2 * new + 1)).sum(1).mean() < 0.3
    transport.save(tmp_path / "t.pt")
    np.testing.assert_array_equal(lot.load(tmp_path / "t.pt")(new), transport(new))
    assert AFFINE_SUFFICES not in lot.fit(x, y, max_steps=20).recipe.reasons["debias"]


@pytest.mark.parametrize("turned", [False, True])
def test_a_map_that_bends_in_one_direction_is_affine_in_the_others(turned):
    axes = np.linalg.qr(normal(5, 8))[0] if turned else np.eye(8)

    def truth(x):
        return 1.5 * x + 2 * np.tanh(2 * x @ axes[0])[:, None] * axes[0]

    transport, new = lot.fit(normal(0), truth(normal(1))), normal(2)
    assert "in which it bends" in transport.recipe.reasons["debias"]
    assert np.square(transport(new) - truth(new)).sum(1).mean() < 0.25  # The whole network has 1.
    assert not transport.verdict["advice"]
    jacobian = torch.autograd.functional.jacobian(transport.network(), torch.zeros(1, 8).double())
    np.testing.assert_allclose(jacobian[0, :, 0], jacobian[0, :, 0].T, atol=1e-3)


def monge_errors(stretches, rows=1000):
    """Of the Gaussians' map between samples, with the target's covariance as it is and denoised."""
    width, errors = len(stretches), []
    for seed in range(10):
        axes = np.linalg.qr(normal(seed + 100, width, width))[0]
        truth = axes * stretches @ axes.T
        x, y = normal(seed, rows, width), normal(seed + 50, rows, width) @ truth
        source, target = (torch.tensor(np.cov(side.T)) for side in (x, y))
        cleaned = denoised(target, beside=source, noise=2 / rows)
        np.testing.assert_allclose(cleaned.diagonal(), target.diagonal())
        maps = (conditional_mean_matrix(source, one, 0).numpy() for one in (target, cleaned))
        errors.append([np.square(one - truth).sum() for one in maps])
    return np.mean(errors, 0)


@pytest.mark.parametrize(
    ("stretches", "most"),
    [(np.full(20, 2.0), 0.3), ([2.0] + [1.0] * 19, 0.5), (np.geomspace(0.5, 2, 20), 1.02)],
)
def test_denoising_helps_where_few_directions_change_and_does_no_harm_elsewhere(stretches, most):
    plain, cleaned = monge_errors(np.array(stretches))
    assert cleaned < most * plain


def test_a_covariance_with_an_exact_constraint_is_left_as_it_is():
    shares = np.random.default_rng(0).dirichlet([3, 4, 5], (2, 500))
    for x, y in (shares, np.pad(shares[..., :2], ((0, 0), (0, 0), (0, 1)))):
        source, target = (torch.tensor(np.cov(side.T)) for side in (x, y))
        assert torch.equal(denoised(target, beside=source, noise=0.004), target)


def test_a_copy_of_the_same_rows_has_no_noise_to_take_off():
    x, new = normal(0, 1000, 20), normal(1, 1000, 20)
    assert np.square(lot.fit(x, x + 1)(new) - new - 1).sum(1).mean() < 0.05
