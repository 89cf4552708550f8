"""Windows's rules for open files, enforced on Linux through Python's audit events."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import lot
from lot.commands.folder import FolderLogger
from lot.io.atomic import replacing, write_text

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
WATCHED = []


def is_held(path):
    """Whether this process has the file open or mapped."""
    names = [
        line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().split("\n")[:-1]
    ]
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            names.append(str(descriptor.readlink()))
    return str(path) in names


def located(name, folder=-1):
    return Path(f"/proc/self/fd/{folder}" if folder not in (-1, None) else ".", name).resolve()


def enforce(event, arguments):
    if not WATCHED or event not in ("open", "os.remove", "os.rename", "tempfile.mkstemp"):
        return
    folder, temporary = WATCHED
    if not isinstance(arguments[0], str | os.PathLike) or str(arguments[0]).startswith("/proc"):
        return
    path = located(arguments[0], arguments[1] if event == "os.remove" else -1)
    if folder not in path.parents:
        return
    if event == "tempfile.mkstemp":
        temporary.add(path)
    touched = {"open": {path} & temporary, "os.remove": [path]}.get(event, [])
    if event == "os.rename":
        touched = [path, located(arguments[1])]
    if any(map(is_held, touched)) or (event == "os.rename" and touched[1].is_dir()):
        raise PermissionError(13, "Access is denied", str(path))


sys.addaudithook(enforce)


@pytest.fixture
def windows(tmp_path):
    WATCHED[:] = [tmp_path.resolve(), set()]
    yield tmp_path
    WATCHED.clear()


@pytest.mark.parametrize("suffix", ["npy", "npz", "pt", "h5ad", "parquet", "csv", "csv.gz"])
def test_every_format_is_written_and_written_over(run, tables, cli, windows, suffix):
    for _ in range(2):
        cli("transform", run, "--input", tables[0], "--output", f"mapped.{suffix}")
    assert [path.name for path in windows.iterdir()] == [f"mapped.{suffix}"]


def test_a_run_and_a_transport_saved_over_its_own_file(tables, cli, windows):
    cli("fit", "--source", tables[0], "--target", tables[1], "--out=run", "--map.max_steps=5")
    transport, x = lot.load("run"), np.zeros((1, 3))
    transport.save("run/transport.pt")
    assert (lot.load("run")(x) == transport(x)).all() and not list(windows.rglob(".partial*"))


def test_an_empty_folder_is_replaced(windows):
    (windows / "bands").mkdir()
    with replacing(windows / "bands") as partial:
        write_text("1", partial / "band")
    assert (windows / "bands/band").read_text() == "1"


def test_curves_that_are_open_elsewhere_do_not_end_a_run(windows):
    logger, file = FolderLogger(windows), windows / "metrics.csv"
    logger.flush()
    logger.rows.append({"step": 1})
    with file.open():
        logger.flush()
        with pytest.raises(OSError, match=r"cannot write .*metrics\.csv"):
            write_text("", file)
    logger.flush()
    assert file.read_text().split() == ["step", "1"]
