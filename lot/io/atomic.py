"""Writing a file so that it is whole or as it was, and reading tensors back safely."""

import os
import pickle
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

_PAUSES = (0.01, 0.05, 0.25)  # In seconds: such a reader is usually gone by then.


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same suffixes, that becomes `path` if the block succeeds."""
    final = Path(path).resolve()
    if final.is_dir() and any(final.iterdir()):
        raise FileExistsError(f"cannot write {path}: it is a folder that is not empty")
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(f".partial-{os.getpid()}-{final.name}")
    try:
        yield partial
        if partial.is_file():
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        _move(partial, final)
    except OSError as error:
        if error.filename not in (None, str(partial)):
            raise
        kind = PermissionError if isinstance(error, PermissionError) else OSError
        raise kind(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if partial.is_dir():
            shutil.rmtree(partial)
        partial.unlink(missing_ok=True)


def _move(partial: Path, final: Path) -> None:
    """Windows replaces no folder, nor a file while a reader or a virus scanner has it open."""
    if final.is_dir() and partial.is_dir():
        final.rmdir()
    for pause in _PAUSES:
        with suppress(PermissionError):
            partial.replace(final)
            return
        time.sleep(pause)
    partial.replace(final)


def save_tensors(contents: Any, path: str | os.PathLike[str]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        try:
            torch.save(contents, file)
        except RuntimeError as error:
            # Torch reports a full disk as a failed assertion, with the real cause behind it.
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


def read_tensors(path: Path, what: str) -> Any:
    """`torch.load` that runs no code from the file, and explains a file that it cannot read."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        problem = "it holds something other than tensors and plain values, which is never loaded"
    except PermissionError:
        raise
    except Exception:  # A damaged archive fails in many ways.
        problem = "it is cut off, damaged or not a PyTorch file"
    raise ValueError(f"cannot read {path} as {what}: {problem}")


def write_text(text: str, path: str | os.PathLike[str]) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
