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
        for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            setting = backend.fp32_precision
            if setting in ("tf32", "bf16"):
                backend.fp32_precision = "ieee"
                stack.callback(setattr, backend, "fp32_precision", setting)
        yield
