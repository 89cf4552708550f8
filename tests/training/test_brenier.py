from unittest import mock

import numpy as np
import onnxruntime
import pytest
import torch
from pytorch_lightning import Callback

import lot
from lot.callbacks.checkpoints import read_checkpoint
from lot.cli import main
from lot.geometry.gaussian import shared_frame
from lot.networks.gradients import GradientField, GradientMLP
from lot.training.pipeline import Pipeline
from tests.oracles import bent, clouds, gaussian_matrix, trainer, uvp


def draws(count, dim=3, seed=0):
    return torch.randn(count, dim, generator=torch.Generator().manual_seed(seed))


@pytest.fixture(scope="module")
def blurred():
    """In odd units, far from the origin, which must not matter."""
    data = lot.PairDataModule(1e3 * draws(8000) + 1e4, 1e-2 * bent(draws(8000, seed=1)) - 1)
    return data, lot.fit(*data.measures, epsilon=30.0, max_steps=100, inverse=True)


@pytest.fixture(scope="module")
def refined(blurred):
    module = lot.BrenierModule(blurred[1], batch_size=256, max_steps=600)
    with mock.patch("lot.training.refiner._JUDGED_POINTS", 2048):
        trainer().fit(module, blurred[0])
    return module.transport


NEW_X, NEW_Y = 1e3 * draws(2000, seed=2) + 1e4, 1e-2 * bent(draws(2000, seed=2)) - 1


@pytest.mark.parametrize(("dim", "hidden"), [(3, [8, 8, 8]), (8, [8, 5]), (1, [4])])
def test_the_written_gradient_is_autograds(dim, hidden):
    field = GradientMLP(hidden).build((dim,), scalar=False).double()
    for parameter in field.parameters():
        torch.nn.init.normal_(parameter)
    z = draws(20, dim).double().requires_grad_()
    (expected,) = torch.autograd.grad(field.potential(z).sum(), z)
    torch.testing.assert_close(field.gradient(z), expected)


def test_the_shared_frame_holds_the_gaussians_map():
    x, y = (lot.PointCloud(points) for points in clouds(20_000, 20_000)[:2])
    inward, target_frame, outward = shared_frame(x, y)
    expected = gaussian_matrix(x.moments()[1].numpy(), y.moments()[1].numpy(), 0)
    np.testing.assert_allclose(inward @ outward, expected, atol=1e-3)
    np.testing.assert_allclose(target_frame @ outward, np.eye(3), atol=1e-9)


def test_it_finds_the_monge_map_from_samples(blurred, refined):
    assert refined.refined and uvp(refined(NEW_X), NEW_Y) < 0.5 < uvp(blurred[1](NEW_X), NEW_Y) / 10


@pytest.mark.usefixtures("quick_scores", "small_draws")
def test_it_finds_the_inverse_map_between_samplers():
    data = lot.PairDataModule(lot.Gaussian(torch.zeros(3)), lambda n: bent(torch.randn(n, 3)))
    start = lot.fit(*data.measures, epsilon=3.0, tol=0, max_steps=20, inverse=True)
    module = lot.BrenierModule(start, direction="inverse", batch_size=256, max_steps=300)
    trainer().fit(module, data)
    assert uvp(module.transport.inverse(bent(draws(2000))), draws(2000)) < 1
    assert torch.equal(module.transport(draws(5)), start(draws(5)))


def test_the_map_is_saved_and_exported(refined, tmp_path):
    with torch.inference_mode():
        expected = refined(NEW_X)
    refined.save(tmp_path / "transport.pt")
    assert torch.equal(lot.load(tmp_path)(NEW_X), expected)
    for name in ("map.pt2", "map.onnx"):
        refined.export(tmp_path / name)
    torch.testing.assert_close(torch.export.load(tmp_path / "map.pt2").module()(NEW_X), expected)
    session = onnxruntime.InferenceSession(tmp_path / "map.onnx")
    np.testing.assert_allclose(session.run(None, {"samples": NEW_X.numpy()})[0], expected, 1e-5)


@pytest.mark.usefixtures("quick_scores")
def test_a_diverging_run_keeps_the_earlier_map(blurred):
    data, start = blurred
    module = lot.BrenierModule(start, learning_rate=1e3, batch_size=64, max_steps=200)
    trainer().fit(module, data)
    assert module.setbacks > 0 and torch.isfinite(module(NEW_X)).all()
    data = lot.PairDataModule(*(side.points[:800] for side in data.measures))
    good = lot.fit(*data.measures, max_steps=200, refine=False)
    module = lot.BrenierModule(good, learning_rate=1e3, batch_size=64, max_steps=200)
    trainer().fit(module, data)
    assert not module.transport.refined and torch.equal(module.transport(NEW_X), good(NEW_X))


@pytest.mark.usefixtures("quick_scores")
def test_it_stops_before_it_overfits():
    data = lot.PairDataModule(draws(2000, 8), bent(draws(2000, 8, seed=1)))
    module = lot.BrenierModule(lot.fit(*data.measures, max_steps=0), width=64, max_steps=3000)
    x, errors = draws(2000, 8, seed=2), []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if module.progress.steps % 50 == 0 and not trainer.should_stop:
                errors.append(uvp(module.average(x), bent(x)))

    trainer(callbacks=[Watch()]).fit(module, data)
    assert module.progress.stop_reason == "overfitting" and module.progress.steps < 1500
    assert uvp(module.best(x), bent(x)) < 0.8 * errors[-1]


@pytest.mark.usefixtures("quick_scores")
def test_a_column_that_never_varied_moves_nothing():
    x, y = draws(600) * torch.tensor([1, 1, 0]), bent(draws(600, seed=1))
    module = lot.BrenierModule(lot.fit(x, y, max_steps=0), max_steps=30)
    trainer().fit(module, lot.PairDataModule(x, y))
    torch.testing.assert_close(module.best(x + torch.tensor([0, 0, 1])), module.best(x))


def test_another_cost_is_refused():
    x, y = clouds()[:2]
    module = lot.BrenierModule(lot.fit(x, y, cost="cityblock", max_steps=0))
    with pytest.raises(ValueError, match="needs the cost sqeuclidean"):
        trainer().fit(module, lot.PairDataModule(x, y))


@pytest.mark.parametrize(
    ("count", "dual", "mapping", "options", "expected"),
    [
        (5000, {}, {}, {}, lot.BrenierModule),
        (2000, {}, {}, {}, None),
        (2000, {}, {}, {"max_seconds": 60}, None),
        (5000, {}, {}, {"max_seconds": 5}, lot.BrenierModule),
        (5000, {"epsilon": 1.0}, {}, {}, None),
        (5000, {"epsilon_scale": 3}, {}, {}, None),
        (5000, {}, {"debias": False}, {}, None),
        (5000, {}, {"max_steps": 50}, {}, None),
        (5000, {"cost": "cityblock"}, {}, {}, None),
        (100, {"cost": "cityblock"}, {}, {"refine": True}, lot.RefinementModule),
        (100, {}, {"network": lot.MLP((8,))}, {"refine": True}, lot.RefinementModule),
    ],
)
def test_which_refinement_is_tried(count, dual, mapping, options, expected):
    data = lot.PairDataModule(*clouds(count, count)[:2])
    pipeline = Pipeline(
        data, lot.DualOTModule(**dual), map=lot.BarycentricMapModule(**mapping), **options
    )
    assert pipeline.check().refine == (expected.__name__ if expected else False)


def test_a_short_limit_ends_the_run_before_refinement_and_says_so(monkeypatch):
    monkeypatch.setattr(lot.BarycentricMapModule, "enough_steps", lambda _: 2)
    transport = lot.fit(*clouds(5000, 5000, 2)[:2], max_seconds=19)
    assert transport.recipe.refine == "BrenierModule" and not transport.refined
    assert "refine" in transport.verdict["cut_by_clock"]


@pytest.mark.usefixtures("quick_scores")
@pytest.mark.slow
def test_the_defaults_refine_where_that_helps(monkeypatch):
    x, y, new = draws(5000, 8), bent(draws(5000, 8, seed=1)), draws(2000, 8, seed=2)
    # Only the refinement is shortened: the map that it has to beat trains in full.
    monkeypatch.setattr(lot.BrenierModule, "default_steps", 350)
    start_from = lot.BrenierModule.start_from
    with mock.patch.object(
        lot.BrenierModule, "start_from", autospec=True, side_effect=start_from
    ) as started:
        default = lot.fit(x, y)
    _, plain = started.call_args.args
    assert not plain.refined and plain.map_steps == lot.fit(x, y, refine=False).map_steps
    assert default.refined and isinstance(default.network().network, GradientField)
    # The plain network scores 1, and about 0.6 where it can be kept to its bends.
    assert uvp(default(new), bent(new)) < min(0.5, 0.8 * uvp(plain(new), bent(new)))


@pytest.mark.parametrize("kind", ["BrenierModule", "RefinementModule"])
@pytest.mark.usefixtures("quick_scores")
def test_a_run_resumes_with_the_refinement_that_it_began(kind, tmp_path, monkeypatch):
    """Earlier releases took `refine: true` to mean RefinementModule."""
    for name, points in zip("xy", clouds(100, 100), strict=False):
        np.save(tmp_path / f"{name}.npy", points)
    run, files = tmp_path / "run", [f"--source={tmp_path}/x.npy", f"--target={tmp_path}/y.npy"]
    monkeypatch.setattr(getattr(lot, kind), "default_steps", 20)
    with monkeypatch.context() as patch:
        patch.setattr("lot.commands.fit.begun_refiner", lambda _: getattr(lot, kind))
        flags = ["--map.max_steps=5", "--refine=true", "--wandb.mode=disabled"]
        assert main(["fit", *files, *flags, f"--out={run}"]) == 0
    expected = lot.load(run)(np.ones((1, 3)))
    for name in ("summary.json", "transport.pt"):
        (run / name).unlink()
    assert main(["fit", "--resume", str(run)]) == 0
    assert read_checkpoint(run / "checkpoints/refine.ckpt")["lot"]["progress"]["steps"] == 20
    assert (lot.load(run)(np.ones((1, 3))) == expected).all()
