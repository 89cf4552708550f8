"""Random streams that depend on their arguments alone and leave the global state as it was."""

import hashlib
import random
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

#: Held while torch's global generator is borrowed, or saved to be put back.
GLOBAL_STATE = threading.RLock()


def derive_seed(*keys: int | str) -> int:
    """Hash `keys`, such as (seed, rank, step, side), to an independent seed."""
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def stream(*keys: int | str) -> torch.Generator:
    """A CPU generator for `keys`, so that every device draws the same numbers."""
    return torch.Generator().manual_seed(derive_seed(*keys))


def fresh_stream(seed: int | None = None, *keys: int | str) -> torch.Generator:
    """A generator that differs on every call, unless there is a seed."""
    return stream(secrets.randbits(63) if seed is None else seed, *keys)


def stratified_rows(
    chances: Tensor, weights: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw `count` rows by `chances`; return them with weights that keep weighted sums unbiased."""
    totals = chances.cpu().cumsum(0)
    jitter = torch.rand(count, dtype=torch.float64, generator=generator)
    rows = torch.searchsorted(totals, (torch.arange(count) + jitter) * (totals[-1] / count))
    rows = rows.clamp_max(len(totals) - 1).to(weights.device)
    return rows, weights[rows] / chances[rows] * (float(totals[-1]) / count)


@contextmanager
def borrowed_global_state(generator: torch.Generator | None) -> Iterator[None]:
    """Let code that only knows torch's global generator draw from `generator` instead."""
    if generator is None:
        yield
        return
    seed = int(torch.randint(1 << 62, (), generator=generator))
    on_gpu = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with GLOBAL_STATE, torch.random.fork_rng(devices=on_gpu):
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            torch.cuda.manual_seed(seed)
        yield


@contextmanager
def seeded_globally(*keys: int | str) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python for a user's code, and restore them."""
    states, seed = (random.getstate(), np.random.get_state()), derive_seed(*keys)
    random.seed(seed)
    np.random.seed(seed % (1 << 32))
    try:
        with borrowed_global_state(stream(*keys)):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
