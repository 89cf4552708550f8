import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import torchrun

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["simulation", "functions", "modules", "passes"])
def test_under_simulated_devices(name):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", HERE / f"simulated_{name}.py"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=HERE.parents[1])
    assert done.returncode == 0, done.stdout


def test_two_ranks_each_keep_to_their_own_gpu(tables, tmp_path):
    flags = ["--source", tables[0], "--target", tables[1], "--out", tmp_path / "run"]
    flags += ["--dual.warm_start=false", "--dual.max_steps=60", "--map.max_steps=60"]
    done = torchrun(2, "tests.devices.command", "fit", *flags, "--wandb.mode=disabled")
    assert done.returncode == 0, done.stderr
    assert "rank 0 used cuda:0\n" in done.stdout and "rank 1 used cuda:1\n" in done.stdout
    assert (tmp_path / "run/summary.json").exists()
