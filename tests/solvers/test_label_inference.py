import numpy as np
import pytest
import torch

import lot
from lot.metrics.accuracy import nearest_labels

CENTRES = np.array([[0.0, 0], [5, 0], [0, 5]])


def sample(counts, seed):
    labels = np.repeat(np.arange(3), counts)
    return CENTRES[labels] + 0.5 * np.random.default_rng(seed).normal(size=(len(labels), 2)), labels


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_labels_survive_a_change_of_class_balance(cost, tmp_path):
    (x, known), (y, hidden) = sample([300, 200, 200], 0), sample([180, 280, 240], 1)
    y += [1.5, 1]

    def accuracy(mapped):
        return (nearest_labels(torch.tensor(y), torch.tensor(mapped), known) == hidden).mean()

    aware = lot.fit(x, y, cost=cost, source_labels=known, max_steps=100)
    assert aware.plan.converged and aware.plan.sample(3)[0].shape == (3, 2)
    assert accuracy(lot.solve(x, y, cost=cost).barycentric(x)) < 0.9
    assert accuracy(aware.plan.barycentric(x)) > 0.95 and accuracy(aware(x)) > 0.95
    aware.save(tmp_path / "t.pt")
    assert (lot.load(tmp_path / "t.pt").plan.barycentric(x) == aware.plan.barycentric(x)).all()
