"""`TransportTransformer` under scikit-learn's own checks and tools."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import cross_validate
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import lot
from tests.oracles import clouds

X, Y = clouds(40, 40)[:2]
LABELS = X[:, 0] > 0
QUICK = {"max_steps": 0, "inverse": False}
# docs/api.md gives these too.
CANNOT_APPLY = {
    "check_fit_score_takes_y": "the second argument is named Xt, as in POT",
    "check_fit1d": "a vector is taken as samples of one number",
    "check_fit2d_predict1d": "a vector of the fitted width is taken as one sample",
}


@pytest.mark.slow
@pytest.mark.usefixtures("small_draws")
def test_scikit_learns_checks():
    transformer = lot.TransportTransformer(target="normal", tol=0.5, **QUICK)
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(transformer, on_fail=None)
    failed = {one["check_name"]: one["exception"] for one in results if one["status"] == "failed"}
    assert failed.keys() == CANNOT_APPLY.keys(), failed
    assert len(results) > 40


@pytest.mark.usefixtures("small_draws")
def test_the_normal_target_makes_a_column_normal():
    skewed = np.random.default_rng(0).exponential(size=(500, 1))
    mapped = lot.TransportTransformer(target="normal", max_steps=200, inverse=False).fit_transform(
        skewed
    )
    np.testing.assert_allclose(np.quantile(mapped, [0.16, 0.5, 0.84]), [-1, 0, 1], atol=0.15)


def test_the_labels_may_be_named_y():
    transformer = lot.TransportTransformer(target=Y, use_labels=True, **QUICK)
    expected = clone(transformer).fit_transform(X, ys=LABELS)
    assert (clone(transformer).fit_transform(X, y=LABELS) == expected).all()
    assert (transformer.fit(X, y=LABELS).transform(X) == expected).all()


def test_set_output_gives_a_table_with_the_right_names():
    transformer = clone(lot.TransportTransformer(target=Y, **QUICK).set_output(transform="pandas"))
    assert list(transformer.fit_transform(X).columns) == ["x0", "x1", "x2"]
    frame = pd.DataFrame(X, range(5, 45), list("abc"))
    expected = transformer.fit_transform(frame)
    pd.testing.assert_frame_equal(
        transformer.transform(frame[list("cab")].assign(id="n")), expected
    )
    assert list(expected.index) == list(frame.index)
    plain = lot.TransportTransformer(target=Y, **QUICK).fit(X)
    with config_context(transform_output="pandas"):
        assert (plain.transform(X).to_numpy() == expected.to_numpy()).all()
        assert isinstance(plain.set_output(transform="default").transform(X), np.ndarray)


def test_cross_validation_keeps_the_target_whole_or_says_that_it_cut_it():
    def target_rows(target=None, **given):
        steps = lot.TransportTransformer(target=target, **QUICK), KNeighborsClassifier()
        found = cross_validate(
            make_pipeline(*steps), X, LABELS, cv=2, return_estimator=True, **given
        )
        return {one[0].transport_.plan.problem.shape[1] for one in found["estimator"]}

    with warnings.catch_warnings(record=True, action="always") as caught:
        assert target_rows(Y) == {40}
        assert target_rows(params={"transporttransformer__Xt": Y[:30]}) == {30}
    assert not any("folds" in str(one.message) for one in caught)
    with pytest.warns(UserWarning, match="cut the target by the source's folds"):
        assert target_rows(params={"transporttransformer__Xt": Y}) == {20}


def test_a_pipeline_of_one_column_does_not_take_its_labels_for_the_target():
    from sklearn.pipeline import make_pipeline

    with pytest.raises(ValueError, match="no target"):
        make_pipeline(lot.TransportTransformer()).fit(np.arange(9.0)[:, None], np.arange(9) % 3)
