"""Matching two spaces, against known matches, brute force and POT."""

import itertools
import warnings

import numpy as np
import ot
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from scipy.sparse import block_diag, csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import lot
from lot.solvers.quadratic.matching import Matching

pytestmark = pytest.mark.filterwarnings("ignore::lot.VerdictWarning")
UNEQUAL = ([[0, 0], [8, 1], [5, -3]], [0.5, 0.3, 0.2])
TWINS = ([[0, 0], [8, 2], [8, -2]], [0.6, 0.2, 0.2])


def turned(x, extra=3):
    """A copy in a wider space, with other units."""
    width = x.shape[1] + extra
    return (
        70 * x @ np.linalg.qr(np.random.default_rng(9).normal(size=(width, width)))[0][:-extra] + 5
    )


def copies(count, dim, seed=0):
    rng = np.random.default_rng(seed)
    x, order = rng.normal(size=(count, dim)), rng.permutation(count)
    return x, turned(x)[order], order


def clusters(count, centres, shares, seed):
    rng = np.random.default_rng(seed)
    types = rng.permutation(
        np.repeat(range(len(shares)), np.round(np.multiply(shares, count)).astype(int))
    )
    return np.array(centres)[types] + 0.3 * rng.normal(size=(count, 2)), types


def two_samples(kind, count=200):
    (x, first), (y, second) = clusters(count, *kind, seed=0), clusters(count, *kind, seed=1)
    return x, turned(y), first, second


def sources_of(plan):
    return plan.reversed().sparse(top_k=1).indices


def kept_types(plan, first, second):
    return plan.dense()[first[:, None] == second].sum() / plan.dense().sum()


def standard(distances):
    return (distances - distances.mean()) / distances.std()


def distortion(plan, first, second):
    return 2 - 2 * np.vdot(standard(first) @ plan, plan @ standard(second))


@pytest.mark.parametrize("geometry", ["auto", "sqeuclidean", "ranks", "graph"])
def test_a_turned_and_shuffled_copy_is_recovered(geometry):
    x, y, order = copies(200, 3)
    plan = lot.gromov(x, y, geometry=geometry)
    assert (sources_of(plan) == order).all() and plan.epsilon == 0 and plan.converged
    assert plan.verdict["advice"] == [] and plan.verdict["geometry_correlation"] > 0.999


def test_a_copy_with_more_rows_than_the_rounds_take_is_recovered(monkeypatch):
    monkeypatch.setitem(Matching.__init__.__kwdefaults__, "max_rows", 500)
    x, y, order = copies(1500, 8)
    assert (sources_of(lot.gromov(x, y)) == order).all()


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_copy_of_a_cloud_without_shape_is_recovered_in_many_dimensions(noise):
    x, y, order = copies(900, 50)
    plan = lot.gromov(x, y + 70 * noise * np.random.default_rng(1).normal(size=y.shape))
    assert (plan.dense()[order, range(900)] > 0.99 / 900).all() and plan.verdict["advice"] == []


def test_a_shuffled_matrix_of_such_a_cloud_is_recovered():
    x, y, order = copies(900, 30)
    plan = lot.gromov(cdist(x, x), cdist(y, y), geometry="precomputed")
    assert (plan.dense()[order, range(900)] > 0.99 / 900).all() and plan.verdict["advice"] == []


def test_tables_that_share_only_a_heavy_tail_have_little_in_common():
    rng = np.random.default_rng(0)
    with pytest.warns(lot.VerdictWarning, match="little in common"):
        lot.gromov(rng.lognormal(size=(300, 20)), rng.lognormal(size=(250, 30)))


def test_labels_that_the_plan_does_not_keep_are_named():
    x, y, first, second = two_samples(UNEQUAL)
    names = np.array(["big", "middle", "small"])
    labels = {"source_labels": names[first], "target_labels": names[::-1][second]}
    with pytest.warns(lot.VerdictWarning, match="away from their class"):
        lot.gromov(x, y, **labels)


def test_shared_columns_in_unlike_units_are_named():
    x, y, order = copies(50, 2)
    with pytest.warns(lot.VerdictWarning, match="shared column 1 .* 1e.03 times as wide"):
        lot.gromov(x, y, (x, x[order] * [1, 1000]))


def test_noise_gets_a_blur_that_grows_with_it():
    x, _, order = copies(200, 2)
    x[:, 0] = np.exp(x[:, 0] / 2) * 3
    noise = np.random.default_rng(1).normal(size=(200, 5)) * 70
    slight, heavy = (lot.gromov(x, turned(x)[order] + size * noise) for size in (0.002, 0.3))
    assert slight.epsilon == 0 < heavy.epsilon and np.mean(sources_of(slight) == order) > 0.95


def test_the_cost_of_a_settled_plan_is_its_distortion():
    x, y, *_ = two_samples(UNEQUAL, 100)
    plan = lot.gromov(x, y, geometry="euclidean", epsilon=0.1, tol=1e-3)
    expected = distortion(plan.dense(), cdist(x, x), cdist(y, y))
    assert plan.transport_cost == pytest.approx(expected, rel=0.01)


def test_an_entropic_plan_is_a_fixed_point_of_pots_solver():
    x, y, *_ = two_samples(UNEQUAL, 100)
    ours = lot.gromov(x, y, geometry="euclidean", epsilon=0.1, tol=1e-4).dense()
    first, second = standard(cdist(x, x)), standard(cdist(y, y))
    theirs = ot.gromov.entropic_gromov_wasserstein(first, second, epsilon=0.2, G0=ours, max_iter=20)
    assert np.abs(ours - theirs).sum() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_problem_gets_the_best_of_all_permutations(seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 7, 4))
    first, second = cdist(x, x), cdist(y, y)
    every = (np.eye(7)[list(order)] / 7 for order in itertools.permutations(range(7)))
    plan = lot.gromov(first, second, geometry="precomputed", epsilon=0)
    least = min(distortion(one, first, second) for one in every)
    assert distortion(plan.dense(), first, second) == pytest.approx(least)


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock"])
def test_the_exact_plan_is_no_worse_than_pots_from_ten_starts(metric):
    rng = np.random.default_rng(0)
    x, y, a, b = rng.normal(size=(40, 3)), rng.random((50, 4)), ot.unif(40), ot.unif(50)
    first, second = cdist(x, x, metric), cdist(y, y, metric)
    starts = (ot.emd(a, b, rng.random((40, 50))) for _ in range(10))
    theirs = (ot.gromov_wasserstein(first, second, G0=start) for start in starts)
    ours = lot.gromov(x, y, geometry=metric, epsilon=0).dense()
    least = min(distortion(plan, first, second) for plan in theirs)
    assert distortion(ours, first, second) <= least + 1e-9


def test_the_fused_objective_is_no_worse_than_pots():
    rng = np.random.default_rng(0)
    x, y, a, b = (rng.normal(size=(30, width)) for width in (3, 4, 2, 2))
    first, second = standard(cdist(x, x)), standard(cdist(y, y))
    costs = 2 * cdist(a, b, "sqeuclidean") / (a.var(0).sum() + b.var(0).sum())
    ours = lot.gromov(x, y, (a, b), shared_weight=0.2, geometry="euclidean", epsilon=0).dense()
    theirs = ot.fused_gromov_wasserstein(costs, first, second, alpha=0.4 / 0.6)

    def objective(plan):
        return 0.4 * distortion(plan, first, second) + 0.2 * np.vdot(costs, plan)

    assert objective(ours) <= objective(theirs) + 1e-9


def test_shared_columns_alone_give_the_plain_plan():
    x, y, a, b = np.random.default_rng(0).normal(size=(4, 40, 2))
    plan = lot.gromov(x, y, (a, b), shared_weight=1, epsilon=0)
    np.testing.assert_allclose(plan.dense(), ot.emd([], [], cdist(a, b, "sqeuclidean")), atol=1e-9)


def test_a_graph_unrolls_a_spiral():
    turns = 1.5 + 9 * np.linspace(0, 1, 400) ** 1.2
    spiral = np.c_[turns * np.cos(turns), turns * np.sin(turns)]
    line = np.cumsum(np.r_[0, np.linalg.norm(np.diff(spiral, axis=0), axis=1)])
    plan = lot.gromov(spiral, line, source_geometry="graph", target_geometry="euclidean")
    assert np.abs(plan.pull(line) - line).mean() < 0.02 * line.std()
    assert plan.recipe.geometry == "graph and euclidean"


def test_a_graph_that_falls_apart_is_joined_and_says_so():
    x, y, first, second = two_samples(UNEQUAL)
    plan = lot.gromov(np.vstack([x, x]), y, geometry="graph", neighbours=5)
    assert kept_types(plan, np.r_[first, first], second) > 0.98
    assert "the source's graph fell into 3 pieces" in plan.recipe.reasons["geometry"]


def test_a_sparse_matrix_is_a_graph():
    x, _, order = copies(60, 2)
    edges = csr_array(np.triu(cdist(x, x) * (cdist(x, x) < 1.5)))
    paths = shortest_path(edges, directed=False)[order][:, order]
    assert (sources_of(lot.gromov(edges, paths, geometry="precomputed")) == order).all()


def test_matrices_and_shared_columns_are_matched_by_name():
    x, y, order = copies(40, 2)
    names = [f"cell {row}" for row in range(40)]
    table = pd.DataFrame(cdist(x, x), names, names).iloc[::-1, order]
    a = pd.DataFrame(x, names, ["u", "v"])
    shared = (a[::-1], pd.DataFrame(x[order], columns=["u", "v"])[["v", "u"]])
    noise = pd.DataFrame(np.random.default_rng(0).random((40, 3)), names)
    plan = lot.gromov(noise, y, shared, source_geometry=table)
    assert (sources_of(plan) == order).all() and plan.transport_cost < 1e-3


def test_weights_count_as_repeats_do():
    x, y, first, _ = two_samples(UNEQUAL)
    weights = 1.0 + (first == 2)
    rows = np.repeat(range(200), weights.astype(int))
    options = {"geometry": "euclidean", "epsilon": 0.2}
    weighted = lot.gromov(x, y, source_weights=weights, **options)
    repeated = lot.gromov(x[rows], y, **options)
    np.testing.assert_allclose(weighted.marginals()[0], weights / weights.sum(), rtol=0.02)
    assert np.abs(weighted.pull(y)[rows] - repeated.pull(y)).mean() < 0.02 * y.std()


def test_rows_without_weight_get_no_mass_but_have_partners():
    x, y, first, second = two_samples(UNEQUAL)
    plan = lot.gromov(np.vstack([x, x[:20] + 0.01]), y, source_weights=np.arange(220) < 200)
    assert plan.dense()[200:].sum() == 0
    np.testing.assert_allclose(plan.pull(second)[200:], first[:20], atol=0.1)


def test_penalties_keep_types_whose_shares_differ():
    x, first = clusters(200, *UNEQUAL, seed=0)
    y, second = clusters(200, UNEQUAL[0], [0.4, 0.3, 0.3], seed=1)
    fixed = lot.gromov(x, turned(y))
    relaxed = lot.gromov(x, turned(y), source_penalty=0.3, target_penalty=0.3)
    assert kept_types(fixed, first, second) < 0.91 and kept_types(relaxed, first, second) > 0.97


@pytest.mark.parametrize("max_rows", [100, 8192])
def test_mass_stays_within_groups(max_rows, monkeypatch):
    monkeypatch.setitem(Matching.__init__.__kwdefaults__, "max_rows", max_rows)
    x, y, first, second = two_samples(TWINS)
    for groups in (second, np.array([0, 2, 1])[second]):
        plan = lot.gromov(x, y, source_groups=first, target_groups=groups)
        assert kept_types(plan, first, groups) == pytest.approx(1) and plan.converged
        assert (groups[plan.partners(x[:9], groups=1)] == 1).all()


def test_the_verdict_names_the_rows_of_a_symmetry():
    x, y, first, second = two_samples(TWINS)
    with pytest.warns(lot.VerdictWarning, match="80 of the source's 200 rows.*a few labels"):
        verdict = lot.gromov(x, y).verdict
    assert verdict["ambiguous_source_rows"] == np.flatnonzero(first).tolist()
    assert verdict["ambiguous_target_rows"] == np.flatnonzero(second).tolist()


def test_the_luck_of_a_sample_does_not_break_a_symmetry():
    x, _ = clusters(200, [[0, 0], [5, 0]], [0.53, 0.47], seed=0)
    y, _ = clusters(200, [[0, 0], [5, 0]], [0.46, 0.54], seed=1)
    assert len(lot.gromov(x, turned(y)).verdict["ambiguous_source_rows"]) > 180


@pytest.mark.parametrize("shape", [(2, 1), (3, 3), (8, 12)])
def test_an_exact_symmetry_of_a_copy_is_reported(shape):
    grid = np.array(list(np.ndindex(shape)), float)
    assert len(lot.gromov(grid, turned(grid)).verdict["ambiguous_source_rows"]) > 0.8 * len(grid)


@pytest.mark.parametrize("hint", ["labels", "shared"])
@pytest.mark.parametrize("swapped", [False, True])
def test_a_hint_settles_a_symmetry_either_way(hint, swapped):
    x, y, first, second = two_samples(TWINS)
    second = np.array([0, 2, 1])[second] if swapped else second
    few = [np.where(np.arange(200) < 10, types, -1) for types in (first, second)]
    labels = {"source_labels": few[0], "target_labels": few[1]}
    plan = lot.gromov(x, y, **labels) if hint == "labels" else lot.gromov(x, y, (first, second))
    assert kept_types(plan, first, second) > 0.98 and plan.verdict["advice"] == []


def test_the_verdict_says_when_the_geometries_have_little_in_common():
    x, y, *_ = two_samples(UNEQUAL)
    with warnings.catch_warnings(action="error"):
        lot.gromov(x, y, epsilon=1.0)  # A wide blur is no fault of the data.
    with pytest.warns(lot.VerdictWarning, match="little in common"):
        lot.gromov(x, np.random.default_rng(0).normal(size=(200, 6)))


def test_noisy_assays_get_ranks_and_far_rows_do_too():
    rng = np.random.default_rng(0)
    x, y, first, second = two_samples(UNEQUAL)
    counts = rng.poisson(np.exp(1 + (x - x.mean(0)) @ rng.normal(size=(2, 30)) / 8))
    assert lot.gromov(counts, y).recipe.geometry == "ranks"
    x[0] = 1e6
    plan = lot.gromov(x, y)
    assert plan.recipe.geometry == "ranks" and plan.verdict["far_source_rows"] == [0]
    assert kept_types(plan, first == 0, second == 0) > 0.95


def test_unit_rows_ignore_each_rows_depth():
    x, _, order = copies(100, 4)
    depths = np.random.default_rng(0).lognormal(size=(100, 1))
    assert (sources_of(lot.gromov(x * depths, x[order], unit_rows=True)) == order).all()


def test_a_time_limit_gives_a_plan_that_says_so():
    x, y, *_ = two_samples(UNEQUAL)
    with warnings.catch_warnings(action="ignore"):
        plan = lot.gromov(x, y, max_seconds=1e-4)
    assert not plan.verdict["matching_settled"] and "still changing" in str(plan.verdict)


def test_a_seed_repeats_and_a_given_solver_is_used():
    x, y, *_ = two_samples(UNEQUAL, 100)
    one, other = (lot.gromov(x, y, seed=3, solver=lot.Sinkhorn(max_iterations=999)) for _ in "ab")
    assert (one.dense() == other.dense()).all() and one.recipe.reasons["solver"] == "you chose it"


@pytest.mark.parametrize("epsilon", [0, 0.05])
@pytest.mark.parametrize("same_width", [False, True])
def test_it_is_an_ordinary_plan(epsilon, same_width, tmp_path):
    x, y, first, second = two_samples(UNEQUAL, 100)
    y = clusters(100, *UNEQUAL, seed=1)[0][:, ::-1].copy() if same_width else y
    frame = pd.DataFrame(y, columns=list("abcde")[: y.shape[1]])
    made = lot.gromov(
        pd.DataFrame(x, columns=["u", "v"]), frame, epsilon=epsilon, source_labels=first
    )
    made.save(tmp_path / "plan.pt")
    plan = lot.load(tmp_path / "plan.pt").plan
    dense = plan.dense()
    np.testing.assert_allclose(dense, made.dense(), atol=1e-9)
    assert str(plan.verdict) == str(made.verdict) and str(plan.recipe) == str(made.recipe)
    np.testing.assert_allclose(plan.reversed().dense(), dense.T, atol=1e-6)
    np.testing.assert_allclose(plan.pull(y), dense @ y / dense.sum(1)[:, None], atol=1e-2)
    np.testing.assert_allclose(plan.push(x), dense.T @ x / dense.sum(0)[:, None], atol=1e-2)
    np.testing.assert_allclose(plan.barycentric(x[:5] + 1e-4), plan.pull(y)[:5], atol=1e-2)
    np.testing.assert_allclose(plan.u(x[:5]), plan.potentials()[0][:5], atol=1e-2)
    rows, columns = plan.sample(50, indices=True, seed=0)
    assert (dense[rows, columns] > 1e-7).all()
    assert (dense[range(5), plan.partners(x[:5], seed=0)] > 1e-7).all()
    assert lot.Transport(plan).sample(x[:5]).shape == (5, y.shape[1])
    assert np.mean(plan.transfer_labels()[0] == second) > 0.95
    assert "Matching:" in plan._repr_html_()
    for refused in (plan.novelty, lambda: plan.interpolate(0.5, 3)):
        with pytest.raises(ValueError, match="same"):
            refused()


def test_tensors_give_tensors():
    x, y, order = copies(50, 2)
    plan = lot.gromov(torch.tensor(x).float(), torch.tensor(y).float())
    assert plan.dense().dtype == torch.float32 and plan.dense().argmax(0).tolist() == list(order)


def test_a_map_translates_new_rows():
    x, y, _ = copies(600, 2)
    new = np.random.default_rng(5).normal(size=(200, 2)) * 0.8
    module = lot.BarycentricMapModule(lot.gromov(x, y))
    pl.Trainer(barebones=True).fit(module, lot.PairDataModule(x, y))
    assert np.square(module.transport(new) - turned(new)).mean() < 0.005 * y.var(0).mean()


POINTS = np.random.default_rng(0).normal(size=(12, 2))
MATRIX = cdist(POINTS, POINTS)


def spoilt(value):
    matrix = MATRIX.copy()
    matrix[2, 5] = value
    return matrix


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_geometry": MATRIX[:, :5]}, r"source must be square, not \(12, 5\)"),
        ({"target_geometry": MATRIX[:5, :5]}, "target has 12 rows, but its distances have 5"),
        ({"source_geometry": spoilt(9)}, "not symmetric: from row 2 to row 5"),
        ({"source_geometry": spoilt(np.nan)}, "nan at row 2, column 5"),
        ({"source_geometry": spoilt(np.inf)}, "inf at row 2, column 5"),
        ({"source_geometry": np.exp(-MATRIX)}, "similarities"),
        ({"source_geometry": 0 * MATRIX}, "all rows of the source are alike"),
        ({"source_geometry": csr_array(-MATRIX)}, "negative"),
        ({"source_geometry": block_diag([MATRIX[:6, :6]] * 2)}, "2 pieces.*row 0 to row 6"),
        ({"geometry": "precomputed"}, "must be square"),
        ({"geometry": "geodesic"}, "unknown geometry"),
        ({"geometry": MATRIX}, "source_geometry or target_geometry"),
        ({"shared": POINTS}, "must be a pair"),
        ({"shared": (POINTS, POINTS[:, 0])}, "2 shared columns and the target has 1"),
        ({"shared": (POINTS, POINTS[:5])}, "12 rows, but its shared columns have 5"),
        ({"shared": (POINTS, 0 * POINTS)}, "constant"),
        ({"shared_weight": 2}, "from 0 to 1"),
        ({"source_labels": ["a"] * 12, "target_labels": ["b"] * 12}, "no class in common"),
        ({"source_groups": [0] * 12}, "give both"),
        ({"source_groups": [0] * 11 + [1], "target_groups": [0, 1] * 6}, "infeasible"),
        ({"epsilon": 0, "source_penalty": 1}, "epsilon=0"),
        ({"neighbours": 0}, "positive whole number"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        lot.gromov(POINTS, POINTS, **options)


@pytest.mark.parametrize("side", [[[1.0, 2.0]], np.ones((9, 3))])
def test_a_side_without_distances_is_refused(side):
    with pytest.raises(ValueError, match="all rows of the target are alike"):
        lot.gromov(POINTS, side)


@pytest.mark.parametrize("side", [[0.0, 1.0], np.eye(5), np.repeat([0.0, 1, 5], 30)])
def test_sides_with_few_distances_get_a_plan(side):
    plan = lot.gromov(side, POINTS)
    assert plan.converged and plan.dense().sum() == pytest.approx(1)
