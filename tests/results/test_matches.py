"""`sparse`, `push`, `pull`, `transfer_labels` and `cost_matrix`, against dense plans."""

import numpy as np
import ot
import pandas as pd
import pytest
import scipy.sparse
import torch

import lot
from tests.oracles import clouds, reference_plan

X, Y, A, B = clouds(150, 190)
COSTS = ot.dist(X, Y)
CASES = {
    "entropy": {},
    "weighted": {"source_weights": A * (np.arange(150) > 2), "target_weights": B * (B.min() < B)},
    "l2": {"regularizer": "l2", "epsilon": 0.01},
    "l2 weighted": {"regularizer": "l2", "epsilon": 0.01, "source_weights": A, "target_weights": B},
    "unbalanced": {"source_penalty": 2.0, "target_penalty": 5.0},
    "l2 unbalanced": {"regularizer": "l2", "epsilon": 0.01, "target_penalty": 3.0},
    "masked": {"mask": np.add.outer(np.arange(150), np.arange(190)) % 3 > 0},
    "cityblock": {"cost": "cityblock", "epsilon": 0.1},
    "labelled": {"source_labels": X[:, 0] > 0},
}


@pytest.fixture(params=CASES, scope="module")
def plan(request, tmp_path_factory):
    """Saved and loaded, as a fresh plan is everywhere else."""
    path = tmp_path_factory.mktemp("plan") / "plan.pt"
    lot.Transport(lot.solve(X, Y, **{"epsilon": 0.3, **CASES[request.param]})).save(path)
    return lot.load(path).plan


@pytest.mark.parametrize("mass", [0.5, 0.99])
def test_a_share_of_each_row_is_held_by_its_fewest_entries(plan, mass):
    dense, sparse = plan.dense(), plan.sparse(mass=mass)
    assert scipy.sparse.issparse(sparse) and sparse.format == "csr" and sparse.has_sorted_indices
    found, totals = sparse.toarray(), dense.sum(1)
    np.testing.assert_allclose(found, dense * (found > 0), rtol=1e-3)
    least = np.where(found > 0, dense, np.inf).min(1)
    assert (found.sum(1) >= (mass - 1e-3) * totals).all()
    assert (found.sum(1) - least <= (mass + 1e-3) * totals).all()
    assert (np.where(found > 0, 0, dense).max(1) <= 1.001 * least).all()


@pytest.mark.parametrize("count", [1, 7, 500])
def test_the_top_entries(plan, count):
    dense, found = plan.dense(), plan.sparse(top_k=count).toarray()
    expected = np.sort(dense)[:, -count:]
    np.testing.assert_allclose(np.sort(found)[:, -count:], expected, rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(found, dense * (found > 0), rtol=1e-3, atol=1e-9)
    assert ((found > 0).sum(1) <= count).all()


def test_push_and_pull_are_conditional_means(plan):
    dense, f, g = plan.dense(), X[:, :, None] * [1, 1e3] + 1e6, np.sin(Y[:, 0])
    rows, columns = dense.sum(1) > 0, dense.sum(0) > 0
    pushed, pulled = plan.push(f), plan.pull(g)
    assert pushed.shape == (190, 3, 2) and np.isfinite(pushed).all() and np.isfinite(pulled).all()
    expected = np.einsum("ij,iab->jab", dense[:, columns] / dense.sum(0)[columns], f - 1e6)
    np.testing.assert_allclose(pushed[columns] - 1e6, expected, rtol=1e-3, atol=5e-3)
    np.testing.assert_allclose(pulled[rows], (dense @ g)[rows] / dense.sum(1)[rows], atol=1e-4)


def test_labels_are_the_votes_of_the_labelled_rows(plan):
    labels = np.array(["b", "a", "c"], dtype=object)[np.digitize(X[:, 0], [-0.5, 0.5])]
    labels[::4], labels[1::12] = None, np.nan
    votes = plan.dense().T @ (labels[:, None] == np.array(["a", "b", "c"]))
    best, probabilities = plan.transfer_labels(labels)
    some = votes.sum(1) > 0
    np.testing.assert_allclose(
        probabilities[some], votes[some] / votes[some].sum(1)[:, None], atol=1e-3
    )
    np.testing.assert_allclose(probabilities.sum(1), 1, atol=1e-5)
    assert list(best) == ["abc"[place] for place in probabilities.argmax(1)]


def test_many_blocks_and_rows_that_the_pilot_misjudges(monkeypatch):
    monkeypatch.setattr("lot.couplings.entries._MOST_ROWS", 300)
    monkeypatch.setattr("lot.couplings.entries._PILOT_ROWS", 2)
    x, y = (torch.tensor(one).float() for one in clouds(1500, 1700, 2)[:2])
    plan = lot.solve(x, y, epsilon=0.05)
    dense, sparse = plan.dense(), plan.sparse(mass=0.9)
    assert sparse.layout == torch.sparse_csr and sparse.dtype == torch.float32
    needed = (dense.sort(descending=True).values.cumsum(1) < 0.9 * dense.sum(1, True)).sum(1) + 1
    assert (sparse.crow_indices().diff() - needed).abs().max() <= 1


def test_pandas_objects_keep_their_names_and_are_matched_by_them():
    source, target = (
        pd.DataFrame(side, [f"{letter}{row}" for row in range(len(side))])
        for side, letter in ((X, "s"), (Y, "t"))
    )
    kinds = pd.CategoricalDtype(["right", "left", "unseen"])
    labels = pd.Series(np.where(X[:, 0] > 0, "right", "left"), source.index, kinds)
    labels.iloc[:9] = pd.NA
    plan = lot.solve(source, target)
    best, probabilities = plan.transfer_labels(labels.iloc[::-1])
    assert best.dtype == kinds and best.index.equals(target.index)
    assert list(probabilities) == list(kinds.categories) and not probabilities["unseen"].any()
    assert ((best == "right") == (Y[:, 0] > 1)).mean() > 0.85
    pd.testing.assert_frame_equal(plan.pull(target), source * 0 + plan.barycentric(X), atol=1e-4)


def test_tensor_labels_with_a_code_for_missing():
    plan, labels = lot.solve(torch.tensor(X), torch.tensor(Y)), torch.tensor(X[:, 0] > 0) * 7
    best, probabilities = plan.transfer_labels(
        labels.index_fill(0, torch.arange(20), -1), missing=-1
    )
    assert best.unique().tolist() == [0, 7] and probabilities.shape == (190, 2)


def test_missing_labels_are_no_class_of_the_label_aware_plan():
    labels = np.where(np.arange(150) % 3, np.where(X[:, 0] > 0, "p", "n"), None)
    plan = lot.solve(X, X + 1, source_labels=labels)
    assert plan.problem.labels.source.shape[1] == 2
    assert ((plan.transfer_labels()[0] == "p") == (X[:, 0] > 0)).mean() > 0.9


@pytest.mark.parametrize(("regularizer", "epsilon"), [("entropy", 0.5), ("l2", 0.02)])
def test_a_cost_matrix_gives_the_reference_plan(regularizer, epsilon, tmp_path):
    costs = np.random.default_rng(0).exponential(3, COSTS.shape)
    options = {"source_weights": A, "target_weights": B, "tol": 1e-4, "regularizer": regularizer}
    lot.Transport(lot.solve(cost_matrix=costs, epsilon=epsilon, **options)).save(tmp_path / "t.pt")
    plan, expected = (
        lot.load(tmp_path / "t.pt").plan,
        reference_plan(regularizer, A, B, costs, epsilon),
    )
    assert np.abs(plan.dense() - expected).sum() < 2e-3
    assert np.abs(plan.sparse(mass=1).toarray() - expected).sum() < 2e-3
    assert plan.transport_cost == pytest.approx((expected * costs).sum(), rel=2e-3)
    np.testing.assert_allclose(plan.pull(Y), expected @ Y / A[:, None], atol=0.01)
    assert (expected[plan.sample(200, seed=0)] > 0).all() and "converged" in str(plan.verdict)
    for question in (plan.u, plan.barycentric, lambda _: plan.interpolate(0.5, 3)):
        with pytest.raises(ValueError, match="needs points"):
            question(X)


def test_a_large_cost_matrix_with_forbidden_pairs_and_the_default_epsilon():
    x, y = clouds(2300, 2100, 4)[:2]
    costs = ot.dist(x, y)
    costs[::2, ::3] = np.inf
    plan = lot.solve(cost_matrix=costs)
    dense = plan.dense()
    assert plan.converged and not dense[::2, ::3].any()
    assert np.abs(dense.sum(0) * 2100 - 1).mean() + np.abs(dense.sum(1) * 2300 - 1).mean() < 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: plan.sparse(mass=0.5, top_k=2), "not both"),
        (lambda plan: plan.sparse(mass=99), r"in \(0, 1\]"),
        (lambda plan: plan.sparse(top_k=0), "positive whole"),
        (lambda plan: plan.matches(1.0, None, 10).__next__(), "over the limit"),
        (lambda plan: plan.push(Y), "the source has 150 points"),
        (lambda plan: plan.pull(Y * np.nan), "holds nan"),
        (lambda plan: plan.transfer_labels(), "came without any"),
        (lambda plan: plan.transfer_labels([None] * 150), "every label"),
        (lambda _: lot.solve(X, Y, cost_matrix=COSTS), "takes the place"),
        (lambda _: lot.solve(cost_matrix=COSTS[0]), r"shape \(n, m\)"),
        (lambda _: lot.solve(cost_matrix=COSTS * np.nan), "row 0, column 0"),
        (lambda _: lot.solve(X), "give a source and a target"),
    ],
)
def test_bad_questions_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(lot.solve(X, Y))


@pytest.mark.parametrize(("options", "expected"), [({"mass": 0.55}, 6), ({"top_k": 3}, 3)])
def test_equal_entries_are_kept_only_as_far_as_needed(options, expected):
    weights = [1.0] * 10 + [1e-3]
    plan = lot.solve(np.zeros((4, 2)), np.ones((11, 2)), target_weights=weights, epsilon=1.0)
    assert np.diff(plan.sparse(**options).indptr).tolist() == [expected] * 4
