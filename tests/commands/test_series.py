"""`lot fit --condition_column` and `lot chain`."""

import json
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import lot
from lot.commands.advice import UnfinishedRunWarning
from tests.processes import environment, free_port

FIT = ("fit", "--source", "all.csv", "--out", "run", "--map.max_steps", 20)


@pytest.fixture
def cells(tmp_path):
    """The same 80 rows at each dose, moved by that dose, in no order."""
    generator, dose = np.random.default_rng(0), np.repeat([0, 0.5, 2, 4], 80)
    table = pd.DataFrame(np.tile(generator.normal(size=(80, 2)), (4, 1)), columns=["a", "b"])
    table.insert(0, "cell", [f"c{row}" for row in range(320)])
    table = table.assign(type=np.where(table["b"] > 0, "T", "B"), a=table["a"] + dose, dose=dose)
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    table.to_csv(tmp_path / "all.csv", index=False)
    return table


def moves(cells, output="out.csv"):
    return (pd.read_csv(output)["a"] - cells["a"]).groupby(cells["dose"]).mean().to_numpy()


def test_a_run_with_conditions_answers_every_command(cli, cells, caplog):
    printed = cli(*FIT, "--condition_column", "dose", "--control", "0.00")
    summary = json.loads(Path("run/summary.json").read_text())
    assert list(summary["conditions"]) == ["0.5", "2", "4"] and "  Condition  rows" in printed
    assert "under 3 conditions" in Path("run/report.html").read_text(encoding="utf-8")
    assert np.asarray(Image.open("run/figures/conditions.png").convert("L")).std() > 10

    transform = ("transform", "run", "--input", "all.csv", "--output", "out.csv")
    assert "Mapped 80 samples" in cli(*transform, "--condition", 3)
    np.testing.assert_allclose(moves(cells), [3, 0, 0, 0], atol=0.15)
    cli(*transform, "--condition", 2, "--sample")
    assert np.isin(
        pd.read_csv("out.csv")["a"][cells["dose"] == 0].round(4), cells["a"].round(4)
    ).all()
    assert "give one as --condition" in cli(*transform, fails=True)
    assert "has no plan" in cli(*transform, "--condition", 3, "--sample", fails=True)

    cli("plan", "run", "--condition", 4, "--top_k", 1, "--output", "plan.csv")
    doses = cells.set_index("cell")["dose"]
    matches = pd.read_csv("plan.csv")
    assert set(doses[matches["source"]]) == {0} and set(doses[matches["target"]]) == {4}
    cli("transitions", "run", "--condition", 2, "--label_column", "type", "--output", "t.csv")
    assert np.trace(pd.read_csv("t.csv", index_col=0)) > 0.85
    assert json.loads(cli("validate", "run"))["converged"]
    assert "a plan for each condition" in cli("fit", "--plan", "run", fails=True)


def test_it_resumes_to_the_same_map_and_refuses_other_conditions(cli, cells):
    cli(*FIT, "--condition_column", "dose", "--control", 0)
    expected = lot.load("run")(cells, condition=1)
    for name in ("summary.json", "transport.pt"):
        Path("run", name).unlink()
    with pytest.warns(UnfinishedRunWarning):
        pd.testing.assert_frame_equal(lot.load("run")(cells, condition=1), expected)
    cli("fit", "--resume", "run")
    pd.testing.assert_frame_equal(lot.load("run")(cells, condition=1), expected)
    cli("fit", "--resume", "run", "--map.max_steps", 40)
    assert lot.load("run").map_steps == 40
    cells.replace({"dose": {4: 5}}).to_csv("all.csv", index=False)
    assert "conditions have changed" in cli(
        "fit", "--resume", "run", "--map.max_steps", 60, fails=True
    )


def test_several_columns_and_a_file_for_each_side(cli, cells):
    cells["drug"] = np.select([cells["dose"] == 0, cells["dose"] < 1], ["none", "x"], "y")
    cells.to_csv("all.csv", index=False, sep=";", decimal=",")
    cli(*FIT, "--condition_column", "drug,dose", "--control", "none,0")
    assert lot.load("run").conditions == [("x", 0.5), ("y", 2), ("y", 4)]
    cli(
        "transform",
        "run",
        "--input",
        "all.csv",
        "--output",
        "o.npy",
        "--condition",
        "dose=1,drug=y",
    )
    assert (np.load("o.npy")[:, 0] - cells["a"])[cells["dose"] == 0].mean() == pytest.approx(1, 0.1)

    cells[cells["dose"] == 0][["b", "a"]].to_csv("control.csv", index=False)
    cells[cells["dose"] > 0][["a", "b", "drug"]].to_csv("treated.csv", index=False)
    files = ("--source", "control.csv", "--target", "treated.csv", "--out", "two")
    cli("fit", *files, "--condition_column", "drug", "--map.max_steps", 0)
    assert lot.load("two").conditions == ["x", "y"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--condition_column", "dose"), "holds '0', '0.5', '2', '4'; give the source's condition"),
        (("--condition_column", "dose", "--control", 7), "and never '7'"),
        (("--condition_column", "dos", "--control", 0), "has no column 'dos'"),
        (("--condition_column", "dose,type", "--control", 0), "a value for each of the 2"),
        (("--target", "all.csv", "--control", 0), "needs a --condition_column"),
        (("--condition_column", "dose", "--control", 0, "--inverse"), "do not go with inverse"),
        (("--condition_column", "dose", "--control", 0, "--columns", "a,dose"), "a feature too"),
    ],
)
def test_bad_conditions_fail_before_there_is_a_folder(cli, cells, flags, message):
    assert message in cli(*FIT, *flags, fails=True) and not Path("run").exists()


def test_a_missing_condition_is_not_read_as_a_category(cli, cells):
    cells.astype({"dose": object}).replace({"dose": {2: "NA"}}).to_csv("all.csv", index=False)
    assert "has no condition" in cli(*FIT, "--condition_column", "dose", "--control", 0, fails=True)


@pytest.mark.parametrize("file", ["all.csv", "all.h5ad"])
def test_lot_chain_writes_what_the_function_gives(cli, cells, file):
    table = cells.set_index("cell").rename_axis(None)
    obs = table[["type"]].assign(dose=[f"day {day:g}" for day in table["dose"]])
    anndata.AnnData(obs=obs, obsm={"X_pca": table[["a", "b"]].to_numpy()}).write_h5ad("all.h5ad")
    outputs = ("--fates", "f.csv", "--transitions", "t.csv", "--picture", "p.png")
    given = ("--input", file, "--time_column", "dose", "--label_column", "type")
    printed = cli("chain", *given, "--output", "chain.pt", *outputs)
    assert "  0.5 to 2" in printed.replace("day ", "")
    expected, fates = lot.chain(table, "dose"), pd.read_csv("f.csv")
    assert list(fates["name"]) == list(table.index) and list(fates["time"]) == list(table["dose"])
    np.testing.assert_allclose(fates[["B", "T"]], expected.fates("type"), atol=1e-3)
    whole = pd.read_csv("t.csv").query("start == 0 and end == 4")["mass"]
    np.testing.assert_allclose(whole, expected.transitions("type").to_numpy().ravel(), atol=1e-3)
    assert np.asarray(Image.open("p.png").convert("L")).std() > 10

    asked = ("--ancestors", "a.csv", "--interpolate", 3, "--predicted", "p.npy", "--count", 160)
    cli("chain", "--input", "chain.pt", *asked)
    assert pd.read_csv("a.csv")[["B", "T"]].sum(axis=1).to_numpy() == pytest.approx(1)
    start = table[table["dose"] == 0][["a", "b"]].mean()
    np.testing.assert_allclose(np.load("p.npy").mean(0) - start, [3, 0], atol=0.1)
    assert "is solved already" in cli("chain", "--input", "chain.pt", "--epsilon", 1, fails=True)
    assert "is a chain" in cli("plan", "chain.pt", "--output", "x.csv", fails=True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "give the column of the rows' times"),
        (("--time_column", "type"), "the time 'B' is not a number"),
        (("--time_column", "dose", "--fates", "f.csv"), "need a --label_column"),
        (("--time_column", "dose", "--output", "o.csv"), "must end in .pt"),
        (("--time_column", "dose", "--interpolate", 1), "give both"),
        (("--time_column", "dose", "--interpolate", 1, "--predicted", "all.csv"), "is the input"),
        (("--time_column", "dose", "--growth_column", "b"), "negative growth"),
    ],
)
def test_a_bad_chain_names_its_cause(cli, cells, flags, message):
    assert message in cli("chain", "--input", "all.csv", *flags, fails=True)


@pytest.mark.slow
def test_two_ranks_in_mixed_precision_learn_the_conditions(cells, tmp_path):
    flags = ("--condition_column", "dose", "--control", 0, "--wandb.mode", "disabled")
    hardware = ("--trainer.devices", 2, "--trainer.precision", "bf16-mixed")
    command = [sys.executable, "-m", "lot.cli", *map(str, (*FIT, *flags, *hardware))]
    subprocess.run(command, cwd=tmp_path, env=environment(MASTER_PORT=free_port()), check=True)
    control = cells[cells["dose"] == 0]
    moved = lot.load(tmp_path / "run")(control, condition=3)
    assert (moved["a"] - control["a"]).mean() == pytest.approx(3, abs=0.15)


def test_two_codes_of_one_value_stay_two_groups(cells, tmp_path):
    cells["dose"] = cells["dose"].map({0: "1.1", 0.5: "1.10", 2: "x", 4: "x"})
    cells.to_csv(path := tmp_path / "all.csv", index=False)
    data = lot.FileDataModule(path, split_column="dose", source_value="1.1", target_value="x")
    assert [len(side) for side in data.measures] == [80, 160]


def test_a_map_from_python_finds_its_control_in_a_file(cli, cells):
    table = cells[["a", "b", "dose"]]
    sides = table[table["dose"] == 0], table[table["dose"] > 0]
    lot.fit(*sides, target_conditions="dose", control=0, max_steps=0).save("doses.pt")
    printed = cli("transform", "doses.pt", "--input=all.csv", "--output=out.csv", "--condition=3")
    assert "The predictions are the rows that have dose=0," in printed
    np.testing.assert_allclose(moves(cells), [3, 0, 0, 0], atol=0.15)
