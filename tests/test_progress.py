"""Bars on a real terminal and in a real kernel, and none in a log."""

import os
import pty
import subprocess
import sys
import termios
from contextlib import suppress

import pytest
from jupyter_client.manager import start_new_kernel

import lot
from tests.oracles import clouds
from tests.processes import environment

SETUP = """
import lot, lot.cli, lot.reductions.meter, numpy as np
lot.reductions.meter.PATIENCE = {patience}
x = np.random.default_rng(0).normal(size=(400, 2))
"""
CALLS = "t = lot.fit(x, x + 1, max_steps=30{flag}); t.plan.sparse(top_k=1{flag})"


def on_a_terminal(code):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 120))
    process = subprocess.Popen([sys.executable, "-c", code], stderr=theirs, env=environment())
    os.close(theirs)
    shown = b""
    with suppress(OSError), os.fdopen(ours, "rb", 0) as screen:
        while text := screen.read(4096):
            shown += text
    assert process.wait() == 0, shown
    return shown.decode()


@pytest.mark.slow
def test_a_terminal_shows_a_bar_for_long_calls_only():
    shown = on_a_terminal(SETUP.format(patience=0) + CALLS.format(flag=""))
    assert "map" in shown and "%" in shown and "sparse" in shown
    silenced = SETUP.format(patience=0) + CALLS.format(flag=", progress=False")
    assert on_a_terminal(silenced + SETUP.format(patience=1e9) + CALLS.format(flag="")) == ""


@pytest.mark.slow
def test_a_command_shows_its_stages_on_a_terminal_and_nothing_in_a_log(tables, tmp_path):
    def code(out):
        words = ["fit", "--source", *tables[:1], "--target", tables[1], "--out", tmp_path / out]
        words += ["--map.max_steps=300", "--wandb.mode=disabled"]
        return SETUP.format(patience=0) + f"lot.cli.main({list(map(str, words))})"

    shown = on_a_terminal(code("a"))
    assert "reading x.csv" in shown and "dual" in shown and "step=" in shown
    logged = subprocess.run(
        [sys.executable, "-c", code("b")], capture_output=True, env=environment()
    )
    assert logged.stderr == b"" and b"Run folder" in logged.stdout


@pytest.mark.slow
def test_a_notebook_gets_a_bar_and_a_summary_with_the_verdict(tmp_path):
    manager, client = start_new_kernel(cwd=tmp_path, env=environment())
    messages = []
    try:
        for cell in (SETUP.format(patience=0) + CALLS.format(flag="") + "; t", "t.plan"):
            client.execute_interactive(cell, output_hook=messages.append, timeout=300)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    contents = [message["content"] for message in messages]
    assert any("\rmap" in one.get("text", "") for one in contents)
    transport, plan = (one["data"]["text/html"] for one in contents if "data" in one)
    assert "400 points" in plan and "converged" in plan and "Map:" in transport


def test_a_bar_can_be_asked_for(capsys):
    lot.solve(*clouds(3000, 3000)[:2], progress=True)
    assert "solve" in capsys.readouterr().err
    with pytest.raises(ValueError, match="progress must be"):
        lot.solve([0], [1], progress="yes")
