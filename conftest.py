"""Set before any test imports wandb or POT."""

import gc
import os
from pathlib import Path

import pytest

from tests.startup import sitecustomize

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.update(POT_BACKEND_DISABLE_JAX="1", POT_BACKEND_DISABLE_TENSORFLOW="1")
# The problems are small, and the tests run in parallel.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# For xdist's workers and their children: glibc would fault in every large tensor's pages anew.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(1 << 28), MALLOC_TRIM_THRESHOLD_=str(1 << 29))
folders = [str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))

# These start first, so that no worker is left with a long file when the other has finished.
LONGEST_FIRST = [
    "tests/devices/test_simulated.py",
    "tests/test_docs.py",
    "tests/commands/test_resume.py",
    "tests/commands/test_wandb.py",
    "tests/training/test_brenier.py",
    "tests/training/test_distributed.py",
    "tests/commands/test_launchers.py",
    "tests/training/test_maps.py",
    "tests/reductions/test_native.py",
    "tests/test_progress.py",
]


def pytest_configure(config: pytest.Config) -> None:
    """xdist would sort the files by their number of tests. Before 3.8 it has no flag for this."""
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    places = {file: place for place, file in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: places.get(item.nodeid.partition("::")[0], len(places)))


def pytest_collection_finish() -> None:
    """What has been imported stays, so the garbage collector need not walk it again."""
    gc.freeze()
