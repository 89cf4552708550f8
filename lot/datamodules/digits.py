"""The digit data sets of the paper, read through torchvision."""

import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor
from torchvision import datasets

from lot.datamodules.pairs import PairDataModule
from lot.geometry.distributions import Gaussian
from lot.geometry.measures import Measure, PointCloud
from lot.networks.lenet import resized, train_lenet
from lot.results.layout import Layout

DigitSet = Literal["mnist", "usps", "svhn"]
Split = Literal["train", "test"]

_PARTS = ("images-idx3", "labels-idx1")
_FILES = {
    "mnist": [f"MNIST/raw/{split}-{part}-ubyte" for split in ("train", "t10k") for part in _PARTS],
    "usps": ["usps.bz2", "usps.t.bz2"],
    "svhn": ["train_32x32.mat"],
}
_MNIST_SIDE = 28
_DOWNLOAD_TIMEOUT_SECONDS = 30  # Without one, a firewall that drops packets hangs the run.


def data_folder(root: str | None = None) -> Path:
    """`root`, else $LOT_DATA_DIR, else ./data."""
    return Path(root or os.environ.get("LOT_DATA_DIR") or "data").expanduser()


@contextmanager
def _one_at_a_time(folder: Path, name: DigitSet) -> Iterator[None]:
    """Of the processes that share a folder, one downloads, and the others then find its files."""
    lock = folder / f".{name}.lock"
    with ExitStack() as stack:
        if not all((folder / file).exists() for file in _FILES[name]) or lock.exists():
            # A folder may be read-only, or on a file system without locks.
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(lock))
        yield


def read_digits(name: DigitSet, split: Split, root: str | None = None) -> tuple[Tensor, np.ndarray]:
    """Images (n, channels, height, width) in [0, 1] and labels (n,), downloaded if missing."""
    folder = data_folder(root)
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_DOWNLOAD_TIMEOUT_SECONDS)
    try:
        with _one_at_a_time(folder, name):
            if name == "svhn":
                found = datasets.SVHN(folder, split, download=True)
            else:
                kind = datasets.MNIST if name == "mnist" else datasets.USPS
                found = kind(folder, train=split == "train", download=True)
    except ImportError as error:
        raise ValueError(f"reading {name} needs scipy: pip install scipy") from error
    except (OSError, RuntimeError, EOFError) as error:
        files = ", ".join(str(folder / file) for file in _FILES[name])
        cause = str(error).strip().splitlines()[0]
        raise OSError(
            f"cannot read or download {name} ({cause}); put these files in place, or point "
            f"LOT_DATA_DIR at a folder that has them: {files}"
        ) from error
    finally:
        socket.setdefaulttimeout(timeout)
    images = torch.as_tensor(found.data).float() / 255
    labels = np.asarray(found.labels if name == "svhn" else found.targets)
    return (images if images.ndim == 4 else images[:, None]), labels


def read_paper_digits(
    name: DigitSet, root: str | None, limit: int | None
) -> tuple[Tensor, np.ndarray]:
    """The paper uses all of USPS, and the training part of the others."""
    splits: list[Split] = ["train", "test"] if name == "usps" else ["train"]
    images, labels = zip(*(read_digits(name, split, root) for split in splits), strict=True)
    return torch.cat(images)[:limit], np.concatenate(labels)[:limit]


class DigitsDataModule(PairDataModule):
    """Two labelled digit sets as (n, 1, size, size) images in [0, 1].

    Args:
        source: mnist (60,000), usps (9,298) or svhn (73,257).
        target: Likewise.
        size: The side of the images.
        root: The data's folder; by default $LOT_DATA_DIR, or ./data.
        limit: Use only this many images of each set.
        batch_size: Points a side in a step.
        crop: The pixels cut from each edge of MNIST before resizing. Its digits have a margin of 4,
            and those of USPS have none.

    Example:
        >>> DigitsDataModule("usps", "mnist").size  # The files are read when a Trainer needs them.
        16
    """

    def __init__(
        self,
        source: DigitSet = "usps",
        target: DigitSet = "mnist",
        size: int = 16,
        root: str | None = None,
        limit: int | None = None,
        batch_size: int = 1000,
        crop: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size)
        if not 0 <= crop < _MNIST_SIDE / 2:
            raise ValueError(f"crop must be from 0 to {_MNIST_SIDE // 2 - 1} pixels, not {crop}")
        self.crop = crop
        self.names, self.size, self.root, self.limit = (source, target), size, root, limit
        self.layouts = (Layout(value_range=(0.0, 1.0)),) * 2

    def load(self) -> tuple[Measure, Measure]:
        source, target = (self._cloud(name) for name in self.names)
        return source, target

    def _cloud(self, name: DigitSet) -> PointCloud:
        images, labels = read_paper_digits(name, self.root, self.limit)
        if name == "mnist":
            kept = slice(self.crop, _MNIST_SIDE - self.crop)
            images = images[..., kept, kept]
        return PointCloud(resized(images.mean(1, keepdim=True), self.size), labels=labels)


class GeneratorDataModule(PairDataModule):
    """N(mean, covariance) of MNIST, and MNIST itself, as (n, 1, 28, 28) images in [-1, 1].

    Args:
        root: The data's folder; by default $LOT_DATA_DIR, or ./data.
        limit: Use only this many digits.
        batch_size: Points a side in a step.

    Example:
        >>> GeneratorDataModule(limit=1000).layouts[1].value_range
        (-1.0, 1.0)
    """

    def __init__(
        self, root: str | None = None, limit: int | None = None, batch_size: int = 1000
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.root, self.limit = root, limit
        self.layouts = (Layout(value_range=(-1.0, 1.0)),) * 2

    def load(self) -> tuple[Measure, Measure]:
        digits = PointCloud(read_paper_digits("mnist", self.root, self.limit)[0] * 2 - 1)
        return Gaussian.fit(digits), digits


class DigitFeaturesDataModule(PairDataModule):
    """Two digit sets as (n, 100) points: the top hidden layer of a LeNet trained on the source.

    Args:
        source: svhn, mnist or usps.
        target: Likewise.
        epochs: The LeNet's passes over the source.
        root: The data's folder; by default $LOT_DATA_DIR, or ./data.
        limit: Use only this many images of each set.
        batch_size: Points a side in a step.

    Example:
        >>> DigitFeaturesDataModule("usps", "mnist", epochs=2).names
        ('usps', 'mnist')
    """

    def __init__(
        self,
        source: DigitSet = "svhn",
        target: DigitSet = "mnist",
        epochs: int = 5,
        root: str | None = None,
        limit: int | None = None,
        batch_size: int = 1000,
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.names, self.epochs, self.root, self.limit = (source, target), epochs, root, limit

    def load(self) -> tuple[Measure, Measure]:
        sides = [read_paper_digits(name, self.root, self.limit) for name in self.names]
        network = train_lenet(*sides[0], self.epochs, self.seed)
        source, target = (PointCloud(network.features(x), labels=labels) for x, labels in sides)
        return source, target
