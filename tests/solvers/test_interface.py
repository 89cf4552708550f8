"""Choosing a solver, restarting it and listening to it."""

import dataclasses
import importlib
import json
import pkgutil
import re

import numpy as np
import ot
import pandas as pd
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger

import lot
from tests.oracles import clouds, reference_plan, trainer
from tests.solvers.own import Lazy, Simplex

NAMES = ["auto", "sinkhorn", "multiscale", "sparse", "dual", "semidual"]
X, Y, A, B = clouds(300, 400)
WEIGHTS = {"source_weights": A, "target_weights": B}


@pytest.mark.parametrize("solver", NAMES)
def test_every_named_solver_finds_pots_cost(solver):
    plan, costs = lot.solve(X, Y, epsilon=0.5, solver=solver, **WEIGHTS), ot.dist(X, Y)
    expected = (reference_plan("entropy", A, B, costs, 0.5) * costs).sum()
    assert plan.converged and plan.transport_cost == pytest.approx(expected, rel=0.02)
    assert plan.recipe.solver == ("sinkhorn" if solver == "auto" else solver)


@pytest.mark.parametrize("solver", ["sinkhorn", "multiscale", "dual", "semidual"])
@pytest.mark.parametrize("options", [{"regularizer": "l2"}, {"target_penalty": 5.0}])
def test_named_solvers_agree_on_other_problems(solver, options):
    expected = lot.solve(X, Y, epsilon=0.5, tol=1e-3, **options).transport_cost
    plan = lot.solve(X, Y, epsilon=0.5, solver=solver, **options)
    assert plan.converged and plan.transport_cost == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("solver", "arguments", "reason"),
    [
        ("sinkhorn", {"source": lot.Gaussian([0.0] * 3), "target": Y}, "two point clouds"),
        ("sparse", {"source": X, "target": Y, "regularizer": "l2"}, "entropy"),
        ("multiscale", {"cost_matrix": ot.dist(X, Y)}, "has no points"),
        ("multiscale", {"source": X, "target": Y, "mask": ot.dist(X, Y) < 99}, "forbidden"),
        ("semidual", {"source": X, "target": lot.Gaussian([0.0] * 3)}, "cloud as target"),
        ("simplex", {"source": X, "target": Y}, "choose from auto, sinkhorn"),
        (lot.Sinkhorn, {"source": X, "target": Y}, "an instance"),
    ],
)
def test_a_solver_that_cannot_serve_says_why(solver, arguments, reason):
    with pytest.raises(ValueError, match=reason):
        lot.solve(**arguments, solver=solver)


def test_a_solvers_own_claim_is_not_believed():
    with pytest.warns(lot.ConvergenceWarning, match="stalled"):
        assert not lot.solve(X, Y, solver=Lazy()).converged


def test_the_wrappers_take_any_solver():
    assert lot.solve(X, Y, solver=lot.GapRepair(Lazy())).converged
    far = np.vstack([Y, [[1e6, 0, 0]]])
    plan = lot.solve(X, far, epsilon=1.0, solver=lot.FarRows(lot.DualAscent()))
    assert plan.converged
    assert plan.transport_cost == pytest.approx(ot.emd2([], [], ot.dist(X, far)), rel=0.02)


@pytest.mark.parametrize(
    "solver",
    ["sparse", lot.GapRepair(lot.Sinkhorn(loop=lot.SinkhornLoop(memory=2))), Simplex()],
    ids=["name", "built in", "own"],
)
def test_a_module_takes_a_solver_and_its_checkpoint_gives_the_plan_back(solver, tmp_path):
    module, fitting = lot.DualOTModule(solver=solver), trainer()
    fitting.fit(module, lot.PairDataModule(X, Y))
    np.testing.assert_allclose(module.plan.dense(), lot.solve(X, Y, solver=solver).dense())
    fitting.save_checkpoint(tmp_path / "dual.ckpt")
    again = {"solver": solver} if isinstance(solver, Simplex) else {}
    loaded = lot.DualOTModule.load_from_checkpoint(tmp_path / "dual.ckpt", **again)
    assert loaded.solver == solver and loaded.plan.recipe == module.plan.recipe
    np.testing.assert_allclose(loaded.plan.dense(), module.plan.dense())


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("semidual", "semidual"),
        ("{class_path: lot.Sinkhorn, init_args: {max_iterations: 99}}", "sinkhorn"),
        ("{class_path: lot.FarRows, init_args: {solver: lot.Multiscale}}", "multiscale"),
        ("tests.solvers.own.Simplex", "Simplex"),
    ],
)
def test_a_config_names_a_solver_and_reruns(cli, tables, tmp_path, given, name):
    files = ("--source", tables[0], "--target", tables[1], "--map=null")
    assert re.search(f"solver +{name}", cli("fit", *files, "--solver", given, "--out=run"))
    cli("fit", "--config=run/config.yaml", "--out=again")
    summary = json.loads((tmp_path / "again/summary.json").read_text())
    assert summary["converged"] and summary["recipe"]["solver"] == name


def iterations(*sides, **options):
    events = []
    plan = lot.solve(*sides, on_iteration=events.append, **options)
    assert plan.converged
    return plan, events


@pytest.mark.parametrize("solver", NAMES)
def test_events_end_at_the_plans_own_figures(solver):
    plan, events = iterations(X, Y, epsilon=0.2, solver=solver)
    last = [event for event in events if event.shape == (300, 400)][-1]
    assert last.epsilon == 0.2 and last.marginal_error <= 0.01
    assert last.objective == pytest.approx(plan.dual_objective, rel=0.01)


@pytest.mark.parametrize("solver", NAMES)
def test_a_start_between_other_points_spares_work_and_changes_no_answer(solver):
    rng, options = np.random.default_rng(1), {"epsilon": 0.1, "solver": solver}
    earlier = lot.solve(X, Y, epsilon=0.1)
    x = rng.permutation(np.vstack([X, X[:1]])) + 0.002 * rng.normal(size=(301, 3))
    cold, cold_events = iterations(x, Y, **options)
    warm, warm_events = iterations(x, Y, init=earlier, **options)
    assert warm.transport_cost == pytest.approx(cold.transport_cost, rel=0.02)
    assert (warm.steps or 0, len(warm_events)) < (cold.steps or 0, len(cold_events))


def test_a_restart_keeps_the_default_epsilon_right_however_far_the_points_moved():
    centres = 40 * np.eye(3).repeat(100, 0)
    earlier = lot.solve(X + centres, Y[:300] + centres)
    assert earlier.recipe.narrowing < 0.25
    for x, y in ((X + centres + 0.01 * Y[:300], Y[:300] + centres), (X, Y[:300])):
        assert lot.solve(x, y, init=earlier).epsilon == pytest.approx(
            lot.solve(x, y).epsilon, rel=0.1
        )


def test_a_start_from_quite_another_problem_does_no_harm():
    earlier = lot.solve(1000 * X, 1000 * Y + 5000)
    plan = lot.solve(X, Y, init=earlier)
    assert plan.converged
    assert plan.transport_cost == pytest.approx(lot.solve(X, Y).transport_cost, rel=0.01)


def test_a_start_may_be_a_run_folder_and_must_be_a_plan(cli, tables, run, tmp_path):
    files = ("--source", tables[0], "--target", tables[1], "--map=null")
    cli("fit", *files, "--init", run, "--out=warm")
    counts = [
        pd.read_csv(one / "metrics.csv")["dual/points"].count() for one in (run, tmp_path / "warm")
    ]
    assert counts[1] <= 2 < counts[0]
    with pytest.raises(ValueError, match="init must be an earlier plan"):
        lot.solve(X, Y, init=np.zeros(300))
    with pytest.raises(ValueError, match="between the dimensions"):
        lot.solve(X[:, :2], Y[:, :2], init=run)


def test_a_trainers_logger_hears_every_iteration(tmp_path):
    module, events = lot.DualOTModule(), []
    module.listeners.append(events.append)
    logger = CSVLogger(tmp_path)
    trainer(logger=logger).fit(module, lot.PairDataModule(X, Y))
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")["dual/marginal_error"].dropna()
    np.testing.assert_allclose(logged[: len(events)], [event.marginal_error for event in events])
    assert len(events) > 3


def test_a_continuous_side_is_solved_as_the_module_solves_it():
    source, options = lot.Gaussian(torch.zeros(8)), {"epsilon": 8.0, "max_steps": 20, "tol": 0}
    y = clouds(9, 40, 8)[1]
    module = lot.DualOTModule(**options)
    trainer().fit(module, lot.PairDataModule(source, y))
    np.testing.assert_allclose(lot.solve(source, y, **options).v(y), module.plan.v(y), atol=1e-4)


def settings_classes():
    for package in ("lot.solvers", "lot.problems", "lot.mapping"):
        path = importlib.import_module(package).__path__
        for module in pkgutil.walk_packages(path, f"{package}."):
            for kind in vars(importlib.import_module(module.name)).values():
                if dataclasses.is_dataclass(kind) and kind.__module__ == module.name:
                    yield kind


def test_every_threshold_is_documented():
    undocumented = [
        f"{kind.__name__}.{name}"
        for kind in settings_classes()
        if kind.__name__ not in ("Options", "Progress")  # A user's arguments, and a run's state.
        for name in vars(kind).get("__annotations__", ())
        if type(getattr(kind, name, None)) in (int, float) and f"{name}:" not in kind.__doc__
    ]
    assert undocumented == [] and len(list(settings_classes())) > 20


@pytest.mark.parametrize("earlier_labels", [None, X[:, 0] > 0])
def test_a_label_aware_solve_takes_a_start(earlier_labels):
    earlier, labels = lot.solve(X, Y, source_labels=earlier_labels), X[:, 0] > 0
    cold, warm = (lot.solve(X, Y, source_labels=labels, init=one) for one in (None, earlier))
    assert warm.converged and warm.transport_cost == pytest.approx(cold.transport_cost, rel=0.01)


def test_a_chain_of_small_moves_does_not_keep_an_old_epsilon():
    centres, plan = 5.0 * np.indices((2, 2, 2)).reshape(3, -1).T.repeat(50, 0), None
    for width in np.geomspace(0.6, 0.05, 30):
        sides = (centres + width * Y, centres + width * Y[::-1])
        plan = lot.solve(*sides, init=plan)
    assert plan.epsilon < 2 * lot.solve(*sides).epsilon


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: lot.Sinkhorn(max_iterations=1e4), "max_iterations must be a whole number"),
        (lambda: lot.FarRows("sinkhorn"), "solver must be an instance of Solver"),
        (lambda: lot.GapRepair(lot.Sinkhorn), "solver must be an instance of Solver"),
    ],
)
def test_a_bad_setting_is_named(make, reason):
    with pytest.raises(ValueError, match=reason):
        make()


def test_a_solvers_settings_and_misspellings_on_the_command_line(cli, tables):
    files = ("--source", tables[0], "--target", tables[1], "--map=null")
    assert "unknown solver 'sinkhron'" in cli("fit", *files, "--solver=sinkhron", fails=True)
    printed = cli("fit", *files, "--solver=lot.Sinkhorn", "--solver.max_iterations=1")
    assert "NOT converged" in printed and "raise its own limits" in printed
