"""Recoloured photos have no seams, and keep their edges."""

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_sample_image

import lot
from lot.io.formats.smoothing import Smoothing


def steps(image):
    return np.abs(np.diff(image.astype(float), axis=1)).max(2)


def test_a_jump_of_the_map_is_spread_over_a_sky_and_kept_at_an_edge():
    photo = np.tile(np.linspace(0.6, 0.8, 200)[:, None], (100, 1, 3))
    photo[70:] = np.where(np.arange(200) < 100, 0.1, 0.9)[:, None]
    mapped = np.where(photo > 0.7, [1.0, 0.6, 0.3], [0.0, 0.3, 0.3])
    smooth = Smoothing()(photo, mapped, np.ones((100, 200), bool))
    assert steps(mapped)[:60].max() == 1 and steps(smooth)[:60].max() < 0.03
    np.testing.assert_allclose(smooth[85:], mapped[85:], atol=0.06)


def test_a_shift_stays_as_it_is_and_hidden_pixels_take_no_part():
    photo = load_sample_image("china.jpg")[:60, :80] / 255
    shown = np.random.default_rng(0).random((60, 80)) > 0.2
    mapped = np.where(shown[..., None], photo - [0.1, 0.2, 0.3], np.nan)
    np.testing.assert_allclose(Smoothing()(photo, mapped, shown)[shown], mapped[shown], atol=1e-9)


def test_a_photo_is_smoothed_by_default_and_a_table_of_its_pixels_is_not(cli):
    source, target = (load_sample_image(f"{name}.jpg")[::4, ::4] for name in ("china", "flower"))
    Image.fromarray(source).save("a.png")
    Image.fromarray(target[::2, ::2]).save("b.png")
    cli("fit", "--source=a.png", "--target=b.png", "--map.max_steps=150", "--out=run")
    cli("transform", "run", "--input=a.png", "--output=raw.png", "--smooth=false")
    cli("transform", "run", "--input=a.png", "--output=smooth.png")
    cli("transform", "run", "--input=a.png", "--output=raw.npy")
    raw, smooth = (np.asarray(Image.open(f"{name}.png")) for name in ("raw", "smooth"))
    assert (smooth == np.asarray(Image.open("run/recoloured.png"))).all()
    expected = lot.load("run")(source.reshape(-1, 3) / 255)
    np.testing.assert_allclose(np.load("raw.npy").reshape(-1, 3), expected, atol=1e-4)
    np.testing.assert_allclose(raw.reshape(-1, 3), 255 * expected.clip(0, 1), atol=0.51)
    flat = steps(source) <= 2
    assert np.quantile(steps(smooth)[flat], 0.999) < np.quantile(steps(raw)[flat], 0.999) / 2
    assert smooth.mean((0, 1)) == pytest.approx(target.mean((0, 1)), abs=6)
    words = ["--input=raw.npy", "--output=again.npy", "--smooth=true"]
    assert "pixels of an image" in cli("transform", "run", *words, fails=True)
