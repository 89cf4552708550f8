import csv
import shutil
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import lot

POINTS = np.random.default_rng(5).normal(size=(7, 3))
FRAME = pd.DataFrame(POINTS, columns=list("abc"), index=[f"cell{row}" for row in range(7)])


def test_other_columns_names_and_order_are_kept(run, cli):
    rows = [[" C ", "id", "A", "note", "b"]]
    rows += [
        [c, f"00{row}", a, "=1+1" if row == 2 else "é, x", b]
        for row, (a, b, c) in enumerate(POINTS)
    ]
    with Path("in.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    cli("transform", run, "--input", "in.csv", "--output", "out.tsv")
    result = pd.read_csv("out.tsv", sep="\t", dtype={"id": str})
    assert list(result) == ["C", "id", "A", "note", "b"]
    assert list(result["id"]) == [f"00{row}" for row in range(7)]
    assert list(result["note"][1:3]) == ["é, x", "'=1+1"]
    np.testing.assert_allclose(result[["A", "b", "C"]], lot.load(run)(POINTS))


FORMATS = {
    "csv.gz": (FRAME.to_csv, lambda path: pd.read_csv(path, index_col=0)),
    "parquet": (FRAME.to_parquet, pd.read_parquet),
    "h5ad": (
        lambda path: anndata.AnnData(FRAME).write_h5ad(path),
        lambda path: anndata.read_h5ad(path).to_df(),
    ),
    "npy": (lambda path: np.save(path, POINTS), np.load),
    "npz": (lambda path: np.savez(path, POINTS), lambda path: np.load(path)["arr_0"]),
    "pt": (
        lambda path: torch.save(torch.tensor(POINTS), path),
        lambda path: torch.load(path).numpy(),
    ),
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_format_in_and_out(run, cli, suffix, monkeypatch):
    monkeypatch.setattr("lot.io.formats.base.CHUNK_NUMBERS", 12)
    (write, read), expected = FORMATS[suffix], lot.load(run)(POINTS)
    write(f"in.{suffix}")
    FRAME.to_csv("plain.csv")
    for source in (f"in.{suffix}", "plain.csv"):
        cli("transform", run, "--input", source, "--output", f"out.{suffix}")
        result = read(f"out.{suffix}")
        np.testing.assert_allclose(np.asarray(result)[:, -3:].astype(float), expected, atol=1e-5)
        if isinstance(result, pd.DataFrame) and source != "plain.csv":
            assert list(result.index) == list(FRAME.index) and list(result) == list("abc")


def test_inverse_undoes_the_map(run, tables, cli):
    cli("transform", run, "--input", tables[0], "--output", "there.npy")
    cli("transform", run, "--input", "there.npy", "--output", "back.npy", "--inverse")
    assert np.abs(np.load("back.npy") - pd.read_csv(tables[0]).to_numpy()).mean() < 0.2


def test_standardized_training_answers_in_the_targets_units(cli):
    x = np.random.default_rng(0).normal(size=(300, 2)) * [1e-3, 1e3]
    np.save("x.npy", x)
    np.save("y.npy", x * [2, 3] + [1, 0])
    cli(
        "fit",
        "--source",
        "x.npy",
        "--target",
        "y.npy",
        "--standardize",
        "--map.max_steps",
        20,
        "--out",
        "run",
    )
    cli("transform", "run", "--input", "x.npy", "--output", "z.npy")
    assert (np.abs(np.load("z.npy") - np.load("y.npy")).mean(0) < [3e-4, 400]).all()


def test_a_failure_loses_nothing(run, tables, cli, monkeypatch):
    shutil.copy(tables[0], "in.csv")
    Path("link.csv").symlink_to("in.csv")
    assert "is the input" in cli(
        "transform", run, "--input", "in.csv", "--output", "link.csv", fails=True
    )
    monkeypatch.setattr("lot.io.formats.base.CHUNK_NUMBERS", 30)
    Path("bad.csv").write_text(tables[0].read_text() + "1,NaN,2\n")
    line = cli("transform", run, "--input", "bad.csv", "--output", "in.csv", fails=True)
    assert "bad.csv, row 401 (line 402), column 'b'" in line
    assert Path("in.csv").read_text() == tables[0].read_text()
    assert sorted(path.name for path in Path().iterdir()) == ["bad.csv", "in.csv", "link.csv"]


def test_a_missing_extra_is_named(run, cli, monkeypatch):
    FRAME.to_parquet("in.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "'parquet' extra" in cli(
        "transform", run, "--input", "in.parquet", "--output", "o.csv", fails=True
    )


def test_colour_transfer_recolours_at_full_resolution(cli):
    rng = np.random.default_rng(0)
    Image.fromarray(rng.integers(0, 100, (30, 50, 3), np.uint8)).save("dark.png")
    Image.fromarray(rng.integers([150, 0, 60], [250, 50, 160], (40, 40, 3)).astype(np.uint8)).save(
        "red.png"
    )
    cli(
        "fit",
        "--config",
        "colour_transfer",
        "--source",
        "dark.png",
        "--target",
        "red.png",
        "--map.max_steps",
        30,
        "--out",
        "run",
    )
    result = np.asarray(Image.open("run/recoloured.png"))
    assert result.shape == (30, 50, 3)
    np.testing.assert_allclose(result.mean((0, 1)), [200, 25, 110], atol=3)


def test_folders_are_bands_or_samples(cli):
    rng = np.random.default_rng(0)
    for name, level in (("dim", 10_000), ("bright", 40_000)):
        Path(name).mkdir()
        for band in range(1, 12):
            pixels = rng.integers(0, 5000, (8, 10)) + level + 1000 * band
            Image.fromarray(pixels.astype(np.uint16)).save(f"{name}/band{band}.png")
    files = ("fit", "--source", "dim", "--target", "bright", "--map.max_steps", 10)
    assert "--folder_as" in cli(*files, fails=True)
    cli(*files, "--folder_as", "bands", "--out", "bands")
    assert np.asarray(Image.open("bands/recoloured/band10.png")).mean() == pytest.approx(
        52_500, abs=600
    )
    cli(*files, "--folder_as", "images", "--out", "images")
    cli("transform", "images", "--input", "dim", "--output", "mapped")
    assert np.asarray(Image.open("mapped/band6.png")).mean() == pytest.approx(48_500, abs=1500)
    cli("sample", "images", "--count", 4, "--output", "grid.png")
    assert Image.open("grid.png").size == (26, 22)


def test_a_column_of_obs_is_refused_as_a_feature(tmp_path):
    path = tmp_path / "cells.h5ad"
    anndata.AnnData(FRAME, obs=FRAME[["a"]].rename(columns={"a": "depth"})).write_h5ad(path)
    with pytest.raises(ValueError, match="'depth' is a column of obs"):
        lot.FileDataModule(path, path, columns=["a", "depth"]).load()
