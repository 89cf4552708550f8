"""The modules in a user's own Trainer, with none of lot's callbacks."""

import re
from pathlib import Path

import numpy as np
import ot
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lot
from tests.oracles import clouds, trainer
from tests.training.test_dual import dense_dual

X, Y, _, _ = clouds()
COLD = {"epsilon": 1.0, "warm_start": False, "tol": 0}


def data(batch_size=32):
    return lot.PairDataModule(X, Y, batch_size)


def saved(module, path, datamodule=None, steps=20):
    fitter = trainer(max_steps=steps)
    fitter.fit(module, datamodule or data())
    fitter.save_checkpoint(path)
    assert torch.load(path, weights_only=True)["hyper_parameters"] == module.hparams
    return path


@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_the_logged_objective_is_the_dual_on_the_batch(regularizer):
    pairs = []

    class Compare(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            x, y = batch
            self.expected = dense_dual(regularizer, module.u(x), module.v(y), x.points, y.points, 1)

        def on_train_batch_end(self, trainer, *_):
            pairs.append((float(trainer.callback_metrics["dual/objective"]), float(self.expected)))

    module = lot.DualOTModule(regularizer=regularizer, **COLD)
    trainer(max_steps=20, callbacks=[Compare()]).fit(module, data())
    assert len(pairs) == 20
    np.testing.assert_allclose(*np.transpose(pairs), atol=1e-4)


def test_a_logger_gets_the_curves_and_the_arguments(tmp_path):
    logger = CSVLogger(tmp_path)
    trainer(max_steps=100, logger=logger).fit(lot.DualOTModule(**COLD), data())
    rows = pd.read_csv(Path(logger.log_dir) / "metrics.csv")
    assert rows["step"][rows["dual/objective"].notna()].tolist() == [0, 50, 100]
    assert (
        rows["dual/marginal_error"].dropna().iloc[-1]
        < rows["dual/marginal_error"].dropna().iloc[0] / 5
    )
    assert "epsilon: 1.0" in (Path(logger.log_dir) / "hparams.yaml").read_text()


def test_early_stopping_ends_the_run_with_a_plan():
    stopping, module = EarlyStopping("dual/objective", mode="max"), lot.DualOTModule(**COLD)
    fitter = trainer(max_steps=5000, limit_train_batches=20, callbacks=[stopping])
    fitter.fit(module, data())
    assert stopping.stopped_epoch > 0 and module.progress.steps == fitter.global_step < 5000
    assert module.plan.stop_reason == "stopped" and module.plan.marginal_error < 0.2


@pytest.mark.parametrize("options", [COLD, {}], ids=["by steps", "by the start alone"])
def test_the_best_checkpoint_gives_its_plan(tmp_path, options):
    keeper = ModelCheckpoint(tmp_path, monitor="dual/objective", mode="max")
    fitter = trainer(
        max_steps=200, limit_train_batches=50, callbacks=[keeper], enable_checkpointing=True
    )
    fitter.fit(lot.DualOTModule(**options), data(128))
    plan = lot.DualOTModule.load_from_checkpoint(keeper.best_model_path).plan
    expected = ot.sinkhorn([], [], ot.dist(X, Y), plan.epsilon, numItermax=10_000)
    assert np.abs(plan.dense() - expected).sum() < 0.02
    assert float(keeper.best_model_score) == pytest.approx(plan.dual_objective, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (lot.DualOTModule, {"epsilon": np.float32(1), "cost": lot.Cosine(), "components": 2}),
        (lot.DualOTModule, {"source_potential": lot.MLP((8,)), "regularizer": lot.L2()}),
        (lot.DualOTModule, {"use_labels": True}),
        (lot.SemiDualOTModule, {}),
    ],
)
def test_a_dual_comes_back_from_its_checkpoint_alone(tmp_path, kind, options):
    module, labelled = kind(**options), lot.PointCloud(X, labels=X[:, 0] > 0)
    path = saved(module, tmp_path / "dual.ckpt", lot.PairDataModule(labelled, Y))
    loaded = kind.load_from_checkpoint(path)
    assert loaded.hparams == module.hparams and repr(loaded.plan) == repr(module.plan)
    torch.testing.assert_close(loaded.state_dict(), module.state_dict())
    np.testing.assert_allclose(loaded.plan.dense(), module.plan.dense())
    assert isinstance(loaded.plan.dense(), np.ndarray)


def test_a_sampling_functions_default_epsilon_comes_back(tmp_path):
    module, pair = lot.DualOTModule(tol=0.5), lot.PairDataModule(lambda n: torch.rand(n, 3), Y)
    loaded = lot.DualOTModule.load_from_checkpoint(saved(module, tmp_path / "dual.ckpt", pair))
    assert loaded.plan.epsilon == module.plan.epsilon
    assert (loaded.plan.u(X) == module.plan.u(X)).all()


@pytest.mark.parametrize("direction", ["forward", "inverse"])
@pytest.mark.parametrize("stage", ["map", "refine", "brenier"])
@pytest.mark.usefixtures("quick_scores")
def test_a_map_comes_back_from_its_checkpoint_alone(tmp_path, direction, stage):
    start = lot.fit(X, Y, inverse=True, max_steps=5)
    if stage == "brenier":
        module = lot.BrenierModule(start, direction=direction, width=8)
    elif stage == "refine":
        module = lot.RefinementModule(start, direction=direction, potential=lot.MLP((8,)))
    else:
        module = lot.BarycentricMapModule(start.plan, direction=direction, network=lot.MLP((8,)))
    loaded = type(module).load_from_checkpoint(saved(module, tmp_path / "map.ckpt"))
    assert torch.equal(loaded(torch.tensor(X)), module(torch.tensor(X)))
    assert repr(loaded.transport) == repr(module.transport)


def test_a_users_own_objects_are_asked_for_again(tmp_path):
    def cost(x, y):
        return torch.cdist(x, y, p=1)

    dual = lot.DualOTModule(cost=cost)
    path = saved(dual, tmp_path / "dual.ckpt")
    with pytest.raises(ValueError, match="pass it to load_from_checkpoint as cost="):
        lot.DualOTModule.load_from_checkpoint(path)
    plan = lot.DualOTModule.load_from_checkpoint(path, cost=cost).plan
    assert (plan.dense() == dual.plan.dense()).all()

    mapper = lot.BarycentricMapModule(plan, network=nn.Linear(3, 3))
    path = saved(mapper, tmp_path / "map.ckpt")
    with pytest.raises(ValueError, match="plan="):
        lot.BarycentricMapModule.load_from_checkpoint(path, network=nn.Linear(3, 3))
    loaded = lot.BarycentricMapModule.load_from_checkpoint(path, plan=plan, network=nn.Linear(3, 3))
    assert (loaded.transport(X) == mapper.transport(X)).all()


def test_large_data_stay_out_of_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("lot.training.stage._MOST_STORED_NUMBERS", 100)
    module = lot.DualOTModule()
    path = saved(module, tmp_path / "dual.ckpt")
    with pytest.raises(ValueError, match="ckpt_path="):
        lot.DualOTModule.load_from_checkpoint(path)
    (figures,) = trainer().validate(lot.DualOTModule(), data(), ckpt_path=path, verbose=False)
    assert figures["dual/transport_cost"] == pytest.approx(module.plan.transport_cost)


def test_a_loaded_module_trains_on_for_a_new_trainers_steps(tmp_path):
    path, unbroken = saved(lot.DualOTModule(**COLD), tmp_path / "d.ckpt"), lot.DualOTModule(**COLD)
    loaded = lot.DualOTModule.load_from_checkpoint(path)
    with pytest.raises(ValueError, match="other data"):
        trainer(max_steps=10).fit(loaded, lot.PairDataModule(X, Y + 1))
    trainer(max_steps=10).fit(loaded, data())
    trainer(max_steps=30).fit(unbroken, data())
    assert torch.equal(loaded.u.potential.values, unbroken.u.potential.values)


def test_validate_test_and_predict_agree_with_pot():
    matrix, dual = ot.sinkhorn([], [], costs := ot.dist(X, Y), 1.0), lot.DualOTModule(epsilon=1.0)
    means, fitter = len(X) * matrix @ Y, trainer(max_steps=10)
    fitter.fit(dual, data())
    (figures,) = fitter.validate(dual, data(), verbose=False)
    primal = (matrix * (costs + np.log(matrix * matrix.size) - 1)).sum()
    assert figures["dual/val_objective"] == pytest.approx(primal, rel=1e-3)
    assert figures["dual/transport_cost"] == pytest.approx((matrix * costs).sum(), rel=1e-3)
    np.testing.assert_allclose(torch.cat(fitter.predict(dual, data())), means, atol=0.01)

    mapper, fitter = lot.BarycentricMapModule(dual.plan), trainer(max_steps=200)
    fitter.fit(mapper, data())
    loader = DataLoader(TensorDataset(torch.tensor(X)), batch_size=7)
    for batches in (fitter.predict(mapper, data()), fitter.predict(mapper, loader)):
        np.testing.assert_allclose(torch.cat(batches), means, atol=0.05)
    new = lot.PairDataModule(X.repeat(60, 0), Y)
    (figures,) = fitter.test(mapper, new, verbose=False)
    assert figures["map/test_loss"] == pytest.approx((matrix * ot.dist(means, Y)).sum(), rel=0.06)
    (shifted,) = fitter.test(mapper, lot.PairDataModule(X, Y + np.array([5, 0, 0])), verbose=False)
    assert figures["map/test_distance"] < 0.6 and 4.9 < shifted["map/test_distance"] < 5.2


@pytest.mark.parametrize("stage", ["dual", "map", "refine", "brenier"])
@pytest.mark.usefixtures("quick_scores")
def test_gradients_are_clipped_to_the_modules_limit(stage):
    def largest_norm(limit):
        start, norms = lot.fit(X, Y, max_steps=0), []
        module = {
            "dual": lambda **clip: lot.DualOTModule(source_potential=lot.MLP((8,)), **clip),
            "map": lambda **clip: lot.BarycentricMapModule(start.plan, **clip),
            "refine": lambda **clip: lot.RefinementModule(start, **clip),
            "brenier": lambda **clip: lot.BrenierModule(start, **clip),
        }[stage](gradient_clip_val=limit)

        class Watch(Callback):
            def on_train_batch_end(self, trainer, module, *_):
                parts = [one.grad.flatten() for one in module.parameters() if one.grad is not None]
                norms.append(float(torch.cat(parts).norm()))

        trainer(max_steps=5, callbacks=[Watch()]).fit(module, data())
        return max(norms)

    assert largest_norm(1e-3) == pytest.approx(1e-3, rel=0.01) and largest_norm(None) > 1e-2


def test_a_bare_trainer_ends_and_max_steps_is_a_whole_budget(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lot.BarycentricMapModule, "default_steps", 30)
    dual = lot.DualOTModule(**COLD)
    Trainer(max_steps=40).fit(dual, data())
    mapper = lot.BarycentricMapModule(dual.plan)
    Trainer().fit(mapper, data())
    assert (dual.progress.steps, mapper.progress.steps) == (40, 30)
    assert dual.plan.stop_reason == mapper.progress.stop_reason == "max_steps"


def test_a_subclass_may_take_arrays_and_bring_callbacks():
    class Own(lot.DualOTModule):
        def __init__(self, extra):
            super().__init__(max_steps=7, **COLD)

        def configure_callbacks(self):
            return []

    module = Own(np.ones(3))
    trainer().fit(module, data())
    assert module.progress.steps == 7


def test_no_private_attribute_of_a_trainer_is_read():
    source = "".join(file.read_text("utf-8") for file in Path(lot.__file__).parent.rglob("*.py"))
    assert re.findall(r"\._trainer\b|\btrainer(?:\.\w+)*?\._\w+\b(?! = )", source) == []
