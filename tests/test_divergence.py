"""The debiased loss, against POT, closed forms and finite differences."""

import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings, strategies as st
from pytorch_lightning import LightningModule
from torch import nn

import lot
from tests.oracles import clouds, reference_plan, trainer

X, Y, A, B = (torch.tensor(one) for one in clouds(40, 50))
PENALTIES = {"source_penalty": 2.0, "target_penalty": 2.0}


@pytest.fixture(params=["native", "batch", "general"])
def route(request, monkeypatch):
    """Small problems on a CPU, small ones on a GPU, and large ones."""
    if request.param == "batch":
        monkeypatch.setattr("lot.solvers.sinkhorn.batched.fused_for", lambda *_: None)
    if request.param == "general":
        monkeypatch.setattr("lot.loss._CPU_PAIRS", (0, 0))
        monkeypatch.setattr("lot.results.envelope.tile_side", lambda _: 3)
    else:
        monkeypatch.setattr("lot.loss.solve", None)
    return {"tol": 1e-7} if request.param == "general" else {}


def primal(x, y, a, b, epsilon, regularizer="entropy", penalty=None):
    costs, a, b = ot.dist(x.numpy(), y.numpy()), a.numpy(), b.numpy()
    if penalty:
        plan = ot.sinkhorn_unbalanced(a, b, costs, epsilon, penalty, stopThr=1e-12)
    else:
        plan = reference_plan(regularizer, a, b, costs, epsilon)
    density = plan / np.outer(a, b)
    spent = np.log(density.clip(1e-300)) - 1 if regularizer == "entropy" else density
    value = (plan * (costs + epsilon * spent)).sum()
    for found, due in ((plan.sum(1), a), (plan.sum(0), b)) if penalty else ():
        value += penalty * (found * np.log(found / due) - found + due).sum()
    return value


def expected(*rule):
    return primal(X, Y, A, B, *rule) - (primal(X, X, A, A, *rule) + primal(Y, Y, B, B, *rule)) / 2


@pytest.mark.parametrize("epsilon", [0.1, 2.0])
def test_the_value_is_pots(route, epsilon):
    found = lot.divergence(
        X.float(), Y.float(), epsilon=epsilon, source_weights=A, target_weights=3 * B
    )
    assert found.shape == () and found.dtype == torch.float32
    assert float(found) == pytest.approx(expected(epsilon), rel=3e-4)


def test_l2_and_relaxed_marginals_against_their_primals():
    weights = {"source_weights": A.numpy(), "target_weights": B.numpy()}
    found = lot.divergence(X.numpy(), Y.numpy(), epsilon=0.1, regularizer="l2", **weights)
    assert isinstance(found, np.floating) and found == pytest.approx(expected(0.1, "l2"), rel=1e-3)
    found = lot.divergence(X, Y, epsilon=0.5, **weights, **PENALTIES)
    assert float(found) == pytest.approx(expected(0.5, "entropy", 2.0), rel=1e-3)


@pytest.mark.parametrize("count", [1, 200, 2500])
def test_equal_clouds_give_zero_and_a_shift_gives_its_square(count):
    x = torch.tensor(clouds(count)[0], dtype=torch.float32, requires_grad=True)
    loss = lot.divergence(x, x.detach())
    loss.backward()
    assert loss == 0 and not x.grad.any()
    assert 0 <= lot.divergence(x, x.flip(0)) < 1e-3
    assert lot.divergence(x, x.flip(0) + 100).item() == pytest.approx(3e4, rel=1e-6)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 30),
    st.sampled_from([0, 1e-6, 1e-3, 0.1, 3]),
    st.sampled_from([1e-3, 1, 1e4]),
    st.sampled_from(["sqeuclidean", "euclidean", "cityblock", "cosine"]),
)
def test_it_is_symmetric_and_never_negative(count, noise, unit, cost):
    x, y = (unit * one.float() for one in (X[:count], X[:count].flip(0) + noise * Y[:count]))
    there, back = (float(lot.divergence(*pair, cost=cost)) for pair in ((x, y), (y, x)))
    size = {"sqeuclidean": unit**2, "cosine": 1}.get(cost, unit)
    assert min(there, back) >= 0 and there == pytest.approx(back, rel=0.01, abs=1e-3 * size)


def few():
    return [
        one[:count].clone().requires_grad_()
        for one, count in zip((X, Y, A, B), (4, 5, 4, 5), strict=True)
    ]


def has_right_gradients(**options):
    def loss(x, y, a, b):
        return lot.divergence(x, y, source_weights=a, target_weights=b, **options)

    return torch.autograd.gradcheck(loss, few(), eps=1e-5, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"epsilon": 1.0, "cost": "euclidean"}], ids=str)
def test_gradients_of_points_and_weights(route, options):
    assert has_right_gradients(**options, **route)


@pytest.mark.parametrize("options", [{"regularizer": "l2"}, PENALTIES], ids=str)
def test_gradients_under_other_rules(options):
    assert has_right_gradients(epsilon=1.0, tol=1e-7, **options)


def test_gradients_of_a_learned_cost(route):
    def loss(matrix, x):
        def cost(x, y):
            return ((x - y) @ matrix).square().sum(-1) + (x * y.flip(-1)).sum(-1).tanh() * matrix[
                0, 0
            ]

        return lot.divergence(x, Y[:5], epsilon=1.5, cost=cost, **route)

    assert torch.autograd.gradcheck(
        loss, (X[5:8, :2].clone().requires_grad_(), few()[0]), eps=1e-5, atol=1e-4
    )


def test_a_batch_is_its_problems_and_padding_changes_nothing(route):
    x = torch.stack([X, 30 * X, X + 2]).float().requires_grad_()
    y, sizes = torch.stack([Y, 30 * Y, Y]).float(), (40, 25, 10)
    weights = torch.arange(40) < torch.tensor(sizes)[:, None]
    together = lot.divergence(x, y, batched=True, source_weights=weights)
    alone = torch.stack([lot.divergence(x[k, :size], y[k]) for k, size in enumerate(sizes)])
    torch.testing.assert_close(together, alone, rtol=1e-3, atol=0)
    first, second = (torch.autograd.grad(one.log().sum(), x)[0] for one in (together, alone))
    assert (first - second).norm() < 0.01 * second.norm() and not first[2, 10:].any()
    assert lot.divergence(x[::2], y[:1], batched=True).shape == (2,)


@pytest.mark.parametrize("count", [100, 2200])
def test_autocast_changes_nothing(count):
    x, y = (torch.tensor(one).bfloat16() for one in clouds(count, count)[:2])
    plain = lot.divergence(exact := x.float().requires_grad_(), y.float())
    with torch.autocast("cpu", torch.bfloat16):
        (loss := lot.divergence(x.requires_grad_(), y)).backward()
    assert loss == plain and torch.equal(x.grad, torch.autograd.grad(plain, exact)[0].bfloat16())


class Embedded(nn.Module, lot.Cost):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 2)

    def paired(self, x, y):
        return (self.layer(x) - self.layer(y)).square().sum(-1)


def test_inside_someone_elses_module(route):
    class Shift(LightningModule):
        def __init__(self):
            super().__init__()
            self.shift, self.cost = nn.Parameter(torch.zeros(3)), Embedded()

        def training_step(self, x, _):
            learned = lot.divergence(x[:5], x[:5] + 1, cost=self.cost)
            return lot.divergence(x + self.shift, x + 2) + learned

        def validation_step(self, x, _):
            self.log("loss", self.training_step(x, 0))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    module, runner = Shift(), trainer(max_steps=25, precision="bf16-mixed")
    batches = torch.utils.data.DataLoader(X.float(), 40)
    runner.fit(module, batches)
    assert runner.validate(module, batches, verbose=False)[0]["loss"] < 1e-3
    torch.testing.assert_close(module.shift.data, torch.full((3,), 2.0), atol=0.02, rtol=0)


def test_a_sharp_problem_is_handed_to_the_general_solver():
    exact = ot.emd2([], [], ot.dist(X.numpy(), Y.numpy()))
    assert float(lot.divergence(X.float(), Y.float(), epsilon=1e-4)) == pytest.approx(
        exact, rel=2e-3
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X * torch.nan}, "the source holds nan"),
        ({"y": Y[:, :2]}, "dimension 3 and the target has dimension 2"),
        ({"x": X[:0]}, "not empty"),
        ({"batched": True}, "40 problems, but the target has 50"),
        ({"source_weights": -A}, "negative weight"),
        ({"source_weights": 0 * A}, "all zero"),
        ({"target_weights": A}, "has 50 points"),
        ({"source_penalty": 1.0}, "to be equal"),
        ({"epsilon": 0}, "epsilon must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lot.divergence(**{"x": X, "y": Y} | arguments)
