"""Which device does the work, and getting tensors there."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

HOST = torch.device("cpu")
#: The host waits for a device only at every such step, which is also when Lightning logs.
STEPS_PER_WAIT = 50


def has_float64(device: torch.device) -> bool:
    """Potentials need it, and Apple's GPUs lack it."""
    return device.type != "mps"


def working_device(asked: str | torch.device) -> torch.device:
    """The one device that a name stands for; the host stands in for a device without float64."""
    device = torch.device(asked)
    if device.type == "cpu" or not has_float64(device):
        return HOST
    if device.type != "cuda":
        return device
    if (count := torch.cuda.device_count()) <= (device.index or 0):
        raise ValueError(f"there is no device {device}: torch sees {count} CUDA devices")
    return device if device.index is not None else torch.device("cuda", torch.cuda.current_device())


def shared_device(*devices: torch.device) -> torch.device:
    """The first that is not the host."""
    return next((device for device in devices if device.type != "cpu"), HOST)


def made_current(device: torch.device) -> AbstractContextManager[object]:
    """Inside, a bare "cuda" means this device; afterwards it means what it did."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy to a GPU need not make the host wait, though one from a GPU must."""
    return tensor.to(device, non_blocking=device.type == "cuda")
