import os
import socket
import subprocess
import sys

import pytest

CHOOSE = (
    "from lot.commands import tracking as t; t._PROBE_SECONDS = 1; print(t.choose_mode('auto'))"
)
SERVE = """
import http.server, os, threading
server = http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler)
threading.Thread(target=server.serve_forever, daemon=True).start()
os.environ["WANDB_BASE_URL"] = f"http://127.0.0.1:{server.server_port}"
"""


@pytest.mark.parametrize(
    ("key", "answering", "mode"),
    [(None, True, "offline"), ("a" * 40, False, "offline"), ("a" * 40, True, "online")],
)
@pytest.mark.slow
def test_mode_follows_the_login_and_the_network(tmp_path, key, answering, mode):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("WANDB")
    }
    environment |= {
        "HOME": str(tmp_path),
        "NETRC": str(tmp_path / "netrc"),
        "no_proxy": "127.0.0.1",
    }
    environment |= {"WANDB_ERROR_REPORTING": "false", **({"WANDB_API_KEY": key} if key else {})}
    with socket.create_server(("127.0.0.1", 0)) as silent:
        environment["WANDB_BASE_URL"] = f"http://127.0.0.1:{silent.getsockname()[1]}"
        command = [sys.executable, "-c", SERVE * answering + CHOOSE]
        result = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=120, cwd=tmp_path
        )
    assert result.stdout.split() == [mode], result.stderr
