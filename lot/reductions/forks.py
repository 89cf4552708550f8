"""Lets a forked child compute. It inherits OpenMP's record of a team, but not the threads."""

import ctypes
import functools
import os
from collections.abc import Callable

import torch

_PAUSE_SOFT = 1  # OpenMP's omp_pause_soft, which keeps the settings.


@functools.cache
def _pause() -> Callable[[int], int] | None:
    try:
        return ctypes.CDLL(torch._C.__file__).omp_pause_resource_all
    except (OSError, AttributeError):
        return None


def _release_team() -> None:
    """Parent and child then each start a new one when they next need it."""
    if pause := _pause():
        pause(_PAUSE_SOFT)


def _do_without_team() -> None:
    if not _pause():
        torch.set_num_threads(1)


def make_forks_safe() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_release_team, after_in_child=_do_without_team)
