"""`lot transform`: map the samples of a file."""

import os
from pathlib import Path
from typing import Any

import torch

from lot.io.archive import load, require_not_the_transport
from lot.io.convert import transform_file
from lot.io.formats.base import ReadOptions
from lot.reductions.workers import sharing_work


def run(run: Path, trusted: bool, input: Path, output: Path, inverse: bool, **reading: Any) -> None:
    require_not_the_transport(run, output)
    options = ReadOptions(**reading | {"header": reading["header"] and reading["header"] == "true"})
    # Under torchrun, each rank maps a part of every chunk.
    shared = "TORCHELASTIC_RUN_ID" in os.environ
    transport, writes = load(run, trusted=trusted), not (shared and int(os.environ["RANK"]))
    if shared:
        torch.distributed.init_process_group("gloo")
    with sharing_work(shared):
        count = transform_file(transport, input, output, options, inverse, writes)
    if shared:
        torch.distributed.destroy_process_group()
    if writes:
        print(f"Mapped {count:,} samples to {output}")
