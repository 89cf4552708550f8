import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from lot.geometry.kriging import Kriging


def weights(places, values, queries, settings=None, freedom=10):
    places, queries = (
        torch.tensor(one).double().reshape(len(one), -1) for one in (places, queries)
    )
    found = (settings or Kriging()).weights(
        [places], torch.tensor(values), [queries], freedom=freedom
    )
    return found.numpy()


def test_one_model_solves_the_textbook_system_of_ordinary_kriging():
    places, queries = np.array([[0.0], [1.0], [3.0], [6.0]]), np.array([[2.0], [5.5]])

    def matern(first, second):
        scaled = 5**0.5 * cdist(first, second) / 2  # The mean gap is 2.
        return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)

    system = np.block([[matern(places, places), np.ones((4, 1))], [np.ones((1, 4)), 0]])
    expected = np.linalg.solve(system, np.vstack([matern(places, queries), np.ones((1, 2))]))
    found = weights(places, np.eye(4), queries, Kriging(lengths=1, nuggets=(0.0,)))
    np.testing.assert_allclose(found, expected[:4].T, atol=1e-9)


def test_it_passes_through_the_values_without_a_jump():
    values = np.random.default_rng(0).normal(size=(5, 10))
    found = weights([0, 1, 2, 4, 8], values, [0, 1, 2, 4, 8, 2.0001])
    np.testing.assert_allclose(found, np.eye(5)[[0, 1, 2, 3, 4, 2]], atol=1e-3)


def test_it_follows_a_curve_and_averages_a_scatter():
    times = np.arange(6.0)
    circle = np.stack([np.cos(times / 2), np.sin(times / 2)], 1)
    found = weights(times, circle, [2.5], freedom=2) @ circle
    assert np.linalg.norm(found - [np.cos(1.25), np.sin(1.25)]) < 0.003  # A chord misses by 0.03.
    scatter = np.random.default_rng(0).normal(size=(6, 200))
    assert weights(times, scatter, [2.5], freedom=200).max() < 0.45


def test_two_values_give_their_line_and_equal_ones_give_that_value():
    np.testing.assert_allclose(weights([1, 5], np.eye(2), [2]), [[0.75, 0.25]])
    assert weights([0, 1, 2], np.ones((3, 4)), [0.5]).sum() == pytest.approx(1)
