import numpy as np
import pytest
from sklearn.datasets import load_sample_images

import lot
from tests.oracles import trainer, uvp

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


def test_the_default_map_keeps_the_variance_of_real_colours():
    rng = np.random.default_rng(0)
    x, y = (rng.permutation(one.reshape(-1, 3))[:6000] / 255 for one in load_sample_images().images)
    mapped = lot.fit(x[:3000], y[:3000], max_steps=400)(x[3000:])
    np.testing.assert_allclose(mapped.var(0).sum(), y[3000:].var(0).sum(), rtol=0.08)


@pytest.mark.parametrize("options", [{"debias": "yes"}, {"debias": True, "distance": "cityblock"}])
def test_what_cannot_be_debiased_is_refused(options):
    with pytest.raises(ValueError, match="debias"):
        lot.BarycentricMapModule(**options)
