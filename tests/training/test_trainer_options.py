"""Each argument of the Trainer and each stock callback works, or is refused with its reason."""

import inspect
from pathlib import Path
from typing import Any, NamedTuple

import lightning.pytorch
import pandas as pd
import pytest
import pytorch_lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

import lot
from tests.oracles import clouds

X, Y = (torch.tensor(one).float() for one in clouds()[:2])
PLAN = lot.solve(X, Y, epsilon=1.0)
STEPS = 6


class Network(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        torch.manual_seed(0)
        self.backbone = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh())
        self.head = nn.Linear(8, outputs)

    def forward(self, points, *_):
        return self.head(self.backbone(points))


def stage_of(name):
    if name == "dual":
        network = Network(1)
        solver = lot.DualAscent(source_potential=network, default_steps=STEPS, default_visits=1)
        module = lot.DualOTModule(solver=solver, epsilon=4.0, tol=0, batch_size=16)
    else:
        kind = {"map": lot.BarycentricMapModule, "flow": lot.FlowModule}[name]
        module = kind(PLAN, network=(network := Network(3)), batch_size=16)
    vars(module)["backbone"], module.default_steps = network.backbone, STEPS
    return module


class Run:
    """A fit, and what a callback saw of it."""

    def __init__(self, pl, stage, options, data=None):
        self.batches, self.norms, self.validations, self.modes = [], [], [], set()
        self.module, self.pl = stage_of(stage), pl
        self.curve = f"{self.module.name}/{'objective' if stage == 'dual' else 'loss'}"
        self.data = data or lot.PairDataModule(X, Y)
        watch = pl.callbacks.LambdaCallback(
            on_train_batch_end=self._after_batch,
            on_validation_end=lambda trainer, _: self.validations.append(trainer.global_step),
        )
        options = {"logger": False, "enable_checkpointing": False, **options(self)}
        options = {"enable_progress_bar": False, "enable_model_summary": False, **options}
        self.given = options.pop("callbacks", [])
        options = {"accelerator": "cpu", "num_sanity_val_steps": 0, **options}
        self.trainer = pl.Trainer(callbacks=[watch, *self.given], **options)
        self.trainer.fit(self.module, self.data)

    def _after_batch(self, trainer, module, outputs, batch, index):
        self.batches.append(tuple(batch.source.indices.tolist()))
        found = [one.grad.flatten() for one in module.parameters() if one.grad is not None]
        self.norms.append(torch.cat(found) if found else None)
        self.modes.add((torch.are_deterministic_algorithms_enabled(), torch.is_anomaly_enabled()))

    @property
    def steps(self):
        assert self.module.progress.stop_reason
        return self.module.progress.steps

    def csv(self):
        return self.pl.loggers.CSVLogger("logs")

    def logged(self):
        return pd.read_csv(Path(self.trainer.logger.log_dir) / "metrics.csv")

    def evaluated(self, task):
        return getattr(self.trainer, task)(self.module, datamodule=self.data)


class Works(NamedTuple):
    options: Any
    shown_by: Any


class Refused(NamedTuple):
    options: Any
    reason: str
    data: Any = None


def files(pattern):
    return sorted(Path().rglob(pattern))


def short(**options):
    return {"limit_train_batches": 2, **options}


def using(name, *given, options=(), **named):
    """The stock callback of that name; "curve" stands for the stage's own."""

    def made(run):
        arguments = {key: run.curve if one == "curve" else one for key, one in named.items()}
        logger = {"logger": run.csv(), "log_every_n_steps": 1}
        callback = getattr(run.pl.callbacks, name)(*given, **arguments)
        return {"callbacks": [callback], **logger, **dict(options)}

    return made


def own(base, **methods):
    return lambda run: {"callbacks": [type("Own", (getattr(run.pl.callbacks, base),), methods)()]}


def is_frozen(run):
    before = Network(3).backbone[0].weight
    return torch.equal(run.module.backbone[0].weight, before) and run.steps == STEPS


ARGUMENTS = {
    "accelerator": Works({"accelerator": "cpu"}, lambda run: run.steps == STEPS),
    "strategy": Refused(
        lambda run: {"strategy": run.pl.strategies.ModelParallelStrategy()}, "use ddp"
    ),
    # tests/training/test_distributed.py and tests/commands/test_launchers.py take more than one.
    "devices": Works({"devices": 1}, lambda run: not run.module.progress.shared),
    "num_nodes": Works({"num_nodes": 1}, lambda run: not run.module.progress.shared),
    "use_distributed_sampler": Works(
        {"use_distributed_sampler": False}, lambda run: len(set(run.batches)) == STEPS
    ),
    "sync_batchnorm": Works({"sync_batchnorm": True}, lambda run: run.steps == STEPS),
    "precision": Works({"precision": "64-true"}, lambda run: run.norms[0].dtype == torch.float64),
    "precision that is too low": Refused({"precision": "bf16-true"}, "rounds potentials"),
    "plugins": Works(
        lambda run: {"plugins": [run.pl.plugins.DoublePrecision()]},
        lambda run: run.norms[0].dtype == torch.float64,
    ),
    "logger": Works(lambda run: {"logger": run.csv()}, lambda run: len(run.logged()) > 0),
    "log_every_n_steps": Works(
        lambda run: {"logger": run.csv(), "log_every_n_steps": 2},
        lambda run: run.logged().dropna(subset=run.curve)[run.curve].count() in (3, 4),
    ),
    "enable_autolog_hparams": Works(
        lambda run: {"logger": run.csv(), "enable_autolog_hparams": False},
        lambda run: all("max_steps" not in one.read_text() for one in files("hparams.yaml")),
    ),
    "callbacks": Works({}, lambda run: len(run.batches) == STEPS),
    "fast_dev_run": Works({"fast_dev_run": 2}, lambda run: run.steps == 2),
    "max_epochs": Works(short(max_epochs=5), lambda run: run.steps == 10),
    "min_epochs": Works(short(min_epochs=5), lambda run: run.steps == 10),
    "max_steps": Works({"max_steps": 9}, lambda run: run.steps == 9),
    "min_steps": Works(short(min_steps=9), lambda run: run.steps == 9),
    "max_time": Works(
        {"max_time": {"milliseconds": 1}, "max_steps": 10**9}, lambda run: run.steps < 10**3
    ),
    "limit_train_batches": Works({"limit_train_batches": 0}, lambda run: run.steps == 0),
    "limit_val_batches": Works({"limit_val_batches": 0}, lambda run: not run.validations),
    "limit_test_batches": Works({"limit_test_batches": 0}, lambda run: not run.evaluated("test")),
    "limit_predict_batches": Works(
        {"limit_predict_batches": 0}, lambda run: not run.evaluated("predict")
    ),
    "overfit_batches": Works({"overfit_batches": 2}, lambda run: len(set(run.batches)) == 2),
    "val_check_interval": Works(
        {"val_check_interval": 2}, lambda run: run.validations == [2, 4, 6]
    ),
    "check_val_every_n_epoch": Works(
        short(check_val_every_n_epoch=2), lambda run: run.validations == [4]
    ),
    "num_sanity_val_steps": Works({"num_sanity_val_steps": 1}, lambda run: run.validations[0] == 0),
    "enable_checkpointing": Works({"enable_checkpointing": True}, lambda run: files("*.ckpt")),
    "default_root_dir": Works(
        {"enable_checkpointing": True, "default_root_dir": "here"},
        lambda run: files("*.ckpt")[0].parts[0] == "here",
    ),
    "enable_progress_bar": Works(
        {"enable_progress_bar": True}, lambda run: run.trainer.progress_bar_metrics
    ),
    "enable_model_summary": Works({"enable_model_summary": True}, lambda run: run.steps == STEPS),
    "accumulate_grad_batches": Works(
        {"accumulate_grad_batches": 2}, lambda run: len(set(run.batches)) == 2 * run.steps == 12
    ),
    "gradient_clip_val": Works(
        {"gradient_clip_val": 1e-4}, lambda run: 0.99e-4 < run.norms[0].norm() < 1.01e-4
    ),
    "gradient_clip_algorithm": Works(
        {"gradient_clip_val": 1e-4, "gradient_clip_algorithm": "value"},
        lambda run: run.norms[0].max() <= 1e-4 < run.norms[0].norm(),
    ),
    "deterministic": Works({"deterministic": True}, lambda run: run.modes == {(True, False)}),
    "detect_anomaly": Works({"detect_anomaly": True}, lambda run: run.modes == {(False, True)}),
    "benchmark": Works({"benchmark": True}, lambda run: torch.backends.cudnn.benchmark),
    "inference_mode": Works(
        {"inference_mode": False}, lambda run: not run.evaluated("predict")[0].is_inference()
    ),
    "profiler": Works(
        {"profiler": "simple"}, lambda run: "training_step" in run.trainer.profiler.summary()
    ),
    "barebones": Works({"barebones": True}, lambda run: run.steps == STEPS),
    "reload_dataloaders_every_n_epochs": Works(
        short(reload_dataloaders_every_n_epochs=1), lambda run: len(set(run.batches)) == STEPS
    ),
    "reloading loaders": Refused(
        {"reload_dataloaders_every_n_epochs": 1},
        "would change the measures",
        [DataLoader(X, 8), DataLoader(Y, 8)],
    ),
    # Lightning's own litmodels uploads the checkpoints, if it is installed.
    "model_registry": Works(
        {"model_registry": "name", "enable_checkpointing": True}, lambda run: files("*.ckpt")
    ),
}
SAVING, BARS = {"enable_checkpointing": True}, {"enable_progress_bar": True}
CALLBACKS = {
    "BackboneFinetuning": Works(using("BackboneFinetuning", 99), is_frozen),
    "BaseFinetuning": Works(
        own(
            "BaseFinetuning",
            freeze_before_training=lambda self, module: self.freeze(module.backbone),
            finetune_function=lambda *_: None,
        ),
        is_frozen,
    ),
    "BasePredictionWriter": Works(
        own("BasePredictionWriter", write_on_batch_end=lambda *given: torch.save(given[3], "y.pt")),
        lambda run: torch.equal(run.evaluated("predict")[0], torch.load("y.pt")),
    ),
    "BatchSizeFinder": Refused(using("BatchSizeFinder"), "trial steps"),
    "Callback": Works(using("Callback"), lambda run: run.steps == STEPS),
    "Checkpoint": Works(using("Checkpoint", options=SAVING), lambda run: not files("*.ckpt")),
    "DeviceStatsMonitor": Works(
        using("DeviceStatsMonitor"), lambda run: run.logged().filter(like="cpu_percent").size
    ),
    "EarlyStopping": Works(
        using("EarlyStopping", monitor="curve", patience=1, min_delta=1e9, options=short()),
        lambda run: run.steps == 4,
    ),
    "EMAWeightAveraging": Refused(using("EMAWeightAveraging"), "moving average"),
    "GradientAccumulationScheduler": Works(
        using("GradientAccumulationScheduler", {1: 2}, options=short()),
        lambda run: (run.steps, len(set(run.batches))) == (6, 10),
    ),
    "LambdaCallback": Works({}, lambda run: len(run.batches) == STEPS),
    "LearningRateFinder": Refused(using("LearningRateFinder"), "trial steps"),
    "LearningRateMonitor": Works(
        using("LearningRateMonitor", "step"),
        lambda run: run.logged()["lr-Soap"].dropna().nunique() >= 4,
    ),
    "ModelCheckpoint": Works(
        using("ModelCheckpoint", every_n_train_steps=2, save_top_k=-1, options=SAVING),
        lambda run: len(files("*.ckpt")) == 3,
    ),
    "ModelPruning": Refused(using("ModelPruning", "l1_unstructured"), "would not reach"),
    "ModelSummary": Works(using("ModelSummary", 2), lambda run: run.steps == STEPS),
    "OnExceptionCheckpoint": Works(
        using("OnExceptionCheckpoint", ".", options=SAVING),
        lambda run: run.given[0].on_exception(run.trainer) or files("on_exception.ckpt"),
    ),
    "ProgressBar": Works(using("ProgressBar", options=BARS), lambda run: run.steps == STEPS),
    "RichModelSummary": Works(using("RichModelSummary"), lambda run: run.steps == STEPS),
    "RichProgressBar": Works(
        using("RichProgressBar", options=BARS), lambda run: run.steps == STEPS
    ),
    "SpikeDetection": Works(using("SpikeDetection"), lambda run: run.given[0].last_val != 0),
    "StochasticWeightAveraging": Refused(using("StochasticWeightAveraging", 0.1), "moving average"),
    "ThroughputMonitor": Works(
        using("ThroughputMonitor", lambda batch: len(batch.source.points), window_size=2),
        lambda run: run.logged()["train/samples"].max() == 16 * STEPS,
    ),
    "Timer": Works(
        using("Timer", {"milliseconds": 1}, options={"max_steps": 10**9}),
        lambda run: run.steps < 10**3,
    ),
    "TQDMProgressBar": Works(
        using("TQDMProgressBar", options=BARS), lambda run: run.given[0].train_progress_bar.n == 6
    ),
    "WeightAveraging": Refused(using("WeightAveraging"), "moving average"),
}


def test_the_list_is_whole():
    assert set(inspect.signature(pytorch_lightning.Trainer).parameters) <= set(ARGUMENTS)
    assert set(pytorch_lightning.callbacks.__all__) <= set(CALLBACKS)


@pytest.fixture(autouse=True)
def restored_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", ARGUMENTS | CALLBACKS)
@pytest.mark.parametrize(
    ("package", "stage"),
    [(pytorch_lightning, stage) for stage in ("dual", "map", "flow")]
    + [(lightning.pytorch, "map")],
    ids=["dual", "map", "flow", "map under lightning"],
)
def test_it_works_or_is_refused(package, stage, name):
    case = (ARGUMENTS | CALLBACKS)[name]
    options = case.options if callable(case.options) else lambda _: case.options
    if isinstance(case, Works):
        assert case.shown_by(Run(package, stage, options))
        return
    with pytest.raises(ValueError, match=case.reason):
        Run(package, stage, options, case.data)


def test_min_steps_puts_off_the_tolerance_and_leaves_an_ended_map_alone():
    options = {"logger": False, "enable_checkpointing": False, **short(min_steps=8)}
    dual = lot.DualOTModule()
    pytorch_lightning.Trainer(**options).fit(dual, lot.PairDataModule(X, Y))
    assert dual.progress.steps >= 8 and dual.plan.converged
    idled, plain = (lot.BarycentricMapModule(PLAN, max_steps=3) for _ in range(2))
    pytorch_lightning.Trainer(**options).fit(idled, lot.PairDataModule(X, Y))
    pytorch_lightning.Trainer(**options | {"min_steps": None}).fit(plain, lot.PairDataModule(X, Y))
    assert torch.equal(idled(X), plain(X))


def test_seed_everything_seeds_the_run(monkeypatch):
    def mapped(seed):
        monkeypatch.setenv("PL_GLOBAL_SEED", "")  # So that it is put back afterwards.
        pytorch_lightning.seed_everything(seed)
        module = lot.BarycentricMapModule(PLAN, max_steps=3)
        pytorch_lightning.Trainer(barebones=True).fit(module, lot.PairDataModule(X, Y))
        return module(X)

    assert torch.equal(mapped(1), mapped(1)) and not torch.equal(mapped(1), mapped(2))
