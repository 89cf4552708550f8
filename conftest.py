"""Set before any test imports wandb or POT."""

import gc
import os
from pathlib import Path

from tests.startup import sitecustomize

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.update(POT_BACKEND_DISABLE_JAX="1", POT_BACKEND_DISABLE_TENSORFLOW="1")
# The problems are small, and the tests run in parallel.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# For xdist's workers and their children: glibc would fault in every large tensor's pages anew.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(1 << 28), MALLOC_TRIM_THRESHOLD_=str(1 << 29))
folders = [str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))


def pytest_collection_finish() -> None:
    """What has been imported stays, so the garbage collector need not walk it again."""
    gc.freeze()
