"""Real processes, killed at several points."""

import json
import resource
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import lot
from lot.cli import main
from lot.solvers.linear.sparse_model import ListingPass
from tests import processes
from tests.oracles import clouds

X, Y, _, _ = clouds(400, 500)
OPTIONS = [
    *(
        "--dual.warm_start=false",
        "--dual.tol=0",
        "--dual.max_steps=400",
        "--dual.batch_size=32",
        "--epsilon=1",
    ),
    *("--map.max_steps=200", "--map.batch_size=32", "--checkpoint_seconds=0.1"),
    "--refine={class_path: lot.RefinementModule, init_args: {max_steps: 120, batch_size: 32}}",
    "--trainer.callbacks=[{class_path: lot.GeneratedSamples, init_args: {looks: 1}}]",
]


def start(*words, **options):
    return processes.start("fit", *words, **options)


def stop_in(process, checkpoint, number):
    """Send the signal once the stage has a checkpoint from after its first step."""
    processes.wait_until(lambda: processes.has_stepped(checkpoint), process)
    process.send_signal(number)
    return process.communicate(timeout=120)[1]


@pytest.fixture
def files(tmp_path):
    for name, points in (("x", X), ("y", Y)):
        np.save(tmp_path / f"{name}.npy", points)
    return ["--source", str(tmp_path / "x.npy"), "--target", str(tmp_path / "y.npy"), *OPTIONS]


def weights(run):
    states = [
        torch.load(path)["state_dict"] for path in sorted((run / "checkpoints").glob("*.ckpt"))
    ]
    return torch.cat([value.flatten().double() for state in states for value in state.values()])


@pytest.mark.slow
def test_a_run_killed_in_every_stage_ends_as_an_unbroken_one(files, tmp_path, capsys):
    run, whole = tmp_path / "broken", tmp_path / "whole"
    stop_in(start(*files, "--out", run), run / "checkpoints/dual.ckpt", signal.SIGKILL)
    assert "--resume" in stop_in(
        start("--resume", run), run / "checkpoints/map.ckpt", signal.SIGINT
    )
    finished_at = (run / "checkpoints/dual.ckpt").stat().st_mtime_ns
    process = start("--resume", run)
    stop_in(process, run / "checkpoints/refine.ckpt", signal.SIGTERM)
    assert process.returncode == 128 + signal.SIGTERM and not (run / "summary.json").exists()

    def refused(message):
        assert main(["fit", "--resume", str(run), "--wandb.mode=disabled"]) == 1
        assert message in capsys.readouterr().err

    np.save(tmp_path / "y.npy", Y[::-1])
    refused("the target data have changed")
    np.save(tmp_path / "y.npy", Y)
    checkpoint = run / "checkpoints/refine.ckpt"
    contents = checkpoint.read_bytes()
    checkpoint.write_bytes(contents[:5000])
    refused("cut off")
    checkpoint.write_bytes(contents)

    limit = len(contents) // 2
    full = start(
        "--resume",
        run,
        "--wandb.mode=disabled",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    error = full.communicate(timeout=120)[1]
    assert full.returncode == 1 and "cannot write" in error and "Traceback" not in error
    assert checkpoint.read_bytes() == contents

    for process in (start("--resume", run), start(*files, "--out", whole)):
        assert process.wait(200) == 0, process.stderr.read()
    assert torch.equal(weights(run), weights(whole))
    assert (lot.load(run)(X) == lot.load(whole)(X)).all()
    assert (run / "checkpoints/dual.ckpt").stat().st_mtime_ns == finished_at
    sessions = list((run / "wandb").glob("offline-run-*"))
    assert len(sessions) > 1 and len({path.name.rpartition("-")[2] for path in sessions}) == 1


def test_rows_logged_after_the_last_checkpoint_are_not_repeated(files, tmp_path):
    run = tmp_path / "run"
    assert (
        main(["fit", *files[:4], "--map.max_steps=60", f"--out={run}", "--wandb.mode=disabled"])
        == 0
    )
    unbroken = pd.read_csv(run / "metrics.csv").filter(regex="step|loss|objective")
    for lost in ("summary.json", "checkpoints/map.ckpt"):
        (run / lost).unlink()
    assert main(["fit", f"--resume={run}"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(run / "metrics.csv")[list(unbroken)], unbroken)


@pytest.mark.slow
def test_two_ranks_resume_into_one_folder_and_one_wandb_run(files, tmp_path):
    process = start(*files, "--trainer.devices=2", cwd=tmp_path)
    run = tmp_path / "runs/run-1"
    stop_in(process, run / "checkpoints/dual.ckpt", signal.SIGTERM)
    resumed = start("--resume", run, cwd=tmp_path)
    assert resumed.wait(300) == 0, resumed.stderr.read()
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["run-1"]
    assert len(list((run / "wandb").glob("offline-run-*"))) == 2
    assert json.loads((run / "summary.json").read_text())["marginal_error"] < 0.1
    mapping = ["-m", "lot.cli", "transform", run, "--input", "x.npy", "--output", "z.npy"]
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    subprocess.run([*launch, *mapping], cwd=tmp_path, check=True, timeout=200)
    np.testing.assert_allclose(np.load(tmp_path / "z.npy"), lot.load(run)(X), atol=1e-5)


@pytest.mark.slow
def test_a_failing_rank_ends_the_job_with_its_error(files, tmp_path):
    (tmp_path / "faulty.py").write_text(
        "from pytorch_lightning import Callback\n"
        "class Fail(Callback):\n"
        "    def on_train_batch_end(self, trainer, *_):\n"
        "        assert trainer.global_rank == 0, 'rank one broke'\n"
    )
    process = start(
        *files,
        "--trainer.devices=2",
        "--wandb.mode=disabled",
        "--trainer.callbacks=[{class_path: faulty.Fail}]",
        cwd=tmp_path,
    )
    assert "rank one broke" in process.communicate(timeout=200)[1] and process.returncode != 0


@pytest.mark.slow
def test_a_solve_that_is_killed_between_passes_goes_on_from_the_last(tmp_path, monkeypatch):
    for name, points in zip("xy", clouds(12_000, 12_000, 16), strict=False):
        np.save(tmp_path / f"{name}.npy", points)
    words = ["--source", tmp_path / "x.npy", "--target", tmp_path / "y.npy", "--dual.tol=1e-4"]
    words += ["--map=null", "--wandb.mode=disabled"]
    run, whole = tmp_path / "broken", tmp_path / "whole"
    process, journal = start(*words, "--out", run), run / "checkpoints/dual.passes"
    processes.wait_until(journal.exists, process)
    process.kill()
    process.communicate()
    done = torch.load(journal)["stand"]["passes"]

    passes, run_pass = [], ListingPass.run

    def counted(one, **given):
        passes[-1] += len(one.sides[0].points) == 12_000
        return run_pass(one, **given)

    monkeypatch.setattr(ListingPass, "run", counted)
    for command in (["--resume", run], [*words, "--out", whole]):
        passes.append(0)
        assert main(["fit", *map(str, command)]) == 0
    assert passes[0] == passes[1] - done and not journal.exists()
    assert torch.equal(weights(run), weights(whole))


def test_no_stock_config_depends_on_the_clock():
    configs = list((processes.ROOT / "configs").glob("*.yaml"))
    assert configs and [one.name for one in configs if "max_seconds" in one.read_text()] == []
