import pickle
import warnings

import numpy as np
import ot
import pandas as pd
import pytest
import torch

import lot

DOSES = np.array([1.0, 2.0, 3.0, 4.0])


def normal(seed, rows, width=2):
    return np.random.default_rng(seed).normal(size=(rows, width))


def response(x, dose):
    """The gradient of a convex function at each dose, so it is the Monge map."""
    return x + 0.3 * dose * np.tanh(2 * x) + 4 * np.array([np.sin(dose / 2), 1 - np.cos(dose / 2)])


def error(found, truth):
    return np.square(np.asarray(found) - truth).sum(1).mean()


NEW = normal(99, 500)


@pytest.fixture(scope="module")
def doses():
    y = np.concatenate([response(normal(int(dose), 1000), dose) for dose in DOSES])
    return lot.fit(normal(0, 1000), y, target_conditions=DOSES.repeat(1000), control=0)


def shifted(shifts, conditions, rows=60, **options):
    """The same rows under each shift, which the affine start then has exactly."""
    x = normal(0, rows)
    y = np.concatenate([x + shift for shift in shifts])
    repeated = np.arange(len(shifts)).repeat(rows)
    given = (
        conditions.iloc[repeated].reset_index(drop=True) if hasattr(conditions, "iloc") else None
    )
    given = np.asarray(conditions)[repeated] if given is None else given
    return lot.fit(x, y, target_conditions=given, **{"max_steps": 0, "epsilon": 0.01} | options)


def move(transport, condition):
    return np.asarray(transport(np.zeros((1, 2)), condition=condition))[0]


@pytest.mark.parametrize("dose", [0.5, 1.5, 2.5, 3.5])
def test_a_dose_between_has_under_a_quarter_of_the_nearest_true_maps_error(doses, dose):
    truth = response(NEW, dose)
    nearest = min(error(response(NEW, known), truth) for known in (0, *DOSES))
    assert error(doses(NEW, condition=dose), truth) < nearest / 10


def test_the_measured_doses_are_as_good_as_maps_of_their_own(doses):
    """One dose's ratio alone goes from 0.95 to 1.7 with the sample."""
    shared = separate = 0
    for dose in DOSES:
        own = lot.fit(normal(0, 1000), response(normal(int(dose), 1000), dose))
        shared += error(doses(NEW, condition=dose), response(NEW, dose))
        separate += error(own(NEW), response(NEW, dose))
    assert shared < 1.2 * separate
    np.testing.assert_array_equal(doses(NEW, condition=4), doses[4](NEW))


def test_the_control_moves_nothing(doses):
    np.testing.assert_allclose(doses(NEW, condition=0), NEW, atol=1e-12)
    transport = shifted([3, 5], [1, 2], control=0, standardize=True)
    np.testing.assert_allclose(transport(NEW, condition=0), NEW, atol=1e-9)


def test_each_row_may_have_its_own_condition(doses):
    own = np.resize([0.5, 2.0, 3.3], len(NEW))
    expected = [doses(NEW, condition=dose)[start::3] for start, dose in enumerate(own[:3])]
    for start, part in enumerate(expected):
        np.testing.assert_allclose(doses(NEW, condition=own)[start::3], part, atol=1e-4)
    frame = pd.DataFrame(NEW, [f"cell {row}" for row in range(len(NEW))])
    backwards = pd.Series(own, frame.index)[::-1]
    np.testing.assert_allclose(doses(frame, condition=backwards), doses(NEW, condition=own))
    assert doses(torch.tensor(NEW).float(), condition=torch.tensor(own)).dtype == torch.float32
    with pytest.raises(ValueError, match="500 rows, but there are 2 conditions"):
        doses(NEW, condition=[1, 2])


def test_a_number_outside_the_range_warns_and_takes_the_nearest_end(doses):
    with pytest.warns(
        lot.ExtrapolationWarning, match="9 is outside the measured range, 0 to 4"
    ) as w:
        found = doses(NEW, condition=9)
    assert w[0].filename == __file__
    np.testing.assert_allclose(found, doses(NEW, condition=4), atol=1e-4)
    with warnings.catch_warnings(action="error"):
        doses(NEW, condition=9, warn=False)


def test_the_verdict_has_a_row_for_each_condition(doses):
    verdict = doses.verdict
    assert list(verdict["conditions"]) == ["1", "2", "3", "4"] and not verdict["advice"]
    for figures in verdict["conditions"].values():
        assert (
            figures["rows"] == 1000 and figures["distance_after"] < figures["distance_before"] / 3
        )
    errors = [figures["left_out_error"] for figures in verdict["conditions"].values()]
    assert max(errors[:3]) < 0.25 and errors[3] is None
    assert sum(line.startswith("  ") for line in str(verdict).splitlines()) == 5


def test_it_is_saved_with_one_body_and_one_source(doses, tmp_path):
    doses.save(tmp_path / "all.pt")
    doses[1].save(tmp_path / "one.pt")
    for opened in (lot.load(tmp_path / "all.pt"), pickle.loads(pickle.dumps(doses))):
        np.testing.assert_array_equal(opened(NEW, condition=2.5), doses(NEW, condition=2.5))
        assert str(opened.verdict) == str(doses.verdict)
    np.testing.assert_array_equal(lot.load(tmp_path / "one.pt")(NEW), doses(NEW, condition=1))
    assert (tmp_path / "all.pt").stat().st_size < 2 * (tmp_path / "one.pt").stat().st_size


def test_the_map_of_any_dose_is_exported(doses, tmp_path):
    doses.export(tmp_path / "map.pt2", condition=0.7)
    found = torch.export.load(tmp_path / "map.pt2").module()(torch.tensor(NEW))
    np.testing.assert_allclose(found, doses(NEW, condition=0.7), atol=1e-5)


def test_each_plan_is_that_of_the_source_and_its_own_rows():
    x, y, drugs = normal(0, 40), normal(1, 90), np.resize(["b", "a", "c"], 90)
    weights = np.arange(1.0, 91)
    transport = lot.fit(
        x, y, target_conditions=drugs, target_weights=weights, epsilon=0.5, tol=1e-5, max_steps=0
    )
    for drug, plan in transport.plans.items():
        b = weights[drugs == drug] / weights[drugs == drug].sum()
        expected = ot.sinkhorn(ot.unif(40), b, ot.dist(x, y[drugs == drug]), 0.5)
        np.testing.assert_allclose(plan.dense(), expected, atol=1e-5)
    assert np.isin(transport.sample(x, condition="a"), y[drugs == "a"]).all()


def test_an_unknown_category_is_an_error():
    transport = shifted([1, 2], ["a", "b"], control="none")
    np.testing.assert_allclose(
        [move(transport, one)[0] for one in ("b", "none")], [2, 0], atol=0.05
    )
    with pytest.raises(ValueError, match="no condition 'c', only 'a', 'b', 'none'"):
        move(transport, "c")
    with pytest.raises(ValueError, match="needs a condition"):
        transport(NEW)
    with pytest.raises(ValueError, match="no condition '3'"):
        move(shifted([1, 2], pd.Series([1, 2], dtype="category")), 3)


def test_doses_in_powers_of_ten_are_read_on_that_scale():
    transport = shifted([0, 1, 2, 3], np.float32([0.001, 0.01, 0.1, 1]))
    assert move(transport, 10**-1.5)[0] == pytest.approx(1.5, abs=0.05)
    assert transport[0.01].plan.problem.shape == (60, 60)


def test_each_drug_has_a_curve_of_its_own():
    table = pd.DataFrame({"drug": list("aabb"), "dose": [1, 2, 1, 2]})
    transport = shifted([1, 2, -3, -6], table, control={"drug": "none", "dose": 0})
    for condition in ({"dose": 1.5, "drug": "b"}, ("b", 1.5), "drug=b,dose=1.5", "b,1.5"):
        assert move(transport, condition)[0] == pytest.approx(-4.5, abs=0.2)
    assert move(transport, table.iloc[1])[0] == pytest.approx(2, abs=0.05)
    assert move(transport, ("a", 0.5))[0] == pytest.approx(0.5, abs=0.1)
    found = transport(np.zeros((4, 2)), condition=table)
    np.testing.assert_allclose(found[:, 0], [1, 2, -3, -6], atol=0.05)
    with pytest.raises(ValueError, match="lacks the column 'dose'"):
        move(transport, {"drug": "a"})
    with pytest.raises(ValueError, match="lacks the column 'dose'"):
        move(transport, "drug=a")
    with pytest.raises(ValueError, match="no condition 'z' in the column 'drug'"):
        move(transport, ("z", 1))


def test_a_table_of_numbers_is_interpolated_and_a_new_combination_is_flagged():
    grid = np.array([[0, 1], [1, 0], [1, 1], [2, 0], [0, 2], [2, 1], [1, 2]])
    transport = shifted(grid * [2, -1], grid, control=[0, 0])
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(move(transport, [0.5, 1.5]), [1, -1.5], atol=0.1)
    with pytest.warns(lot.ExtrapolationWarning, match="beyond the measured combinations"):
        np.testing.assert_allclose(move(transport, [2, 2]), [4, -2], atol=0.3)
    pairs = pd.DataFrame({"line": list("xxy"), "drug": list("aba")})
    with pytest.warns(lot.ExtrapolationWarning, match="were not measured together"):
        assert np.isfinite(move(shifted([1, 2, 3], pairs), ("y", "b"))).all()


def test_a_number_of_each_rows_own_is_pooled():
    ages = np.random.default_rng(0).uniform(20, 80, 2400)
    y = normal(1, 2400) + ages[:, None] / 10
    transport = lot.fit(normal(0, 400), y, target_conditions=ages, max_steps=0)
    assert len(transport.conditions) == 16 and transport.verdict["pooled"]
    with warnings.catch_warnings(action="error"):
        found = [transport(NEW, condition=age).mean() for age in (21, 47, 79)]
    np.testing.assert_allclose(found, [2.1, 4.7, 7.9], atol=0.25)


def test_a_few_small_doses_are_not_pooled_and_a_small_table_still_shows_a_trend():
    assert shifted([1, 2, 3], [1, 2, 3], rows=10).conditions == [1, 2, 3]
    ages = np.linspace(0, 10, 120)
    with warnings.catch_warnings(action="ignore"):
        transport = lot.fit(
            NEW, normal(1, 120) + ages[:, None], target_conditions=ages, max_steps=0
        )
    assert transport(NEW, condition=8).mean() == pytest.approx(8, abs=0.5)


def test_a_blend_keeps_to_the_bounds_of_counts():
    generator, doses = np.random.default_rng(0), np.array([1, 2, 4, 8]).repeat(400)
    x, y = generator.poisson(0.5, (400, 2)), generator.poisson(doses[:, None] ** 2 / 20, (1600, 2))
    with warnings.catch_warnings(action="ignore"):
        transport = lot.fit(x, y, target_conditions=doses, control=0, max_steps=30)
    assert min(transport(x, condition=dose).min() for dose in (0.5, 1.5, 3)) >= 0


def test_free_shares_keep_each_type_under_every_condition():
    def cells(seed, share, shift):
        return normal(seed, 400) / 2 + np.outer(np.arange(400) < 400 * share, [8, 0]) + [0, shift]

    x, y = cells(0, 0.5, 0), np.concatenate([cells(1, 0.2, 1), cells(2, 0.8, 2)])
    transport = lot.fit(x, y, target_conditions=np.repeat([1, 2], 400), shares="free", max_steps=60)
    assert error(transport(x, condition=1.5), x + np.array([0, 1.5])) < 0.1


def test_the_advice_names_the_condition_and_the_targets_own_row():
    y = normal(1, 410)
    y[333] = 1e4
    with pytest.warns(lot.VerdictWarning) as caught:
        lot.fit(normal(0, 200), y, target_conditions=np.repeat(list("abc"), [200, 200, 10]))
    messages = [str(one.message) for one in caught]
    assert any(one.startswith("under b, the target's row 333 lies far") for one in messages)
    assert any(one.startswith("under c, there are fewer than 25 rows") for one in messages)


def test_a_time_limit_that_leaves_no_time_says_so():
    with warnings.catch_warnings(action="ignore"):
        transport = shifted([1, 2], [1, 2], rows=3000, max_seconds=1e-3, max_steps=None)
    assert transport.verdict["cut_by_clock"] and np.isfinite(move(transport, 1.5)).all()


def test_many_conditions_train_on_a_part_of_the_rows(monkeypatch):
    monkeypatch.setattr("lot.training.conditional.ConditionalMap.max_stored_numbers", 1)
    transport = shifted([1, 2, 3], list("abc"), rows=400, max_steps=30)
    assert move(transport, "c")[0] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_conditions": [1, 2]}, "40 points, but its conditions have shape"),
        ({"target_conditions": [1.0] * 39 + [np.nan]}, "row 39 of the target .* no condition"),
        ({"target_conditions": [1.0] * 39 + [np.inf]}, "infinite condition"),
        ({"target_conditions": [f"cell {row}" for row in range(40)]}, "have one row"),
        ({"target_conditions": None, "control": 0}, "needs target_conditions"),
        ({"control": "dmso"}, "the control must be a finite number"),
        ({"inverse": True}, "do not go with inverse"),
        ({"refine": True}, "do not go with refine"),
        ({"mask": np.ones((40, 40))}, "do not go with mask"),
        ({"network": torch.nn.Linear(2, 2)}, "need an architecture"),
        ({"target_weights": [0] * 20 + [1] * 20}, "under the condition 1, .* all zero"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        lot.fit(
            normal(0, 40), normal(1, 40), **{"target_conditions": [1] * 20 + [2] * 20} | options
        )


def test_a_column_of_conditions_is_no_feature():
    table = pd.DataFrame(np.tile(normal(0, 60), (3, 1)), columns=["a", "b"])
    table["dose"], table["drug"] = np.repeat([0, 10, 30], 60), "x"
    table["a"] += table["dose"] / 10
    x, y, quick = table[:60], table[60:], {"max_steps": 0, "epsilon": 0.01}
    for given in (["drug", "dose"], y[["drug", "dose"]]):
        found = lot.fit(x, y, target_conditions=given, **quick)(x, condition=("x", 20))
        assert (found["a"] - x["a"]).mean() == pytest.approx(2, abs=0.05) and not found[
            "dose"
        ].any()
    x, y = x.drop(columns="drug"), y.drop(columns="drug")
    for given in ("dose", y["dose"]):
        assert lot.fit(x, y, target_conditions=given, **quick).layouts[0].columns == ("a", "b")
    by_sign = lot.fit(x[["a", "b"]], y[["a", "b"]], target_conditions=y["b"] > 0, **quick)
    assert by_sign.layouts[0].columns == ("a", "b")
    verdict = lot.fit(x, y, target_conditions=y["dose"].to_numpy(), **quick).verdict
    assert verdict["advice"][0].startswith("the column 'dose' has one value in the source")
    with pytest.raises(ValueError, match="no column 'dos'; its columns are"):
        lot.fit(x, y, target_conditions="dos")


def test_a_dose_in_a_gap_that_hides_a_step_is_called_a_guess():
    doses, x = np.repeat([1, 10, 100, 1000], 500), normal(1, 2000)
    steep, smooth = (
        lot.fit(
            NEW,
            x + 4 / (1 + (20 / doses[:, None]) ** slope),
            target_conditions=doses,
            control=0,
            max_steps=0,
        )
        for slope in (4, 1)
    )
    with pytest.warns(lot.ExtrapolationWarning, match="miss the map of 100 .* is a guess"):
        move(steep, 50)
    with warnings.catch_warnings(action="error"):
        assert move(steep, 100)[0] == pytest.approx(4, abs=0.2)
        assert move(smooth, 50)[0] == pytest.approx(4 * 50 / 70, abs=0.2)


def test_doses_without_an_effect_leave_no_gap_in_doubt():
    doses = np.repeat([1, 2, 3], 500)
    transport = lot.fit(NEW, normal(1, 1500), target_conditions=doses, control=0, max_steps=0)
    with warnings.catch_warnings(action="error"):
        assert error(transport(NEW, condition=1.5), NEW) < 0.05


def test_mistakes_of_a_newcomer_name_their_remedy(doses):
    table = pd.DataFrame({"a": np.arange(40.0), "dose": [0, 1] * 20})
    with pytest.raises(ValueError, match="source's column 'dose' holds '0', '1'"):
        lot.fit(table, table, target_conditions="dose", control=0)
    with pytest.raises(AttributeError, match=r"take transport\[condition\].plan"):
        _ = doses.plan
    with pytest.raises(ValueError, match="fit with numbers"):
        move(shifted([1, 2], ["10 nM", "100 nM"]), "30 nM")


def test_the_picture_says_what_its_numbers_are():
    transport = shifted([1, 2], pd.Series([1, 2], name="dose"))
    titles = [panel.get_title() for panel in lot.plot_conditions(transport).axes]
    assert titles == ["dose 1", "dose 2"]
