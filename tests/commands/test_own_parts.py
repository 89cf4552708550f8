"""LightningCLI's flags, and a user's own code in a config."""

import shutil
import sys
from pathlib import Path

import numpy as np
import ot
import pandas as pd
import pytest
import torch
import yaml
from scipy.spatial.distance import cdist

import lot
from tests.oracles import clouds

X = clouds(400, 500)[0]
MONITOR = "--trainer.callbacks+=LearningRateMonitor"
OWN_CODE = """
import numpy as np, torch, lot

def cubic(x, y):
    return (x - y).abs().pow(3).sum(-1)

class Cubic(lot.Cost):
    def paired(self, x, y):
        return cubic(x, y)

class Drawn(lot.PairDataModule):
    def load(self):
        return np.random.rand(50, 3), torch.rand(60, 3)

class Dropped(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.Linear(3, 9), torch.nn.Dropout(), torch.nn.Linear(9, 3))
"""


@pytest.fixture
def fit(cli, tables, monkeypatch):
    Path("own_code.py").write_text(OWN_CODE)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield lambda *words, **options: cli(
        "fit", "--source", tables[0], "--target", tables[1], *words, **options
    )
    sys.modules.pop("own_code", None)


def rates(run, name):
    return pd.read_csv(f"{run}/metrics.csv")[f"lr-{name}"].dropna().tolist()


@pytest.mark.parametrize(
    ("interval", "halvings"), [("step", [0, 1, 2, 3]), ("epoch", [0, 0, 1, 1])]
)
def test_an_optimizer_and_a_scheduler(fit, interval, halvings):
    flags = ["--optimizer=AdamW", "--optimizer.lr=0.04", "--lr_scheduler=StepLR"]
    flags += ["--lr_scheduler.step_size=1", "--lr_scheduler.gamma=0.5", "--map.max_steps=4"]
    flags += [f"--lr_scheduler_interval={interval}", "--trainer.limit_train_batches=2", MONITOR]
    fit(
        *flags,
        "--trainer.callbacks.logging_interval=step",
        "--trainer.log_every_n_steps=1",
        "--out=run",
    )
    assert rates("run", "AdamW") == [0.04 / 2**count for count in halvings]
    fit("--config=run/config.yaml", "--out=again")
    assert (lot.load("again")(X) == lot.load("run")(X)).all()


def test_a_scheduler_alone_and_one_that_watches_a_curve(fit):
    flags = ["--lr_scheduler=ReduceLROnPlateau", "--lr_scheduler.patience=0", "--map.max_steps=3"]
    flags += ["--lr_scheduler.threshold=1", "--lr_scheduler_interval=step", "--inverse"]
    fit(*flags, "--lr_scheduler.monitor=map/loss", "--map.learning_rate=0.1", "--out=run")
    group = torch.load("run/checkpoints/map.ckpt")["optimizer_states"][0]["param_groups"][0]
    assert group["lr"] == pytest.approx(1e-4)
    assert "no curve of a stage" in fit(*flags, "--lr_scheduler.monitor=refine/score", fails=True)


def test_seed_everything_is_the_seed_and_reaches_a_users_own_code(cli, fit):
    def mapped(out, flag):
        own = ["--data=own_code.Drawn", "--map.network=own_code.Dropped", "--map.max_steps=5"]
        cli("fit", *own, flag, f"--out={out}")
        return lot.load(out, trusted=True)(X / 9, warn=False)

    first = mapped("a", "--seed_everything=7")
    assert yaml.safe_load(Path("a/config.yaml").read_text())["seed"] == 7
    assert (first == mapped("b", "--seed=7")).all()
    assert (first != mapped("c", "--seed_everything=8")).any()


@pytest.mark.parametrize("name", ["own_code.cubic", "own_code.Cubic"])
def test_a_cost_by_its_dotted_path(fit, name):
    fit(f"--dual.cost={name}", f"--map.distance={name}", "--map.max_steps=2", "--out=run")
    plan = lot.load("run", trusted=True).plan
    costs = cdist(*(cloud.points for cloud in plan.problem.clouds), "minkowski", p=3) ** 3
    expected = ot.sinkhorn([], [], costs, plan.epsilon, "sinkhorn_log", stopThr=1e-5)
    assert np.abs(plan.dense() - expected).sum() < 0.03
    assert name in Path("run/config.yaml").read_text()
    assert "cannot import the cost own_code.none" in fit("--dual.cost=own_code.none", fails=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        {"class_path": "torchvision.models.resnet18", "dict_kwargs": {"num_classes": 4}},
        {"class_path": "timm.create_model", "init_args": {"model_name": "test_resnet"}},
    ],
    ids=["torchvision", "timm"],
)
def test_a_backbone_in_a_config(cli, network):
    for name, shift in (("a", 0), ("b", 1)):
        np.save(f"{name}.npy", np.random.default_rng(shift).random((20, 1, 8, 8), "f4") + shift)
    backbone = {"class_path": "lot.Backbone", "init_args": {"network": network}}
    config = {"map": {"network": backbone, "max_steps": 2, "optimizer": "adam"}}
    Path("run.yaml").write_text(yaml.safe_dump(config))
    cli("fit", "--config=run.yaml", "--source=a.npy", "--target=b.npy", "--out=run")
    cli("fit", "--config=run/config.yaml", "--out=again")
    assert lot.load("run", trusted=True)(np.load("a.npy")).mean() == pytest.approx(1.5, abs=0.05)


def test_a_checkpoint_of_the_users_goes_on_to_the_same_end_in_a_new_folder(cli, fit):
    keeper = {"every_n_train_steps": 10, "save_top_k": -1, "filename": "{step}"}
    keeper = {"class_path": "ModelCheckpoint", "init_args": keeper}
    fit(f"--trainer.callbacks=[{keeper}]", "--map.max_steps=30", "--out=run")
    (tenth,), before = Path("run").rglob("step=10.ckpt"), Path("run/transport.pt").read_bytes()
    cli("fit", "--ckpt_path", tenth, "--out=branch")
    assert (lot.load("branch")(X) == lot.load("run")(X)).all()
    assert pd.read_csv("branch/metrics.csv")["step"].min() > 10
    cli("fit", "--ckpt_path=run/checkpoints/map.ckpt", "--map.max_steps=45", "--out=longer")
    assert lot.load("longer").map_steps == 45 and Path("run/transport.pt").read_bytes() == before

    shutil.copy(tenth, "alone.ckpt")
    assert "--plan" in fit("--ckpt_path=alone.ckpt", fails=True)
    cli("fit", "--ckpt_path=alone.ckpt", "--plan=run", "--map.max_steps=30", "--out=planned")
    assert (lot.load("planned")(X) == lot.load("run")(X)).all()
    assert "have changed" in cli("fit", "--ckpt_path", tenth, "--standardize", fails=True)
    assert "--resume run" in cli("fit", "--ckpt_path=run", fails=True)
    assert "not a checkpoint" in cli("fit", "--ckpt_path=run/transport.pt", fails=True)


def test_a_checkpoint_that_labels_steered_needs_the_same_classes(cli):
    table = pd.DataFrame(X).add_prefix("c").assign(kind=np.arange(len(X)) % 2)
    table.to_csv("a.csv", index=False)
    table.drop(columns="kind").add(1).to_csv("b.csv", index=False)
    files = ("--source=a.csv", "--target=b.csv", "--label_column=kind", "--use_labels")
    cli("fit", *files, "--map.max_steps=2", "--out=run")
    table.assign(kind=np.arange(len(X)) % 3).to_csv("a.csv", index=False)
    said = cli("fit", "--ckpt_path=run/checkpoints/map.ckpt", "--out=branch", fails=True)
    assert "classes have changed" in said


def test_new_settings_of_the_optimizer_replace_a_checkpoints(cli, fit):
    fit("--optimizer=AdamW", "--optimizer.lr=0.01", "--map.max_steps=3", "--out=run")
    more = ("fit", "--ckpt_path=run/checkpoints/map.ckpt", "--map.max_steps=5")
    cli(*more, "--out=same")
    cli(*more, "--optimizer.lr=0.002", "--out=slower")
    cli(*more, "--optimizer=SGD", "--optimizer.lr=0.003", "--out=other")
    same, slower, other = (
        torch.load(f"{run}/checkpoints/map.ckpt")["optimizer_states"][0]
        for run in ("same", "slower", "other")
    )
    assert (same["state"][0]["step"], slower["state"][0]["step"]) == (5, 2)
    assert [one["param_groups"][0]["lr"] for one in (slower, other)] == [0.002, 0.003]


def test_a_callback_that_watches_a_curve_serves_only_its_stage(fit):
    stopper = {"monitor": "map/loss", "patience": 1, "min_delta": 9}
    stopper = {"class_path": "EarlyStopping", "init_args": stopper}
    fit(f"--trainer.callbacks=[{stopper}]", "--trainer.limit_train_batches=3", "--out=run")
    assert lot.load("run").map_steps == 6


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--map.network=part.Net", "No module named 'part'"),
        ("--optimizer=adamw", "spells it AdamW"),
        ("--trainer.callbacks+=lightning.pytorch.callbacks.Timer", "from pytorch_lightning"),
        ("--map.max_steps=many", "map.max_steps cannot be many"),
    ],
)
def test_a_bad_config_names_its_cause_briefly(fit, flag, cause):
    said = fit(flag, fails=True)
    assert cause in said and len(said) < 250
