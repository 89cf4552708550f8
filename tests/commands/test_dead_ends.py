"""Whatever a message about a run folder advises must work, so each test runs what it is told."""

import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import lot
from lot.cli import main
from lot.commands.advice import UnfinishedRunWarning
from tests import processes
from tests.oracles import clouds

pytestmark = pytest.mark.usefixtures("quick_scores")

RELEASES = [Path(__file__).parents[1] / "data" / commit for commit in ("62fc08c", "5ca69da")]
RUN = "my  run's"
X, Y, _, _ = clouds(120, 140)
FILES = ["--source", "my data/x.csv", "--target", "my data/y.csv"]
READING = ["--columns=b,a", "--weight_column=w", "--label_column=kind", "--standardize"]
STEPPED_DUAL = ["--dual.warm_start=false", "--dual.tol=0", "--dual.batch_size=32", "--epsilon=1"]
SMALL_MAP = ["--map.batch_size=32", "--map.network={class_path: lot.MLP, init_args: {hidden: [8]}}"]


class Killed(Exception):
    pass


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "disabled")
    monkeypatch.setattr("lot.callbacks.samples.GeneratedSamples.measure", lambda *_, **__: None)
    monkeypatch.setattr("lot.commands.results.before_after_figure", lambda _: None)
    monkeypatch.setattr("lot.commands.results.log_picture", lambda *_: None)
    for kind in (lot.BarycentricMapModule, lot.BrenierModule, lot.RefinementModule):
        monkeypatch.setattr(kind, "default_steps", 10)
    (folder := tmp_path / "project/my data").mkdir(parents=True)
    for name, points in (("x", X), ("y", 2 * Y + 3)):
        table = pd.DataFrame(points, columns=list("abc"))
        table["w"], table["kind"] = 1 + np.arange(len(table)) % 3, np.where(table.a > 0, "T", "B")
        table.to_csv(folder / f"{name}.csv", index=False)
    monkeypatch.chdir(folder.parent)
    return folder.parent


@pytest.fixture
def said(capsys):
    """Runs a command, and returns all that it printed."""

    def call(*words, code=0):
        try:
            ended = main(list(map(str, words)))
        except SystemExit as exit_:
            ended = exit_.code
        text = "".join(capsys.readouterr())
        assert ended == code, text
        return text

    return call


@pytest.fixture
def stopped(said, monkeypatch):
    """Runs `lot fit` up to a step of a stage. A kill leaves only the periodic checkpoints."""

    def call(stage, step, *words, killed=False):
        descend = lot.DualOTModule.descend

        def stopping(module, *losses, **resting):
            if module.name == stage and module.progress.steps + (not killed) == step:
                if killed:
                    raise Killed
                signal.raise_signal(signal.SIGTERM)
            return descend(module, *losses, **resting)

        with monkeypatch.context() as patch:
            patch.setattr("lot.training.stage.Stage.descend", stopping)
            if not killed:
                return said("fit", *words, code=128 + signal.SIGTERM)
            with pytest.raises(Killed):
                said("fit", *words, "--checkpoint_seconds=0")

    return call


def advised(text, after=""):
    """The words of the command that ends a line of `text`, as a shell would split them."""
    (line,) = re.findall(rf"{after}.*?: lot ((?:fit|transform|sample) .*)", text)
    return shlex.split(line)


def steps_of(run=RUN):
    paths = Path(run, "checkpoints").glob("*.ckpt")
    return {path.stem: torch.load(path)["lot"]["progress"]["steps"] for path in paths}


def contents(run=RUN):
    return {path: path.read_bytes() for path in Path(run).rglob("*") if path.is_file()}


def so_far(run=RUN, **options):
    with pytest.warns(UnfinishedRunWarning):
        return lot.load(run, **options)


def test_a_run_without_a_map_gets_one_from_any_folder(said, project, tmp_path, monkeypatch):
    said("fit", *FILES, *READING, "--seed=3", "--map=null", "--out", RUN)
    said("fit", *FILES, *READING, "--seed=3", "--out=whole")
    monkeypatch.chdir(tmp_path)
    text = said("sample", project / RUN, "--output=s.npy", code=1)
    assert "note" not in said(*advised(text), "--out=new")
    assert np.allclose(lot.load("new")(X[:, :2]), lot.load(project / "whole")(X[:, :2]), atol=1e-5)
    assert lot.load("new").layouts[0].columns == ("b", "a")
    said("labels", "new", "--label_column=kind", "--output=labels.csv")

    said(*advised(text), "--batch_size=7", "--out=overridden")
    data = yaml.safe_load(Path("overridden/config.yaml").read_text())["data"]["init_args"]
    assert (data["batch_size"], data["weight_column"]) == (7, "w")
    assert "another source" in said(*advised(text), "--columns=a,c", code=1)


def test_a_plan_takes_its_points_from_files_of_another_kind(said):
    said("fit", *FILES, "--columns=a,b,c", "--map=null", "--out", RUN)
    for name, cloud in zip("xy", lot.load(RUN).plan.problem.clouds, strict=True):
        np.save(f"{name}.npy", cloud.points)
    said("fit", "--plan", RUN, "--source=x.npy", "--target=y.npy", "--out=new")
    assert lot.load("new")(X).shape == X.shape


@pytest.mark.parametrize("origin", [RUN, f"{RUN}/transport.pt"])
def test_a_plan_gets_a_map_when_all_else_is_gone(said, stopped, origin):
    said("fit", *FILES, *READING, "--map=null", "--out", RUN)
    said("fit", "--plan", RUN, "--out=with_files")
    shutil.rmtree("my data")
    text = stopped("map", 4, *advised(said("export", origin, "--output=m.pt2", code=1))[1:])
    shutil.rmtree(RUN)
    said(*advised(text, "Continue"))
    expected = lot.load("with_files")(X[:, :2])
    assert np.allclose(lot.load("runs/run-1")(X[:, :2]), expected, atol=1e-4)
    said("fit", "--resume=runs/run-1", "--map.max_steps=15")
    assert "no files" in said("fit", "--resume=runs/run-1", "--epsilon=1", code=1)
    assert steps_of("runs/run-1") == {"map": 15} and not Path(RUN).exists()


def test_a_run_without_an_inverse_gets_one(said):
    said("fit", *FILES, "--columns=a,b,c", "--out", RUN)
    forward = lot.load(RUN)(X)
    back = ["--input=my data/y.csv", "--output=back.csv", "--inverse"]
    said(*advised(said("transform", f"{RUN}/transport.pt", *back, code=1)), "--out=new")
    said(*advised(said("transform", RUN, *back, code=1)))
    for run in ("new", RUN):
        assert np.allclose(lot.load(run).inverse(2 * Y + 3).mean(0), X.mean(0), atol=0.3)
    assert (lot.load(RUN)(X) == forward).all()


@pytest.mark.parametrize("killed", [False, True])
def test_every_command_reads_a_run_that_stopped_in_its_map(said, stopped, killed):
    stopped("map", 7, *FILES, *READING, "--map.max_steps=500", "--out", RUN, killed=killed)
    before = contents()
    for words in (
        ["plan", "--output=pairs.csv"],
        ["labels", "--output=labels.csv"],
        ["transform", "--input=my data/x.csv", "--output=mapped.csv"],
        ["sample", "--output=samples.npy"],
        ["validate"],
    ):
        text = said(words[0], RUN, *words[1:])
        assert "the map is unfinished at step 7" in text
    interim = so_far()(X[:, [1, 0]])
    assert np.allclose(pd.read_csv("mapped.csv")[["b", "a"]], interim, atol=1e-4)
    assert contents() == before

    said(*advised(text, "To end"))
    assert steps_of()["map"] == 7 and "unfinished" not in said("validate", RUN)


@pytest.mark.parametrize("stage", ["dual", "map", "inverse_map", "refine", "inverse_refine"])
def test_a_run_stopped_in_any_stage_can_be_read_and_ended_there(said, stopped, stage):
    words = [*FILES, "--columns=a,b,c", *STEPPED_DUAL, "--dual.max_steps=10", "--refine"]
    stopped(stage, 4, *words, "--inverse", "--out", RUN)
    text = said("plan", RUN, "--output=pairs.csv", "--top_k=1")
    assert len(pd.read_csv("pairs.csv")) == len(X)
    said(*advised(text, "To end"))
    assert steps_of()[stage] == 4 and len(steps_of()) == 5
    assert np.isfinite(lot.load(RUN).inverse(Y)).all()


def test_ending_early_keeps_the_steps_since_the_last_check(said, stopped):
    stopped("map", 15, *FILES, "--epsilon=1", "--map.max_steps=500", "--out", RUN)
    points = np.c_[X, np.ones(len(X))]
    interim = so_far()(points)
    said("fit", "--resume", RUN, "--map.max_steps=1")
    assert np.allclose(lot.load(RUN)(points), interim)


def test_a_run_with_no_plan_yet_says_how_to_go_on(said, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lot.DualOTModule, "start", lambda _: signal.raise_signal(signal.SIGTERM))
        said("fit", *FILES, "--out", RUN, code=128 + signal.SIGTERM)
    again = advised(said("fit", *FILES, "--out", RUN, code=1))
    assert again == advised(said("validate", RUN, code=1))
    said(*again)
    assert "--resume" not in said("fit", *FILES, "--out", RUN, code=1)


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
@pytest.mark.parametrize("stage", ["dual", "map", "refine"])
@pytest.mark.usefixtures("small_draws")
def test_a_run_that_a_release_left_unfinished_can_be_read_and_ended(said, release, stage):
    shutil.copytree(release / f"in_{stage}", RUN)
    before = steps_of()[stage]
    text = said("validate", RUN)
    assert (so_far().forward_map is None) == (stage == "dual")
    said(*advised(text, "To end"))
    assert steps_of()[stage] == before and np.isfinite(lot.load(RUN)(X[:, :2])).all()


def test_an_unfinished_run_runs_no_foreign_code_unless_trusted(said, stopped, monkeypatch):
    Path("own_cost.py").write_text(
        "import lot\n"
        "class Cubic(lot.Cost):\n"
        "    def paired(self, x, y):\n"
        "        return (x - y).abs().pow(3).sum(-1)\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    stopped("map", 2, *FILES, "--dual.cost={class_path: own_cost.Cubic}", "--out", RUN)
    monkeypatch.delitem(sys.modules, "own_cost")
    config = yaml.safe_load((file := Path(RUN, "config.yaml")).read_text())
    for cost in (
        "own_cost.Cubic",
        "{class_path: own_cost.Cubic}",
        {"class_path": "own_cost.Cubic"},
    ):
        config["dual"]["init_args"]["cost"] = cost
        file.write_text(yaml.safe_dump(config | {"trusted": True}))
        assert "--trusted" in said("validate", RUN, code=1) and "own_cost" not in sys.modules
    assert "unfinished" in said("validate", RUN, "--trusted")


def test_a_finished_map_gets_better_with_more_steps(said):
    x = np.random.default_rng(0).uniform(-1, 1, (400, 1))
    np.save("x.npy", x), np.save("y.npy", x**3)
    files = ["--source=x.npy", "--target=y.npy", "--epsilon=0.002", "--map.batch_size=64"]
    rates = "--trainer.callbacks=[{class_path: LearningRateMonitor}]"
    said("fit", *files, rates, "--trainer.log_every_n_steps=1", "--map.max_steps=15", "--out", RUN)
    short = lot.load(RUN)(x)
    said("fit", "--resume", RUN, "--map.max_steps=150")
    assert np.abs(lot.load(RUN)(x) - x**3).mean() < np.abs(short - x**3).mean() / 2
    assert (lot.load(f"{RUN}/earlier/1")(x) == short).all()
    rate = pd.read_csv(f"{RUN}/metrics.csv").dropna(subset="map/seconds").groupby("step")["lr-Soap"]
    # The monitor logs a rate one step after it was used.
    further = rate.last().dropna().loc[16:].to_numpy() / rate.max().max()
    assert further[0] < 0.05 and further.max() > 0.5 and further[-1] < 0.05


def test_a_longer_run_that_is_stopped_loses_nothing(said, stopped):
    said("fit", *FILES, "--columns=a,b,c", "--refine", "--out", RUN)
    shutil.copytree(RUN, "unbroken")
    earlier = lot.load(RUN)(X)
    stopped("map", 14, "--resume", RUN, "--map.max_steps=20", killed=True)
    assert (so_far()(X) == earlier).all()
    said(*advised(said("validate", RUN), "To finish"))
    assert "refinement begins anew" in said("fit", "--resume=unbroken", "--map.max_steps=20")
    assert steps_of()["map"] == 20 and (lot.load(RUN)(X) == lot.load("unbroken")(X)).all()


def test_each_stage_can_be_given_more_steps(said):
    words = [*FILES, "--columns=a,b,c", *STEPPED_DUAL, "--dual.max_steps=3", "--inverse"]
    said("fit", *words, "--out", RUN)
    said("fit", "--resume", RUN, "--dual.max_steps=60")
    said("fit", *words, "--dual.max_steps=60", "--out=afresh")
    assert np.allclose(lot.load(RUN)(X), lot.load("afresh")(X), atol=1e-5)
    for steps in (5, 12):
        said("fit", "--resume", RUN, f"--refine.max_steps={steps}")
        assert steps_of()["refine"] == steps_of()["inverse_refine"] == steps
    said("fit", "--resume", RUN, "--refine=false", "--map.max_steps=13")
    assert steps_of() == {"dual": 60, "map": 13, "inverse_map": 13}


def test_a_budget_that_changes_nothing_says_why_and_writes_nothing(said):
    said("fit", *FILES, "--out", RUN)
    before = contents()
    text = said("fit", "--resume", RUN, "--map.max_steps=5", "--dual.max_steps=9000")
    assert "has had 10 steps" in text and "within the tolerance" in text
    assert "already finished" in text and contents() == before


def test_a_run_that_the_clock_cut_goes_on_with_more_time(said):
    text = said("fit", *FILES, "--max_seconds=1e-3", "--out", RUN)
    assert "time limit cut" in text and steps_of()["map"] < 10
    shutil.copytree(RUN, "other")
    said(*advised(said("fit", "--resume", RUN, "--map.max_steps=12", code=1)))
    said("fit", "--resume=other", "--max_seconds=1000", "--map.max_steps=12", "--refine=false")
    for run in (RUN, "other"):
        assert steps_of(run)["map"] == 12 and lot.load(run).plan.converged


def test_a_stopped_run_takes_a_new_time_limit(said, stopped):
    stopped("map", 3, *FILES, "--max_seconds=1000", "--map.max_steps=9000", "--out", RUN)
    assert "time limit cut" in said("fit", "--resume", RUN, "--max_seconds=1e-3")
    assert steps_of()["map"] == 3


def test_the_verdicts_advice_comes_with_commands(said):
    np.save("x.npy", X), np.save("y.npy", np.sign(Y) * 5 + Y / 10)
    words = ["--source=x.npy", "--target=y.npy", *STEPPED_DUAL, "--dual.tol=0.001"]
    text = said("fit", *words, "--dual.max_steps=2", "--map.max_steps=2", "--out", RUN)
    for flag in ("--dual.max_steps", "--map.max_steps", "--refine"):
        said(*advised(text, f"To try {flag}"))
    assert steps_of() == {"dual": 4, "map": 4, "refine": 10}


def test_advice_on_steps_raises_the_trainers_limit_too(said):
    np.save("x.npy", X), np.save("y.npy", np.sign(Y) * 5 + Y / 10)
    text = said("fit", "--source=x.npy", "--target=y.npy", "--trainer.max_steps=2", "--out", RUN)
    assert "the Trainer allows no more" in said("fit", "--resume", RUN, "--map.max_steps=4")
    said(*advised(text, "To try --map.max_steps"))
    assert steps_of()["map"] == 4


@pytest.mark.parametrize("borrowed", [False, True])
def test_another_setting_is_refused_with_the_command_of_a_new_run(said, borrowed):
    said("fit", *FILES, "--map=null", "--out=first")
    said("fit", *(["--plan=first"] if borrowed else FILES), "--out", RUN)
    said(*advised(said("fit", "--resume", RUN, "--epsilon=0.7", "--out=new", code=1)))
    assert lot.load("new").plan.epsilon == 0.7
    assert "not --plan" in said("fit", "--resume=new", "--plan=first", code=1)


def test_a_run_finds_data_that_moved_with_it(said, stopped, project, tmp_path, monkeypatch):
    said("fit", *FILES, *READING, "--out=whole")
    stopped("map", 4, *FILES, *READING, "--out", f"runs/{RUN}")
    monkeypatch.chdir(tmp_path)
    moved = project.rename(tmp_path / "moved away")
    run = moved / "runs" / RUN
    said("labels", run, "--label_column=kind", "--output=labels.csv")
    said("fit", "--config", run / "config.yaml", "--out=again")
    assert str(moved / "my data/x.csv") in said("fit", "--resume", run)
    for one in (run, "again"):
        assert (lot.load(one)(X[:, :2]) == lot.load(moved / "whole")(X[:, :2])).all()


def test_a_run_takes_a_new_place_for_the_same_data_only(said, stopped):
    stopped("map", 4, *FILES, *READING, "--use_labels", "--out", RUN)
    Path("my data").rename("elsewhere")
    words = advised(said("fit", "--resume", RUN, code=1))
    assert words == advised(said("validate", RUN, code=1))
    words = [word.replace("NEW_PLACE", "elsewhere") for word in words]

    table, before = pd.read_csv("elsewhere/x.csv", dtype=str), contents()
    for column, message in (("kind", "classes have changed"), ("a", "source data have changed")):
        table.assign(**{column: table[column].to_numpy()[::-1]}).to_csv("other.csv", index=False)
        text = said(*words, "--source=other.csv", "--map.max_steps=99", code=1)
        assert message in text and contents() == before
    said(*advised(text), "--out=new")

    stopped("map", 6, *words[1:])
    said("fit", "--resume", RUN)
    assert steps_of()["map"] == 10


def test_a_damaged_checkpoint_can_be_moved_away(said, stopped):
    stopped("map", 4, *FILES, "--out", RUN)
    (checkpoint := Path(RUN, "checkpoints/map.ckpt")).write_bytes(b"PK")
    assert "move it away" in said("validate", RUN, code=1)
    checkpoint.unlink()
    said(*advised(said("validate", RUN), "To finish"))
    assert json.loads(Path(RUN, "summary.json").read_text())["distance_after"] > 0


@pytest.mark.usefixtures("small_draws")
def test_a_continuous_side_leads_to_samples(said):
    said("fit", "--config=toy", "--epsilon=1", "--data.points=50", "--map=null", "--out", RUN)
    said(*advised(said("plan", RUN, "--output=pairs.csv", code=1)), "--out=new")
    said(*advised(said("plan", "new", "--output=pairs.csv", code=1)))
    assert np.load("samples.npy").shape == (64, 2)


@pytest.mark.slow
def test_a_shell_can_paste_the_advice_on_a_killed_process():
    words = [*FILES, "--map.max_steps=1000000", "--checkpoint_seconds=0.1", "--out", RUN]
    process = processes.start("fit", *words)
    processes.wait_until(lambda: processes.has_stepped(Path(RUN, "checkpoints/map.ckpt")), process)
    process.kill()
    process.communicate()
    looked = processes.finished(processes.start("export", RUN, "--output=map.pt2"))
    assert looked.returncode == 0 and Path("map.pt2").exists(), looked.stderr
    (line,) = re.findall("To end the map there: lot (.*)", looked.stderr)
    command = f"{shlex.quote(sys.executable)} -m lot.cli {line} --trainer.devices 2"
    subprocess.run(command, shell=True, check=True, env=processes.environment(), timeout=300)
    assert Path(RUN, "summary.json").exists()
