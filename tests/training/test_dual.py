import math

import numpy as np
import ot
import pytest
import torch
from pytorch_lightning import Callback
from torch import nn

import lot
from lot.geometry.sampler import PairSampler
from tests.oracles import clouds, gaussian_matrix, reference_plan, trainer, uvp


def weighted_data(batch_size):
    x, y, a, b = clouds()
    return lot.PairDataModule(lot.PointCloud(x, a), lot.PointCloud(y, b), batch_size)


@pytest.mark.parametrize(
    ("kind", "regularizer", "epsilon"),
    [
        (lot.DualOTModule, "entropy", 1.0),
        (lot.DualOTModule, "l2", 0.5),
        (lot.SemiDualOTModule, "entropy", 1.0),
    ],
)
def test_stochastic_ascent_from_zero_reaches_the_reference(kind, regularizer, epsilon):
    x, y, a, b = clouds(300, 400)
    data = lot.PairDataModule(lot.PointCloud(x, a), lot.PointCloud(y, b), 256)
    module = kind(
        epsilon=epsilon, regularizer=regularizer, warm_start=False, tol=0.004, max_steps=10_000
    )
    trainer().fit(module, data)
    assert module.plan.stop_reason == "tolerance" and module.progress.steps > 0
    expected = reference_plan(regularizer, a, b, ot.dist(x, y), epsilon)
    assert np.abs(module.plan.dense() - expected).sum() < 0.01


def dense_dual(regularizer, u, v, x, y, epsilon):
    slack = u[:, None] + v - torch.cdist(x.double(), y.double()) ** 2
    penalty = (
        epsilon * (slack / epsilon).exp()
        if regularizer == "entropy"
        else slack.relu() ** 2 / (4 * epsilon)
    )
    return u.mean() + v.mean() - penalty.mean()


@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_the_papers_step_is_autograds_gradient_and_touches_only_its_batch(regularizer):
    data = weighted_data(16)
    module = lot.DualOTModule(
        epsilon=2.0, regularizer=regularizer, warm_start=False, sgd_step=3.0, tol=0
    )
    trainer(max_steps=6).fit(module, data)
    u, v = (torch.zeros(count, dtype=torch.float64, requires_grad=True) for count in (60, 90))
    for step in range(6):
        x, y = PairSampler(*data.measures, (16, 16), stage="dual")(step)
        objective = dense_dual(regularizer, u[x.indices], v[y.indices], x.points, y.points, 2.0)
        for values, gradient in zip((u, v), torch.autograd.grad(objective, (u, v)), strict=True):
            values.data += 3.0 * 16 * gradient
    torch.testing.assert_close(module.u.potential.values, u.detach(), atol=1e-4, rtol=0)
    torch.testing.assert_close(module.v.potential.values, v.detach(), atol=1e-4, rtol=0)
    assert torch.equal(module.v.potential.values == 0, v == 0) and (v == 0).any()


@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_a_users_networks_get_autograds_gradient(regularizer):
    torch.manual_seed(0)
    u, v = (nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)).double() for _ in range(2))
    u[2].bias.data += 2
    data, compared = weighted_data(32), []

    class Compare(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            x, y = batch.source.points, batch.target.points
            objective = dense_dual(regularizer, u(x)[:, 0], v(y)[:, 0], x, y, 2.0)
            self.expected = torch.autograd.grad(-objective, [*u.parameters(), *v.parameters()])

        def on_before_optimizer_step(self, *_):
            for parameter, expected in zip(
                [*u.parameters(), *v.parameters()], self.expected, strict=True
            ):
                torch.testing.assert_close(parameter.grad, expected, atol=1e-5, rtol=1e-4)
                compared.append(expected)

    module = lot.DualOTModule(
        epsilon=2.0,
        regularizer=regularizer,
        source_potential=u,
        target_potential=v,
        warm_start=False,
    )
    trainer(max_steps=2, callbacks=[Compare()]).fit(module, data)
    assert len(compared) == 16


def test_networks_learn_the_plan_between_gaussians_from_zero():
    covariance = np.array([[2.0, 0.6], [0.6, 0.7]])
    data = lot.PairDataModule(lot.Gaussian([0.0, 0.0]), lot.Gaussian([1.0, 0.0], covariance), 256)
    module = lot.DualOTModule(epsilon=1.0, warm_start=False, tol=0.03, max_steps=500)
    trainer().fit(module, data)
    points = np.random.default_rng(0).normal(size=(300, 2))
    true = points @ gaussian_matrix(np.eye(2), covariance, 1.0) + [1, 0]
    assert module.plan.marginal_error < 0.05
    assert uvp(module.plan.barycentric(points), true) < 0.3


def test_a_network_against_a_vector_learns_the_semi_discrete_plan():
    _, y, _, b = clouds(m=40, d=2)
    data = lot.PairDataModule(lot.Gaussian([0.0, 0.0]), lot.PointCloud(y, b), 256)
    module = lot.DualOTModule(
        epsilon=1.0, source_potential=lot.MLP((32, 32)), tol=0.02, max_steps=800
    )
    trainer().fit(module, data)
    x = np.random.default_rng(0).normal(size=(20_000, 2))
    matrix = ot.sinkhorn(ot.unif(len(x)), b, ot.dist(x, y), 1.0)
    assert module.plan.marginal_error < 0.04
    assert uvp(module.plan.barycentric(x), len(x) * matrix @ y) < 0.3


@pytest.mark.parametrize("options", [{}, {"sgd_step": 50.0}, {"source_potential": lot.MLP((8,))}])
def test_a_hopeless_epsilon_neither_overflows_nor_claims_success(options):
    module = lot.DualOTModule(epsilon=1e-6, warm_start=False, max_steps=60, **options)
    trainer().fit(module, weighted_data(32))
    assert not module.plan.converged and module.plan.stop_reason == "max_steps"
    assert math.isfinite(module.plan.marginal_error) and module.plan.marginal_error > 0.5
    assert all(np.isfinite(values).all() for values in module.plan.potentials())


def test_the_time_budget_is_named_as_the_reason():
    x, y, _, _ = clouds()
    with pytest.warns(lot.ConvergenceWarning, match="max_seconds"):
        assert not lot.solve(x, y, epsilon=1e-4, warm_start=False, max_seconds=0.5).converged


def test_a_trainer_resumes_from_its_own_checkpoint(tmp_path):
    def module():
        return lot.DualOTModule(epsilon=1.0, warm_start=False, tol=0)

    first, resumed, unbroken = trainer(max_steps=30), module(), module()
    first.fit(module(), weighted_data(16))
    first.save_checkpoint(tmp_path / "dual.ckpt")
    trainer(max_steps=70).fit(
        resumed, weighted_data(16), ckpt_path=tmp_path / "dual.ckpt", weights_only=True
    )
    trainer(max_steps=70).fit(unbroken, weighted_data(16))
    assert torch.equal(resumed.u.potential.values, unbroken.u.potential.values)
