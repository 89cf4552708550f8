"""Devices without the hardware: CPU storages carry a tag, and torch's calls honour it.

It refuses what CUDA and Apple's MPS refuse, and notes every call for which the host would have to
wait. It is as strict as torch's deterministic mode. It proves where tensors are, and nothing about
speed, kernels or NCCL itself.
"""

import sys
import traceback
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import islice
from types import SimpleNamespace
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

CPU, GPUS = torch.device("cpu"), 2
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "equal"}
SIZED_BY_VALUES = {"nonzero", "argwhere", "unique", "masked_select", "bincount", "masked_scatter_"}
CHECKED = {f"linalg_{name}" for name in ("eigh", "solve", "cholesky", "inv", "pinv", "svd")}
WAITING = READS | SIZED_BY_VALUES | CHECKED | {"allclose", "quantile", "histc", "multinomial"}
ANY_DEVICES = {"expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type", "__set__"}
INDEXING = {"__getitem__", "__setitem__"}
# From the documentation of torch.use_deterministic_algorithms, over the releases that lot supports.
UNREPEATABLE = {"histc", "kthvalue", "put_", "put", "nll_loss", "cross_entropy"}
UNREPEATABLE |= {f"max_unpool{rank}d" for rank in (1, 2, 3)}
UNREPEATABLE_GRADIENT = (
    "adaptive_",
    "fractional_max_pool",
    "avg_pool3d",
    "grid_sample",
    "ctc_loss",
)


def is_unrepeatable(name, args, kwargs):
    words = {one for one in (*args, *kwargs.values()) if isinstance(one, str)}
    if name in ("median", "nanmedian"):
        return len(args) > 1 or "dim" in kwargs
    if name == "bincount":
        return len(tensors_in(args, kwargs)) > 1
    if name.startswith("scatter_reduce"):
        return "prod" in words
    smooth = name == "interpolate" and words & {"linear", "bilinear", "bicubic", "trilinear"}
    mirrored = name == "pad" and "reflect" in words
    if smooth or mirrored or name.startswith(UNREPEATABLE_GRADIENT):
        return torch.is_grad_enabled() and any(one.requires_grad for one in tensors_in(args))
    return name in UNREPEATABLE


def place_of(tensor):
    if tensor.layout != torch.strided or tensor.is_meta:
        return tensor.device
    return getattr(tensor.untyped_storage(), "place", CPU)


def tensors_in(*things):
    """Every call comes through here, and torch's `tree_leaves` is several times slower."""
    found = []
    for thing in things:
        if isinstance(thing, Tensor):
            found.append(thing)
        elif isinstance(thing, (list, tuple, dict)):
            found += tensors_in(*(thing.values() if isinstance(thing, dict) else thing))
    return found


def tagged(result, place):
    for tensor in tensors_in(result) if place != CPU else ():
        if place.type == "mps" and tensor.dtype == torch.float64:
            raise TypeError("the MPS framework doesn't support float64")
        if tensor.layout == torch.strided:
            tensor.untyped_storage().place = place
    return result


class Simulation(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.current, self.waits, self.used = 0, [], set()

    def resolved(self, device):
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        if device.type == "cpu":
            return CPU
        index = device.index if device.index is not None else self.current * (device.type == "cuda")
        return device if device.type == "meta" else torch.device(device.type, index)

    def wait(self, name):
        stack = islice(traceback.walk_stack(sys._getframe()), 14)
        lines = [f"{frame.f_code.co_filename}:{line}" for frame, line in stack]
        outside = [one for one in lines if not one.startswith(__file__)]
        ours = [one for one in outside if "/lot/" in one] or outside
        self.waits.append(f"{name} at {ours[0]}")

    def moved(self, tensor, place, dtype=None, non_blocking=False, copy=False):
        origin = place_of(tensor)
        if origin != place and (place == CPU or not non_blocking):
            self.wait(f"a copy to {place}")
        if origin.type == "mps" and dtype == torch.float64:
            raise TypeError("the MPS framework doesn't support float64")
        self.used.add(place)
        return tagged(tensor.to(dtype or tensor.dtype, copy=copy or origin != place), place)

    def to(self, tensor, *args, copy=False, memory_format=None, **kwargs):
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        if other := tensors_in(args):
            device = place_of(other[0])
        place = place_of(tensor) if device is None else self.resolved(device)
        return self.moved(tensor, place, dtype, non_blocking, copy)

    def attribute(self, name, tensor, real):
        place = place_of(tensor)
        if name in ("is_cuda", "is_cpu", "is_mps"):
            return place.type == name[3:]
        return place if name == "device" else tagged(real(), place)

    def common_place(self, name, args, kwargs):
        operands = tensors_in(args, kwargs)
        if name in INDEXING and place_of(args[0]) != CPU:
            indices = tensors_in(args[1])
            if any(one.dtype == torch.bool or place_of(one) == CPU for one in indices):
                self.wait("an index that is a mask or on the host")
            if any(one.ndim == 0 for one in indices):
                self.wait("an index that is one number")
            sliced = not indices and name == "__setitem__"  # That is a copy, from anywhere.
            operands = [args[0], *(one for one in indices if place_of(one) != CPU)]
            operands += [] if sliced else tensors_in(args[2:])
        written = name.endswith("_") and not name.endswith("__") and operands
        places = {place_of(one) for one in operands if one.ndim or place_of(one) != CPU}
        places |= {place_of(operands[0])} if written or name.startswith("__i") else set()
        if len(places) > 1:
            raise RuntimeError(f"{name} expected all tensors on one device, but found {places}")
        return places.pop() if places else CPU

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self.attribute(function.__self__.__name__, args[0], lambda: function(*args))
        if name == "to":
            return self.to(*args, **kwargs)
        if name in ("cpu", "cuda"):
            return self.moved(args[0], self.resolved(args[1] if args[1:] else name))
        if name == "numpy" and kwargs.get("force"):
            return function(self.moved(args[0], CPU), force=True)
        if name in ("numpy", "__array__") and place_of(args[0]) != CPU:
            raise TypeError(f"can't convert a tensor on {place_of(args[0])} to numpy")
        if name == "copy_":
            if place_of(args[0]) != place_of(args[1]):
                self.wait("a copy between devices")
            return function(*args, **kwargs)
        if name == "grad":
            found = zip(function(*args, **kwargs), tensors_in(args[1]), strict=True)
            return tuple(tagged(gradient, place_of(one)) for gradient, one in found)
        if name in ANY_DEVICES or name in ("device", "_parse_to", "backward"):
            return function(*args, **kwargs)
        if name.startswith("_foreach"):
            lists = [one for one in args if isinstance(one, list | tuple) and tensors_in(one)]
            places = [self.common_place(name, row, {}) for row in zip(*lists, strict=True)]
            result = function(*args, **kwargs)
            return result and type(result)(map(tagged, result, places))
        place = self.common_place(name, args, kwargs)
        if kwargs.get("device") is not None:
            origin, place = place, self.resolved(kwargs["device"])
            kwargs["device"] = CPU if place.type != "meta" else place
            if name in ("tensor", "as_tensor") and origin != place:
                return self.moved(function(*args, **kwargs), place)
        if place != CPU and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} expected a generator on {place}, but found one on the CPU")
        if place.type == "cuda" and is_unrepeatable(name, args, kwargs):
            raise RuntimeError(f"{name} does not have a deterministic implementation on CUDA")
        if place != CPU and (name in WAITING or name == "new_tensor"):
            self.wait(name)
        return tagged(function(*args, **kwargs), place)


def _cuda_queries(simulation):
    def set_device(device):
        simulation.current = simulation.resolved(device).index

    @contextmanager
    def on_device(device):
        before = simulation.current
        set_device(device)
        try:
            yield
        finally:
            simulation.current = before

    constants = dict.fromkeys(("is_available", "is_initialized", "is_bf16_supported"), True)
    constants |= dict.fromkeys(("empty_cache", "set_rng_state", "set_rng_state_all", "Stream"))
    constants |= dict.fromkeys(("manual_seed", "synchronize", "get_rng_state"))
    constants |= {"device_count": GPUS, "get_rng_state_all": [], "stream": nullcontext()}
    constants |= {"get_device_capability": (8, 0), "get_device_name": "Simulated GPU"}
    constants |= {"is_current_stream_capturing": False}
    constants["get_device_properties"] = SimpleNamespace(total_memory=2**34, major=8, minor=0)
    queries = {name: lambda *_, value=value, **__: value for name, value in constants.items()}
    current = {"current_device": lambda: simulation.current}
    return queries | current | {"set_device": set_device, "device": on_device}


def _as_nccl():
    """Gloo does the work, under NCCL's name and with its refusal of the host's tensors."""
    start = dist.init_process_group

    def strict(collective):
        def call(*args, **kwargs):
            if any(not one.is_cuda for one in tensors_in(args)):
                raise RuntimeError("NCCL takes only tensors on a GPU")
            return collective(*args, **kwargs)

        return call

    return {
        "init_process_group": lambda _, device_id=None, **given: start("gloo", **given),
        "get_backend": lambda *_: "nccl",
        "barrier": lambda *_, wait=dist.barrier, **__: wait(),
        **{name: strict(getattr(dist, name)) for name in ("all_reduce", "all_gather", "broadcast")},
    }


@contextmanager
def simulated_devices():
    simulation, backward = Simulation(), BackwardCFunction.apply

    def checked_backward(node, *gradients):
        with simulation:
            found = backward(node, *gradients)
            for (edge, _), gradient in zip(node.next_functions, found, strict=False):
                leaf = getattr(edge, "variable", None)
                if leaf is not None and gradient is not None and leaf.device != gradient.device:
                    raise RuntimeError(f"a gradient on {gradient.device}, not on {leaf.device}")
        return found

    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, **_cuda_queries(simulation)))
        stack.enter_context(mock.patch("torch.accelerator.current_accelerator", return_value=None))
        stack.enter_context(mock.patch.multiple(dist, **_as_nccl()))
        stack.enter_context(mock.patch.object(BackwardCFunction, "apply", checked_backward))
        stack.enter_context(mock.patch.dict("os.environ", LOT_KERNEL="torch"))
        if hasattr(torch._C, "_cuda_clearCublasWorkspaces"):
            stack.enter_context(mock.patch.object(torch._C, "_cuda_clearCublasWorkspaces"))
        yield stack.enter_context(simulation)
