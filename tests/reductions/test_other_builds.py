"""The kernel as other compilers build it: for Arm, which qemu runs, and by an old GCC."""

import ctypes
import os
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from lot.reductions import native
from tests.reductions import oracle

pytestmark = pytest.mark.slow
FOLDER = Path(native.__file__).parent
BUILD = ["-O3", "-ffp-contract=fast", "-pthread", "-Werror=implicit-function-declaration"]
BUILD += [*FOLDER.glob("*.c"), "-lm"]
OLD_GCC = os.environ.get("LOT_OLD_GCC") or shutil.which("gcc-8")


def pass_sizes(p):
    """The bytes that each pointer of the structure leads to."""
    floats = {"left": p.n * p.d, "right": p.m * p.d, "values": p.m * p.k, "best": p.n * p.k}
    for side, count in (("row", p.n), ("column", p.m)):
        floats |= {f"{side}_{name}": count for name in ("terms", "weights", "rates", "keys")}
    floats |= {f"listed_{name}": p.n * p.room for name in ("rows", "columns", "densities")}
    doubles = {"row_sums": p.n, "column_sums": p.m, "details": 3 * p.n}
    doubles |= {"value_sums": p.n * p.k, "where": p.n * p.k}
    return {key: 4 * one for key, one in floats.items()} | {
        key: 8 * one for key, one in doubles.items()
    }


def dense_sizes(p):
    doubles = {"a": p.n, "u": p.n, "b": p.m, "v": p.m, "excess": p.m, "history": 2 * p.most_sweeps}
    doubles |= {"row_logs": p.n, "column_logs": p.m}
    return {"t": 4 * p.n * p.m} | {name: 8 * count for name, count in doubles.items()}


def pointed_to(structure, sizes, owner):
    """Each array's pointer (its structure's number and an offset), its place and its size."""
    return [
        ((owner, getattr(type(structure), name).offset), place, size)
        for name, size in sizes.items()
        if (place := getattr(structure, name))
    ]


class Emulated:
    """Stands in for the library, and hands each call to emulated.c."""

    def __init__(self, process):
        self.process = process

    def _call(self, function, work, sizes):
        arrays = pointed_to(work, sizes, owner=0)
        if getattr(work, "route", None):
            route = native.Pass.from_address(work.route)
            linked = {"cell_starts": 8 * (route.m + 1), "route": ctypes.sizeof(route)}
            arrays += pointed_to(work, linked, owner=0)
            route.team = None
            arrays += pointed_to(route, pass_sizes(route), owner=len(arrays))
        request = [struct.pack("3q", function, ctypes.sizeof(work), len(arrays)), bytes(work)]
        for pointer, place, size in arrays:
            request += [struct.pack("3q", *pointer, size), ctypes.string_at(place, size)]
        self.process.stdin.write(b"".join(request))
        self.process.stdin.flush()
        (status,) = struct.unpack("q", self.process.stdout.read(8))
        places = [(ctypes.addressof(work), ctypes.sizeof(work)), *(one[1:] for one in arrays)]
        for place, size in places:
            ctypes.memmove(place, self.process.stdout.read(size), size)
        return status

    def lot_pass(self, reference):
        reference._obj.team = None
        return self._call(0, reference._obj, pass_sizes(reference._obj))

    def lot_solve_dense(self, reference):
        return self._call(1, reference._obj, dense_sizes(reference._obj))

    def lot_can_run(self, path):
        return self._call(2, ctypes.c_int(path), {})


def check(kernel, monkeypatch):
    monkeypatch.setattr("lot.reductions.backends._chosen", lambda *_: kernel)
    assert oracle.kernel_in_use() == kernel.name
    oracle.check_all(oracle.SIZES + oracle.LARGE_SIZES[:1])
    for size in oracle.SOLVED_SIZES[:3]:
        oracle.check_solve(*size)
    oracle.check_other_sweeps()


@pytest.mark.skipif(
    not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")),
    reason="needs Debian's gcc-aarch64-linux-gnu and qemu-user",
)
def test_the_neon_path_matches_float64(tmp_path, monkeypatch):
    server = [Path(__file__).with_name("emulated.c"), f"-I{FOLDER}", "-static"]
    subprocess.run(["aarch64-linux-gnu-gcc", *server, *BUILD, "-o", tmp_path / "arm"], check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["qemu-aarch64", tmp_path / "arm"], **pipes) as process:
        kernel = native.Native(loaded=Emulated(process))
        assert kernel.paths == ["portable", "neon"] and kernel.name == "native neon"
        check(kernel, monkeypatch)


@pytest.mark.skipif(not OLD_GCC, reason="needs gcc-8, or its path in LOT_OLD_GCC")
def test_gcc_8_builds_every_path(tmp_path, monkeypatch):
    subprocess.run([OLD_GCC, "-shared", "-fPIC", *BUILD, "-o", tmp_path / "old.so"], check=True)
    library = ctypes.CDLL(str(tmp_path / "old.so"))
    for path in native.Native(loaded=library).paths:
        check(native.Native(path, library), monkeypatch)
