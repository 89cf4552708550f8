import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import lot
from lot.metrics.accuracy import nearest_labels
from lot.populations.field import ShiftField
from lot.populations.matching import Match, PopulationMatching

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


def accuracy_and_sureness(x, known, y, hidden, **options):
    found, probabilities = lot.solve(x, y, **options).transfer_labels(known)
    return (found == hidden).mean(), probabilities.max(1).mean()


def digits(source_share=1.0, target_share=1.0):
    """Two halves of scikit-learn's digits, which keep this share of their odd classes."""
    (points, classes), rng = load_digits(return_X_y=True), np.random.default_rng(0)
    first, chance = rng.random(len(points)) < 0.5, rng.random(len(points))
    source, target = (
        side & ((classes % 2 == 0) | (chance < share))
        for side, share in ((first, source_share), (~first, target_share))
    )
    return points[source], classes[source], 0.8 * points[target] + 2, classes[target]


@pytest.mark.parametrize("shares", [(1, 1), (0.08, 1), (1, 0.1)], ids=["equal", "rare", "skewed"])
def test_labels_beat_the_plain_plan_and_know_how_sure_they_are(shares):
    data = digits(*shares)
    accuracy, sureness = accuracy_and_sureness(*data, source_labels=data[1])
    is_rare = shares[0] < 1  # Some classes then have two rows.
    assert accuracy > max(accuracy_and_sureness(*data)[0], 0.75 if is_rare else 0.9)
    assert sureness == pytest.approx(accuracy, abs=0.15 if is_rare else 0.05)


def test_few_rows_of_many_noisy_columns():
    rng = np.random.default_rng(0)
    known, hidden = np.arange(200) % 10, np.arange(400) % 10
    means = 0.13 * rng.normal(size=(10, 800))
    x, y = (means[classes] + rng.normal(size=(len(classes), 800)) for classes in (known, hidden))
    accuracy, sureness = accuracy_and_sureness(x, known, y + 1, hidden, source_labels=known)
    assert accuracy > accuracy_and_sureness(x, known, y + 1, hidden)[0] + 0.2
    assert sureness == pytest.approx(accuracy, abs=0.15)


def test_overlapping_classes_get_their_true_probabilities():
    rng = np.random.default_rng(0)
    known, hidden = rng.random(1500) < 0.5, rng.random(1500) < 0.5
    x, y = (rng.normal(size=(1500, 2)) + np.outer(side, [1.5, 0]) for side in (known, hidden))
    plan = lot.solve(x, y, source_labels=known)
    true = 1 / (1 + np.exp(-1.5 * (y[:, 0] - 0.75)))
    assert np.abs(plan.transfer_labels()[1][:, 1] - true).mean() < 0.06
    # Other classes than those that steered it are carried by the plan itself.
    assert (plan.transfer_labels(x[:, 1] > 0)[0] == (y[:, 1] > 0)).mean() > 0.9


def test_a_classifier_that_is_far_from_its_data_is_not_believed(monkeypatch):
    (x, known), (y, hidden) = sample([200, 200, 200], 0), sample([200, 200, 200], 1)
    unmatched = Match(ShiftField.identity(2), [0.0, 0.0])
    monkeypatch.setattr(PopulationMatching, "between", lambda *_, **__: unmatched)
    found, _ = lot.solve(x, y + np.array([30, 0]), source_labels=known).transfer_labels()
    assert (found == hidden).mean() > 0.95
