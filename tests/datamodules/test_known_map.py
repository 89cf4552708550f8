import numpy as np
import pytest
import torch
from torch.nn.functional import celu

import lot

DIM, WIDTHS = 3, (6, 5, 4)


def documented_map(arrays, points):
    """The formula in docs/accuracy.md, differentiated by autograd."""
    x, total, hidden = points.clone().requires_grad_(), 0, None
    for a in ("first", "second"):
        for layer in range(3):
            root, linear, bias = (arrays[f"{a}_{name}{layer}"] for name in "QWb")
            q = (x @ root) ** 2 + x @ linear + bias
            hidden = celu(hidden @ arrays[f"{a}_A{layer}"] + q) if layer else q
        total = total + (hidden @ arrays[f"{a}_out"]).sum() + 0.005 * x.square().sum()
    return arrays["scale"] * (torch.autograd.grad(total, x)[0] - arrays["shift"])


@pytest.fixture
def arrays():
    torch.manual_seed(0)
    made = {"centers": torch.randn(3, DIM), "factors": 0.5 * torch.eye(DIM).repeat(3, 1, 1)}
    made |= {"scale": torch.tensor(0.7), "shift": torch.randn(DIM), "check_x": torch.randn(8, DIM)}
    for a in ("first", "second"):
        made[f"{a}_out"] = torch.rand(WIDTHS[-1])
        for layer, width in enumerate(WIDTHS):
            made |= {f"{a}_{name}{layer}": 0.3 * torch.randn(DIM, width) for name in "QW"}
            made[f"{a}_b{layer}"] = 0.5 * torch.randn(width)
            if layer:
                made[f"{a}_A{layer}"] = 0.5 * torch.rand(WIDTHS[layer - 1], width)
    return made | {"check_tx": documented_map(made, made["check_x"])}


def saved(arrays, folder):
    np.savez(folder / "pair.npz", **arrays)
    return str(folder / "pair.npz")


def test_the_true_map_is_the_gradient_of_the_documented_potential(arrays, tmp_path):
    data, x = lot.W2BenchmarkDataModule(saved(arrays, tmp_path)), 2 * torch.randn(500, DIM)
    torch.testing.assert_close(data.true_map(x), documented_map(arrays, x))


def test_a_file_that_fails_its_own_check_is_refused(arrays, tmp_path):
    arrays["first_out"] *= 2
    with pytest.raises(ValueError, match="do not reproduce its check_tx"):
        lot.W2BenchmarkDataModule(saved(arrays, tmp_path)).load()
