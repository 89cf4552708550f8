"""Real processes under torchrun, and under SLURM's variables with a mock srun and scontrol."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

import lot
from lot.cli import main
from tests.oracles import clouds
from tests.processes import (
    ROOT,
    environment,
    finished,
    free_port,
    has_stepped,
    torchrun,
    wait_until,
)

X = clouds(400, 500)[0]
STEPS = ["--dual.warm_start=false", "--dual.tol=0", "--dual.batch_size=32", "--epsilon=1"]
STEPS += ["--dual.max_steps=400", "--map.max_steps=60", "--wandb.mode=disabled"]
JOB = {"SLURM_JOB_ID": "4242", "SLURM_NTASKS": "2", "SLURM_NNODES": "1", "SLURM_PROCID": "0"}
JOB |= {"SLURM_LOCALID": "0", "SLURM_NODEID": "0", "ENVIRONMENT": "BATCH"}
SRUN = """#!/bin/bash
shift
echo "$SRUN_CPUS_PER_TASK" > cores
for rank in 0 1; do
    SLURM_STEP_ID=0 SLURM_STEP_NODELIST=127.0.0.1 SLURM_PROCID=$rank SLURM_LOCALID=$rank "$@" &
    tasks+=($!)
done
echo "${tasks[@]}" > tasks
wait "${tasks[0]}"; first=$?
wait "${tasks[1]}"; echo $first $? > codes
"""


@pytest.fixture
def words(tables):
    return ["--source", str(tables[0]), "--target", str(tables[1]), *STEPS]


@pytest.fixture(scope="module")
def unbroken(tables, tmp_path_factory):
    """A run of two ranks under torchrun, which is told no number of devices."""
    folder = tmp_path_factory.mktemp("torchrun")
    files = ["--source", tables[0], "--target", tables[1]]
    done = torchrun(2, "lot.cli", "fit", *files, *STEPS, cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture
def sbatch(tmp_path):
    (tools := tmp_path / "bin").mkdir()
    for name, text in (("srun", SRUN), ("scontrol", '#!/bin/bash\necho "$@" >> requests\n')):
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)
    path = os.pathsep.join([str(tools), str(Path(sys.executable).parent), os.environ["PATH"]])

    def submit(*words, script="fit", **variables):
        command = ["bash", ROOT / f"examples/{script}.sbatch", *words]
        variables = environment(**JOB, PATH=path, MASTER_PORT=free_port(), **variables)
        return subprocess.Popen(command, cwd=tmp_path, env=variables, stderr=subprocess.PIPE)

    return submit


@pytest.mark.slow
def test_torchruns_processes_make_one_run_together(unbroken):
    (run,) = (unbroken / "runs").iterdir()
    assert yaml.safe_load((run / "config.yaml").read_text())["trainer"]["devices"] == 2
    # Two ranks visit twice as many points as one.
    visits = torch.load(run / "checkpoints/dual.ckpt")["state_dict"]["u.rule.visits"].sum()
    assert visits > 1.5 * 400 * 32


@pytest.mark.slow
def test_a_job_requeues_itself_and_ends_as_an_unbroken_one(sbatch, words, unbroken, tmp_path):
    job = sbatch(*words, "--checkpoint_seconds=0.1", SLURM_CPUS_PER_TASK=1)
    run = tmp_path / "runs/run-1"
    wait_until(lambda: has_stepped(run / "checkpoints/dual.ckpt"), job)
    for task in (tmp_path / "tasks").read_text().split():
        os.kill(int(task), signal.SIGUSR1)
    errors = finished(job).stderr
    assert (tmp_path / "requests").read_text() == "requeue 4242\n", errors
    assert (tmp_path / "codes").read_text().split() == [str(128 + signal.SIGUSR1), "0"]
    assert (tmp_path / "cores").read_text() == "1\n"
    assert not (run / "summary.json").exists() and not list(tmp_path.rglob("hpc_ckpt*"))
    errors = finished(sbatch(*words, "--checkpoint_seconds=0.1", SLURM_RESTART_COUNT=1)).stderr
    assert (tmp_path / "codes").read_text() == "0 0\n", errors
    assert list((tmp_path / "runs").iterdir()) == [run]
    assert (lot.load(run)(X) == lot.load(unbroken / "runs/run-1")(X)).all()


@pytest.mark.slow
def test_a_job_without_srun_requeues_on_the_signal_that_its_shell_gets(sbatch, words, tmp_path):
    assert "--signal=B:USR1@" in (ROOT / "examples/fit_without_srun.sbatch").read_text()
    flags = ["--checkpoint_seconds=0.1", "--trainer.devices=2", "--dual.max_steps=100000"]
    job = sbatch(*words, *flags, script="fit_without_srun")
    wait_until(lambda: has_stepped(tmp_path / "runs/run-1/checkpoints/dual.ckpt"), job)
    job.send_signal(signal.SIGUSR1)
    errors = finished(job).stderr
    assert (tmp_path / "requests").read_text() == "requeue 4242\n", errors


def test_the_doctor_names_slurms_hazards_before_the_ranks_meet(cli, variables, monkeypatch):
    monkeypatch.setattr("lot.commands.doctor.Trainers.new", lambda _: None)
    monkeypatch.setattr("lot.commands.doctor.launch", lambda *_: None)
    variables.update(JOB, SLURM_STEP_ID="0")
    assert cli("doctor") == ""
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    variables.update(SLURM_CPUS_PER_TASK="4096")
    assert "--gpus-per-task=1" in (said := cli("doctor")) and "SRUN_CPUS_PER_TASK" in said
    variables.update(SLURM_NNODES="2")
    assert "--gpus-per-task" not in cli("doctor")


@pytest.fixture
def variables(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    return os.environ


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--trainer.devices=1", "trainer.devices asks for 1, but srun started 2 process"),
        ("--trainer.devices=[0,1,2]", "trainer.devices asks for 3"),
        ("--trainer.num_nodes=2", "trainer.num_nodes asks for 2, but srun started"),
    ],
)
def test_a_mismatch_is_refused_by_name(cli, words, variables, flag, message):
    variables.update(JOB, SLURM_STEP_ID="0")
    assert message in cli("fit", *words, flag, fails=True)


def test_uneven_nodes_are_refused(cli, words, variables):
    variables.update(JOB, SLURM_STEP_ID="0", SLURM_NTASKS="3", SLURM_NNODES="2")
    assert "unevenly" in cli("fit", *words, fails=True)


@pytest.mark.slow
def test_a_batch_script_without_srun_runs_alone_and_ignores_a_stale_checkpoint(
    cli, words, variables, unbroken
):
    expected = lot.fit(X, X + 1, max_steps=20)(X)
    shutil.copy(unbroken / "runs/run-1/checkpoints/map.ckpt", "hpc_ckpt_1.ckpt")
    variables.update(JOB)
    assert "Run folder" in cli("fit", *words)
    assert (lot.fit(X, X + 1, max_steps=20)(X) == expected).all()


def test_a_signal_in_the_warm_start_requeues_too(words, variables, tmp_path, monkeypatch):
    variables.update(JOB, SLURM_ARRAY_JOB_ID="7", SLURM_ARRAY_TASK_ID="3")
    requeued = []
    monkeypatch.setattr("lot.commands.cluster.requeue", requeued.append)
    monkeypatch.setattr(lot.DualOTModule, "start", lambda _: signal.raise_signal(signal.SIGUSR1))
    with pytest.raises(SystemExit):
        main(["fit", *words, f"--out={tmp_path}/run"])
    assert requeued == ["7_3"] and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


def test_a_kill_in_the_first_step_does_not_repeat_the_warm_start(cli, words, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(lot.DualOTModule, "training_step", lambda *_: 1 / 0)
        cli("fit", *words, "--dual.warm_start=true", "--out=run")
    monkeypatch.setattr(lot.DualOTModule, "start", None)
    assert "Run folder" in cli("fit", "--resume", "run")


def strategy(name, **arguments):
    given = {"class_path": f"pytorch_lightning.strategies.{name}", "init_args": arguments}
    return f"--trainer.strategy={given}"


@pytest.mark.slow
def test_a_strategy_object_serves_every_stage(words, unbroken, tmp_path):
    flag = strategy("DDPStrategy", process_group_backend="gloo")
    done = torchrun(2, "lot.cli", "fit", *words, flag, "--out=run", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (lot.load(tmp_path / "run")(X) == lot.load(unbroken / "runs/run-1")(X)).all()


@pytest.mark.parametrize(
    "flag",
    [
        "--trainer.strategy=ddp_spawn",
        "--trainer.strategy=ddp_notebook",
        strategy("DDPStrategy", start_method="spawn"),
    ],
)
def test_the_command_line_refuses_to_spawn(cli, words, flag):
    assert "use ddp" in cli("fit", *words, flag, "--trainer.devices=2", fails=True)
