import warnings
from functools import reduce

import anndata
import numpy as np
import ot
import pandas as pd
import pytest
import torch

import lot

SIZES, TIMES = (30, 40, 50, 35), (0.0, 1.0, 3.0, 4.0)


def normal(seed, rows, width=2):
    return np.random.default_rng(seed).normal(size=(rows, width))


@pytest.fixture(scope="module")
def table():
    """Its rows come in no order."""
    frame = pd.DataFrame(normal(0, sum(SIZES)), columns=["a", "b"])
    frame["day"] = np.random.default_rng(1).permutation(np.repeat(TIMES, SIZES))
    frame["type"] = np.where(frame["a"] > 0, "T", "B")
    frame["growth"] = np.exp(frame["b"] / 2)
    return frame.rename(lambda row: f"cell {row}")


def solved(table, **options):
    return lot.chain(table, "day", columns=["a", "b"], epsilon=0.5, tol=1e-6, **options)


def pot_steps(table, grows):
    """Each step's descendants of one row: Waddington-OT's transport maps, by POT."""
    days = [table[table["day"] == day] for day in TIMES]
    for first, second, gap in zip(days, days[1:], np.diff(TIMES), strict=False):
        a = first["growth"].to_numpy() ** (gap * grows)
        costs = ot.dist(first[["a", "b"]].to_numpy(), second[["a", "b"]].to_numpy())
        yield ot.sinkhorn(a / a.sum(), ot.unif(len(second)), costs, 0.5)


@pytest.mark.parametrize("grows", [False, True])
@pytest.mark.parametrize(("first", "last"), [(0, 3), (1, 3), (1, 2)])
def test_every_answer_is_that_of_the_product_of_pots_plans(table, grows, first, last):
    chain = solved(table, growth="growth" if grows else None)
    joint = reduce(np.matmul, list(pot_steps(table, grows))[first:last])
    joint /= joint.sum()
    span = TIMES[first], TIMES[last]
    before, after = (table[table["day"] == day] for day in span)
    forward, back = joint / joint.sum(1, keepdims=True), (joint / joint.sum(0)).T
    pushed, pulled = chain.push(before["a"], *span), chain.pull(table["b"], *span[::-1])
    assert list(pushed.index) == list(after.index) and list(pulled.index) == list(before.index)
    np.testing.assert_allclose(pushed, back @ before["a"], atol=1e-4)
    np.testing.assert_allclose(pulled, forward @ after["b"], atol=1e-4)
    starts, ends = (pd.get_dummies(one["type"]).to_numpy(float) for one in (before, after))
    np.testing.assert_allclose(chain.transitions("type", *span), starts.T @ joint @ ends, atol=1e-4)
    fates, ancestors = chain.fates("type", span[1]), chain.ancestors(table["type"], span[0])
    np.testing.assert_allclose(fates.loc[before.index], forward @ ends, atol=1e-4)
    np.testing.assert_allclose(ancestors.loc[after.index], back @ starts, atol=1e-4)
    assert (fates.isna().all(axis=1) == (table["day"] > span[1])).all()
    assert (ancestors.isna().all(axis=1) == (table["day"] < span[0])).all()


def test_every_kind_of_table_gives_the_same_chain(table):
    points, expected = table[["a", "b"]].to_numpy(), solved(table).fates("type").to_numpy()
    cells = anndata.AnnData(obs=table[["day", "type"]], obsm={"X_pca": points})
    cells.obs["name"] = pd.Categorical([f"Day {day * 5:g}" for day in table["day"]])
    given = [
        (points, table["day"].to_numpy()),
        (torch.tensor(points), torch.tensor(table["day"].to_numpy())),
        (table.drop(columns="growth"), table["day"][::-1]),
        (cells, "day"),
        (cells, "name"),
    ]
    for x, times in given:
        with warnings.catch_warnings(action="error"):
            chain = lot.chain(x, times, epsilon=0.5, tol=1e-6)
        np.testing.assert_allclose(chain.fates(table["type"].to_numpy()), expected, atol=1e-4)
    assert chain.times == [0, 5, 15, 20] and chain.push(points, "Day 5", 15).shape == (50, 2)
    parts = [points[table["day"] == day] for day in TIMES]
    from_list = lot.chain(parts[::-1], TIMES[::-1], epsilon=0.5, tol=1e-6)
    np.testing.assert_allclose(from_list.push(parts[0]), chain.push(points), atol=1e-4)


def test_a_column_of_growth_is_no_feature(table):
    assert lot.chain(table, "day", growth="growth").layout.columns == ("a", "b")
    for growth in (table["growth"], table["growth"].rename("g")[::-1], table["growth"].to_numpy()):
        assert lot.chain(table, "day", growth=growth).layout.columns == ("a", "b")
    last_unknown = table.assign(growth=table["growth"].mask(table["day"] == 4))
    assert lot.chain(last_unknown, "day", growth="growth").layout.columns == ("a", "b")


def test_rows_without_a_label_have_no_vote(table):
    labels = table["type"].mask(table["b"] > 0.5, "Unknown")
    chain = solved(table)
    fates = chain.fates(labels, missing="Unknown")
    assert list(fates.columns) == ["B", "T"]
    np.testing.assert_allclose(fates.dropna().sum(axis=1), 1)
    assert fates[table["day"] < 4].notna().all(axis=1).mean() > 0.95
    assert chain.transitions(labels, missing="Unknown").to_numpy().sum() < 0.8


def growing(time, seed, rows=500):
    """Two types, of which the second doubles its odds in each unit of time."""
    second = np.arange(rows) < rows * (odds := 0.25 * 2**time) / (1 + odds)
    return normal(seed, rows) / 2 + np.outer(second, [8, 4]) + [0, time / 2], second


@pytest.fixture(scope="module")
def two_types():
    x, types = map(np.concatenate, zip(*(growing(time, time) for time in (0, 2, 4)), strict=True))
    return x, np.repeat([0, 2, 4], 500), types


def test_growth_or_free_shares_keep_a_growing_type_and_the_default_says_that_it_does_not(two_types):
    x, times, types = two_types
    with pytest.warns(lot.VerdictWarning, match='give shares="free"') as caught:
        assert np.trace(lot.chain(x, times).transitions(types)) < 0.5
    assert caught[0].filename == __file__
    for options in ({"growth": 1.0 + types}, {"shares": "free"}):
        with warnings.catch_warnings(action="error"):
            chain = lot.chain(x, times, **options)
        assert np.trace(chain.transitions(types)) > 0.98
        np.testing.assert_allclose(chain.transitions(types).sum(), [0.2, 0.8], atol=0.005)
        assert chain.fates(types).to_numpy()[np.arange(len(x)), types * 1].mean() > 0.98


@pytest.mark.filterwarnings("ignore::lot.VerdictWarning")
def test_a_type_that_grows_is_reweighted_and_not_dragged_across_the_gap(two_types):
    found = lot.chain(*two_types[:2]).interpolate(1, 1000, seed=0)
    assert np.mean(abs(found[:, 0] - 4) < 2) < 0.05  # Fixed shares would put 15% there.
    assert np.mean(found[:, 0] > 4) == pytest.approx(1 / 3, abs=0.04)


def w1(x, y):
    return ot.emd2([], [], ot.dist(np.asarray(x), y, "euclidean"))


def branching(time, seed, rows=400):
    side = np.resize([1, -1], rows)
    return 0.2 * normal(seed, rows) + np.stack([time + 0 * side, 0.3 * side * time**2], 1)


def circling(time, seed, rows=400):
    return 0.2 * normal(seed, rows) + 3 * np.array([np.cos(time / 2), np.sin(time / 2)])


@pytest.mark.filterwarnings("ignore::lot.VerdictWarning")
@pytest.mark.parametrize("population", [branching, circling])
def test_more_times_follow_a_curve_that_two_cut(population):
    times, truth = [0, 1, 3, 4], population(2, 9)
    chain = lot.chain([population(time, time) for time in times], times)
    straight = w1(chain.plans[1].interpolate(0.5, 400, seed=0), truth)
    assert w1(chain.interpolate(2, seed=0), truth) < straight / 3


def test_two_gaussians_give_mccanns_interpolant():
    chain = lot.chain([normal(0, 1500), 3 * normal(1, 1500) + 8], [0, 4])
    found = chain.interpolate(1, 3000, seed=0)
    np.testing.assert_allclose(found.mean(0), 2, atol=0.1)
    np.testing.assert_allclose(found.std(0), 1.5, rtol=0.06)


def test_uneven_times_do_not_magnify_noise_and_debias_keeps_it():
    times = [0, 0.02, 2, 4]
    chain = lot.chain([normal(seed, 500, 20) + time**2 for seed, time in enumerate(times)], times)
    assert 0.5 < chain.interpolate(1, seed=0).var(0).mean() < 1.1
    chain = lot.chain([normal(time, 500, 20) + time for time in range(3)], range(3))
    assert chain.interpolate(0.5, debias=True).var(0).mean() == pytest.approx(1, abs=0.12)


def test_a_measured_time_gives_its_own_rows_in_the_users_units(table):
    chain = solved(table, standardize=True, arcsinh=5)
    found, own = chain.interpolate(3), table[table["day"] == 3]
    assert list(found.columns) == ["a", "b"]
    np.testing.assert_allclose(np.sort(found["a"]), np.sort(own["a"]), atol=1e-9)
    assert chain.interpolate(2, 7, seed=1).equals(chain.interpolate(2, 7, seed=1))


def test_no_answer_forms_a_dense_matrix(table, monkeypatch):
    monkeypatch.setattr("lot.couplings.dual.DualCoupling.dense", None)
    chain = solved(table)
    assert len(chain.fates("type")) == len(table) and len(chain.interpolate(2)) == 40
    assert len(lot.plot_flows(chain, "type").axes[0].collections) == 3 * 4


@pytest.mark.parametrize("options", [{"growth": "growth"}, {"epsilon": 0}, {"target_penalty": 1}])
def test_it_is_saved_whole(table, tmp_path, options):
    chain = lot.chain(table, "day", columns=["a", "b"], standardize=True, **options)
    chain.save(tmp_path / "chain.pt")
    opened = lot.load(tmp_path / "chain.pt")
    pd.testing.assert_frame_equal(opened.fates("type"), chain.fates("type"))
    pd.testing.assert_frame_equal(opened.interpolate(2, seed=0), chain.interpolate(2, seed=0))
    assert str(opened.verdict) == str(chain.verdict)


def test_the_advice_counts_rows_as_the_table_does():
    x, times = normal(0, 410), np.repeat([0, 1, 2], [200, 200, 10])
    x[333] = 1e4
    with pytest.warns(lot.VerdictWarning) as caught:
        chain = lot.chain(x, times)
    messages = " ".join(str(one.message) for one in caught)
    assert "from 0 to 1, the target's row 333" in messages and "at the time 2, there" in messages
    assert abs(chain.interpolate(0.5, 400)).max() < 5


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1] * 4, {}, "a chain needs two"),
        ([0, 1], {}, "4 points, but its times have shape"),
        ([0, 0, 1, np.nan], {}, "row 3 .* has no time"),
        (["early"] * 2 + ["late"] * 2, {}, "'early' is not a number"),
        (["12h"] * 2 + ["1d"] * 2, {}, "not all written in one unit"),
        (pd.to_datetime(["2020-01-01"] * 2 + ["2020-01-03"] * 2), {}, "for dates give the days"),
        ("day", {}, "no column 'day'"),
        ([0, 0, 1, 1], {"growth": [1, -1, 1, 1]}, "row 1 .* negative growth"),
        ([0, 0, 1, 1], {"growth": [1, np.nan, 1, 1]}, "0 to 1, a growth rate is missing"),
        ([0, 0, 1, 1], {"growth": [0, 0, 1, 1]}, "are all zero"),
        ([0, 0, 1, 1], {"growth": [1, 1]}, "4 rows, but the growth rates"),
    ],
)
def test_bad_input_names_its_cause(times, options, message):
    with pytest.raises(ValueError, match=message):
        lot.chain(normal(0, 4), times, **options)


def test_bad_questions_name_their_cause(table):
    chain = solved(table)
    for question, message in [
        (lambda: chain.push(table["a"], 2, 3), "2 was not measured; the times are 0, 1, 3, 4"),
        (lambda: chain.push(table["a"], 3, 1), "carry values back by pull"),
        (lambda: chain.pull(np.ones(7)), "35 rows of the time 4, or for all 155"),
        (lambda: chain.push("a"), "give the values themselves"),
        (lambda: chain.fates("kind"), "no column of classes 'kind'"),
        (lambda: chain.interpolate(5), "outside the measured ones"),
        (lambda: chain.interpolate(2, 0), "positive whole number"),
        (lambda: lot.chain(normal(0, 99), np.arange(99) / 9), "round a continuous time"),
    ]:
        with pytest.raises(ValueError, match=message):
            question()


def typed(*days):
    """Types that lie far apart, with 150 rows of each that a day has."""
    pairs = [(day, name) for day, names in enumerate(days) for name in names]
    frame = pd.DataFrame(np.repeat(pairs, 150, axis=0), columns=["day", "type"])
    frame[list("wxyz")] = (
        normal(0, len(frame), 4) / 2 + 4 * np.eye(4)[frame["type"].map("ABC".index)]
    )
    return frame


@pytest.mark.parametrize(
    "options", [{"shares": "free"}, {"source_penalty": 1, "target_penalty": 1}]
)
def test_a_type_that_dies_has_no_fate_and_a_new_one_no_ancestor(options):
    for days, question in ((("ABC", "AB", "AB"), "fates"), (("AB", "AB", "ABC"), "ancestors")):
        frame = typed(*days)
        shares = getattr(lot.chain(frame, "day", **options), question)("type")
        unknown = shares.isna().all(axis=1).groupby(frame["type"]).mean()
        assert unknown["C"] > 0.98 and unknown[["A", "B"]].max() < 0.03


def test_unlabelled_relatives_give_no_fate_and_an_unlabelled_day_is_not_drawn():
    frame = typed("AB", "AB", "AB")
    chain = lot.chain(frame, "day")
    fates = chain.fates(frame["type"].mask((frame["day"] == "2") & (frame["type"] == "B")))
    assert (fates["A"].isna() == (frame["type"] == "B")).all()
    figure = lot.plot_flows(chain, frame["type"].mask(frame["day"] == "1"))
    assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == ["0", "2"]


def test_a_column_of_times_among_the_features_is_named():
    days = np.repeat([0, 5], 50)
    with pytest.warns(lot.VerdictWarning, match="column 2 .* has one value in the first time"):
        lot.chain(np.c_[normal(0, 100), days], days)


def test_times_are_asked_for_as_they_were_written(table, tmp_path):
    stages = pd.CategoricalDtype(
        ["zygote", "morula", "unseen", "blastula", "gastrula"], ordered=True
    )
    staged = table.assign(day=pd.Categorical.from_codes(table["day"].astype(int), dtype=stages))
    solved(staged).save(tmp_path / "chain.pt")
    chain = lot.load(tmp_path / "chain.pt")
    assert chain.times == list(TIMES) and "zygote to morula" in chain.verdict["steps"]
    assert chain.interpolate("unseen", seed=0).equals(chain.interpolate(2, seed=0))
    mice = staged["day"].cat.rename_categories(["E14", "E16", "E18", "P0", "P7"])
    assert solved(table.assign(day=mice)).times == list(TIMES)
    expected = solved(table).transitions("type", 1, 4)
    pd.testing.assert_frame_equal(chain.transitions("type", "morula", "gastrula"), expected)
    ticks = lot.plot_flows(chain, "type").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["zygote", "morula", "blastula", "gastrula"]
    np.testing.assert_allclose([tick.get_position()[0] for tick in ticks], 0.75 * np.array(TIMES))
    with pytest.raises(ValueError, match="'adult' is not written like 'zygote', 'morula'"):
        chain.fates("type", "adult")
    chain = solved(table.assign(day=table["day"].map("day {:g}".format)))
    assert chain.interpolate("Day 2", seed=0).equals(chain.interpolate(2, seed=0))
    with pytest.raises(ValueError, match="'2h' is not written like 'day 0'"):
        chain.interpolate("2h")


def test_small_differences_of_shares_that_add_up_are_reported():
    def series(*shares):
        second = np.concatenate([np.arange(300) < 300 * share for share in shares])
        x = normal(0, len(second), 20) / 2 + 2 * second[:, None]
        return x, np.repeat(range(len(shares)), 300), second

    x, times, second = series(0.2, 0.16, 0.12)
    with pytest.warns(lot.VerdictWarning, match="of one cluster's descendants end among"):
        assert lot.chain(x, times).fates(second)[True][:60].mean() < 0.7
    with warnings.catch_warnings(action="error"):
        assert lot.chain(x, times, source_penalty=1).fates(second)[True][:60].mean() > 0.99
        lot.chain(*series(0.2, 0.2, 0.2)[:2])


def test_penalties_that_leave_half_of_the_rows_without_a_fate_say_so():
    with pytest.warns(
        lot.VerdictWarning, match=r"(4[5-9]|50)% of the first time's rows have no descendants"
    ):
        lot.chain(typed("AB", "AB", "AC"), "day", source_penalty=1, target_penalty=1)


def test_free_shares_keep_the_fates_of_most_cells_across_a_small_day():
    times = np.repeat([0, 1, 2], [1500, 40, 1500])
    types = np.arange(len(times)) % 3
    x = normal(0, len(times), 6) + 8 * np.eye(6)[types]
    fates = (
        lot.chain(x, times, shares="free").fates(types).to_numpy()[np.arange(1500), types[:1500]]
    )
    assert np.isnan(fates).mean() < 0.1 and np.nanmean(fates) > 0.98
