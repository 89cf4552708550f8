import subprocess
import sys

import numpy as np
import pytest

import lot
from tests.oracles import clouds, trainer


@pytest.mark.slow
def test_two_clouds_need_no_lightning():
    code = """
import sys, torch, lot
x, y = torch.randn(2, 2500, 3)
assert lot.solve(x, y + 1).converged
assert lot.solve(x[:50], y[:60], epsilon=2.0, warm_start=False).stop_reason == "tolerance"
lot.ot_loss(x[:50].requires_grad_(), y[:60], epsilon=1.0).backward()
print(*sorted({name.split(".")[0] for name in sys.modules}))
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    heavy = {"pytorch_lightning", "lightning_fabric", "torchmetrics", "torchvision", "wandb"}
    assert "torch" in loaded and not loaded & {*heavy, "matplotlib"}


@pytest.mark.parametrize("options", [{}, {"warm_start": False, "max_steps": 60, "tol": 0}])
def test_the_module_and_the_plain_solver_give_the_same_plan(options):
    x, y, _, _ = clouds(2500, 2000)
    module = lot.DualOTModule(**options)
    trainer().fit(module, lot.PairDataModule(x, y))
    plan = lot.solve(x, y, **options)
    assert all(map(np.array_equal, module.plan.potentials(), plan.potentials()))
    assert module.plan.stop_reason == plan.stop_reason
