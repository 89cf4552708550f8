"""Each path of the native kernel, and torch's tiles, against float64."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch

import lot
from lot.geometry.regularizers import L2, Entropy
from lot.reductions import native
from lot.reductions.sums import Sums
from tests.oracles import clouds
from tests.reductions import oracle

PACKAGE = Path(lot.__file__).parent
needs_compiler = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


@pytest.fixture(params=["torch", *native.PATHS])
def path(request, monkeypatch):
    if request.param != "torch":
        try:
            native.Native(request.param)
        except OSError as error:
            pytest.skip(str(error))
    monkeypatch.setenv("LOT_KERNEL", request.param)
    assert oracle.kernel_in_use().endswith(request.param)
    return request.param


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def copy_of_the_package(folder):
    """Without the built library."""
    shutil.copytree(PACKAGE, folder / "lot", ignore=shutil.ignore_patterns("_pass*"))
    return folder / "lot/reductions/native"


def python(folder, *words, **variables):
    environment = {**os.environ, "PYTHONPATH": str(folder), "LOT_KERNEL": "auto", **variables}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@needs_compiler
def test_the_install_built_the_kernel():
    assert native.Native().name.startswith("native")


@pytest.mark.parametrize("size", oracle.SIZES + oracle.LARGE_SIZES, ids=str)
def test_sums_searches_and_lists_on_ragged_sizes(path, size):
    oracle.check_sums(*size, Entropy())
    oracle.check_sums(*size, L2())
    oracle.check_searches(*size)
    oracle.check_listing(*size)


@pytest.mark.parametrize("size", [*oracle.SIZES[2:], (9000, 300, 3, 2)], ids=str)
def test_passes_along_a_route(path, size):
    oracle.check_visits(*size)
    oracle.check_visits(*size, "cityblock", compensated=False)


def test_extreme_slacks(path):
    oracle.check_extremes()


@pytest.mark.parametrize("size", oracle.SOLVED_SIZES, ids=str)
def test_whole_solves_match_pot(path, size):
    oracle.check_solve(*size)


@pytest.mark.parametrize("count", [2, 3])
def test_several_threads_give_the_same_sums(path, threads, count):
    threads(count)
    for size in oracle.LARGE_SIZES:
        oracle.check_sums(*size, Entropy())
        oracle.check_listing(*size)


def test_the_result_names_the_path(path):
    plan = lot.solve(*clouds()[:2])
    assert plan.backend.endswith(path) and plan.backend in str(plan.verdict)


@needs_compiler
def test_python_runs_on_while_a_pass_does(monkeypatch):
    """With the GIL held, no other thread could see the sums while they are partly written."""
    monkeypatch.setenv("LOT_KERNEL", "auto")
    kernel, (x, _, u), target = oracle.problem(30_000, 4000, 64, Entropy())
    sums = Sums(Entropy(), target.weights.float(), torch.zeros(len(x)).double())
    block = kernel.cost.slack_writer(x, target.points, u, target.potential, 1.0, torch.float32)
    worker = threading.Thread(target=native.Native().add, args=(block, sums, torch.inf))
    rows, partly = sums.rows.numpy(), False
    worker.start()
    while worker.is_alive():
        partly |= rows[0] > 0 and rows[-1] == 0
    assert partly


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("LOT_KERNEL", "quick")
    with pytest.raises(ValueError, match="LOT_KERNEL is 'quick'; choose from"):
        lot.solve(*clouds()[:2])


@pytest.mark.slow
def test_without_the_library_torch_does_the_work_and_the_log_says_why(tmp_path):
    copy_of_the_package(tmp_path)
    program = (
        "import logging, lot; logging.basicConfig(level='INFO');"
        "plan = lot.solve([[0.0], [1.0]], [[2.0], [4.0]]); print(plan.backend, plan.converged)"
    )
    done = python(tmp_path, "-c", program)
    assert done.stdout == "torch True\n" and "it was not built" in done.stderr
    assert ("install a C compiler" in done.stderr) != bool(shutil.which("cc"))
    assert "install a C compiler" in python(tmp_path, "-c", program, PATH="", CC="").stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_can_solve_after_its_parent_has(tmp_path):
    program = """
import multiprocessing, torch, lot
def cost(seed):
    x, y = torch.randn(2, 3000, 20, generator=torch.Generator().manual_seed(seed))
    return lot.solve(x, y).transport_cost, torch.get_num_threads()
before = cost(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(before == pool.apply_async(cost, [0]).get(60) == cost(0), before[1])
"""
    done = python(PACKAGE.parent, "-c", program, OMP_NUM_THREADS="2")
    assert done.stdout == "True 2\n", done.stderr


@needs_compiler
@pytest.mark.slow
def test_the_sanitizers_find_nothing(tmp_path):
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if sys.platform != "linux" or not Path(runtime).exists():
        pytest.skip("needs the address sanitizer")
    folder = copy_of_the_package(tmp_path)
    flags = "-O1 -shared -fPIC -pthread -fsanitize=address,undefined -fno-sanitize-recover=all"
    sources = [*folder.glob("*.c"), "-lm", "-o", folder / "_pass.so"]
    subprocess.run(["gcc", *flags.split(), *sources], check=True)
    # Python itself leaks by design, and torch's exceptions need C++'s runtime loaded early.
    settings = {"LD_PRELOAD": f"{runtime} libstdc++.so.6", "ASAN_OPTIONS": "detect_leaks=0"}
    paths = native.Native().paths
    done = python(tmp_path, oracle.__file__, "large", *paths, OMP_NUM_THREADS="2", **settings)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [f"native {path}" for path in paths]
