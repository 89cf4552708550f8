"""Starting real processes."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]


def environment(**variables):
    # An earlier test's W&B service would still hold a killed process's run.
    inherited = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"}
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests/startup")])
    return inherited | {"PYTHONPATH": path} | {key: str(one) for key, one in variables.items()}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def start(*words, module="lot.cli", variables=None, **options):
    command = [sys.executable, "-m", module, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment(**variables or {}), **pipes, **options)


def finished(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def torchrun(count, module, *words, **options):
    flags = [f"--nproc-per-node={count}", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return finished(start(*flags, "-m", module, *words, module="torch.distributed.run", **options))


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def has_stepped(checkpoint):
    return checkpoint.exists() and torch.load(checkpoint)["lot"]["progress"]["steps"] > 0
