"""`lot transform`: map the samples of a file."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from lot.commands.reading import read_options
from lot.commands.stored import chosen_transport
from lot.io.archive import require_not_the_transport
from lot.io.convert import Conversion, transform_file
from lot.reductions.meter import metered
from lot.reductions.workers import sharing_work


def run(
    run: Path,
    trusted: bool,
    input: Path,
    output: Path,
    steps: int | None,
    condition: str | None,
    **flags: Any,
) -> None:
    require_not_the_transport(run, output)
    flags["smooth"] = flags["smooth"] and flags["smooth"] == "true"
    way = Conversion(**{field.name: flags.pop(field.name) for field in fields(Conversion)})
    options = read_options(flags)
    # Under torchrun, each rank maps a part of every chunk.
    shared = "TORCHELASTIC_RUN_ID" in os.environ
    transport = chosen_transport(
        run, trusted=trusted, condition=condition, only_maps=not way.sample
    )
    transport = transport.with_steps(steps)
    writes = not (shared and int(os.environ["RANK"]))
    if shared:
        torch.distributed.init_process_group("gloo")
    with sharing_work(shared), metered("transform", writes and "auto"):
        mapped, count = transform_file(transport, input, output, options, way, writes)
    if shared:
        torch.distributed.destroy_process_group()
    if writes:
        others = f", and copied the {count - mapped:,} other rows" if mapped < count else ""
        print(f"Mapped {mapped:,} samples to {output}{others}")
        if others and (control := transport.layouts[0].control):
            cells = ", ".join(f"{name}={value}" for name, value in control.items())
            print(f"The predictions are the rows that have {cells}, as they were the control's.")
