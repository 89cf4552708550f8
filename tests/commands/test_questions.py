"""`lot plan`, `lot labels` and `lot transform --sample`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lot
from lot.cli import main
from tests.oracles import clouds

X, Y = clouds(120, 140)[:2]
KINDS = np.where(X[:, 0] > 0, "T cell", "B/plasma")


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    """The source has an ID column and some missing classes, and the target an index."""
    folder = tmp_path_factory.mktemp("named")
    source = pd.DataFrame(X, columns=list("abc"))
    source.insert(0, "id", [f"s{row:03}" for row in range(120)])
    source.assign(kind=np.where(np.arange(120) % 5, KINDS, "NA")).to_csv(
        folder / "x.csv", index=False
    )
    pd.DataFrame(Y, [f"{row:03}" for row in range(140)], list("abc")).to_csv(folder / "y.csv")
    flags = ["--source", folder / "x.csv", "--target", folder / "y.csv", "--out", folder / "run"]
    flags += ["--label_column", "kind", "--map", "null", "--wandb.mode", "disabled"]
    assert main(["fit", *map(str, flags)]) == 0
    return folder / "run"


@pytest.mark.parametrize("suffix", ["parquet", "csv", "xlsx"])
@pytest.mark.parametrize("choice", [{}, {"top_k": 3}, {"mass": 0.6}])
def test_the_pairs_carry_the_rows_names(named, cli, suffix, choice):
    cli(
        "plan", named, "--output", f"p.{suffix}", *(f"--{key}={one}" for key, one in choice.items())
    )
    read = {"parquet": pd.read_parquet, "csv": pd.read_csv, "xlsx": pd.read_excel}[suffix]
    pairs = read(f"p.{suffix}", **({} if suffix == "parquet" else {"dtype": {"target": str}}))
    expected = lot.load(named).plan.sparse(**choice).tocoo()
    assert list(pairs["source"]) == [f"s{row:03}" for row in expected.row]
    assert list(pairs["target"]) == [f"{row:03}" for row in expected.col]
    np.testing.assert_allclose(pairs["mass"], expected.data)


def test_labels_leave_out_missing_ones(named, cli):
    cli("labels", named, "--output", "labels.csv")
    found, plan = pd.read_csv("labels.csv", dtype={"name": str}), lot.load(named).plan
    known = (KINDS[:, None] == ["B/plasma", "T cell"]) & (np.arange(120) % 5 > 0)[:, None]
    votes = plan.dense().T @ known
    assert list(found) == ["name", "label", "probability", "p_B/plasma", "p_T cell"]
    np.testing.assert_allclose(found.iloc[:, 3:], votes / votes.sum(1)[:, None], atol=1e-4)
    assert found["name"][7] == "007" and list(found["label"]) == list(plan.transfer_labels()[0])


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_later_file_of_labels_is_matched_by_name(named, cli, delimiter):
    table = pd.DataFrame(
        {"id": [f"s{row:03}" for row in range(120)], "high": X[:, 2] > 0, "n": "x"}
    )
    table.iloc[100::-1].to_csv("more.csv", index=False, sep=delimiter)
    cli("labels", named, "--labels", "more.csv", "--label_column", "high", "--output", "l.parquet")
    expected = lot.load(named).plan.transfer_labels([*(X[:101, 2] > 0), *[None] * 19])[1]
    np.testing.assert_allclose(pd.read_parquet("l.parquet")["p_True"], expected[:, 1], atol=1e-5)


def test_draws_need_no_map_and_repeat_by_their_seed(named, cli):
    def drawn(*flags):
        cli(
            "transform",
            named,
            "--input",
            named.parent / "x.csv",
            "--output",
            "o.csv",
            "--sample",
            *flags,
        )
        return pd.read_csv("o.csv")

    first = drawn()
    assert (
        first.equals(drawn()) and not first.equals(drawn("--seed", 1)) and first["id"][3] == "s003"
    )
    assert np.isclose(first["a"].to_numpy()[:, None], Y[:, 0]).any(1).all()


def test_rows_without_names_go_by_number(run, cli):
    cli("plan", run, "--top_k", 1, "--output", "p.csv")
    pairs = pd.read_csv("p.csv", index_col="source")
    assert list(pairs["target"]) == list(lot.load(run).plan.dense().argmax(1))


def test_bad_requests(named, run, cli):
    assert "must be a table" in cli("plan", named, "--output", "p.npy", fails=True)
    assert "(0, 1]" in cli("plan", named, "--mass", 99, "--output", "p.csv", fails=True)
    assert "no classes" in cli("labels", run, "--output", "l.csv", fails=True)
    assert "--input" in cli("labels", named, "--output", "l.h5ad", fails=True)
    for command in ("plan", "labels"):
        assert "is the input" in cli(command, named, "--output", named.parent / "y.csv", fails=True)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", ["plan", "labels"])
def test_tol_reaches_the_plan(named, cli, command, monkeypatch):
    asked, within = [], lot.Plan.coupling_within

    def noting(plan, tol=None, **options):
        asked.append(tol)
        return within(plan, tol, **options)

    monkeypatch.setattr(lot.Plan, "coupling_within", noting)
    cli(command, named, "--tol", 0, "--output", "table.csv")
    assert asked == [0]
