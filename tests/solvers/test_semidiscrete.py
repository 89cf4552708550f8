"""A continuous measure onto a cloud, judged by draws that lot has no part in."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import lot
from lot.couplings.dual import DualCoupling
from lot.networks.potentials import ClosedForm, VectorPotential
from lot.reductions.shortlists import Shortlists
from tests.oracles import trainer
from tests.solvers.own import Simplex

pytestmark = pytest.mark.usefixtures("small_draws")
HASTY = lot.SemiDiscreteAscent(cheap_work=0)


def noise(count, dim=24):
    return torch.randn(count, dim)


def cloud(count=400, dim=24):
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(count, dim, generator=generator) * torch.linspace(2, 0.01, dim)
    return points * (0.5 + torch.rand(count, 1, generator=generator)) + 3


def chi_squared(costs, v, epsilon, weights=None, draws=40_000, dim=24):
    weights = torch.full_like(v, 1 / len(v)) if weights is None else weights / weights.sum()
    torch.manual_seed(1)
    first, second = (
        ((v - costs(noise(draws, dim))) / epsilon + weights.log()).softmax(1).mean(0) - weights
        for _ in range(2)
    )
    return float((first * second / weights)[weights > 0].sum())


@pytest.mark.parametrize("kind", ["plain", "weighted", "sharp", "euclidean", "turned", "repeats"])
def test_the_clouds_marginal_is_met(kind):
    y, options, weights = cloud(), {"solver": HASTY}, None
    if kind == "weighted":
        options["target_weights"] = weights = torch.linspace(0, 1, 400) ** 2
    options |= {"sharp": {"epsilon": 1e-3}, "euclidean": {"cost": "euclidean"}}.get(kind, {})
    y = y[:100].repeat(4, 1) if kind == "repeats" else y
    plan = lot.solve(y, noise, **options).reversed() if kind == "turned" else None
    plan = plan or lot.solve(noise, y, **options)
    power = 1 if kind == "euclidean" else 2
    v = plan.v(y)
    found = chi_squared(lambda x: torch.cdist(x, y) ** power, v, plan.epsilon, weights)
    assert plan.converged and found < 0.055 and plan.chi_squared == pytest.approx(found, abs=0.015)


def test_the_clouds_rows_keep_their_prices_among_other_points():
    plan = lot.solve(noise, y := cloud(), solver=HASTY)
    mixed = plan.v(torch.cat([y[[7, 3]], y[:50] + 1e-3]))
    assert torch.equal(mixed[:2], plan.v(y)[[7, 3]]) and plan.v(y[:0]).shape == (0,)
    assert torch.corrcoef(torch.stack([mixed[2:], plan.v(y)[:50]]))[0, 1] > 0.99


def test_partners_at_quantiles_are_those_of_the_rows_running_sums():
    plan, x = lot.solve(noise, y := cloud(), epsilon=20.0, solver=HASTY), noise(50)
    quantiles = 1 - torch.rand(50, 7, dtype=torch.float64)
    chances = ((plan.v(y).double() - torch.cdist(x, y).double() ** 2) / 20).softmax(1)
    expected = torch.searchsorted(chances.cumsum(1), quantiles)
    assert (
        plan.coupling.conditionals.at_quantiles(x, quantiles) == expected
    ).double().mean() > 0.98


def test_a_small_cloud_gets_the_tolerance_itself_and_the_closed_form():
    """In one dimension, a sharp plan gives each point an interval between normal quantiles."""
    y = np.linspace(-3, 3, 6) ** 3 / 9
    plan = lot.solve(lot.Gaussian([0.0]), y[:, None], epsilon=0.01, solver="semidiscrete")
    cuts = norm.ppf(np.arange(7) / 6)
    cost = 1 + np.mean(y**2) - 2 * y @ -np.diff(norm.pdf(cuts))
    assert plan.marginal_error <= 0.01 and plan.transport_cost == pytest.approx(cost, rel=0.03)
    middles = norm.ppf(np.arange(6) / 6 + 1 / 12).repeat(99)
    assert np.median(plan.partners(middles[:, None]).reshape(6, 99), 1).tolist() == [*range(6)]


def test_auto_chooses_it():
    plan = lot.solve(lot.Gaussian(torch.zeros(24)), cloud(), tol=0.02, max_steps=40)
    assert plan.recipe.solver == "semidiscrete" and plan.converged


@pytest.mark.parametrize(("epsilon", "listed"), [(None, True), (300.0, False)])
def test_shortlists_serve_a_sharp_plan_on_a_wide_cloud(monkeypatch, epsilon, listed):
    y, calls, draw = cloud(1000, 300) * torch.linspace(1, 0, 300) ** 6, [], Shortlists.draw
    monkeypatch.setattr(Shortlists, "draw", lambda *a, **k: calls.append(1) or draw(*a, **k))
    solver = lot.SemiDiscreteAscent(cheap_work=0, min_listed_points=0)
    plan = lot.solve(lambda count: noise(count, 300), y, epsilon=epsilon, solver=solver)
    v = plan.coupling.v.values.float()
    found = chi_squared(lambda x: torch.cdist(x, y) ** 2, v, plan.epsilon, dim=300)
    assert bool(calls) == listed and plan.converged and found < 0.055


def grouped(**options):
    y = cloud()
    names = np.where(y[:, 0] > 4, "high", np.where(y[:, 1] > 3, "left", "right"))
    return y, names, lot.solve(noise, y, target_groups=names, solver=HASTY, **options)


def test_each_group_gets_the_whole_of_a_continuous_source(tmp_path):
    y, names, plan = grouped()
    assert plan.converged and plan.chi_squared < 0.05
    plan.save(tmp_path / "plan.pt")
    plan, x, cost = lot.load(tmp_path / "plan.pt").plan, noise(40_000), 0.0
    for name in ("high", "left", "right"):
        rows, members = plan.partners(x, groups=name, seed=0), np.flatnonzero(names == name)
        shares = np.bincount(rows, minlength=400)[members] / len(x)
        assert shares.sum() == pytest.approx(1) and (shares * len(members)).var() < 0.06
        cost += len(members) / 400 * float((x - y[rows]).square().sum(1).mean())
    assert plan.transport_cost == pytest.approx(cost, rel=0.01)
    assert plan.solution.measure(seed=1).converged
    assert np.bincount(plan.sample(80_000, indices=True)[1]).var() < 0.06 * 200**2
    means = y[plan.partners(x[:1].expand(20_000, -1), seed=0)].mean(0)
    assert (plan.barycentric(x[:1])[0] - means).abs().max() < 0.1


def test_groups_of_new_points_are_checked():
    _, names, plan = grouped(tol=0.05)
    assert names[plan.partners(noise(2), groups=["left", "high"])].tolist() == ["left", "high"]
    with pytest.raises(ValueError, match="no group 'low'; its groups are"):
        plan.partners(noise(2), groups=["left", "low"])
    with pytest.raises(ValueError, match="x has 2 points, but its groups"):
        plan.partners(noise(2), groups=["left"] * 3)
    with pytest.raises(ValueError, match="give only target_groups"):
        lot.solve(noise, cloud(), source_groups=names, target_groups=names)
    with pytest.raises(ValueError, match="groups with a continuous source need"):
        lot.solve(noise, cloud(), target_groups=names, regularizer="l2")
    with pytest.raises(ValueError, match="has no groups"):
        lot.solve([0, 1], [0, 1]).partners([0], groups=[1])


@pytest.mark.parametrize("options", [{}, {"regularizer": "l2"}, {"solver": Simplex()}])
def test_new_points_between_clouds_take_the_group_that_they_are_given(options):
    groups = {"source_groups": [7, 8, 7, 8], "target_groups": [7, 7, 8, 8]}
    plan = lot.solve([0, 0, 9, 9], [1, 10, 1, 10], epsilon=0.1, **groups, **options)
    rows = plan.partners([0.1, 0.1, 8.9, 8.9], groups=torch.tensor([8, 7, 8, 7]))
    assert rows.tolist() == [2, 0, 3, 1]


def test_a_module_solves_for_each_group():
    y, names, _ = grouped(tol=0.05)
    module = lot.DualOTModule(target_groups=names, solver=HASTY)
    trainer().fit(module, lot.PairDataModule(noise, y))
    assert module.plan.converged
    assert set(names[module.plan.partners(noise(50), groups="high")]) == {"high"}


@pytest.mark.parametrize("error", [0.0, 0.1, 0.5])
def test_the_divergence_has_no_bias_and_fails_a_wrong_plan(error):
    y = cloud()
    plan = lot.solve(noise, y, solver=HASTY, tol=0.004)
    torch.manual_seed(0)
    v = plan.coupling.v.values + 8 * error * plan.epsilon * torch.randn(400)
    coupling = DualCoupling(plan.problem, ClosedForm(), VectorPotential(v))
    found = lot.Solution(coupling).measure()
    true = chi_squared(lambda x: torch.cdist(x, y) ** 2, v.float(), plan.epsilon, draws=100_000)
    assert found.diagnostics.chi_squared == pytest.approx(true, rel=0.1, abs=0.005)
    assert found.converged == (true < 0.05) and (error < 0.5 or not found.converged)


def test_an_unconverged_plan_says_why():
    with pytest.warns(lot.ConvergenceWarning, match="chi-squared divergence of .* above 0.05"):
        plan = lot.solve(noise, cloud(), max_steps=1)
    assert "chi-squared" in str(plan.verdict)


@pytest.mark.parametrize("cost", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("components", [None, 3])
def test_partners_follow_the_conditional(cost, components):
    x, y = cloud(30, 5).double() + 1e4, cloud(47, 5).double() + 1e4
    plan = lot.solve(x, y, cost=cost, components=components, epsilon=3.0, target_weights=range(47))
    rows = plan.partners(x[:3].repeat(20_000, 1), seed=0).view(-1, 3)
    shares = torch.nn.functional.one_hot(rows, 47).double().mean(0)
    true = plan.dense()[:3] / plan.dense()[:3].sum(1, keepdim=True)
    assert (shares - true).abs().max() < 0.012 and rows.min() > 0


def test_it_resumes_as_if_unbroken_and_is_saved(tmp_path):
    def fitted(steps, **options):
        module, own = lot.DualOTModule(tol=0, batch_size=128), trainer(max_steps=steps)
        own.fit(module, lot.PairDataModule(lot.Gaussian(torch.zeros(24)), cloud()), **options)
        return module, own

    module, own = fitted(10)
    own.save_checkpoint(tmp_path / "last.ckpt")
    resumed, whole = fitted(20, ckpt_path=tmp_path / "last.ckpt")[0], fitted(20)[0]
    prices = [one.v.snapshot().values for one in (module, resumed, whole)]
    assert (prices[1] - prices[2]).std() < 0.2 * (prices[0] - prices[2]).std()
    lot.Transport(whole.plan).save(tmp_path / "plan.pt")
    again, x = lot.load(tmp_path / "plan.pt").plan, noise(50)
    assert again.partners(x, seed=1).equal(whole.plan.partners(x, seed=1))
    assert again.chi_squared == whole.plan.chi_squared


def test_a_checkpoint_of_algorithm_1_goes_on_with_it(tmp_path):
    data, own = lot.PairDataModule(noise, cloud(), 64), trainer(max_steps=2)
    own.fit(lot.DualOTModule(solver="dual", epsilon=30.0, tol=0), data)
    own.save_checkpoint(tmp_path / "last.ckpt")
    module = lot.DualOTModule(epsilon=30.0, tol=0)
    trainer(max_steps=4).fit(module, data, ckpt_path=tmp_path / "last.ckpt")
    assert module.progress.steps == 4 and type(module.run.solver) is lot.DualAscent
