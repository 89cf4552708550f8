import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lot.commands.config import FitCLI

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    for config in blocks(page, "yaml"):
        Path("config.yaml").write_text(config)
        files = [] if "data:" in config else [("source", "a.csv"), ("target", "b.csv")]
        assert FitCLI([("config", "config.yaml"), *files]).config_init.dual
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists(), link


def test_the_outlier_example(capsys):
    runpy.run_path(str(ROOT / "examples/outliers.py"))
    assert re.findall(r"[\d.]+%", capsys.readouterr().out) == ["10.0%", "0.0%"]


def test_the_flow_matching_example():
    generated = runpy.run_path(str(ROOT / "examples/flow_matching.py"))["generated"]
    # Independent pairs would send every point to the target's mean, the origin.
    assert generated.norm(dim=1).mean() > 3


def example(name, tmp_path, monkeypatch):
    """Run it small, on stand-ins for any data set that is not there, and check its picture."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name, "--small"])
    names = runpy.run_path(str(ROOT / f"examples/{name}.py"))
    assert np.asarray(Image.open(f"{name}.png").convert("L")).std() > 10
    return names


def test_the_label_transfer_example(tmp_path, monkeypatch):
    assert example("label_transfer", tmp_path, monkeypatch)["accuracy"] > 0.85


def test_the_trajectory_example(tmp_path, monkeypatch):
    errors = example("trajectory", tmp_path, monkeypatch)["errors"]
    assert errors["Predicted"] < min(errors["Before"], errors["After"])


def test_the_training_example(tmp_path, monkeypatch):
    losses = example("train_with_the_loss", tmp_path, monkeypatch)["losses"]
    assert np.mean(losses[-10:]) < 0.5 * losses[0]
