"""Keep the arithmetic that feeds an exponential out of reduced precision."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast and TF32: an error of 0.03 in a cost is a factor of 20 at epsilon 0.01."""
    with ExitStack() as stack:
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        # Before torch 2.9 there is one setting for all back ends, and no `fp32_precision`.
        for backend in (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)):
            if (setting := getattr(backend, "fp32_precision", None)) in ("tf32", "bf16"):
                backend.fp32_precision = "ieee"  # type: ignore[union-attr]
                stack.callback(setattr, backend, "fp32_precision", setting)
        if backend is None and (level := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            stack.callback(torch.set_float32_matmul_precision, level)
        if torch.cuda.is_initialized():
            _suspend_cudnn_tf32(stack)
        yield


def _suspend_cudnn_tf32(stack: ExitStack) -> None:
    """Unlike the products', it is on by default."""
    cudnn = torch.backends.cudnn
    switches = [(cudnn, "allow_tf32", False)]
    if hasattr(cudnn, "conv"):
        switches = [(getattr(cudnn, one), "fp32_precision", "ieee") for one in ("conv", "rnn")]  # type: ignore[misc]
    for owner, name, off in switches:
        if (setting := getattr(owner, name)) != off:
            setattr(owner, name, off)
            stack.callback(setattr, owner, name, setting)
