"""AnnData, FCS and xlsx, written and read back by those formats' own libraries."""

import datetime
import json
import struct
from pathlib import Path

import anndata
import flowio
import numpy as np
import onnxruntime
import openpyxl
import pandas as pd
import pytest
import scipy.sparse

import lot
from tests.oracles import clouds

X, Y = (side.astype(np.float32) for side in clouds(100, 120)[:2])
QUICK = ("--out", "run", "--map.max_steps", 5)
SPLIT = ("--split_column", "day", "--source_value", 2, "--target_value", 4)


def atlas(path, matrix=scipy.sparse.csr_matrix):
    """Day 2 has cell types, day 4 has none, and day 7 takes no part."""
    points = np.concatenate([X, Y, Y[:10] + 9])
    obs = pd.DataFrame({"day": [2] * 100 + [4] * 120 + [7] * 10}, [f"c{row}" for row in range(230)])
    obs["type"] = pd.Categorical([*np.where(X[:, 0] > 0, "T", "NK/B"), *[None] * 130])
    data = anndata.AnnData(
        matrix(points.clip(0)), obs, obsm={"X_pca": points}, uns={"note": "kept"}
    )
    data.layers["scaled"] = matrix(2 * points)
    data[np.random.default_rng(0).permutation(230)].copy().write_h5ad(path)
    return anndata.read_h5ad(path)


@pytest.mark.parametrize("matrix", [scipy.sparse.csr_matrix, scipy.sparse.csc_matrix, np.array])
@pytest.mark.parametrize("place", [{}, {"layer": "scaled"}, {"obsm": "X_pca"}])
def test_one_file_is_split_by_a_column(tmp_path, matrix, place):
    data = atlas(path := tmp_path / "cells.h5ad", matrix)
    values = data.obsm["X_pca"] if "obsm" in place else data.to_df(place.get("layer")).to_numpy()
    module = lot.FileDataModule(path, split_column="day", source_value=2, target_value="4", **place)
    for cloud, day in zip(module.measures, (2, 4), strict=True):
        np.testing.assert_array_equal(cloud.points, values[data.obs["day"] == day])
        assert cloud.row_names == tuple(data.obs_names[data.obs["day"] == day])


def test_results_go_back_to_obsm_and_obs(cli):
    before = atlas("cells.h5ad")
    cli(
        "fit", "--source", "cells.h5ad", "--obsm", "X_pca", "--label_column", "type", *SPLIT, *QUICK
    )
    assert "knn_accuracy" not in json.loads(Path("run/summary.json").read_text())
    assert "130 other rows" in cli(
        "transform", "run", "--input", "cells.h5ad", "--output", "a.h5ad"
    )
    cli("labels", "run", "--input", "a.h5ad", "--output", "b.h5ad")
    after, transport = anndata.read_h5ad("b.h5ad"), lot.load("run")
    day, expected = before.obs["day"], before.obsm["X_pca"].copy()
    expected[day == 2] = transport(expected[day == 2])
    np.testing.assert_allclose(after.obsm["X_pca_lot"], expected, atol=1e-5)
    assert after.uns == before.uns and not (after.X != before.X).nnz
    pd.testing.assert_frame_equal(after.obs[["day", "type"]], before.obs)
    best, probabilities = transport.plan.transfer_labels()
    assert list(after.obs["lot_label"][day == 4]) == list(best) and set(best) == {"T", "NK/B"}
    assert after.obs["lot_label"][day != 4].isna().all()
    np.testing.assert_allclose(after.obsm["lot_probabilities"][day == 4], probabilities, atol=1e-6)
    cli("labels", "run", "--label_column", "type", "--output", "c.h5ad")
    assert anndata.read_h5ad("c.h5ad").obs.equals(after.obs)
    flags = ["--output_obsm", "X_all", "--all_rows"]
    cli("transform", "run", "--input", "cells.h5ad", "--output", "d.h5ad", *flags)
    mapped = anndata.read_h5ad("d.h5ad").obsm["X_all"]
    np.testing.assert_allclose(mapped, transport(before.obsm["X_pca"]), atol=1e-5)


def test_a_layers_result_goes_beside_it(cli):
    before = atlas("cells.h5ad")
    cli("fit", "--source", "cells.h5ad", "--layer", "scaled", *SPLIT, *QUICK)
    cli("transform", "run", "--input", "cells.h5ad", "--output", "a.h5ad", "--all_rows")
    found = anndata.read_h5ad("a.h5ad").layers["scaled_lot"]
    np.testing.assert_allclose(found, lot.load("run")(before.layers["scaled"].toarray()), atol=1e-5)


def test_mistakes_with_anndata_are_named(cli, monkeypatch):
    data = atlas("cells.h5ad")

    def error(*flags):
        return cli("fit", "--source", "cells.h5ad", *flags, fails=True)

    assert "only 'X_pca'" in error(*SPLIT, "--obsm", "pca")
    assert "'2', '4', '7'; give one as --source_value" in error(*SPLIT[:2])
    assert "never 5" in error(*SPLIT[:-1], 5).replace("'", "")
    monkeypatch.setattr("lot.io.formats.h5ad.MOST_DENSIFIED", 100)
    assert "too many to make dense; choose an embedding" in error(*SPLIT)
    anndata.AnnData(obs=data.obs, obsm=data.obsm).write_h5ad("cells.h5ad")
    assert "has no X" in error(*SPLIT)
    cli("fit", "--source", "cells.h5ad", "--obsm", "X_pca", *SPLIT, *QUICK)


def cytometer(path, points, channels, **keywords):
    events = np.column_stack([np.arange(len(points)), 150 * np.sinh(points), 1e4 + points[:, 0]])
    with Path(path).open("wb") as file:
        names = (["Time", *channels, "FSC-A"], ["", "CD3", "CD4", "CD8", ""])
        flowio.create_fcs(file, events.ravel().tolist(), *names, keywords)
    return events


def test_fcs_files_are_matched_by_marker_and_trained_through_the_arcsinh(cli):
    events = cytometer("a.fcs", X, ["FITC-A", "PE-A", "APC-A"], cyt="Canto", timestep="0.5")
    cytometer("b.fcs", Y, ["B530", "B575", "R660"])
    cli("fit", "--source", "a.fcs", "--target", "b.fcs", *QUICK)
    transport = lot.load("run")
    np.testing.assert_allclose(transport.plan.problem.source.points, X, atol=1e-5)
    cli("transform", "run", "--input", "a.fcs", "--output", "out.fcs")
    result = flowio.FlowData("out.fcs")
    assert result.text["cyt"] == "Canto" and result.pnn_labels[1:3] == ["FITC-A", "PE-A"]
    found, plain = result.as_array(), lot.fit(X, Y, max_steps=5)(X)
    np.testing.assert_allclose(found[:, [0, 4]], events[:, [0, 4]] * [0.5, 1], rtol=1e-6)
    np.testing.assert_allclose(np.arcsinh(found[:, 1:4] / 150), plain, atol=0.02)
    cli("export", "run", "--output", "map.onnx")
    samples = {"samples": events[:, 1:4].astype(np.float32)}
    exported = onnxruntime.InferenceSession("map.onnx").run(None, samples)[0]
    np.testing.assert_allclose(exported, found[:, 1:4], rtol=1e-3, atol=0.01)


@pytest.mark.parametrize(("given", "cofactor"), [(None, 5), (0, None), (20, 20)])
def test_the_cofactor(tmp_path, given, cofactor):
    events = cytometer(path := tmp_path / "a.fcs", X, ["Nd142Di", "Sm147Di", "Yb176Di"])[:, 1:4]
    points = lot.FileDataModule(path, path, arcsinh=given).measures[0].points
    np.testing.assert_allclose(
        points, np.arcsinh(events / cofactor) if cofactor else events, rtol=1e-5
    )


def test_an_old_instruments_logarithmic_integers(tmp_path):
    text = "/$PAR/1/$TOT/3/$MODE/L/$DATATYPE/I/$BYTEORD/4,3,2,1/$NEXTDATA/0"
    text += "/$P1N/FL1-H/$P1B/16/$P1R/1024/$P1E/4,1/"
    start = 58 + len(text)
    header = "FCS2.0    " + "".join(f"{one:8}" for one in (58, start - 1, start, start + 5, 0, 0))
    (path := tmp_path / "old.fcs").write_bytes(
        (header + text).encode() + struct.pack(">3H", 0, 256, 768)
    )
    points = lot.FileDataModule(path, path, arcsinh=0).measures[0].points
    np.testing.assert_allclose(points[:, 0], [1, 10, 1000])


def workbook(path):
    book = openpyxl.Workbook()
    for title, points in (("Before", X), ("After", Y)):
        sheet = book.create_sheet(title)
        for row in (["Measurements of May"], [], ["id", "a", "b", "c", "taken", "note"]):
            sheet.append([None, *row])
        for number, point in enumerate(points.tolist()):
            sheet.append(
                [None, f"{title[0]}{number}", *point, datetime.datetime(2024, 5, 1 + number % 28)]
            )
        sheet["G4"].value, sheet["G4"].data_type = "=1+1", "s"
    book["Sheet"]["A1"] = "A cover page"
    book.save(path)


def test_two_sheets_of_a_workbook(cli):
    workbook("book.xlsx")
    cli("fit", "--source", "book.xlsx", "--target_sheet", "after", *QUICK)
    transport = lot.load("run")
    np.testing.assert_allclose(transport.plan.problem.target.points, Y)
    assert transport.plan.problem.target.row_names[3] == "A3"
    for suffix in ("xlsx", "parquet", "h5ad", "fcs"):
        cli("transform", "run", "--input", "book.xlsx", "--output", f"out.{suffix}")
    result = pd.read_excel("out.xlsx")
    assert (result["id"][2], result["note"][0], result["taken"][2].day) == ("B2", "=1+1", 3)
    others = (pd.read_parquet("out.parquet")[list("abc")], anndata.read_h5ad("out.h5ad").X)
    for found in (result[list("abc")], *others, flowio.FlowData("out.fcs").as_array()):
        np.testing.assert_allclose(found, transport(X), atol=1e-5)


def test_faulty_files_are_named(cli):
    workbook("book.xlsx")

    def error(name, *flags):
        return cli("fit", "--source", name, "--target", name, *flags, fails=True)

    assert "its sheets are 'Sheet', 'Before', 'After'" in error("book.xlsx", "--sheet", "Later")
    book = openpyxl.load_workbook("book.xlsx")
    book["Before"]["D9"] = "#DIV/0!"
    book.save("book.xlsx")
    assert "(line 9), column 'b' holds '#DIV/0!'" in error("book.xlsx")
    for name in ("bad.xlsx", "bad.fcs"):
        Path(name).write_text("a,b\n1,2\n")
        assert f"cannot read {name}" in error(name)
