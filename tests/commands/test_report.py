"""A run's curves in each logger, and the page that shows them."""

import json
import os
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lot
from lot.cli import main
from tests.oracles import clouds

COLUMNS = ["<script>alert(1)</script>", "a & b $x^$", "温度"]
CLASSES = ["<img src=x onerror=alert(1)>", "{{ 7 * 7 }}"]
STORED = Path(__file__).parents[1] / "data"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data.strip())

    def having(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


def page_of(run):
    return Page(Path(run, "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("labelled")
    for name, points in zip("ab", clouds(400, 500), strict=False):
        table = pd.DataFrame(points, columns=COLUMNS)
        table["kind"] = np.array(CLASSES)[1 * (points[:, 0] > np.median(points[:, 0]))]
        table.to_csv(folder / f"{name}.csv", index=False)
    logger = {"class_path": "TensorBoardLogger", "init_args": {"save_dir": str(folder / "board")}}
    flags = [f"--source={folder}/a.csv", f"--target={folder}/b.csv", "--label_column=kind"]
    flags += [f"--out={folder}/run", "--map.max_steps=100", f"--trainer.logger={logger}"]
    assert main(["fit", *flags, "--wandb.mode=disabled"]) == 0
    return folder


def test_the_warm_start_and_the_whole_map_have_curves_in_the_table_and_in_tensorboard(labelled):
    table, events = pd.read_csv(labelled / "run/metrics.csv"), []
    plan = lot.load(labelled / "run").plan
    lot.solve(*plan.problem.measures, on_iteration=events.append)
    board = EventAccumulator(str(next((labelled / "board").rglob("events*")).parent), {"images": 0})
    board.Reload()
    for name, figure in (
        ("dual_objective", "objective"),
        ("marginal_error",) * 2,
        ("epsilon",) * 2,
    ):
        rows = table.dropna(subset=f"dual/{name}")
        assert len(rows) >= 10 and rows["step"].is_unique
        assert rows["dual/seconds"].is_monotonic_increasing and rows["dual/seconds"].is_unique
        measured = [getattr(event, figure) for event in events] + [getattr(plan, name)]
        np.testing.assert_allclose(rows[f"dual/{name}"], measured[: len(rows)], 1e-5)
    for name in ("dual/dual_objective", "dual/marginal_error", "map/knn_accuracy", "map/loss"):
        points = [(one.step, one.value) for one in board.Scalars(name)]
        np.testing.assert_allclose(points, table[["step", name]].dropna(), 1e-5)
    accuracy = table.dropna(subset="map/knn_accuracy")
    assert accuracy["step"].tolist() == [0, 20, 40, 60, 80, 100]
    assert [image.step for image in board.Images("samples")] == [0, 50, 100]


def test_names_stay_text_and_nothing_is_fetched(labelled):
    page = page_of(labelled / "run")
    assert set(COLUMNS + CLASSES) <= set(page.texts) and not page.having("script")
    links = [one[key] for _, one in page.tags for key in ("src", "href") if key in one]
    assert len(page.having("img")) == 1 and all(link.startswith("data:") for link in links)
    assert str(labelled) not in " ".join(page.texts)


def test_it_has_the_verdict_the_recipe_and_each_point_of_the_curves(labelled):
    page, table = page_of(labelled / "run"), pd.read_csv(labelled / "run/metrics.csv")
    summary = json.loads((labelled / "run/summary.json").read_text())
    assert any(f"1-NN accuracy: {summary['knn_accuracy']:.1f}%" in text for text in page.texts)
    assert set(summary["recipe"]["reasons"].values()) <= set(page.texts)
    assert {f"{value:.5g}" for value in table["map/knn_accuracy"].dropna()} <= set(page.texts)
    mean, deviation = pd.read_csv(labelled / "b.csv")[COLUMNS[0]].agg(["mean", "std"])
    assert any(text.startswith(f"{mean:.4g} ± {deviation:.3g}"[:-2]) for text in page.texts)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_runs_none_of_the_names(labelled, tmp_path):
    flags = "--headless --disable-gpu --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [f"--user-data-dir={tmp_path}", "--dump-dom", (labelled / "run/report.html").as_uri()]
    page = Page(
        subprocess.check_output(["chromium", *flags.split(), *words], text=True, timeout=90)
    )
    assert set(COLUMNS + CLASSES) <= set(page.texts) and len(page.having("polyline")) >= 10


def test_the_command_writes_it_again_and_for_a_saved_transport(cli, labelled):
    cli("report", labelled / "run", "--output", "again.html")
    assert Path("again.html").read_bytes() == (labelled / "run/report.html").read_bytes()
    shutil.copy(labelled / "run/transport.pt", "saved.pt")
    assert "saved.html" in cli("report", "saved.pt")
    assert set(COLUMNS) <= set(Page(Path("saved.html").read_text(encoding="utf-8")).texts)
    assert ".html" in cli("report", labelled / "run", "--output", "saved.pt", fails=True)
    assert "nowhere" in cli("report", "nowhere", fails=True)


@pytest.mark.parametrize("lost", [["map.ckpt"], ["map.ckpt", "dual.ckpt"]])
def test_an_unfinished_run_says_so(cli, labelled, lost):
    gone = shutil.ignore_patterns("summary.json", "transport.pt", *lost)
    shutil.copytree(labelled / "run", "run", ignore=gone)
    cli("report", "run")
    assert any("unfinished" in text for text in page_of("run").texts)


@pytest.mark.parametrize(
    "stored", sorted(STORED.glob("format_*/run")), ids=lambda one: one.parent.name
)
def test_a_run_of_any_release_gets_one(cli, stored):
    shutil.copytree(stored, "run")
    cli("report", "run")
    assert any(text.startswith("Plan: ") for text in page_of("run").texts)
