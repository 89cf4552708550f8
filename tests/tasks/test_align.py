import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import lot
from tests.populations.made import CENTRES, batch, error, mixing

# The first two have no type in common, and only the last two have type 3.
COUNTS = {
    "left": [200],
    "right": [0, 200],
    "all": [150] * 3,
    "x": [60, 0, 90, 150],
    "y": [0, 80, 70, 150],
}
MADE = {
    name: batch(counts, seed, shift=0.8 * (name != "all"), own=0.3 * (name != "all"))
    for seed, (name, counts) in enumerate(COUNTS.items())
}
X, TYPES, CLEAN = (np.concatenate(parts) for parts in zip(*MADE.values(), strict=True))
BATCHES = np.repeat(list(COUNTS), [sum(counts) for counts in COUNTS.values()])
FRAME = pd.DataFrame(X).add_prefix("pc").assign(batch=BATCHES, kind=TYPES.astype(str))
FRAME = FRAME.assign(kind="t" + FRAME["kind"]).rename(lambda row: f"cell{row}")
FEATURES = list(FRAME.columns[:-2])
SMALL = np.isin(BATCHES, ["left", "all"])


@pytest.fixture(scope="module")
def alignment():
    return lot.align(X, BATCHES, "all")


def test_types_keep_their_places_and_mix(alignment):
    corrected = alignment(X, BATCHES)
    assert error(X, CLEAN) > 0.6 and error(corrected, CLEAN) < 0.3
    assert (corrected[BATCHES == "all"] == X[BATCHES == "all"]).all()
    assert mixing(*(corrected[(name == BATCHES) & (TYPES == 3)] for name in "xy")) > 0.85
    assert alignment.verdict["advice"] == [] and "the reference" in str(alignment.verdict)


@pytest.mark.parametrize("reference", [None, "left"])
def test_batches_with_no_type_in_common_meet_through_one_that_has_both(reference):
    rows = ~np.isin(BATCHES, ["x", "y"])
    found = lot.align(X[rows], BATCHES[rows], reference)
    assert found.reference == (reference or "all")
    shifts = found(X[rows], BATCHES[rows]) - CLEAN[rows]
    assert error(shifts, shifts.mean(0)) < 0.35


def test_new_rows_and_a_new_batch(alignment, tmp_path):
    left = BATCHES == "left"
    fresh = CENTRES[0] + np.random.default_rng(1).normal(size=(50, 8))
    assert error(alignment(fresh + (X - CLEAN)[left][0], "left"), fresh) < 0.25
    alignment.save(tmp_path / "a.pt")
    loaded, (new, _, clean) = lot.load(tmp_path / "a.pt"), batch([0, 0, 50, 200], 9)
    with pytest.raises(ValueError, match=r"alignment\.add"):
        loaded(new, "z")
    grown = loaded.add(new, "z")
    assert error(grown(new, "z"), clean) < 0.45 and "z" not in loaded.batches
    assert (grown(X, BATCHES) == alignment(X, BATCHES)).all()
    with pytest.raises(ValueError, match="no new batch"):
        grown.add(new, "z")


def test_each_kind_comes_back_as_it_went_in():
    expected = lot.align(X[SMALL], BATCHES[SMALL])(X[SMALL], BATCHES[SMALL])
    frame = FRAME[SMALL]
    found = lot.align(frame, "batch")
    result = found(frame[frame.columns[::-1]])
    assert result[FEATURES].to_numpy() == pytest.approx(expected)
    assert result[["batch", "kind"]].equals(frame[["batch", "kind"]])
    shuffled = frame["batch"].sample(frac=1, random_state=0)
    assert found(frame[FEATURES], shuffled).to_numpy() == pytest.approx(expected)
    assert found(frame[:0]).shape == (0, 10)

    tensor, numbers = torch.tensor(X[SMALL]).float(), torch.tensor(BATCHES[SMALL] == "left") * 1
    result = lot.align(tensor, numbers, 0.0)(tensor, numbers)
    assert result.dtype == torch.float32 and error(result.numpy(), expected) < 0.05

    cells = anndata.AnnData(obs=frame[["batch"]].astype("category"), obsm={"X_pca": X[SMALL]})
    found = lot.align(cells, "batch")
    assert cells.obsm["X_pca_lot"] == pytest.approx(expected)
    assert (cells.obsm["X_pca"] == X[SMALL]).all()
    some = anndata.AnnData(obs=cells.obs[:5], obsm={"X_pca": X[SMALL][:5]})
    assert found(some).obsm["X_pca_lot"] == pytest.approx(expected[:5])


def test_columns_that_are_no_features():
    frame = FRAME[SMALL].assign(batch=(BATCHES[SMALL] == "all") + 1)
    corrected = lot.align(frame, frame["batch"])(frame, frame["batch"])
    assert corrected["batch"].equals(frame["batch"])
    with pytest.warns(lot.VerdictWarning, match="'code' hold whole numbers"):
        lot.align(frame.assign(code=TYPES[SMALL]), "batch")
    spoilt = frame.astype({"pc2": object})
    spoilt.iloc[3, 2] = "n.d."
    with pytest.raises(ValueError, match=r"'pc2' holds 'n\.d\.' in row 3"):
        lot.align(spoilt, "batch")


def test_arcsinh_corrects_on_that_scale():
    raw = 5 * np.sinh(X[SMALL])
    corrected = lot.align(raw, BATCHES[SMALL], arcsinh=5)(raw, BATCHES[SMALL])
    assert error(np.arcsinh(corrected / 5), CLEAN[SMALL]) < 0.2


def test_one_batch_a_tiny_one_and_one_with_nothing_in_common():
    with warnings.catch_warnings(action="error"):
        assert (lot.align(X[:3], ["a"] * 3)(X, "a") == X).all()
    batches = np.where(np.arange(len(X[SMALL])) < 3, "tiny", BATCHES[SMALL])
    with pytest.warns(lot.VerdictWarning, match="'tiny' has too few"):
        assert (lot.align(X[SMALL], batches)(X[:3], "tiny") == X[:3]).all()
    with pytest.warns(lot.VerdictWarning, match="types in common"):
        lot.align(X[:400], BATCHES[:400])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((X, BATCHES[1:]), "batches have shape"),
        ((X, np.where(np.arange(len(X)) == 4, None, BATCHES)), "row 4 .* has no batch"),
        ((X, BATCHES, "other"), "none of the batches"),
        ((X[:6], list("aabbcc")), "every batch has fewer"),
        ((FRAME, "donor"), "no column 'donor'"),
        ((X, "batch"), "a batch for each row"),
        ((np.where(X > 9, np.nan, X), BATCHES), "holds nan"),
        ((X[:0], []), "empty"),
        (([X, X[:9]], ["a", "b"]), "stack them"),
        ((FRAME, ["batch", "kind"]), "one column"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(ValueError, match=message):
        lot.align(*given)


def test_the_command_on_a_table(cli):
    FRAME[SMALL].to_csv("cells.csv")
    FRAME[BATCHES == "right"].drop(columns="batch").to_csv("new.csv")
    files = ("--input=cells.csv", "--output=out.csv", "--save=a.pt", "--picture=cells.png")
    assert "the reference" in cli("align", *files, "--batch_column=batch", "--label_column=kind")
    written = pd.read_csv("out.csv", index_col=0)
    assert error(written[FEATURES].to_numpy(), CLEAN[SMALL]) < 0.2
    assert written["kind"].equals(FRAME["kind"][SMALL])
    assert np.asarray(Image.open("cells.png").convert("L")).std() > 10
    saved = lot.load("a.pt")(FRAME[SMALL])
    assert saved[FEATURES].to_numpy() == pytest.approx(written[FEATURES].to_numpy())
    cli("align", "--alignment=a.pt", "--input=new.csv", "--batch=right", "--output=new.parquet")
    assert error(pd.read_parquet("new.parquet")[FEATURES].to_numpy(), MADE["right"][2]) < 0.25

    assert "--batch_column" in cli("align", *files, fails=True)
    assert "is the input" in cli("align", files[0], "--output=cells.csv", fails=True)
    assert "lot align" in cli("transform", "a.pt", *files[:2], fails=True)


def test_the_command_on_anndata(cli):
    cells = anndata.AnnData(obs=FRAME[SMALL][["batch"]], obsm={"X_pca": X[SMALL]})
    cells.write_h5ad("cells.h5ad")
    cli("align", "--input=cells.h5ad", "--batch_column=batch", "--output=out.h5ad")
    assert error(anndata.read_h5ad("out.h5ad").obsm["X_pca_lot"], CLEAN[SMALL]) < 0.2


def test_the_stored_alignment_opens_and_answers_as_it_did():
    folder = Path(__file__).parents[1] / "data/format_5"
    found = lot.load(folder / "alignment.pt")([[0.5, 0.5], [2.0, -1.0]], "b")
    assert found == pytest.approx(np.loadtxt(folder / "alignment.txt"))
