"""Where a change of shares, or another type, looks like a batch effect."""

import warnings

import numpy as np
import pytest

import lot
from tests.populations.made import apart, error


def aligned(x, y):
    rows, batches = np.vstack([x, y]), np.arange(len(x) + len(y)) < len(x)
    with warnings.catch_warnings(action="ignore"):
        alignment = lot.align(rows, batches, reference=False)
    return alignment(x, True), " ".join(alignment.verdict["advice"])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "counts",
    [([400, 100, 50], [50, 100, 400]), ([800, 200], [200, 800]), ([400, 0, 0], [150, 250, 200])],
    ids=["mirrored", "two", "one of three"],
)
def test_overlapping_types_are_not_shifted_onto_each_other(counts, seed):
    (x, _), (y, _) = (apart(one, 2 * seed + n, gap=4, dim=30) for n, one in enumerate(counts))
    effect = 0.4 * np.random.default_rng(seed).normal(size=30)
    # Laying the largest types on each other would be an error of 0.73, and no correction 0.4.
    assert error(aligned(x + effect, y)[0], x) < 0.25


def test_labels_follow_the_types_and_not_their_shares():
    (x, known), (y, hidden) = (
        apart(counts, seed, gap=4, dim=30) for seed, counts in enumerate(([800, 200], [200, 800]))
    )
    found, probabilities = lot.solve(x + 0.3, y, source_labels=known).transfer_labels()
    assert (found == hidden).mean() > 0.93
    assert probabilities.max(1).mean() == pytest.approx((found == hidden).mean(), abs=0.05)


@pytest.mark.parametrize("dim", [10, 30])
def test_batches_with_no_type_in_common_are_left_and_reported(dim):
    x, y = (
        apart([300, 200, 0, 0], 0, gap=9, dim=dim)[0],
        apart([0, 0, 300, 200], 1, gap=9, dim=dim)[0],
    )
    moved, advice = aligned(x, y)
    assert moved == pytest.approx(x) and "only 0% of the rows have their like" in advice


def test_a_long_move_is_doubted_for_one_population_and_trusted_for_two(tmp_path):
    one, two = (
        [apart(counts, seed, gap=9, dim=5)[0] for seed in (0, 1)] for counts in ([400], [200, 200])
    )
    assert "moved a long way" in aligned(one[0] + 20, one[1])[1]
    moved, advice = aligned(two[0] + 20, two[1])
    assert error(moved, two[0]) < 0.3 and advice == ""

    lot.solve(one[0] + 20, one[1], shares="free").save(tmp_path / "plan.pt")
    assert "moved a long way" in str(lot.load(tmp_path / "plan.pt").verdict)


def test_a_column_that_swamps_the_others_is_named():
    x, y = (apart([200, 200], seed, gap=9, dim=5)[0] * [1, 1, 500, 1, 1] for seed in (0, 1))
    assert "the column 2 (counted from 0) holds" in aligned(x, y)[1]


def test_three_columns_of_small_counts_are_no_photo():
    rng, rates = np.random.default_rng(0), np.array([[30, 4, 4], [4, 30, 8]])
    x, y = (rng.poisson(rates[(rng.random(1500) < share) * 1]) for share in (0.2, 0.8))
    assert 'shares="free"' in str(lot.solve(x, y).verdict)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("effect", [0, 1.2])
def test_one_shared_type_is_matched_and_the_two_others_stay_apart(effect, seed):
    x, y = (
        apart(one, 2 * seed + n, gap=9, dim=20)[0]
        for n, one in enumerate(([400, 300, 0], [0, 300, 400]))
    )
    moved, _ = aligned(x + effect * np.random.default_rng(seed).normal(size=20), y)
    assert error(moved, x) < 0.3


def test_a_row_of_a_class_that_the_source_lacks_gets_no_sure_label():
    (x, known), (y, hidden) = (
        apart([300, 300, 0], 0, gap=12, dim=8),
        apart([300, 300, 150], 1, gap=12, dim=8),
    )
    sureness = lot.solve(x, y, source_labels=known).transfer_labels()[1].max(1)
    assert sureness[hidden == 2].mean() < 0.7 < 0.97 < sureness[hidden < 2].mean()
