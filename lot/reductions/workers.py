"""Splitting all-pairs work across the ranks of a torch.distributed job.

Sharing is opt-in, because a collective that only one rank enters never returns.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
import torch.distributed as dist
from torch import Tensor

_sharing: ContextVar[bool] = ContextVar("sharing", default=False)


@contextmanager
def sharing_work(enabled: bool = True) -> Iterator[None]:
    """Inside, every rank must make the same calls; each does a part and all get the whole."""
    token = _sharing.set(enabled and dist.is_available() and dist.is_initialized())
    try:
        yield
    finally:
        _sharing.reset(token)


def own_rows(count: int) -> range:
    """This rank's part of `count` rows."""
    rank, ranks = dist.get_rank() if _sharing.get() else 0, rank_count()
    return range(count * rank // ranks, count * (rank + 1) // ranks)


def summed(part: Tensor) -> Tensor:
    """Add up, in place, what each rank computed; rows of other ranks must hold zero."""
    if _sharing.get():
        # NCCL takes only device tensors.
        travelling = part.cuda() if dist.get_backend() == "nccl" else part
        dist.all_reduce(travelling)
        part.copy_(travelling)
    return part


def rank_count() -> int:
    """How many ranks share the work."""
    return dist.get_world_size() if _sharing.get() else 1


def gathering(vectors: list[Tensor]) -> Callable[[], list[Tensor]]:
    """Send the vectors, and return a function that waits for the result of `gathered`.

    They travel as one message, as a small collective costs its latency and little else.
    """
    if rank_count() == 1 or not vectors:
        return lambda: vectors
    message = torch.cat([vector.double() for vector in vectors])
    received = message.new_empty(rank_count(), len(message))
    exchange = dist.all_gather(list(received), message, async_op=True)

    @functools.cache
    def arrived() -> list[Tensor]:
        exchange.wait()
        parts = received.split([len(vector) for vector in vectors], 1)
        return [part.to(one.dtype).flatten() for part, one in zip(parts, vectors, strict=True)]

    return arrived


def gathered(vectors: list[Tensor]) -> list[Tensor]:
    """Each vector, continued by the other ranks' in order. Integers must be below 2^53."""
    return gathering(vectors)()


def agreed(value: float) -> float:
    """The largest `value` of any rank, so that all take the same branch on their own clocks."""
    if not _sharing.get():
        return value
    device = "cuda" if dist.get_backend() == "nccl" else "cpu"
    shared = torch.tensor(value, dtype=torch.float64, device=device)
    dist.all_reduce(shared, dist.ReduceOp.MAX)
    return shared.item()


@contextmanager
def on_one_thread(enabled: bool = True) -> Iterator[None]:
    """For work of milliseconds. Waking threads takes longer while NumPy's are still spinning."""
    threads = torch.get_num_threads()
    if enabled:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if enabled:
            torch.set_num_threads(threads)
