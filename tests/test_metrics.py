import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

from lot.metrics.accuracy import neighbour_agreement


def test_neighbour_agreement_is_cohens_kappa():
    rng = np.random.default_rng(0)
    labels = rng.choice(["a", "b", "c"], 60, p=[0.6, 0.3, 0.1]).repeat(4)
    neighbours = (np.arange(240)[:, None] + [-1, 1, 2]) % 240
    expected = 100 * cohen_kappa_score(labels.repeat(3), labels[neighbours].ravel())
    assert neighbour_agreement(labels, neighbours) == pytest.approx(expected)
    assert neighbour_agreement(np.zeros(240), neighbours) == 0
