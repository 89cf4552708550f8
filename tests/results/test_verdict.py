import json

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from sklearn.model_selection import LeaveOneOut, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

import lot
from lot.cli import main
from lot.mapping.holdout import Holdout
from lot.mapping.likeness import Likeness

X, Y = np.random.default_rng(0).normal(size=(2, 3000, 2))
RING = 4 * Y / np.linalg.norm(Y, axis=1, keepdims=True) + 0.3 * X[::-1]


def test_the_figures_are_scikit_learns():
    x, y = 0.7 * X[:100] + 1e6, Y[:100] + 1e6
    spacings = [
        np.sort(NearestNeighbors(n_neighbors=10).fit(one).kneighbors()[0][:, -1])[49]
        for one in (x - 1e6, y - 1e6)
    ]
    both, side = np.vstack([x, y]) - 1e6, np.arange(2).repeat(100)
    assert Likeness.of(torch.tensor(x), torch.tensor(y)) == pytest.approx(
        (
            x.var(0).sum() / y.var(0).sum(),
            spacings[0] / spacings[1],
            cross_val_score(KNeighborsClassifier(5), both, side, cv=LeaveOneOut()).mean(),
            cdist(x, y).mean() - (pdist(x).mean() + pdist(y).mean()) / 2,
        ),
        rel=1e-4,
    )


@pytest.mark.full_report
def test_it_says_when_the_affine_map_is_as_good_and_only_then():
    plain, bent = (lot.fit(X, y, max_steps=250).verdict for y in (2 * Y + 1, RING))
    assert "affine map between the two Gaussians is as good" in str(plain)
    assert "as good" not in str(bent) and plain["advice"] == bent["advice"] == []
    assert bent["affine_classifier"] > 0.75 > 0.62 > bent["map_classifier"]
    assert bent["target_classifier"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.full_report
def test_a_shrunken_map_is_told_to_debias_and_not_to_train_longer():
    (advice,) = lot.fit(X, Y, epsilon=2.0, max_steps=100).verdict["advice"]
    assert "variance: give --map.debias true, or lower --epsilon" in advice
    assert "max_steps" not in advice


def test_no_advice_is_to_train_longer_where_no_step_was_taken():
    with pytest.warns(lot.VerdictWarning, match="took no step"):
        untrained = lot.fit(X, RING, max_steps=0)
    with pytest.warns(lot.ConvergenceWarning):
        unsolved = lot.solve(X, RING, warm_start=False, max_steps=0)
    for advice in (untrained.verdict["advice"], unsolved.verdict["advice"]):
        assert len(advice) == 1 and "max_steps" not in advice[0]


@pytest.mark.parametrize("rows", [np.round(X), X * (Y[:, :1] > 1.3)], ids=["ratings", "zeros"])
@pytest.mark.full_report
def test_repeated_rows_are_named_as_the_cause_and_the_remedy_works(rows):
    with pytest.warns(lot.VerdictWarning, match="rows repeat exactly.*--sample"):
        transport = lot.fit(rows, rows + 2, max_steps=120)
    assert np.abs(transport(rows) - rows - 2).mean() < 0.05
    assert "max_steps" not in str(transport.verdict) and "nan" not in str(transport.verdict)
    assert cdist(transport.sample(rows[:100]), rows + 2).min(1).max() < 1e-6


@pytest.mark.full_report
def test_repeated_rows_do_not_excuse_a_shrunken_map():
    (advice,) = lot.fit(X, np.round(Y), epsilon=2.0, max_steps=100).verdict["advice"]
    assert "variance: give --map.debias true" in advice


def test_python_and_the_command_line_give_the_same_verdict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x, y = X[:600], np.vstack([Y[:500], [[999, 0]]])
    np.save("x.npy", x)
    np.save("y.npy", y)
    flags = ["--source=x.npy", "--target=y.npy", "--map.max_steps=30", "--wandb.mode=disabled"]
    assert main(["fit", *flags, "--out=run"]) == 0
    with pytest.warns(lot.VerdictWarning):
        verdict = lot.fit(x, y, max_steps=30).verdict
    assert "row 500 lies far" in str(verdict) and str(verdict) in capsys.readouterr().out
    assert json.loads((tmp_path / "run/summary.json").read_text()) == verdict
    assert str(lot.load("run").verdict) == str(verdict)


def test_held_out_rows_with_unlucky_shares_are_no_fault_of_the_map():
    test = Holdout().divide(lot.PointCloud(X[:1000]), 0).test.numpy()
    second = np.arange(1000) % 2 == 0
    swapped = test[~second[test]][:12]
    second[swapped], second[np.setdiff1d(second.nonzero()[0], test)[:12]] = True, False
    x, y = (
        side[:1000] + 8 * in_second[:, None] for side, in_second in ((X, second), (Y, second[::-1]))
    )
    verdict = lot.fit(x, y + 1, max_steps=0).verdict
    assert verdict["distance_after"] > 2 and verdict["distance_noise"] > 2
    assert not verdict["advice"]
