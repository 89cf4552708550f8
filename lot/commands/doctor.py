"""`lot doctor`: check this machine, and print what a bug report needs."""

import importlib.metadata
import os
import platform
import shutil
import socket
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from pytorch_lightning import Trainer
from torch import Tensor

import lot
from lot.callbacks.checkpoints import AtomicCheckpointIO, read_checkpoint
from lot.commands import cluster
from lot.commands.advice import is_first_on_node
from lot.commands.tracking import choose_mode
from lot.commands.trainers import Trainers, launch
from lot.geometry.randomness import stream
from lot.reductions import native
from lot.reductions.workers import agreed, sharing_work, summed
from lot.training.quiet import quiet_lightning
from lot.training.setups import PRECISIONS

_PACKAGES = ("torch", "pytorch-lightning", "numpy", "wandb", "triton")
#: Only these are printed, as others may hold keys.
_VARIABLES = ("LOT_KERNEL", "OMP_NUM_THREADS", "CUDA_VISIBLE_DEVICES", "NCCL_SOCKET_IFNAME")
_POINTS, _DIMENSION, _EPSILON, _STEPS = 2200, 8, 2.0, 60  # Enough pairs for a sparse model.
_SUMS_GAP, _MAP_GAP = 1e-3, 0.01  # A sound machine stays under a tenth of each.


class Unsound(Exception):
    """A check gave a wrong answer."""


def run(devices: int | None, accelerator: str) -> None:
    world = cluster.launched_world()
    # Before the ranks meet, which is where such a job would hang.
    for hazard in cluster.slurm_hazards() if is_first_on_node() else ():
        print(f"warning: {hazard}", flush=True)
    options = {"accelerator": accelerator, "devices": devices or ("auto" if world else 1)}
    options |= {"barebones": True, "limit_val_batches": 0, "default_root_dir": os.devnull}
    with quiet_lightning():
        trainers = Trainers(options, world)
        launch(trainers.new(), lambda group: _Examination(trainers, group, world).report())


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _within(gap: float, allowed: float, what: str) -> str:
    if not gap <= allowed:
        raise Unsound(f"{what} by {gap:.2g}, and {allowed:g} is allowed")
    return f"{what} by {gap:.2g}"


class _Examination:
    """Every rank makes every check, and the first prints."""

    def __init__(self, trainers: Trainers, group: Trainer, world: cluster.World | None) -> None:
        self.trainers, self.group, self.world = trainers, group, world
        self.device = group.strategy.root_device
        self.x, y = torch.randn(2, _POINTS, _DIMENSION, generator=stream("doctor"))
        self.y = y + y.tanh() + 1
        self.data = lot.PairDataModule(self.x, self.y, batch_size=256)
        self.images: dict[str, Tensor] = {}

    def report(self) -> None:
        checks: dict[str, Callable[[], str]] = {"Versions": self.versions}
        checks |= {"Machine": self.machine, "Ranks": self.ranks, "Kernel": self.kernel}
        for precision in sorted(PRECISIONS, key=lambda name: name != "64-true"):
            checks[precision] = partial(self.precision, precision)
        checks |= {"Checkpoint": self.checkpoint, "W&B": self.tracking}
        if failed := [name for name, check in checks.items() if not self._passes(name, check)]:
            raise ValueError(f"these checks failed: {', '.join(failed)}")
        self._say("All checks passed.")

    def _passes(self, name: str, check: Callable[[], str]) -> bool:
        with warnings.catch_warnings(record=True) as caught:
            try:
                found, passed = check(), True
            except Exception as error:  # Whatever goes wrong is the finding.
                found, passed = f"{type(error).__name__}: {error}", False
        line = f"{'ok' if passed else 'FAILED':7}{name:12}{found}"
        if not (passed or self.group.is_global_zero):
            print(f"{line} (rank {self.group.global_rank})", flush=True)
        self._say("\n".join([line, *(f"{'':19}warning: {one.message}" for one in caught)]))
        with sharing_work():
            return not agreed(float(not passed))

    def _say(self, line: str) -> None:
        if self.group.is_global_zero:
            print(line, flush=True)

    def versions(self) -> str:
        own = (f"lot {lot.__version__}", f"Python {platform.python_version()}")
        return ", ".join([*own, *map(_version, _PACKAGES), f"CUDA {torch.version.cuda or 'none'}"])

    def machine(self) -> str:
        gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
        parts = [platform.platform(), f"{torch.get_num_threads()} threads"]
        parts += [f"GPUs: {', '.join(gpus) or 'none'}"]
        parts += [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ]
        return "; ".join(parts)

    def ranks(self) -> str:
        count, own = self.group.world_size, f"{socket.gethostname()} {self.device}"
        places = [self.group.strategy.broadcast(own, rank) for rank in range(count)]
        with sharing_work():
            if (total := float(summed(torch.ones(1, device=self.device)))) != count:
                raise Unsound(f"{count} ranks added up to {total:g}")
        backend = f" over {torch.distributed.get_backend()}" if count > 1 else ""
        return f"{count}{backend}, on {', '.join(places)}; {self.world or 'no launcher'}"

    def kernel(self) -> str:
        with sharing_work():
            plan = lot.solve(self.x, self.y, epsilon=_EPSILON, device=self.device)
            found = plan.problem.kernel.marginals(*plan.sides)[0].cpu()
        u, v = (side.potential.cpu() for side in plan.sides)
        costs = torch.cdist(self.x.double(), self.y.double()).square()
        exact = ((u[:, None] + v - costs) / _EPSILON).exp().mean(1)
        if not plan.converged:
            raise Unsound(f"{plan.backend} did not converge: {plan}")
        name = plan.backend
        try:
            native.library()
        except OSError as error:
            name += f" (the native kernel is missing: {error})"
        gap = float((found / exact - 1).abs().max())
        return _within(gap, _SUMS_GAP, f"{name}; its sums differ from float64's")

    def precision(self, precision: str) -> str:
        gpu = self.device.type == "cuda"
        usable = {"16-mixed": gpu, "bf16-mixed": not gpu or torch.cuda.is_bf16_supported()}
        if not usable.get(precision, True):
            return f"skipped, as {self.device} lacks it"
        dual = lot.DualOTModule(epsilon=_EPSILON, warm_start=False, tol=0, max_steps=_STEPS)
        self.trainers.new(precision=precision).fit(dual, self.data)
        self.mapper = lot.BarycentricMapModule(dual.plan, max_steps=_STEPS, batch_size=256)
        self.trainer = self.trainers.new(AtomicCheckpointIO(), precision=precision)
        self.trainer.fit(self.mapper, self.data)
        self.images[precision] = image = self.mapper.transport(self.x, warn=False)
        if precision == "64-true":
            return "a plan and a map were trained, as the yardstick"
        gap = float((image - self.images["64-true"]).square().mean() / self.y.var())
        return _within(gap, _MAP_GAP, "as a share of the variance, the map differs from float64's")

    def checkpoint(self) -> str:
        """In the working folder, which every rank must see."""
        first, strategy = self.group.is_global_zero, self.group.strategy
        made = ""
        try:
            made = tempfile.mkdtemp(prefix=".lot-doctor-", dir=Path.cwd()) if first else ""
        finally:
            folder = Path(strategy.broadcast(made))  # Even on a failure, as the others wait.
        if not folder.name:
            raise Unsound("the first rank cannot write to its working folder")
        try:
            self.trainer.save_checkpoint(folder / "map.ckpt", weights_only=False)
            again = lot.BarycentricMapModule(self.mapper.plan)
            again.restore_finished(self.data, read_checkpoint(folder / "map.ckpt"))
        finally:
            strategy.barrier()
            if first:
                shutil.rmtree(folder)
        gap = float(
            (again.transport(self.x, warn=False) - self.mapper.transport(self.x, warn=False))
            .abs()
            .max()
        )
        return _within(gap, _SUMS_GAP, f"every rank read one from {folder.parent}; it differs")

    def tracking(self) -> str:
        return f"a run would be {choose_mode('auto')}" if self.group.is_global_zero else ""
