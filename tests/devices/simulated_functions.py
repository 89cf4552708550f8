"""`solve`, `fit`, the loss and their results, on simulated devices."""

from unittest import mock

import numpy as np
import pytest
import torch

import lot
from lot.reductions.precision import full_precision
from tests.oracles import clouds, uvp

X, Y, A, B = (torch.tensor(one).float() for one in clouds(320, 350))
LABELS, SECOND = (X[:, 0] > 0).long(), torch.device("cuda:1")
OPTIONS = [
    {},
    {"regularizer": "l2", "cost": "euclidean"},
    {"cost": "cosine", "components": 2},
    {"cost": lambda x, y: (x - y).abs().sum(-1), "warm_start": False, "max_steps": 60, "tol": 0},
    {"source_weights": A * (A.median() < A), "target_weights": B, "target_penalty": 1.0},
    {"source_labels": LABELS},
    {"shares": "free"},
    {"mask": torch.cdist(X, Y) < 6},
]


def on(device, options):
    return {key: one.to(device) if torch.is_tensor(one) else one for key, one in options.items()}


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
@pytest.mark.parametrize("places", ["cuda:1 cuda:1 cpu", "cpu cuda:1 cuda:0", "mps mps mps"])
def test_a_solve_follows_its_inputs_wherever_each_is(gpus, options, places):
    first, second, rest = places.split()
    x, expected = X.to(first), lot.solve(X, Y, **options)
    plan = lot.solve(x, Y.to(second), **on(rest, options))
    assert plan.problem.source.device == (torch.device("cpu") if first == "mps" else SECOND)
    assert plan.transport_cost == pytest.approx(expected.transport_cost, rel=0.01)
    answers = (*plan.potentials(), plan.dense(), *plan.sample(5), plan.u(x), plan.barycentric(x))
    answers += (plan.push(x), plan.pull(Y.to(first)), *plan.transfer_labels(LABELS.to(first)))
    answers += (plan.interpolate(0.5, 5, debias=True), lot.Transport(plan).sample(x))
    assert {one.device for one in answers} == {x.device}
    assert plan.v(Y.cuda()).device == torch.device("cuda:0") and plan.barycentric(X).is_cpu
    assert plan.verdict.keys() == expected.verdict.keys()


@pytest.mark.parametrize("dim", [2, 12])
def test_large_clouds_go_through_cells_and_models(gpus, dim):
    uncached = lot.Sinkhorn(loop=lot.SinkhornLoop(max_cached_pairs=0))
    solver = lot.Multiscale(sparse=lot.SparseSinkhorn(fallback=uncached))
    x, y = (torch.tensor(one).float().to(SECOND) for one in clouds(4400, 4000, dim)[:2])
    assert lot.solve(x, y, solver=solver).converged
    assert gpus.used <= {SECOND, torch.device("cpu")}


@pytest.mark.parametrize(
    "options", [{}, {"epsilon": 0}, {"geometry": "graph", "source_penalty": 1.0}]
)
def test_two_spaces(gpus, options):
    x, y = X.to(SECOND), Y.to(SECOND)
    plan = lot.gromov(x, y, (x[:, 0], y[:, 0]), **options)
    answers = (plan.dense(), plan.pull(y), plan.barycentric(x[:3] + 1))
    assert {one.device for one in answers} == {SECOND} and plan.converged
    assert len(lot.plot_matching(plan).axes) == 3


def test_populations_and_barycenters(gpus):
    x, y = X.to(SECOND), Y.to(SECOND)
    transport = lot.fit(x, y, shares="free", max_steps=3)
    pooled, batches = torch.cat([x, y]), [0] * len(x) + [1] * len(y)
    mean = lot.barycenter([x, y], count=50)
    answers = (transport(x), transport.plan.novelty(), lot.align(pooled, batches)(pooled, batches))
    assert {one.device for one in (*answers, mean.points, mean.plans[0].dense())} == {SECOND}
    table = transport.plan.transitions(LABELS.to(SECOND), y[:, 0] > 0)
    assert table.to_numpy().sum() == pytest.approx(1)
    apart = lot.solve(x, y + 20 * (y[:, 1:2] > y[:, 1].median()))
    assert apart.verdict["torn_mass"] > 0.3


def test_conditions(gpus):
    x, y = X.to(SECOND), Y.to(SECOND)
    doses = (torch.arange(len(y)) % 2 + 1).to(SECOND)
    transport = lot.fit(x, y, target_conditions=doses, control=0, max_steps=3)
    answers = [transport(x, condition=one) for one in (1, 1.5, doses[: len(x)] / 2)]
    assert {one.device for one in (*answers, transport.sample(x, condition=2))} == {SECOND}
    assert len(lot.plot_conditions(transport).axes) == len(transport.verdict["conditions"]) == 2


def test_chains(gpus):
    x, times = torch.cat([X, Y]).to(SECOND), (torch.arange(670) % 3).to(SECOND)
    chain = lot.chain(x, times, growth=1 + x[:, 0].abs())
    answers = (chain.push(x), chain.pull(x), chain.interpolate(0.5, debias=True))
    assert {one.device for one in answers} == {SECOND}
    assert chain.fates(x[:, 0] > 0).sum(axis=1).to_numpy() == pytest.approx(1)
    assert chain.transitions(x[:, 0] > 0).to_numpy().sum() == pytest.approx(1)


@pytest.mark.parametrize("dense_pairs", [0, 1 << 21])
def test_exact_plans(gpus, dense_pairs):
    x, y = X.to(SECOND), Y.to(SECOND)
    solver = lot.Exact(rounds=lot.ColumnGeneration(dense_pairs=dense_pairs))
    groups = {"source_groups": torch.arange(320) % 2, "target_groups": torch.arange(350) % 2}
    for options in ({}, {"cost": "cityblock"}, {"source_weights": A * (A.median() < A)}, groups):
        plan = lot.solve(x, y, solver=solver, **on(SECOND, options))
        assert plan.converged and plan.barycentric(x).device == SECOND
        on_cpu = lot.solve(X, Y, epsilon=0, **options)
        assert plan.transport_cost == pytest.approx(on_cpu.transport_cost)
    assert lot.fit(x[:, :1], y[:, :1], epsilon=0, max_steps=3)(x[:, :1]).device == SECOND


def test_far_rows_and_gaps(gpus):
    x, y = X.clone(), Y.clone()
    x[160:, 0] += 200
    y[170:, 0] += 200
    y[3] = 1e6
    with pytest.warns(lot.VerdictWarning):
        assert lot.fit(x.to(SECOND), y, max_steps=5).verdict["far_target_rows"] == [3]


@pytest.mark.parametrize(
    "options",
    [{}, {"standardize": True, "refine": True}, {"source_labels": LABELS, "debias": True}],
    ids=lambda options: "-".join(options),
)
@pytest.mark.usefixtures("quick_scores")
def test_a_fit_stays_on_its_device_and_is_saved_for_any(gpus, options, tmp_path):
    options = {"max_steps": 25, "inverse": True, **options}
    x, expected = X.to(SECOND), lot.fit(X, Y, **options)(X)
    transport = lot.fit(x, Y, **options)
    assert gpus.used <= {SECOND, torch.device("cpu")} and torch.cuda.current_device() == 0
    assert transport.network().offset.device == transport.network(True).offset.device == SECOND
    assert transport(x).device == transport.generate(3).device == SECOND
    assert transport.inverse(Y).is_cpu and isinstance(transport(X.numpy()), np.ndarray)
    assert uvp(transport(x).cpu(), expected) < 0.5 and "Map:" in str(transport.verdict)
    transport.save(tmp_path / "transport.pt")
    loaded = lot.load(tmp_path / "transport.pt")
    assert loaded.network().offset.is_cpu and loaded.plan.dense().is_cpu
    assert loaded(x).device == SECOND and torch.allclose(loaded(x), transport(x))
    moved = loaded.to("cuda")
    assert moved.network().offset.is_cuda and moved.verdict.keys() == loaded.verdict.keys()


def test_a_map_on_a_device_is_exported_for_the_cpu(gpus, tmp_path):
    transport = lot.fit(X.to(SECOND), Y, standardize=True, max_steps=2)
    # Tracing would go around the simulation, so look at what it is given.
    tracing = mock.patch("torch.export.export", side_effect=lambda whole, *_, **__: whole)
    with tracing as export, mock.patch("torch.export.save"):
        transport.export(tmp_path / "map.pt2")
    whole, (example,) = export.call_args.args
    held = (*whole.state_dict().values(), whole.before.centre, whole.after.scale, example)
    assert all(one.is_cpu for one in held) and torch.allclose(whole(X), transport(X), atol=1e-5)


def test_a_bare_cuda_is_the_current_device(gpus):
    torch.cuda.set_device(1)
    transport = lot.fit(X.numpy(), Y.numpy(), device="cuda", max_steps=5)
    assert transport.network().offset.device == transport.plan.problem.source.device == SECOND
    assert isinstance(transport.plan.dense(), np.ndarray) and gpus.used <= {SECOND, X.device}
    with pytest.raises(ValueError, match="there is no device cuda:2"):
        lot.solve(X, Y, device="cuda:2")


def test_apples_gpu_hands_the_work_to_the_cpu(gpus):
    transport = lot.fit(X.to("mps"), Y.to("mps"), device="mps", max_steps=5)
    assert transport(X.to("mps")).is_mps


@pytest.mark.parametrize(
    "make",
    [
        lambda: lot.Gaussian(torch.zeros(3, device=SECOND), torch.eye(3, device=SECOND)),
        lambda: lot.Gaussian.fit(X.to(SECOND), A),
        lambda: lot.Mixture([lot.Gaussian(torch.zeros(3)), X.to(SECOND)], A[:2].cuda()),
        lambda: lambda count: torch.randn(count, 3, device=SECOND),
        lambda: torch.distributions.Normal(torch.zeros(3, device=SECOND), 1),
        lambda: lot.DatasetMeasure(torch.utils.data.TensorDataset(X.to(SECOND))),
    ],
)
def test_a_continuous_measure_on_a_device(gpus, make, monkeypatch, tmp_path):
    monkeypatch.setattr("lot.geometry.measures._REFERENCE_POINTS", 1)
    transport = lot.fit(make(), Y, epsilon=1.0, max_steps=5, tol=0)
    assert transport.network().offset.device == transport.generate(3).device == SECOND
    assert transport.plan.sample(3)[1].device == Y.device
    transport.save(tmp_path / "transport.pt")
    assert lot.load(tmp_path / "transport.pt").generate(3).is_cpu


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("places", ["cuda:1 cuda:1", "cuda:1 cpu", "cpu cuda:0", "mps mps"])
def test_the_loss_and_its_gradients(gpus, cost, places):
    def gradients(*devices):
        x, y = (
            one.clone().to(to).requires_grad_() for one, to in zip((X, Y), devices, strict=True)
        )
        loss = lot.ot_loss(x, y, epsilon=0.5, cost=cost, source_weights=A)
        assert loss.device == x.device
        loss.backward()
        return torch.cat([x.grad.cpu(), y.grad.cpu()])

    torch.testing.assert_close(gradients(*places.split()), gradients("cpu", "cpu"))


@pytest.mark.parametrize("options", [{}, {"cost": "euclidean"}, {"regularizer": "l2"}], ids=str)
@pytest.mark.parametrize("places", ["cuda:1 cpu", "cpu cuda:0", "mps mps"])
def test_the_divergence_and_its_gradients(gpus, options, places):
    def gradients(first, second):
        x, a = (one.expand(2, *one.shape).clone().to(first).requires_grad_() for one in (X, A))
        loss = lot.divergence(x, Y[None].to(second), batched=True, source_weights=a, **options)
        assert loss.device == x.device
        loss.sum().backward()
        return x.grad.cpu()

    found, expected = gradients(*places.split()), gradients("cpu", "cpu")
    assert (found - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("penalty", [None, 1.0])
def test_the_divergence_of_nearly_equal_clouds(gpus, penalty):
    def gradient(device):
        x, y = X.clone().to(device).requires_grad_(), (X + 1e-3 * X.flip(0)).to(device)
        lot.divergence(x, y, source_penalty=penalty, target_penalty=penalty).backward()
        return x.grad.cpu()

    found, expected = gradient("cuda:1"), gradient("cpu")
    assert (found - expected).norm() < 0.05 * expected.norm()


def test_matches_a_cost_matrix_and_smooth_draws(gpus):
    plan = lot.solve(cost_matrix=torch.cdist(X, Y).to(SECOND), source_weights=A)
    assert plan.dense().device == plan.pull(Y.to(SECOND)).device == SECOND
    for choice in ((0.9, None), (None, 3)):
        masses = np.concatenate([one.masses for one in plan.matches(*choice)])
        assert masses.max() == pytest.approx(float(plan.dense().max()), rel=1e-3)
    transport = lot.Transport(lot.solve(X.to(SECOND), Y))
    assert transport.sample(X.to(SECOND), smooth=True).device == SECOND


def test_the_estimator(gpus):
    estimator = lot.TransportTransformer(max_steps=5).fit(Xs=X.to(SECOND), Xt=Y.to(SECOND))
    assert estimator.transform(Xs=X.to(SECOND)).device == SECOND


def test_convolutions_leave_tf32_where_float32_is_needed(gpus):
    def reduced():
        cudnn = torch.backends.cudnn
        return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32

    with full_precision():
        assert not reduced()
    assert reduced() and torch.backends.cudnn.allow_tf32
