"""The real W&B client, in real processes, against a server of our own."""

import json
import signal

import pytest
import yaml

from lot.commands.tracking import Tracker, WandbOptions
from tests.commands.wandb_server import Server
from tests.processes import finished, has_stepped, start, wait_until

pytestmark = pytest.mark.slow
STEPS = ["--dual.warm_start=false", "--dual.tol=0", "--dual.batch_size=32", "--epsilon=1"]
STEPS += ["--dual.max_steps=300", "--map.max_steps=200", "--map.batch_size=32"]
# The client's pauses between retries would otherwise grow to half a minute.
QUICK_RETRIES = {
    f"WANDB__{channel}_RETRY_WAIT_{end}_SECONDS": seconds
    for channel in ("FILE_STREAM", "FILE_TRANSFER", "GRAPHQL")
    for end, seconds in (("MIN", 0.5), ("MAX", 2))
}


@pytest.fixture
def server():
    with Server() as running:
        yield running
        running.shutdown()


@pytest.fixture
def fit(server, tables, tmp_path):
    def started(*words, **variables):
        files = ["--source", tables[0], "--target", tables[1], "--out=run", *STEPS]
        words = words if "--resume" in words else [*files, "--checkpoint_seconds=0.1", *words]
        return start("fit", *words, variables=server.variables(tmp_path) | variables, cwd=tmp_path)

    return started


def succeeds(process):
    done = finished(process)
    assert done.returncode == 0, done.stderr
    return done


def assert_whole(run):
    numbers = [row["_step"] for row in run.history]
    assert numbers == sorted(set(numbers))
    for key, axis, last in (("dual/objective", "dual/step", 300), ("map/loss", "map/step", 200)):
        assert {row[axis] for row in run.history if key in row} >= set(range(50, last + 1, 50))


def test_a_preempted_run_goes_on_as_the_same_run_with_an_axis_for_each_stage(server, fit, tmp_path):
    process = fit()
    wait_until(lambda: has_stepped(tmp_path / "run/checkpoints/dual.ckpt"), process)
    process.terminate()
    assert finished(process).returncode == 128 + signal.SIGTERM
    (run,) = server.runs.values()
    assert any(message.get("preempting") for message in run.messages)
    assert run.messages[-1]["exitcode"] != 0
    succeeds(fit("--resume", "run"))
    assert len(server.runs) == 1 and run.messages[-1]["exitcode"] == 0
    assert_whole(run)
    # The client sends a metric's name or pattern as field 1 or 2, and its axis's place as field 5.
    metrics = run.config["_wandb"]["value"]["m"]
    axes = {one.get("1") or one["2"]: metrics[one["5"] - 1]["1"] for one in metrics if "5" in one}
    assert {(name.split("/")[0], axis) for name, axis in axes.items()} == {
        ("dual", "dual/step"),
        ("map", "map/step"),
    }


def test_an_offline_run_that_resumes_syncs_all_its_points(server, fit, tmp_path):
    process = fit(WANDB_MODE="offline")
    wait_until(lambda: has_stepped(tmp_path / "run/checkpoints/map.ckpt"), process)
    process.send_signal(signal.SIGINT)
    finished(process)
    printed = succeeds(fit("--resume", "run", WANDB_MODE="offline")).stdout
    assert not server.runs
    parts = sorted(tmp_path.glob(printed.partition("wandb sync ")[2].split()[0]))
    assert len(parts) == 2
    succeeds(
        start("sync", *parts, module="wandb", cwd=tmp_path, variables=server.variables(tmp_path))
    )
    (run,) = server.runs.values()
    assert_whole(run)


def test_a_sweeps_values_arrive_as_the_agent_prints_them(server, fit, tmp_path):
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

    network = {"class_path": "lot.MLP", "init_args": {"hidden": [8, 4], "residual": False}}
    values = {"dual.epsilon": None, "columns": ["c", "a"], "map.network": network}
    values |= {"map": {"learning_rate": None, "debias": False}, "dual.sgd_step": 1e-05}
    values |= {"map.network.hidden": [6, 5], "label_column": None}
    chosen = {key: {"value": value} for key, value in values.items()}
    (file := tmp_path / "sweep.yaml").write_text(yaml.safe_dump({"wandb_version": 1, **chosen}))
    sweep = {"WANDB_SWEEP_ID": "sweep", "WANDB_RUN_ID": "given", "WANDB_SWEEP_PARAM_PATH": file}
    words = create_sweep_command_args({"args": chosen})["args"]
    process = fit(*words, **sweep)
    wait_until(lambda: has_stepped(tmp_path / "run/checkpoints/dual.ckpt"), process)
    process.terminate()
    finished(process)
    succeeds(fit(*words, **sweep))  # The agent repeats a preempted run's command.
    config = yaml.safe_load((tmp_path / "run/config.yaml").read_text())
    dual, mapper = (config[stage]["init_args"] for stage in ("dual", "map"))
    assert dual["epsilon"] is None and dual["sgd_step"] == 1e-5 and mapper["debias"] is False
    assert mapper["network"]["init_args"]["hidden"] == [6, 5] and mapper["max_steps"] == 200
    assert config["data"]["init_args"]["columns"] == ["c", "a"] and list(server.runs) == ["given"]
    assert_whole(server.runs["given"])


def test_a_refused_key_leaves_the_run_offline(server, fit, tmp_path):
    server.status = 401
    assert "so this run is offline" in succeeds(fit()).stderr
    assert (tmp_path / "run/summary.json").exists() and list(tmp_path.glob("run/wandb/offline-*"))


def test_an_outage_in_the_middle_costs_nothing(server, fit, tmp_path):
    process = fit("--wandb.log_model", **QUICK_RETRIES)
    wait_until(lambda: has_stepped(tmp_path / "run/checkpoints/dual.ckpt"), process)
    server.status = 503
    wait_until((tmp_path / "run/summary.json").exists, process)
    server.status = 401  # Spares the minute for which the client would go on trying.
    succeeds(process)
    assert json.loads((tmp_path / "run/summary.json").read_text())["distance_after"] > 0


def test_a_client_that_has_broken_down_is_reported_once(tmp_path, monkeypatch):
    notices = []
    monkeypatch.setattr("lot.commands.tracking.notices.warning", notices.append)
    tracker = Tracker(WandbOptions(mode="offline"), tmp_path, {})
    (logger,) = tracker.loggers()
    tracker.run.finish()
    logger.log_metrics({"dual/objective": 1.0}, 1)
    tracker.mark_preempting()
    assert len(notices) == 1 and "the run goes on" in notices[0]
