import bz2
import struct

import numpy as np
import pytest
import scipy.io
from torchvision import datasets

from lot.cli import main
from tests.oracles import clouds


@pytest.fixture(autouse=True)
def short_report(request, monkeypatch):
    """The verdict's 32,768 draws and the interim pictures are most of a small run's time."""
    if not request.node.get_closest_marker("full_report"):
        monkeypatch.setattr("lot.results.verdict._MOST_POINTS", 512)
        monkeypatch.setattr("lot.callbacks.samples.GeneratedSamples._due", lambda *_: 0)


@pytest.fixture
def quick_scores(monkeypatch):
    """Each score of a refinement sorts 32,768 draws, which outweighs a short training."""
    monkeypatch.setattr("lot.training.refiner._JUDGED_POINTS", 2048)


@pytest.fixture
def small_draws(monkeypatch):
    """4,096 draws stand for a continuous measure, where a test needs no closer answer."""
    monkeypatch.setattr("lot.geometry.measures._REFERENCE_POINTS", 4096)


def write_table(path, points, names="a,b,c"):
    np.savetxt(path, points, delimiter=",", header=names, comments="")
    return path


@pytest.fixture(scope="session")
def tables(tmp_path_factory):
    folder, (x, y, _, _) = tmp_path_factory.mktemp("tables"), clouds(400, 500)
    return write_table(folder / "x.csv", x), write_table(folder / "y.csv", 2 * y + 3)


@pytest.fixture(scope="session")
def run(tables, tmp_path_factory):
    """A finished run between the two tables, with an inverse."""
    folder = tmp_path_factory.mktemp("runs") / "run"
    flags = [
        "--source",
        tables[0],
        "--target",
        tables[1],
        "--out",
        folder,
        "--inverse",
        "--map.max_steps",
        60,
    ]
    assert main(["fit", *map(str, flags), "--wandb.log_model", "true"]) == 0
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder; returns its output, or with `fails`, its error line."""
    monkeypatch.chdir(tmp_path)

    def call(*words, fails=False):
        quiet = ["--wandb.mode=disabled"] if words[0] == "fit" else []
        code = main([*map(str, words), *quiet])
        out, err = capsys.readouterr()
        assert code == int(fails), err
        return err.splitlines()[-1] if fails else out

    return call


def bars(count, size):
    """Images whose class is the height of a bright bar."""
    labels = np.arange(count) % 3 + 1
    images = np.random.default_rng(size).integers(0, 30, (count, size, size)).astype(np.uint8)
    for image, label in zip(images, labels, strict=True):
        image[label * size // 4 - 1 : label * size // 4 + 2] += 200
    return images, labels


@pytest.fixture
def digits(tmp_path, monkeypatch):
    """Small files in the real formats."""
    (tmp_path / "MNIST/raw").mkdir(parents=True)
    images, labels = bars(90, 28)
    for split in ("train", "t10k"):
        stem = f"MNIST/raw/{split}"
        (tmp_path / f"{stem}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, 90, 28, 28) + images.tobytes()
        )
        (tmp_path / f"{stem}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2i", 2049, 90) + bytes(labels.tolist())
        )
    lines = [
        f"{label + 1} "
        + " ".join(
            f"{place + 1}:{value / 255 - 1:.4f}" for place, value in enumerate(image.ravel())
        )
        for image, label in zip(*bars(30, 16), strict=True)
    ]
    for name in ("usps.bz2", "usps.t.bz2"):
        (tmp_path / name).write_bytes(bz2.compress("\n".join(lines).encode()))
    images, labels = bars(120, 32)
    colour = np.repeat(images.transpose(1, 2, 0)[:, :, None], 3, 2)
    scipy.io.savemat(tmp_path / "train_32x32.mat", {"X": colour, "y": labels[:, None]})
    url, name, _ = datasets.SVHN.split_list["train"]
    monkeypatch.setitem(
        datasets.SVHN.split_list,
        "train",
        [url, name, datasets.utils.calculate_md5(tmp_path / name)],
    )
    monkeypatch.setenv("LOT_DATA_DIR", str(tmp_path))
    return tmp_path
