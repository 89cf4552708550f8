"""`lot transform`: map the samples of a file."""

import os
from pathlib import Path
from typing import Any

import torch

from lot.io.archive import load, require_not_the_transport
from lot.io.convert import transform_file
from lot.io.formats.base import ReadOptions
from lot.reductions.workers import sharing_work


def run(
    run: Path,
    trusted: bool,
    input: Path,
    output: Path,
    inverse: bool,
    header: str | None,
    **reading: Any,
) -> None:
    require_not_the_transport(run, output)
    options = ReadOptions(header=None if header is None else header == "true", **reading)
    transport, rank = load(run, trusted=trusted), int(os.environ.get("RANK", "0"))
    # Under torchrun, each rank maps a part of every chunk.
    shared = "TORCHELASTIC_RUN_ID" in os.environ
    if shared:
        torch.distributed.init_process_group("gloo")
    with sharing_work(shared):
        count = transform_file(
            transport, input, output, options, inverse, write=not (shared and rank)
        )
    if shared:
        torch.distributed.destroy_process_group()
    if not (shared and rank):
        print(f"Mapped {count:,} samples to {output}")
