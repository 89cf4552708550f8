"""The Trainers of one command, which all span the same processes."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)

from lot.commands.cluster import World, slurm_job
from lot.training.setups import require_safe_precision, require_suitable_strategy, spawns


class Trainers:
    """`options` are a Trainer's arguments, and `world` is the launcher's, if there is one."""

    def __init__(self, options: dict[str, Any], world: World | None) -> None:
        self.options = options = {"accelerator": "auto", "strategy": "auto", **options}
        if options["accelerator"] == "auto" and not getattr(options["strategy"], "accelerator", 0):
            # Lightning would also pick Apple's GPUs, which have no float64.
            options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        if world:
            options |= _sizes_in(world, options)
        self.plugins = as_list(options.pop("plugins", None))
        given = (*self.plugins, getattr(options["strategy"], "cluster_environment", None))
        if (world or slurm_job()) and not any(isinstance(one, ClusterEnvironment) for one in given):
            # Lightning's own for SLURM would save, requeue and resume behind the run folder's back.
            self.plugins.append(TorchElasticEnvironment() if world else LightningEnvironment())

    def new(self, *plugins: Any, **more: Any) -> Trainer:
        # A strategy object cannot serve a second Trainer.
        options = self.options | {"strategy": copy.deepcopy(self.options["strategy"])} | more
        trainer = Trainer(**options, plugins=[*self.plugins, *plugins])
        require_safe_precision(trainer)
        require_suitable_strategy(trainer)
        if spawns(trainer):
            raise ValueError("the command line cannot use a spawned or forked strategy; use ddp")
        return trainer


def launch(trainer: Trainer, work: Callable[[Trainer], None]) -> None:
    """Start the other processes, unless a launcher has, and call `work` once all have met."""

    def joined() -> None:
        trainer.strategy.setup_environment()
        work(trainer)

    if launcher := trainer.strategy.launcher:
        launcher.launch(joined, trainer=trainer)
    else:
        joined()


def _sizes_in(world: World, options: dict[str, Any]) -> dict[str, Any]:
    devices, nodes = options.get("devices", "auto"), options.get("num_nodes", world.nodes)
    if devices in ("auto", -1, "-1"):
        devices = world.per_node
    if isinstance(devices, str) and "," in devices:
        devices = [int(index) for index in devices.split(",") if index.strip()]
    count = len(devices) if isinstance(devices, list) else int(devices)
    for key, asked, found in (
        ("devices", count, world.per_node),
        ("num_nodes", nodes, world.nodes),
    ):
        if asked != found:
            raise ValueError(f"trainer.{key} asks for {asked}, but {world}; leave it out")
    return {"devices": devices, "num_nodes": nodes}


def as_list(value: Any) -> list[Any]:
    if isinstance(value, bool) or value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]
