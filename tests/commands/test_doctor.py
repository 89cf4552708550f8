import re

import pytest

from lot.reductions.kernel import Kernel
from tests.processes import torchrun


@pytest.mark.slow
def test_under_a_launcher_every_check_is_made_and_printed_once(tmp_path):
    done = torchrun(2, "lot.cli", "doctor", cwd=tmp_path, variables={"WANDB_API_KEY": "b" * 40})
    assert done.returncode == 0, done.stdout + done.stderr
    checks = "Versions Machine Ranks Kernel 64-true 32-true bf16-mixed 16-mixed Checkpoint W&B"
    assert re.findall(r"^ok +(\S+)", done.stdout, re.MULTILINE) == checks.split()
    assert "2 over gloo" in done.stdout and "offline" in done.stdout and "bbbb" not in done.stdout
    assert not list(tmp_path.iterdir())


def test_a_wrong_kernel_fails_its_check_and_the_others_are_still_made(cli, monkeypatch):
    marginals = Kernel.marginals
    monkeypatch.setattr(Kernel, "marginals", lambda *given: [1.01 * marginals(*given)[0]])
    monkeypatch.setattr("lot.commands.doctor._STEPS", 3)
    assert cli("doctor", fails=True) == "error: these checks failed: Kernel"
