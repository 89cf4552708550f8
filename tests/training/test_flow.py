"""Flows, against closed forms and the moments of their targets."""

import numpy as np
import onnxruntime
import pytest
import torch
import yaml
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelCheckpoint
from scipy.stats import norm, wasserstein_distance
from torch import nn

import lot
from tests.oracles import clouds, gaussian_matrix, trainer, uvp

pytestmark = pytest.mark.usefixtures("small_draws")
X, Y, _, _ = clouds()
SMALL = lot.MLP((48, 48, 48))
HASTY = lot.SemiDiscreteAscent(cheap_work=0)


def trained(plan, budget, trainer_options=None, **options):
    module = lot.FlowModule(plan, **{"network": SMALL, "batch_size": 128, **options})
    data = lot.PairDataModule(*plan.problem.measures)
    trainer(max_steps=budget, **trainer_options or {}).fit(module, data)
    return module


@pytest.fixture(scope="module")
def peaks():
    """Two peaks on a line, between which a blurred plan's mean would put many points."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.3, 600) + np.repeat([-2, 2], 300)
    return lot.solve(lot.Gaussian([0.0]), y[:, None], epsilon=1.0, solver=HASTY), y


def distance(module, y, steps):
    return wasserstein_distance(module.transport.generate(4000, steps=steps)[:, 0], y)


def test_it_starts_at_the_gaussians_monge_map_in_any_number_of_steps():
    a, b = np.array([[2, 0.8], [0.8, 1]]), np.array([[0.3, -0.2], [-0.2, 4]])
    plan = lot.solve(lot.Gaussian([1.0, 0], a), lot.Gaussian([0.0, 5], b), epsilon=3.0)
    transport, x = trained(plan, 0).transport, X[:, :2]
    expected = [0, 5] + (x - [1, 0]) @ np.asarray(gaussian_matrix(a, b, 0)).T
    for steps in (1, 3, 16):
        assert uvp(transport.with_steps(steps)(x, warn=False), expected) < 0.01


def test_it_reaches_the_target_and_on_a_line_is_the_monotone_map(peaks):
    plan, y = peaks
    flow = trained(plan, 600)
    assert max(distance(flow, y, steps) for steps in (1, 2, 5, 16, 50)) < 0.12
    x = np.array([-1.5, -0.7, -0.3, 0.3, 0.7, 1.5])
    np.testing.assert_allclose(
        flow.transport(x[:, None])[:, 0], np.quantile(y, norm.cdf(x)), atol=0.15
    )
    assert wasserstein_distance(plan.barycentric(torch.randn(4000, 1))[:, 0], y) > 0.15


@pytest.mark.parametrize(("pairs", "straight"), [("minibatch", True), ("independent", False)])
def test_without_shortcuts_one_step_needs_good_pairs(peaks, pairs, straight):
    plan, y = peaks
    flow = trained(plan, 400, pairs=pairs, shortcuts=0)
    assert distance(flow, y, 50) < 0.2
    # Independent pairs send every point to the target's mean.
    assert distance(flow, y, 1) < 0.25 if straight else distance(flow, y, 1) > 1.5


def test_unlike_scales_and_a_constant_column_do_no_harm():
    rng = np.random.default_rng(0)
    y = np.c_[rng.lognormal(10, 0.5, 500), rng.normal(45, 10, 500), rng.poisson(2, 500), [7] * 500]
    with pytest.warns(UserWarning):
        flow = trained(lot.solve(lot.Gaussian(torch.zeros(4)), y, solver=HASTY), 300)
    for steps in (1, 16):
        found = flow.transport.generate(4000, steps=steps).numpy()
        gaps = [wasserstein_distance(found[:, j], y[:, j]) / y[:, j].std() for j in range(3)]
        assert max(gaps) < 0.25 and (found[:, 3] == 7).all()


def test_a_relaxed_plans_flow_leaves_out_what_the_plan_does():
    y = np.concatenate([X + 1, X[:9] + 12])
    flow = trained(lot.solve(X, y, epsilon=0.3, source_penalty=2.0, target_penalty=2.0), 300)
    assert np.abs(flow.transport(X)).max() < 6


def curve(count):
    """Rows of 12 columns in [0, 1] that lie on a bent line."""
    along = torch.rand(count, 1, generator=torch.Generator().manual_seed(0))
    return (1.5 - 4 * (along - torch.linspace(0, 1, 12)).abs()).clamp(0, 1)


@pytest.fixture(scope="module")
def narrow_plan():
    return lot.solve(lot.Gaussian.fit(curve(500)), curve(500), components=2, solver=HASTY)


def test_a_latent_flow_lands_on_the_data_within_its_bounds(narrow_plan):
    flow = trained(narrow_plan, 700, decoder=SMALL)
    for steps in (1, 16):
        found = flow.transport.generate(2000, steps=steps)
        assert torch.cdist(found, curve(5000)).amin(1).median() < 0.1
        assert (found.mean(0) - curve(500).mean(0)).abs().max() < 0.07
        assert found.min() == 0 and found.max() == 1
    assert flow.transport.forward_map.width == 2


class Stop(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, module, *_):
        if module.progress.steps == self.step:
            raise InterruptedError


@pytest.mark.parametrize("stop", [4, 25], ids=["in the latent", "in the flow"])
def test_it_resumes_as_if_unbroken(narrow_plan, tmp_path, stop):
    keeper = ModelCheckpoint(tmp_path, every_n_train_steps=1, save_last=True)
    options = {"callbacks": [keeper, Stop(stop)], "enable_checkpointing": True}
    with pytest.raises(InterruptedError):
        trained(narrow_plan, 40, options, decoder=SMALL)
    resumed = lot.FlowModule(narrow_plan, network=SMALL, decoder=SMALL, batch_size=128)
    data = lot.PairDataModule(*narrow_plan.problem.measures)
    trainer(max_steps=40).fit(resumed, data, ckpt_path=tmp_path / "last.ckpt")
    whole = trained(narrow_plan, 40, decoder=SMALL)
    torch.testing.assert_close(resumed.transport.generate(9), whole.transport.generate(9))


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
@pytest.mark.parametrize("latent", [None, 2])
def test_it_comes_back_from_a_checkpoint_and_a_file(tmp_path, precision, latent):
    flow = trained(lot.solve(X, Y), 12, {"precision": precision}, latent=latent, steps=3)
    flow.trainer.save_checkpoint(tmp_path / "flow.ckpt")
    flow.transport.save(tmp_path / "flow.pt")
    expected = flow.transport(X)
    assert np.isfinite(expected).all() and (flow.transport.with_steps(1)(X) != expected).any()
    loaded = lot.FlowModule.load_from_checkpoint(tmp_path / "flow.ckpt").transport
    for other in (loaded, lot.load(tmp_path / "flow.pt")):
        np.testing.assert_allclose(other(X), expected, atol=1e-6)


class Own(nn.Module):
    """A velocity that depends on the time alone."""

    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(3))

    def forward(self, points, times, lengths):
        assert points.shape[1:] == (3,) and times.shape == lengths.shape == points.shape[:1]
        return self.shift.expand_as(points)


def test_a_users_network_sees_raw_points():
    flow = trained(lot.solve(X, X + 3, epsilon=0.01), 300, network=Own(), learning_rate=0.1)
    np.testing.assert_allclose(flow.transport(X), X + 3, atol=0.05)


def test_a_convolutional_network_gets_the_time_as_channels():
    x, y = torch.randn(40, 2, 4, 4), torch.rand(40, 2, 4, 4)
    flow = trained(lot.solve(x, y), 60, network=lot.ConvNet(8, 1))
    assert flow.transport.generate(5).shape == (5, 2, 4, 4)
    assert flow.figures["loss"] < trained(flow.plan, 2, network=lot.ConvNet(8, 1)).figures["loss"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a positive whole number"),
        ({"shortcuts": -1}, "shortcuts must be a whole number from 0"),
        ({"latent": 3}, "latent must be under the samples' 3 columns"),
        ({"network": Own}, "must be an instance"),
        ({"network": lot.ConvNet()}, r"the flow's states are \(3,\)"),
        ({"pairs": "best"}, "unknown pairs"),
        ({"decoder": SMALL}, "a decoder needs a latent"),
        ({"latent": 2, "decoder": nn.Linear(2, 5)}, "the decoder must give 3 numbers"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        trained(lot.solve(X, Y), 2, **options)


def test_steps_need_a_flow():
    with pytest.raises(ValueError, match="steps are for a flow"):
        lot.fit(X, Y, max_steps=0).generate(3, steps=2)


@pytest.mark.slow
@pytest.mark.parametrize("latent", ["null", 2])
def test_the_commands_serve_it(cli, tables, tmp_path, latent):
    flags = ["--source", tables[0], "--target", tables[1], "--map", "lot.FlowModule"]
    flags += ["--map.max_steps", 40, "--map.latent", latent, "--inverse", "--standardize"]
    assert "Map: a flow in 16 steps" in cli("fit", *flags, "--out", "run")
    assert "no blur to refine" in cli("fit", *flags, "--refine", fails=True)
    cli("fit", "--resume", "run", "--map.max_steps", 60)
    config = yaml.safe_load((tmp_path / "run/config.yaml").read_text())
    transport = lot.load("run")
    assert transport.map_steps == 60 and config["map"]["class_path"].endswith("FlowModule")
    cli("sample", "run", "--steps", 2, "--count", 7, "--output", "drawn.npy")
    np.testing.assert_allclose(np.load("drawn.npy"), transport.generate(7, steps=2))
    cli("transform", "run", "--steps", 2, "--input", tables[0], "--output", "mapped.npy")
    x = np.loadtxt(tables[0], delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        np.load("mapped.npy"), expected := transport.with_steps(2)(x), atol=1e-4
    )
    for name in ("flow.pt2", "flow.onnx"):
        cli("export", "run", "--steps", 2, "--output", name)
    given = torch.tensor(x, dtype=transport.plan.kind.dtype)
    np.testing.assert_allclose(torch.export.load("flow.pt2").module()(given), expected, atol=1e-4)
    (found,) = onnxruntime.InferenceSession("flow.onnx").run(None, {"samples": given.numpy()})
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_a_file_is_generated_from_fresh_noise(cli, tables):
    flags = ["--noise", "--target", tables[1], "--standardize", "--map", "lot.FlowModule"]
    cli("fit", *flags, "--map.max_steps", 20, "--out", "run")
    cli("fit", "--resume", "run", "--map.max_steps", 40)
    cli("sample", "run", "--count", 3000, "--output", "drawn.csv")
    found, y = (np.loadtxt(path, delimiter=",", skiprows=1) for path in ("drawn.csv", tables[1]))
    assert len(np.unique(found, axis=0)) == 3000
    np.testing.assert_allclose([found.mean(0), found.std(0)], [y.mean(0), y.std(0)], rtol=0.15)
    assert "takes the place of" in cli("fit", *flags, "--source", tables[0], fails=True)
