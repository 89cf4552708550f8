import ast
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from PIL import Image

from lot.cli import main
from lot.commands.config import FitCLI
from tests.oracles import clouds
from tests.processes import environment, free_port

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# A test cannot run `make test`, so make only says what it would do. SLURM gives one task.
STAND_INS = {
    "make": f'PATH="${{PATH#*:}}" exec make --dry-run -C {shlex.quote(str(ROOT))} "$@"',
    "sbatch": f'script=$1; shift; exec bash {shlex.quote(str(ROOT))}/"$script" "$@"',
    "srun": 'shift; exec "$@"',
}


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """The files that the manual takes its reader to have."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    x, y = (pd.DataFrame(side, columns=list("abc")) for side in clouds()[:2])
    x["type"] = np.where(x["a"] > 0, "T", "B")
    for name, table in (("a", x), ("b", y), ("new", x)):
        table.to_csv(f"{name}.csv", index=False)
    cells = pd.concat(
        [x.assign(batch="A"), y.assign(batch="B", type="T")], ignore_index=True
    ).rename(str)
    embedding = {"X_pca": cells[list("abc")].to_numpy()}
    anndata.AnnData(obs=cells[["batch", "type"]], obsm=embedding).write_h5ad("cells.h5ad")
    for column in ("dose", "day"):
        parts = (x.assign(a=x["a"] + value, **{column: value}) for value in (0, 2, 4))
        pd.concat(parts).to_csv(f"{column}s.csv", index=False)
    x.to_csv("chromatin.csv", index=False)
    np.tanh(x[list("abc")] @ np.arange(12).reshape(3, 4) ** 0.5 / 9).add_prefix("pc").to_csv(
        "rna.csv", index=False
    )
    Path("run.yaml").write_text("data: {source: a.csv, target: b.csv}\nmap: {max_steps: 9}")
    Path("bin").mkdir()
    for name, text in STAND_INS.items():
        Path("bin", name).write_text(f"#!/bin/bash\n{text}\n")
        Path("bin", name).chmod(0o755)


def run_shell(block):
    path = os.pathsep.join(
        [str(Path("bin").resolve()), str(Path(sys.executable).parent), os.environ["PATH"]]
    )
    for line in block.replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "lot" and not {"doctor", "--trainer.devices"} & set(words):
            assert main(words) == 0, line
        else:
            subprocess.run([program, *words], check=True, env=environment(PATH=path))


def page_case(page):
    has_shell = "```sh" in page.read_text(encoding="utf-8")
    marks = [pytest.mark.slow, pytest.mark.full_report] if has_shell else []
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [page_case(page) for page in PAGES])
def test_a_pages_blocks_run_and_its_links_lead_somewhere(page, readers_folder):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        assert language in ("python", "sh", "yaml", "text")
        if language == "python":
            exec(block, names)
        elif language == "sh":
            run_shell(block)
        elif language == "yaml":
            Path("config.yaml").write_text(block)
            files = [] if "data:" in block else [("source", "a.csv"), ("target", "b.csv")]
            assert FitCLI([("config", "config.yaml"), *files]).config_init.dual
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_troubleshooting_quotes_real_messages():
    trees = (ast.parse(file.read_text(encoding="utf-8")) for file in ROOT.glob("lot/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(str(node.value) for node in nodes)
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    quoted = re.findall(r"^\| `(.*?)`", page, re.MULTILINE)
    assert quoted and [words for words in quoted if words not in messages] == []


def test_the_outlier_example(capsys):
    runpy.run_path(str(ROOT / "examples/outliers.py"))
    assert re.findall(r"[\d.]+%", capsys.readouterr().out) == ["10.0%", "0.0%"]


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_label_transfer_example(tmp_path, monkeypatch):
    assert example("label_transfer", tmp_path, monkeypatch)["accuracy"] > 0.85


@pytest.mark.slow
def test_the_batch_correction_example(tmp_path, monkeypatch):
    assert example("batch_correction", tmp_path, monkeypatch)["auroc"] > 0.95


@pytest.mark.slow
def test_the_example_of_two_assays(tmp_path, monkeypatch):
    names = example("two_assays", tmp_path, monkeypatch)
    assert names["accuracy"] > 0.85 and names["explained"] > 0.4


@pytest.mark.slow
def test_the_trajectory_example(tmp_path, monkeypatch):
    errors = example("trajectory", tmp_path, monkeypatch)["errors"]
    assert errors["Predicted"] < min(errors["Before"], errors["After"])


@pytest.mark.slow
def test_the_training_example(tmp_path, monkeypatch):
    losses = example("train_with_the_loss", tmp_path, monkeypatch)["losses"]
    assert np.mean(losses[-10:]) < 0.5 * losses[0]


@pytest.mark.slow
def test_the_example_of_own_parts_on_two_ranks(tmp_path):
    command = [sys.executable, ROOT / "examples/own_parts.py", "--small"]
    variables = environment(MASTER_PORT=free_port())
    printed = subprocess.check_output(command, cwd=tmp_path, env=variables, text=True)
    assert float(re.search(r"misses ([\d.]+)%", printed)[1]) < 3
    curves = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert curves["dual/dual_objective"].count() >= 10 and curves["map/knn_accuracy"].count() >= 5
    assert curves["step"][curves["map/loss"].notna()].max() == 6 * 4096 / (2 * 2 * 64)
    assert np.asarray(Image.open(tmp_path / "own_parts.png").convert("L")).std() > 10
