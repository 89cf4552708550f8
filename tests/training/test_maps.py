import numpy as np
import ot
import pytest
import torch
from torch import nn

import lot
from tests.oracles import bent, clouds, gaussian_matrix, trainer, uvp

FIRST, SECOND = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.6, -0.4], [-0.4, 2.0]])


@pytest.fixture(scope="module")
def gaussians():
    data = lot.PairDataModule(
        lot.Gaussian([0.0, 0.0], FIRST), lot.Gaussian([2.0, -1.0], SECOND), 256
    )
    return data, lot.solve(*data.measures, epsilon=0.8)


@pytest.mark.parametrize("exact_targets", [True, False])
def test_map_between_gaussians_from_a_cold_start(gaussians, exact_targets):
    data, plan = gaussians
    module = lot.BarycentricMapModule(
        plan, warm_start=False, exact_targets=exact_targets, partners=512
    )
    # Validating on a continuous plan takes longer than these steps, and the next test does it.
    trainer(max_steps=300, limit_val_batches=0).fit(module, data)
    x = np.random.default_rng(0).multivariate_normal([0, 0], FIRST, 2000)
    assert uvp(module.transport(x), x @ gaussian_matrix(FIRST, SECOND, 0.8) + [2, -1]) < 1


def test_a_users_linear_layer_becomes_the_inverse_map(gaussians):
    data, plan = gaussians
    layer = nn.Linear(2, 2)
    module = lot.BarycentricMapModule(
        plan, network=layer, direction="inverse", optimizer="adam", learning_rate=0.15, partners=512
    )
    trainer(max_steps=400).fit(module, data)
    np.testing.assert_allclose(
        layer.weight.detach(), gaussian_matrix(SECOND, FIRST, 0.8), atol=0.03
    )


@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
@pytest.mark.parametrize(
    ("distance", "median"),
    # The point nearest to a right triangle's corners in sum is Fermat's.
    [("cityblock", [0, 0]), ("euclidean", [3 * (3 - 3**0.5) / 6] * 2)],
)
def test_an_absolute_distance_learns_the_conditional_median(distance, median, regularizer):
    data = lot.PairDataModule(np.zeros((5, 2)), np.array([[0.0, 0], [3, 0], [0, 3]]))
    plan = lot.solve(*data.measures, epsilon=1.0, regularizer=regularizer)
    module = lot.BarycentricMapModule(
        plan, distance=distance, network=lot.MLP((8,)), learning_rate=0.02
    )
    trainer(max_steps=300).fit(module, data)
    np.testing.assert_allclose(module.transport(np.zeros((1, 2)))[0], median, atol=0.05)


def test_a_tanh_map_starts_at_the_targets_mean_and_stays_in_range():
    x, y = clouds(100, 100)[0] + 50, np.tanh(clouds(100, 100)[1])
    network = lot.MLP((32,), output_activation="tanh")
    start, trained = (lot.fit(x, y, network=network, max_steps=steps) for steps in (0, 200))
    np.testing.assert_allclose(start(x[:1])[0], y.mean(0), atol=1e-5)
    assert uvp(trained(x), trained.plan.barycentric(x)) < 10
    assert np.abs(trained(100 * x)).max() <= 1


def test_fit_follows_pots_projection_both_ways():
    x, y, a, b = clouds(150, 200, 2)
    transport = lot.fit(
        x, y, epsilon=0.5, source_weights=a, target_weights=b, inverse=True, max_steps=300
    )
    matrix = ot.sinkhorn(a, b, ot.dist(x, y), 0.5)
    assert uvp(transport(x), matrix @ y / a[:, None]) < 0.2
    assert uvp(transport.inverse(y), matrix.T @ x / b[:, None]) < 0.2


def test_a_plan_for_other_data_is_refused():
    x, y, _, _ = clouds()
    with pytest.raises(ValueError, match="another target"):
        trainer().fit(lot.BarycentricMapModule(lot.solve(x, y)), lot.PairDataModule(x, y + 1))


def test_convolutional_potential_and_map_move_images():
    generator = torch.Generator().manual_seed(0)
    images = torch.rand(2, 200, 1, 1, 1, generator=generator).expand(-1, -1, 1, 6, 6)
    data, network = lot.PairDataModule(images[0], 2 * images[1] + 1, 64), lot.ConvNet(8, 1)
    dual = lot.DualOTModule(source_potential=network, target_potential=network, max_steps=60)
    trainer().fit(dual, data)
    module = lot.BarycentricMapModule(
        dual.plan, network=network, warm_start=False, learning_rate=0.03
    )
    trainer(max_steps=200).fit(module, data)
    assert (module(images[0]) - (2 * images[0] + 1)).abs().mean() < 0.15


@pytest.fixture(scope="module")
def blurred():
    source = lot.Gaussian(torch.zeros(3))
    data = lot.PairDataModule(source, lambda count: bent(torch.randn(count, 3)))
    return (
        data,
        lot.fit(*data.measures, epsilon=3.0, tol=0.03, max_steps=100, inverse=True),
        source.sample(4000),
    )


@pytest.mark.parametrize("direction", ["forward", "inverse"])
@pytest.mark.usefixtures("quick_scores")
def test_refinement_removes_the_blur(blurred, direction):
    data, start, x = blurred
    module = lot.RefinementModule(start, direction=direction, batch_size=256, max_steps=400)
    trainer().fit(module, data)
    if direction == "forward":
        before, after = uvp(start(x), bent(x)), uvp(module.transport(x), bent(x))
    else:
        before, after = (uvp(one.inverse(bent(x)), x) for one in (start, module.transport))
    assert after < 2 < before / 4


@pytest.mark.usefixtures("quick_scores", "small_draws")
def test_refinement_works_for_another_cost():
    """In one dimension every strictly convex cost of x - y has the monotone map."""
    data = lot.PairDataModule(lot.Gaussian([0.0]), lambda count: bent(torch.randn(count, 1)))
    start = lot.fit(
        *data.measures,
        cost=lambda x, y: (1 + (x - y).square().sum(-1)) ** 0.75,
        epsilon=1.0,
        max_steps=50,
        tol=0.05,
    )
    module = lot.RefinementModule(start, batch_size=128, max_steps=400)
    trainer().fit(module, data)
    x = data.measures[0].sample(4000)
    assert uvp(module.transport(x), bent(x)) < 2 < uvp(start(x), bent(x)) / 3


@pytest.mark.usefixtures("quick_scores")
def test_a_diverging_refinement_keeps_the_two_stage_map(blurred):
    data, start, x = blurred
    module = lot.RefinementModule(start, learning_rate=1e3, batch_size=64, max_steps=400)
    trainer().fit(module, data)
    assert not module.transport.refined and module.setbacks > 0
    assert torch.equal(module.transport(x), start(x))


def test_scores_against_a_true_map_are_their_definitions(blurred):
    data, start, _ = blurred
    scored = lot.PairDataModule(*data.measures)
    scored.true_map = bent
    x = data.measures[0].sample(30_000)
    learned, true = (start(x) - x).flatten(), (bent(x) - x).flatten()
    figures = lot.MapError().summarize(start, scored)
    assert figures["l2_uvp"] == pytest.approx(uvp(start(x), bent(x)), rel=0.03)
    assert figures["displacement_cosine"] == pytest.approx(
        float(torch.cosine_similarity(learned, true, 0)), abs=0.02
    )


@pytest.mark.parametrize("options", [{"source_labels": np.arange(60) % 2}, {"target_penalty": 1.0}])
def test_a_problem_that_cannot_be_refined_is_refused_before_training(options, monkeypatch):
    monkeypatch.setattr("lot.training.quiet.train_quietly", None)
    with pytest.raises(ValueError, match="plain balanced problem"):
        lot.fit(*clouds()[:2], refine=True, **options)


@pytest.mark.parametrize(("in_second", "crossing"), [(515, 0), (750, 0.5)], ids=["luck", "real"])
def test_only_a_real_difference_of_shares_crosses_a_gap(in_second, crossing):
    rng = np.random.default_rng(0)

    def clusters(first, second):
        return rng.normal(size=(first + second, 2)) + np.repeat(
            [[0, 0], [12, 12]], [first, second], 0
        )

    transport = lot.fit(clusters(500, 500), clusters(1000 - in_second, in_second), max_steps=400)
    crossed = (transport(clusters(4000, 0))[:, 0] > 6).mean()
    assert crossed == pytest.approx(crossing, abs=0.07 if crossing else 0.003)
    # The plan itself keeps the samples' exact masses.
    moved = transport.plan.dense()[:500, 1000 - in_second :].sum()
    assert moved == pytest.approx(in_second / 1000 - 0.5, abs=0.003)
