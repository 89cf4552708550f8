import bz2
import json
import struct
import urllib.error

import numpy as np
import pytest
import scipy.io
from PIL import Image
from torchvision import datasets

import lot
from lot.cli import main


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


def fit(config, folder, *flags):
    words = ["fit", "--config", config, "--out", str(folder / "run"), "--wandb.mode", "disabled"]
    assert main([*words, *flags]) == 0
    return json.loads((folder / "run/summary.json").read_text())


def test_usps_to_mnist_config_runs(digits):
    summary = fit("usps_to_mnist", digits, "--map.max_steps=100", "--map.learning_rate=0.003")
    assert summary["converged"] and summary["knn_accuracy"] == 100


def test_a_failed_download_says_which_files_go_where(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise urllib.error.URLError("no network")

    monkeypatch.setattr("urllib.request.urlopen", refuse)
    with pytest.raises(OSError, match=f"{tmp_path}/usps.bz2, {tmp_path}/usps.t.bz2"):
        lot.DigitsDataModule(root=str(tmp_path)).load()


def test_svhn_runs_through_lenet_features(digits):
    summary = fit(
        "svhn_to_mnist",
        digits,
        "--data.epochs=10",
        "--map.max_steps=100",
        "--map.learning_rate=0.003",
    )
    assert lot.load(digits / "run").shape() == (100,)
    assert summary["knn_accuracy"] > 90


@pytest.mark.parametrize("config", ["generator", "generator_paper"])
def test_a_generator_config_draws_a_grid(digits, config, monkeypatch):
    monkeypatch.setattr("lot.geometry.measures._REFERENCE_POINTS", 4096)
    fit(config, digits, "--trainer.max_steps=3", "--data.batch_size=32", "--map.batch_size=32")
    assert (
        main(["sample", str(digits / "run"), "--count=9", f"--output={digits / 'grid.png'}"]) == 0
    )
    assert Image.open(digits / "grid.png").size == (92, 92)
    assert (digits / "run/figures/samples.png").exists()
