"""What a launcher or a scheduler says about this process, in its environment."""

import os
import subprocess
from typing import NamedTuple

import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment

from lot.io.formats.base import notices

_FIRST_PORT, _PORTS = 15_000, 10_000  # Below the ports that the system hands out.


class World(NamedTuple):
    """Processes that a launcher has started."""

    launcher: str
    nodes: int
    per_node: int

    def __str__(self) -> str:
        return (
            f"{self.launcher} started {self.per_node} process(es) on each of {self.nodes} node(s)"
        )


def _slurm(*names: str, default: str = "") -> str:
    """The first of these variables that is set."""
    return next(filter(None, (os.environ.get(f"SLURM_{name}") for name in names)), default)


def _slurm_tasks() -> int:
    """A batch script and an interactive shell have the job's variables too, but run alone."""
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" and not _slurm("STEP_ID", "STEPID")
    in_shell = _slurm("JOB_NAME") in ("bash", "interactive") and not _slurm("STEP_NUM_TASKS")
    if in_script or in_shell or _slurm("PTY_PORT") or not _slurm("PROCID"):
        return 1
    return int(_slurm("STEP_NUM_TASKS", "NTASKS", default="1"))


def _slurm_nodes() -> int:
    return int(_slurm("STEP_NUM_NODES", "NNODES", "JOB_NUM_NODES", default="1"))


def launched_world() -> World | None:
    """The world of torchrun or srun, if either started this process.

    Under srun it also sets torchrun's variables, so that all else need know only those.
    """
    if "TORCHELASTIC_RUN_ID" in os.environ:
        launcher, count = "torchrun", int(os.environ["WORLD_SIZE"])
        per_node = int(os.environ.get("LOCAL_WORLD_SIZE", count))
    elif (count := _slurm_tasks()) > 1:
        launcher, per_node = "srun", _adopt_slurm(count)
    else:
        return None
    if count % per_node or int(os.environ["LOCAL_RANK"]) >= per_node:
        raise ValueError(
            f"{launcher} spread its {count} processes unevenly; give each node as many"
        )
    return World(launcher, count // per_node, per_node)


def _adopt_slurm(tasks: int) -> int:
    """Returns the tasks on a node, as Lightning must see them."""
    nodes = _slurm_nodes()
    rank, node, local, per_node = *map(_slurm, ("PROCID", "NODEID", "LOCALID")), -(-tasks // nodes)
    if torch.cuda.device_count() == 1:
        # A task that is bound to its own GPU sees no other, as if it had a node to itself.
        node, local, per_node = rank, "0", 1
    os.environ.update(WORLD_SIZE=str(tasks), RANK=rank, GROUP_RANK=node or "0", LOCAL_RANK=local)
    names = _slurm("STEP_NODELIST", "NODELIST", "JOB_NODELIST", default="127.0.0.1")
    os.environ.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(names))
    # Jobs, and the steps of one job, may share a node.
    number = int(_slurm("JOB_ID", default="0")) + 101 * int(_slurm("STEP_ID", default="0"))
    os.environ.setdefault("MASTER_PORT", str(_FIRST_PORT + number % _PORTS))
    return per_node


def slurm_hazards() -> list[str]:
    """What is known to break or slow a job that srun has started in this way."""
    hazards = []
    if _slurm_tasks() > _slurm_nodes() and torch.cuda.device_count() == 1:
        hazards.append(
            "this task sees only one GPU, as with --gpus-per-task=1, and NCCL may then fail with "
            "'invalid device ordinal' or hang; ask for --gpus-per-node, or add --gpu-bind=none"
        )
    asked = int(_slurm("CPUS_PER_TASK", default="0"))
    if hasattr(os, "sched_getaffinity") and (cores := len(os.sched_getaffinity(0))) < asked:
        hazards.append(
            f"this task has {cores} of the {asked} cores that --cpus-per-task asked for, as some "
            "versions of srun do not inherit it; export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK"
        )
    return hazards


def in_sweep() -> bool:
    return bool(os.environ.get("WANDB_SWEEP_ID"))


def slurm_job() -> str | None:
    """The name that `scontrol` knows this job by."""
    if array := _slurm("ARRAY_JOB_ID"):
        return f"{array}_{_slurm('ARRAY_TASK_ID')}"
    return _slurm("JOB_ID") or None


def job_name() -> str | None:
    """What stays the same when SLURM or a W&B sweep starts this job again."""
    if in_sweep() and (run := os.environ.get("WANDB_RUN_ID")):
        return f"sweep run {run}"
    return (job := slurm_job()) and f"SLURM job {job}"


def may_be_restart() -> bool:
    return in_sweep() or int(_slurm("RESTART_COUNT", default="0")) > 0


def requeue(job: str) -> None:
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        notices.warning(f"job {job} could not be requeued ({error}), so submit it again")
