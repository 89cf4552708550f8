import numpy as np
import ot
import pytest

import lot
from tests.oracles import clouds


def embedded():
    """Clouds in 3 dimensions, and the same in 12 with faint noise in the other nine."""
    x, y, _, _ = clouds(200, 150)
    rng = np.random.default_rng(1)
    rotation = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    wide = (np.hstack([side, 0.02 * rng.normal(size=(len(side), 9))]) @ rotation for side in (x, y))
    return x, y, *wide


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
def test_the_plan_is_pots_on_the_leading_components(cost):
    x, y, wide_x, wide_y = embedded()
    plan = lot.solve(wide_x, wide_y, epsilon=0.5, cost=cost, components=3)
    expected = ot.sinkhorn(ot.unif(200), ot.unif(150), ot.dist(x, y, cost), 0.5)
    assert np.abs(plan.dense() - expected).sum() < 0.015
    np.testing.assert_allclose(plan.barycentric(wide_x), 200 * expected @ wide_y, atol=0.02)


def test_the_other_components_do_not_count_and_a_saved_plan_knows_that(tmp_path):
    x, y, _, _ = clouds(200, 150, 2)
    x, y = x * [10, 1], y * [10, 1]
    transport = lot.fit(x, y, epsilon=2.0, components=1, inverse=True, max_steps=2)
    transport.save(tmp_path / "t.pt")
    whole = lot.solve(x, y, epsilon=2.0)
    for plan in (transport.plan, lot.load(tmp_path / "t.pt").plan):
        assert np.corrcoef(plan.barycentric(x)[:, 1], x[:, 1])[0, 1] < 0.2
    assert np.corrcoef(whole.barycentric(x)[:, 1], x[:, 1])[0, 1] > 0.7


@pytest.mark.parametrize(
    "options", [{"components": 0}, {"components": 1.5}, {"components": 1, "refine": True}]
)
def test_what_cannot_work_is_refused(options):
    with pytest.raises(ValueError, match="components"):
        lot.fit(*clouds()[:2], max_steps=1, **options)
