import copy

import numpy as np
import pytest
import torch
from sklearn.datasets import load_sample_images

import lot
from lot.mapping.debiasing import DebiasingTrial
from tests.oracles import bent, trainer, uvp

X, Y, NEW = np.random.default_rng(0).normal(size=(3, 2000, 2))
MATRIX = np.array([[2.0, 0.5], [0.5, 0.6]])


@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_the_debiased_map_is_exact_for_an_affine_pair_at_any_epsilon(regularizer):
    options = {"epsilon": 4.0, "regularizer": regularizer, "max_steps": 100, "inverse": True}
    plain, debiased = (lot.fit(X, Y @ MATRIX, debias=one, **options) for one in ("auto", True))
    assert debiased.debiased and not plain.debiased
    assert uvp(debiased(NEW), NEW @ MATRIX) < 0.5 < 10 < uvp(plain(NEW), NEW @ MATRIX)
    assert uvp(debiased.inverse(NEW @ MATRIX), NEW) < 0.5
    assert uvp(plain(NEW), plain.plan.barycentric(NEW)) < 0.1


def test_no_point_is_sent_across_a_gap_between_equal_clusters():
    centres = 60 * np.eye(3, 2).repeat(200, 0)
    x = X[:600] + centres
    mapped = lot.fit(x, Y[:600] + centres + 1, epsilon=0.5, debias=True, max_steps=200)(x)
    assert np.linalg.norm(mapped - (x + 1), axis=1).max() < 2


def test_batches_are_debiased_as_exact_targets_are():
    plan = lot.solve(X, Y @ MATRIX, epsilon=4.0)
    module = lot.BarycentricMapModule(plan, debias=True, exact_targets=False, partners=512)
    trainer(max_steps=100).fit(module, lot.PairDataModule(X, Y @ MATRIX))
    assert uvp(module.transport(NEW), NEW @ MATRIX) < 1


def test_a_points_own_copy_does_not_hide_the_shrinkage_in_high_dimension():
    x, y, new = np.random.default_rng(0).normal(size=(3, 1000, 30))
    shrunk, kept = (lot.fit(x, y + 1, debias=one, max_steps=100) for one in (False, True))
    assert shrunk(new).var(0).mean() < 0.8
    assert kept(new).var(0).mean() == pytest.approx(1, abs=0.15)


def test_validation_rows_keep_the_corrections_noise_out_of_the_map():
    x, y, new = np.random.default_rng(0).normal(size=(3, 1000, 30))
    transport = lot.fit(x, y + 1, epsilon=0.5, debias=True)
    assert np.square(transport(new) - new - 1).mean() < 0.05  # The last map has 0.25.


def test_the_default_map_keeps_the_variance_of_real_colours():
    rng = np.random.default_rng(0)
    x, y = (rng.permutation(one.reshape(-1, 3)) / 255 for one in load_sample_images().images)
    mapped = lot.fit(x[:3000], y[:3000], max_steps=400)(x[3000:])
    np.testing.assert_allclose(mapped.var(0).sum(), y[3000:].var(0).sum(), rtol=0.08)


def test_few_points_in_many_dimensions_keep_their_variance_and_come_nearer_the_truth():
    x, y, new = np.random.default_rng(0).normal(size=(3, 2000, 24))
    y, truth = bent(y).numpy(), bent(new).numpy()
    default, plain = (lot.fit(x, y, debias=one, max_steps=200) for one in ("auto", False))
    assert default.debiased and default(new).var(0).sum() == pytest.approx(y.var(0).sum(), rel=0.07)
    assert uvp(default(new), truth) < 0.7 * uvp(plain(new), truth)


def test_auto_calibrates_a_map_that_comes_out_too_wide_or_too_narrow(monkeypatch):
    x, y, new = np.random.default_rng(0).normal(size=(3, 5000, 8))
    calibrate, errors = DebiasingTrial.calibrate, []

    def spoil_and_calibrate(trial, trained, strength):
        calibrate(trial, trained, strength)
        for stretch in (0.94, 1.06):
            spoiled = copy.deepcopy(trained)
            spoiled.adjust(torch.zeros(8, 8).double(), stretch, trial.target.mean)
            before = spoiled(torch.tensor(new)).var(0).sum().item() / y.var(0).sum()
            calibrate(trial, spoiled, 1.0)
            after = spoiled(torch.tensor(new)).var(0).sum().item() / y.var(0).sum()
            errors.append((abs(before - 1), abs(after - 1)))

    monkeypatch.setattr(DebiasingTrial, "calibrate", spoil_and_calibrate)
    lot.fit(x, y + 1, max_steps=100)
    assert len(errors) == 2 and all(after < 0.06 < before for before, after in errors)


@pytest.mark.parametrize("options", [{"debias": "yes"}, {"debias": True, "distance": "cityblock"}])
def test_what_cannot_be_debiased_is_refused(options):
    with pytest.raises(ValueError, match="debias"):
        lot.BarycentricMapModule(**options)
