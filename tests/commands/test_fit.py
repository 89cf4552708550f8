import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

import lot
from lot.commands.config import FitCLI
from tests.oracles import clouds

CONFIGS = sorted((Path(lot.__file__).parents[1] / "configs").glob("*.yaml"))


def summary_of(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def test_a_run_folder_has_everything(run):
    summary = summary_of(run)
    assert summary["converged"] and summary["marginal_error"] <= 0.01 and summary["advice"] == []
    assert (
        summary["distance_held_out"] and summary["distance_after"] < summary["distance_before"] / 4
    )
    assert {path.name for path in (run / "checkpoints").iterdir()} == {
        "dual.ckpt",
        "map.ckpt",
        "inverse_map.ckpt",
    }
    assert all(torch.load(path, weights_only=True) for path in (run / "checkpoints").iterdir())
    assert np.asarray(Image.open(run / "figures/before_after.png")).std() > 5
    rows = list(csv.DictReader((run / "metrics.csv").open()))
    errors = [float(row["dual/marginal_error"]) for row in rows if row["dual/marginal_error"]]
    assert errors[-1] == pytest.approx(summary["marginal_error"])
    assert any(row["map/loss"] for row in rows)


def test_one_wandb_run_holds_both_stages(run):
    (file,) = (run / "wandb").glob("offline-run-*/*.wandb")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", str(file)]
    records = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for expected in (
        "dual/marginal_error",
        "map/held_out_loss",
        "image",
        "lot.FileDataModule",
        "transport.pt",
    ):
        assert expected in records
    assert repr(summary_of(run)["transport_cost"])[:8] in records
    assert len(list(file.parent.glob("files/media/images/*.png"))) >= 2


@pytest.mark.full_report
def test_the_saved_config_reruns_the_run_elsewhere(run, cli):
    cli("fit", "--config", run / "config.yaml")
    assert summary_of("runs/config-1") == summary_of(run)


def test_a_second_run_never_overwrites_the_first(run, tables, cli):
    flags = ("fit", "--source", tables[0], "--target", tables[1], "--map", "null")
    before = (run / "summary.json").read_bytes()
    assert "already exists" in cli(*flags, "--out", run, fails=True)
    assert (run / "summary.json").read_bytes() == before
    cli(*flags, "--epsilon", 1)
    cli(*flags, "--epsilon", 2)
    assert [summary_of(f"runs/run-{number}")["epsilon"] for number in (1, 2)] == [1, 2]


def test_the_map_can_be_trained_from_a_saved_dual(tables, cli):
    files = ("--source", tables[0], "--target", tables[1])
    cli("fit", *files, "--map", "null", "--epsilon", 0.7, "--out", "dual")
    assert "no map" in cli("sample", "dual", "--output", "s.npy", fails=True)
    cli("fit", *files, "--plan", "dual", "--map.max_steps", 20, "--out", "both")
    assert summary_of("both")["epsilon"] == 0.7 and not Path("both/checkpoints/dual.ckpt").exists()


def test_toy_config_draws_four_panels(cli):
    looks = "[{class_path: lot.GeneratedSamples, init_args: {looks: 1, density_samples: 5000}}]"
    flags = (
        "--epsilon",
        1,
        "--data.points",
        100,
        "--map.max_steps",
        20,
        "--trainer.callbacks",
        looks,
    )
    cli("fit", "--config", "configs/toy.yaml", *flags, "--out", "toy")
    width, height = Image.open("toy/figures/samples.png").size
    assert 3.4 < width / height < 4
    cli("sample", "toy", "--count", 500, "--output", "samples.npy")
    cli("sample", "toy", "--output", "samples.png")
    assert 3 < np.linalg.norm(np.load("samples.npy"), axis=1).mean() < 4.5
    assert np.asarray(Image.open("samples.png")).std() > 5


def test_measures_can_be_written_in_a_config(cli):
    def gaussian(mean):
        return {"class_path": "lot.Gaussian", "init_args": {"mean": mean}}

    data = {
        "class_path": "lot.PairDataModule",
        "init_args": {"source": gaussian([0, 0]), "target": gaussian([3, 0])},
    }
    Path("own.yaml").write_text(
        yaml.safe_dump({"data": data, "dual": {"epsilon": 1.0}, "map": None})
    )
    cli("fit", "--config", "own.yaml", "--out", "run")
    # 9 for the shift, and 2 (2 - 2 M) with M = sqrt(1 + 1/16) - 1/4.
    assert summary_of("run")["transport_cost"] == pytest.approx(9.877, rel=0.005)


def test_labels_are_scored_and_validate_agrees(cli):
    x, _, _, _ = clouds(300)
    labels = np.where(x[:, 0] > 0, "big", "small")
    for name, points in (("x", x), ("y", x + np.array([6, 0, 0]))):
        np.save(f"{name}.npy", points)
    Path("labels.csv").write_text("\n".join(labels))
    labelled = ("--source_labels", "labels.csv", "--target_labels", "labels.csv")
    printed = cli(
        "fit",
        "--source",
        "x.npy",
        "--target",
        "y.npy",
        *labelled,
        "--trainer.callbacks+=lot.LabelAgreement",
        "--map.max_steps",
        30,
        "--out",
        "run",
    )
    summary = summary_of("run")
    assert summary["knn_accuracy"] > 95 > 60 > summary["knn_accuracy_source_only"]
    assert "1-NN accuracy" in printed and "Agreement of neighbours" in printed
    assert summary["label_agreement"] > 60 > summary["label_agreement_source_only"]
    Path("x.npy").unlink()
    assert json.loads(cli("validate", "run"))["knn_accuracy"] == summary["knn_accuracy"]


def test_a_poor_run_says_so_and_what_to_change(tables, cli):
    files = ("fit", "--source", tables[0], "--target", tables[1], "--map.max_steps", 20)
    assert "lower --epsilon" in cli(
        *files, "--epsilon", 1e4, "--dual.cost", "cosine", "--data.standardize"
    )
    printed = cli(
        *files,
        "--epsilon",
        1e-3,
        "--dual.warm_start",
        "false",
        "--dual.max_steps",
        5,
        "--out",
        "run",
    )
    assert "NOT converged" in printed and "raise --epsilon" in printed
    assert summary_of("run")["converged"] is False


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--epsilon", "-1"], "epsilon must be a positive"),
        (["--dual.epsilom", "1"], "epsilom"),
        (["--sead", "1"], "sead"),
        (["--config", "nowhere.yaml"], "nowhere.yaml does not exist"),
        (["--target", "missing.csv"], "missing.csv does not exist"),
        (["--columns", "a,z"], "no column 'z'"),
        (["--weight_column", "a"], "negative weight"),
        (["--trainer.precision", "bf16-true"], "rounds potentials"),
        (["--dual.regularizer", "l3"], "l3"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(tables, cli, flags, message):
    line = cli("fit", "--source", tables[0], "--target", tables[1], *flags, fails=True)
    assert line.startswith("error: ") and message in line and len(line) < 400
    assert not list(Path().iterdir())


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_every_stock_config_parses_and_instantiates(config):
    options = FitCLI([("config", str(config))]).config_init
    assert isinstance(options.data, lot.PairDataModule) and isinstance(
        options.dual, lot.DualOTModule
    )


@pytest.mark.parametrize(
    "words", [["--help"], ["--version"], ["fit", "--help"], ["transform", "-h"]]
)
def test_help_does_not_import_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "lot.cli", *words]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "lot" in result.stdout and " torch" not in result.stderr
