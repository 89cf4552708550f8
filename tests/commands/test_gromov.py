"""`lot gromov`, and the commands that read its plan."""

import anndata
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.spatial.distance import cdist

import lot
from lot.cli import main
from tests.tasks.test_gromov import TWINS, copies, kept_types, sources_of, two_samples


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, points, **others):
    table = pd.DataFrame(points).add_prefix(name).assign(**others)
    table.set_axis([f"{name}-{row}" for row in range(len(table))]).to_csv(f"{name}.csv")


def matched(*flags, source="a.csv", target="b.csv"):
    assert main(["gromov", "--source", source, "--target", target, "--output=p.pt", *flags]) == 0
    return lot.load("p.pt").plan


def test_its_plan_lists_matches_carries_labels_and_trains_a_map(capsys):
    x, y, order = copies(300, 2)
    write("a", x, kind=np.where(x[:, 0] > 0, "right", "left"))
    write("b", y)
    matched("--label_column=kind", "--picture=p.png")
    assert "agree to a correlation of 1.00" in capsys.readouterr().out
    assert Image.open("p.png").width > 1000
    assert main(["plan", "p.pt", "--top_k=1", "--output=pairs.csv"]) == 0
    assert pd.read_csv("pairs.csv").target.tolist() == [f"b-{row}" for row in order.argsort()]
    assert main(["labels", "p.pt", "--output=labels.csv"]) == 0
    assert ((pd.read_csv("labels.csv").label == "right") == (x[order, 0] > 0)).all()
    assert main(["fit", "--plan=p.pt", "--out=run", "--wandb.mode=disabled"]) == 0
    assert main(["transform", "run", "--input=a.csv", "--output=mapped.csv"]) == 0
    mapped = pd.read_csv("mapped.csv")[[f"b{column}" for column in range(5)]].to_numpy()
    assert np.square(mapped[order] - y).mean() < 0.02 * y.var(0).mean()


@pytest.mark.parametrize(
    "flags", [["--shared=kind"], ["--group_column=kind"], ["--label_column=kind", "--use_labels"]]
)
def test_a_column_of_both_files_settles_a_symmetry(flags):
    x, y, first, second = two_samples(TWINS)
    for kinds in (second, np.array([0, 2, 1])[second]):
        write("a", x, kind=first)
        write("b", y, kind=kinds)
        plan = matched(*flags)
        assert kept_types(plan, first, kinds) > 0.98 and plan.layouts[0].columns == ("a0", "a1")


def test_distances_come_from_files():
    x, y, order = copies(40, 2)
    write("a", np.random.default_rng(0).random((40, 2)))
    names = [f"a-{row}" for row in range(40)]
    pd.DataFrame(cdist(x, x), names, names).iloc[::-1, ::-1].to_csv("distances.csv")
    np.save("b.npy", cdist(y, y))
    flags = ["--source_geometry=distances.csv", "--target_geometry=precomputed"]
    assert (sources_of(matched(*flags, target="b.npy")) == order).all()


def test_each_side_has_its_own_embedding():
    x, y, order = copies(40, 2)
    anndata.AnnData(np.ones((40, 3)), obsm={"X_lsi": x}).write_h5ad("a.h5ad")
    anndata.AnnData(np.ones((40, 4)), obsm={"X_pca": y}).write_h5ad("b.h5ad")
    plan = matched("--source_obsm=X_lsi", "--target_obsm=X_pca", source="a.h5ad", target="b.h5ad")
    assert (sources_of(plan) == order).all() and plan.layouts[1].obsm == "X_pca"


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--output=a.csv", "must end in .pt"),
        ("--shared=a0", "b.csv has no column 'a0'"),
        ("--geometry=geodesic", "unknown geometry"),
        ("--use_labels", "needs classes of the source"),
        ("--source_obsm=X_pca", "has no embeddings"),
    ],
)
def test_bad_flags_are_named(flag, message, capsys):
    x, y, _ = copies(20, 2)
    write("a", x)
    write("b", y)
    assert main(["gromov", "--source=a.csv", "--target=b.csv", "--output=p.pt", flag]) == 1
    assert message in capsys.readouterr().err
