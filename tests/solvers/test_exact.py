"""Exact plans, against POT's simplex and against their own certificate in plain NumPy."""

import json
import time
from pathlib import Path

import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import lot
from lot.solvers.exact.flows import Flows
from tests.oracles import trainer

ON_ARCS = lot.Exact(rounds=lot.ColumnGeneration(dense_pairs=0))
WAYS = pytest.mark.parametrize("solver", ["auto", ON_ARCS], ids=["matrix", "arcs"])


def points(kind, count, seed):
    rng = np.random.default_rng(seed)
    made = {
        "plane": lambda: rng.normal(size=(count, 2)) + seed,
        "wide": lambda: rng.normal(size=(count, 30)) * (1 + seed),
        "tails": lambda: rng.standard_t(1.5, (count, 3)),
        "clusters": lambda: (
            rng.normal(size=(count, 2)) + 300 * (rng.random((count, 1)) < 0.3 + 0.3 * seed)
        ),
        "lattice": lambda: rng.poisson(2 + seed, (count, 4)).astype(float),
        "bits": lambda: (rng.random((count, 12)) < 0.5).astype(float),
        "copies": lambda: rng.normal(size=(7, 3))[rng.integers(7, size=count)],
        "far": lambda: rng.normal(size=(count, 3)) + 1e5 + 1e3 * seed,
        "tiny": lambda: 1e-8 * rng.normal(size=(count, 3)),
        "line": lambda: rng.normal(size=(count, 1)).round(1) + seed,
    }
    return made[kind]()


def require_optimal(plan, costs, a=None, b=None):
    n, m = costs.shape
    a, b = (ot.unif(count) if one is None else one / one.sum() for one, count in ((a, n), (b, m)))
    matrix, (u, v), allowed = np.asarray(plan.dense()), plan.potentials(), np.isfinite(costs)
    unit = np.abs(costs[allowed]).mean() or 1.0
    least = unit * ot.emd2(a, b, np.where(allowed, costs / unit, 1e4), numItermax=10**8)
    near = pytest.approx(least, rel=1e-8, abs=1e-10 * unit)
    assert plan.converged and plan.epsilon == 0 and plan.duality_gap <= 1e-8 * unit
    assert (matrix[allowed] @ costs[allowed], plan.transport_cost) == (near, near)
    assert np.abs(matrix.sum(1) - a).sum() + np.abs(matrix.sum(0) - b).sum() < 1e-10
    assert not matrix[~allowed].any() and np.count_nonzero(matrix) < n + m
    slacks = np.asarray(u)[:, None] + np.asarray(v) - costs
    assert slacks.max() < 1e-8 * unit and a @ np.asarray(u) + b @ np.asarray(v) == near


@WAYS
@pytest.mark.parametrize(
    "kind",
    ["plane", "wide", "tails", "clusters", "lattice", "bits", "copies", "far", "tiny", "line"],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_each_kind_of_data(kind, weighted, solver):
    x, y = points(kind, 400, 0), points(kind, 333 if weighted else 400, 1)
    rng = np.random.default_rng(0)
    a, b = (
        rng.lognormal(0, 2, len(one)) * (rng.random(len(one)) > 0.1) if weighted else None
        for one in (x, y)
    )
    plan = lot.solve(x, y, epsilon=0, source_weights=a, target_weights=b, solver=solver)
    require_optimal(plan, cdist(x, y, "sqeuclidean"), a, b)
    assert weighted or np.count_nonzero(plan.dense()) == 400


@WAYS
@pytest.mark.parametrize("kind", ["plane", "bits", "line"])
@pytest.mark.parametrize("cost", ["euclidean", "cityblock", "cosine", "root"])
def test_each_cost(cost, kind, solver):
    x, y = points(kind, 300, 0) + 0.01, points(kind, 350, 1) + 0.01
    own = (lambda x, y: (x - y).abs().sum(-1).sqrt()) if cost == "root" else cost
    costs = cdist(x, y, "cityblock") ** 0.5 if cost == "root" else cdist(x, y, cost)
    require_optimal(lot.solve(x, y, epsilon=0, cost=own, solver=solver), costs)


@WAYS
@pytest.mark.parametrize("levels", [1, 3, 10**6])
def test_a_matrix_of_few_different_costs_takes_few_rounds(levels, solver):
    costs, events = np.random.default_rng(0).integers(levels, size=(500, 400)) - 1.0, []
    plan = lot.solve(cost_matrix=costs, epsilon=0, solver=solver, on_iteration=events.append)
    require_optimal(plan, costs)
    assert max(event.step for event in events) < 20 and events[-1].epsilon == 0


@WAYS
@pytest.mark.parametrize("rule", ["band", "few", "groups", "both"])
def test_masks_and_groups(rule, solver):
    x, y, numbers = points("plane", 300, 0), points("plane", 300, 1), np.arange(300)
    rng, options, allowed = np.random.default_rng(0), {}, np.ones((300, 300), bool)
    if rule != "groups":
        width = 20 if rule == "band" else 0
        allowed = np.abs(numbers[:, None] - numbers) <= width
        options["mask"] = allowed = allowed | (rng.random((300, 300)) < 0.02 * (rule != "band"))
    if rule in ("groups", "both"):
        options |= {"source_groups": numbers % 3, "target_groups": numbers % 3}
        allowed = allowed & (numbers[:, None] % 3 == numbers % 3)
    plan = lot.solve(x, y, epsilon=0, solver=solver, **options)
    require_optimal(plan, np.where(allowed, cdist(x, y, "sqeuclidean"), np.inf))


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (2, 3), (3000, 5), (2, 2000)])
@WAYS
def test_lopsided_sizes(shape, solver):
    x, y = points("plane", shape[0], 0), points("plane", shape[1], 1)
    require_optimal(lot.solve(x, y, epsilon=0, solver=solver), cdist(x, y, "sqeuclidean"))


@WAYS
@pytest.mark.parametrize("huge", [1e6, 1e10, 1e15, 1e30])
@pytest.mark.parametrize("share", [0.5, 0.95])
def test_a_huge_number_may_stand_for_a_forbidden_pair(huge, share, solver):
    rng = np.random.default_rng(0)
    costs, forbidden = rng.random((200, 200)), rng.random((200, 200)) < share
    plan = lot.solve(cost_matrix=np.where(forbidden, huge, costs), epsilon=0, solver=solver)
    least = costs[linear_sum_assignment(np.where(forbidden, np.inf, costs))].mean()
    assert plan.converged and plan.transport_cost == pytest.approx(least, rel=1e-6)


def test_a_gap_that_rounding_leaves_open_is_reported():
    far = [[1e11, 1e11], [-1e11, 3e10]]
    x, y = (np.vstack([points("plane", 200, seed), far]) for seed in (0, 1))
    with pytest.warns(lot.ConvergenceWarning, match="span too many digits"):
        assert not lot.solve(x, y, epsilon=0).converged


def test_a_problem_too_large_for_the_matrix_in_float32():
    x, y = (points("wide", 2000, seed).astype("f4") for seed in (0, 1))
    plan = lot.solve(x, y, solver="exact")
    least = ot.emd2([], [], cdist(x, y, "sqeuclidean"), numItermax=10**8)
    assert plan.transport_cost == pytest.approx(least, rel=1e-10) and plan.duality_gap < 1e-9


def test_a_cloud_onto_itself_and_labels_and_components():
    x, y = points("wide", 300, 0), points("wide", 300, 1)
    same = lot.solve(x, x[::-1].copy(), epsilon=0)
    assert same.converged and same.transport_cost == 0
    for options in ({"source_labels": x[:, 0] > 0}, {"components": 3}, {"components": 1}):
        plan = lot.solve(x, y, epsilon=0, **options)
        weights = (np.asarray(cloud.weights) for cloud in plan.problem.clouds)
        require_optimal(plan, plan.problem.cost_matrix().numpy(), *weights)


@pytest.mark.parametrize("kind", ["plane", "lattice", "clusters"])
def test_without_the_c_library(kind, monkeypatch):
    monkeypatch.setenv("LOT_KERNEL", "torch")
    x, y, a = points(kind, 250, 0), points(kind, 200, 1), 1 + np.arange(250) % 7.0
    plan = lot.solve(x, y, epsilon=0, source_weights=a)
    require_optimal(plan, cdist(x, y, "sqeuclidean"), a)


@pytest.mark.parametrize("rounds", [0, 1, 4, 8])
def test_a_time_limit_gives_a_feasible_plan_and_a_true_bound(rounds, monkeypatch):
    x, y, events = points("plane", 1500, 0), points("plane", 1400, 1), []
    clock = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e4 * (len(events) > rounds))
    with pytest.warns(lot.ConvergenceWarning, match="feasible, but its cost may be"):
        plan = lot.solve(x, y, solver=ON_ARCS, max_seconds=1e3, on_iteration=events.append)
    costs, (u, v) = cdist(x, y, "sqeuclidean"), plan.potentials()
    least = ot.emd2([], [], costs, numItermax=10**8)
    assert plan.stop_reason == "max_seconds" and plan.marginal_error < 1e-12
    assert (u[:, None] + v - costs).max() < 1e-9
    assert plan.transport_cost - plan.duality_gap < least < plan.transport_cost
    assert plan.transport_cost < (0.7 * costs.mean() if rounds < 8 else 1.2 * least)


def test_splitting_rows_keeps_both_marginals():
    flows = Flows(np.array([1, 0, 0]), np.array([0, 0, 1]), np.array([5, 3, 4]))
    split = flows.with_rows_split(np.array([0, 1, 0, 1]), np.array([2, 4, 5, 1]))
    assert sorted(zip(*split, strict=True)) == [
        (0, 0, 2),
        (1, 0, 4),
        (2, 0, 1),
        (2, 1, 4),
        (3, 0, 1),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_penalty": 1.0}, "no penalty on a marginal; give a positive epsilon"),
        ({"target": lot.Gaussian(torch.zeros(2))}, "two point clouds"),
        ({"solver": "sinkhorn"}, "needs a positive epsilon"),
        ({"solver": lot.Sinkhorn()}, "needs a positive epsilon"),
        ({"solver": "exact", "epsilon": 1.0}, "has no regularization"),
        ({"epsilon": -1.0}, "epsilon"),
    ],
)
def test_what_has_no_exact_plan(options, message):
    sides = {"source": points("plane", 20, 0), "target": points("plane", 20, 1), "epsilon": 0}
    with pytest.raises(ValueError, match=message):
        lot.solve(**sides | options)


def test_a_map_a_file_and_a_checkpoint(tmp_path):
    x = points("plane", 500, 0)
    y = (2 * x + 3)[np.random.default_rng(0).permutation(500)]
    transport = lot.fit(x, y, epsilon=0, inverse=True, max_steps=200)
    assert transport.plan.barycentric(x) == pytest.approx(2 * x + 3)
    assert np.abs(transport(x) - 2 * x - 3).mean() < 0.05
    assert np.abs(transport.inverse(2 * x + 3) - x).mean() < 0.05
    assert transport.recipe.reasons["epsilon"] == "you chose it" and not transport.refined
    transport.save(tmp_path / "t.pt")
    loaded = lot.load(tmp_path / "t.pt")
    assert (loaded.plan.dense() == transport.plan.dense()).all() and "duality gap" in str(
        loaded.verdict
    )

    (fitter := trainer()).fit(lot.DualOTModule(epsilon=0, solver=ON_ARCS), lot.PairDataModule(x, y))
    fitter.save_checkpoint(tmp_path / "dual.ckpt")
    plan = lot.DualOTModule.load_from_checkpoint(tmp_path / "dual.ckpt").plan
    require_optimal(plan, cdist(x, y, "sqeuclidean"))


def test_the_command(cli):
    x, y = points("plane", 200, 0), points("plane", 150, 1)
    np.save("x.npy", x), np.save("y.npy", y)
    said = cli("fit", "--source=x.npy", "--target=y.npy", "--epsilon=0", "--map=null", "--out=run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert "duality gap" in said and summary["duality_gap"] < 1e-9 and summary["epsilon"] == 0
    assert summary["transport_cost"] == pytest.approx(ot.emd2([], [], ot.dist(x, y)), rel=1e-6)
    cli("fit", "--resume=run")
