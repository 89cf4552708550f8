"""The Triton kernel with no GPU: interpreted against float64, and compiled for two devices."""

import os
import subprocess
import sys

import pytest
import torch

from lot.reductions import gpu
from tests.reductions import oracle

triton = pytest.importorskip("triton")

WRONG_KERNEL = """
import lot
from lot.reductions.gpu import Triton
launch = Triton._launch
Triton._launch = lambda *given, **named: launch(*given, **named) * 1.001
plan = lot.solve([[0.0], [1.0]], [[2.0], [4.0]])
print(plan.backend, plan.converged)
"""


def interpreted(*words):
    environment = {**os.environ, "TRITON_INTERPRET": "1", "LOT_KERNEL": "triton"}
    command = [sys.executable, *words]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_the_interpreted_kernel_matches_float64():
    done = interpreted(oracle.__file__, "triton")
    assert done.stdout == "triton\n", done.stderr


@pytest.mark.slow
def test_a_kernel_that_disagrees_with_torch_is_dropped_with_a_warning():
    done = interpreted("-c", WRONG_KERNEL)
    assert done.stdout == "torch True\n" and "differ from torch's by 0.001" in done.stderr


def test_a_kernel_that_cannot_run_is_dropped_with_a_warning():
    with pytest.warns(UserWarning, match="torch replaces lot's Triton kernel"):
        assert gpu.checked_triton(torch.device("cpu")) is None


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(
    ("rule", "form", "everything"), [(0, 0, True), (1, 1, False), (2, 2, False)]
)
def test_it_compiles_without_a_device(capability, rule, form, everything, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    from lot.reductions.triton_pass import fused_pass

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    constants = {"DIM": 19, "FORM": form, "RULE": rule, "TILE": gpu.TILE, "DEPTH": gpu.DEPTH}
    constants |= dict.fromkeys(("COLUMNS", "DETAILS", "LISTING"), everything)
    constants["VALUES"] = 16 * everything
    kinds = dict.fromkeys(fused_pass.arg_names, "*fp32") | {"unit": "fp32"}
    kinds |= dict.fromkeys(("row_keys", "column_keys", "listed_columns"), "*i32")
    kinds |= dict.fromkeys(("n", "m", "k", "room", "stretch"), "i32")
    kinds |= dict.fromkeys(constants, "constexpr")
    source = triton.compiler.ASTSource(fused_pass, kinds, constants)
    built = triton.compile(source, GPUTarget("cuda", capability, 32))
    assert built.asm["cubin"] and f"sm_{capability}" in built.asm["ptx"]
    assert "tf32" not in built.asm["ptx"]


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_it_passes_its_own_check_on_a_gpu():
    assert gpu.checked_triton(torch.device("cuda")) is not None
