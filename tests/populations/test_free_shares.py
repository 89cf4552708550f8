import json
from pathlib import Path

import numpy as np
import ot
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_sample_images, load_wine, make_moons
from sklearn.metrics import roc_auc_score

import lot
from lot.populations.matching import PopulationMatching
from tests.oracles import clouds, trainer
from tests.populations.made import batch, error, kept, mixing, reference

# Type 3 is the source's alone and type 4 the target's. Of the others, 40% of the mass is common.
X, TYPES, CLEAN = batch([300, 60, 120, 120, 0], 0)
Y, TARGET_TYPES = reference([60, 300, 120, 0, 120])
SHARED = TYPES < 3


@pytest.fixture(scope="module")
def free():
    return lot.fit(X, Y, shares="free", inverse=True, max_steps=300)


def test_types_are_kept_a_missing_one_stays_apart_and_shared_ones_mix(free):
    mapped = free(X)
    assert kept(mapped[SHARED], TYPES[SHARED], Y, TARGET_TYPES) > 0.99
    assert error(mapped[SHARED], CLEAN[SHARED]) < 0.3 and error(mapped, CLEAN) < 0.35
    assert min(mixing(mapped[one == TYPES], Y[one == TARGET_TYPES]) for one in range(3)) > 0.85
    assert error(X, CLEAN) > 0.7
    back = free.inverse(Y)
    assert kept(back[TARGET_TYPES < 3], TARGET_TYPES[TARGET_TYPES < 3], X, TYPES) > 0.99
    assert free.verdict["advice"] == [] and "Shares: free" in str(free.verdict)
    assert free.verdict["common_mass"] == pytest.approx(0.4, abs=0.07)


def test_the_plan_is_the_balanced_one_between_the_common_masses(free):
    plan = free.plan
    table = plan.transitions(TYPES, TARGET_TYPES)
    assert np.diag(table.loc[:2, :2]) == pytest.approx([0.25, 0.25, 0.5], abs=0.05)
    a, b = (np.asarray(cloud.weights) for cloud in plan.problem.clouds)
    assert a[TYPES == 3].sum() < 0.01 and b[TARGET_TYPES == 4].sum() < 0.01
    assert np.abs(plan.marginals()[0] - a).sum() < 0.03
    costs = ot.dist(X, Y)
    true = ot.sinkhorn(a, b, costs, plan.epsilon, method="sinkhorn_log", stopThr=1e-5)
    assert plan.transport_cost == pytest.approx((true * costs).sum(), rel=0.03)


def test_it_is_saved_whole(free, tmp_path):
    free.save(tmp_path / "t.pt")
    loaded = lot.load(tmp_path / "t.pt")
    assert (loaded(X) == free(X)).all() and loaded.plan.problem.as_given.source.uniform
    assert loaded.plan.dense() == pytest.approx(free.plan.dense())
    assert loaded.verdict["common_mass"] == free.verdict["common_mass"]
    assert loaded.verdict["far_source_rows"] == []


def test_the_modules_and_their_checkpoints(tmp_path):
    data, dual = lot.PairDataModule(X, Y), lot.DualOTModule(shares="free")
    (fitter := trainer()).fit(dual, data)
    fitter.save_checkpoint(tmp_path / "dual.ckpt")
    plan = lot.DualOTModule.load_from_checkpoint(tmp_path / "dual.ckpt").plan
    assert plan.dense() == pytest.approx(dual.plan.dense())
    (fitter := trainer()).fit(mapper := lot.BarycentricMapModule(plan, max_steps=200), data)
    fitter.save_checkpoint(tmp_path / "map.ckpt")
    loaded = lot.BarycentricMapModule.load_from_checkpoint(tmp_path / "map.ckpt")
    assert error(mapper.transport(X), CLEAN) < 0.4
    assert loaded.transport(X) == pytest.approx(mapper.transport(X))


@pytest.mark.parametrize(
    "change",
    [lambda x: x + 100, lambda x: 30 * x - 7, lambda x: x * np.geomspace(0.3, 3, 8) + 5],
    ids=["far", "other units", "other gains"],
)
def test_a_large_batch_effect(change):
    x, _, clean = batch([200, 100, 150, 50], 1)
    sides = (lot.PointCloud(change(x)), lot.PointCloud(reference([120, 160, 120, 100])[0]))
    moved = PopulationMatching().between(*sides).field(sides[0].points).numpy()
    assert error(moved, clean) < 0.45


def test_wide_constant_repeated_and_far_rows():
    lift = np.random.default_rng(0).normal(size=(8, 90)) / 8**0.5
    lift[:, 0] = 0
    x, y = np.repeat(X @ lift, 2, 0), Y @ lift
    x[0] = 1e6
    moved = (
        PopulationMatching().between(lot.PointCloud(x), lot.PointCloud(y)).field(torch.tensor(x))
    )
    assert error(moved.numpy()[2::2], CLEAN[1:] @ lift) < 0.35


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shares": "loose"}, "'fixed' or 'free'"),
        ({"source_penalty": 1.0}, "give one of them"),
        ({"source_groups": TYPES % 2, "target_groups": TARGET_TYPES % 2}, "mask or groups"),
        ({"refine": True}, "shares are free"),
        ({"target": lot.Gaussian(np.zeros(8))}, "two point clouds"),
        ({"source": X[:3]}, "3 different rows"),
    ],
)
def test_what_free_shares_cannot_do(options, message):
    with pytest.raises(ValueError, match=message):
        lot.fit(**{"source": X, "target": Y, "shares": "free"} | options)


def test_labels_and_free_shares_together():
    plan = lot.solve(X, Y, shares="free", source_labels=TYPES)
    assert (plan.transfer_labels()[0] == TARGET_TYPES)[TARGET_TYPES < 3].mean() > 0.99


def test_a_balanced_plan_that_converts_types_warns_and_says_how_much():
    with pytest.warns(lot.VerdictWarning, match='shares="free"'):
        transport = lot.fit(X, Y, max_steps=20)
    assert transport.verdict["torn_mass"] == pytest.approx(0.6, abs=0.08)
    assert "shares" in str(transport.plan.verdict)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [lambda x: x, lambda x: 3 * x + 50, lambda x: np.exp(x / 8)])
def test_equal_shares_draw_no_word(seed, change):
    counts = np.random.default_rng(seed).multinomial(600, [0.4, 0.3, 0.2, 0.1], 2)
    plan = lot.solve(batch(counts[0], seed)[0], change(reference(counts[1])[0]))
    assert "shares" not in str(plan.verdict)


def test_bending_is_no_tearing():
    x, y = np.random.default_rng(0).normal(size=(2, 800, 2))
    moons = [make_moons(800, noise=0.08, random_state=seed)[0] for seed in (0, 1)]
    for pair in ((x, y * [3, 0.3]), (x, np.exp(y)), (x[:, 0], y[:, 0] ** 3), moons):
        assert "shares" not in str(lot.solve(*pair).verdict)


def test_colour_transfer_is_informed_and_not_alarmed(cli):
    photos = [photo[::8, ::8] for photo in load_sample_images().images]
    for name, photo in zip("ab", photos, strict=True):
        Image.fromarray(photo).save(f"{name}.png")
    said = cli("fit", "--source=a.png", "--target=b.png", "--map=null", "--out=run")
    assert "if you mean to reshape" in said and "Advice" not in said
    assert lot.solve(*(one.reshape(-1, 3) / 255 for one in photos)).verdict["advice"] == []


@pytest.mark.parametrize("options", [{}, {"shares": "free"}, {"target_penalty": 20.0}])
def test_novelty_finds_the_type_that_the_source_lacks(options):
    scores = lot.solve(X, Y, **options).novelty()
    assert roc_auc_score(TARGET_TYPES == 4, scores) > 0.99
    assert 0.8 < np.median(scores[TARGET_TYPES < 3]) < 1.2


def test_novelty_needs_points():
    with pytest.raises(ValueError, match="same columns"):
        lot.solve(cost_matrix=ot.dist(X[:20], Y[:20])).novelty()


@pytest.mark.parametrize("options", [{}, {"source_penalty": 20.0}, {"regularizer": "l2"}])
def test_transitions_are_sums_of_the_dense_plan(options):
    plan, names = lot.solve(X, Y, **options), np.array(["a", "b", None, "d"])[TYPES]
    table = plan.transitions(names, TARGET_TYPES)
    dense = pd.DataFrame(plan.dense()).groupby(names).sum().T.groupby(TARGET_TYPES).sum().T
    assert list(table.index) == ["a", "b", "d"] and list(table.columns) == [0, 1, 2, 4]
    assert table.to_numpy() == pytest.approx(dense.to_numpy(), abs=2e-3)


def test_the_commands(cli):
    for name, points, types in (("a", X, TYPES), ("b", Y, TARGET_TYPES)):
        table = pd.DataFrame(points).add_prefix("pc").assign(kind=[f"t{one}" for one in types])
        table.rename(lambda row, name=name: f"{name}{row}").to_csv(f"{name}.csv")
    files = ("--source=a.csv", "--target=b.csv", "--label_column=kind")
    cli("fit", *files, "--shares=free", "--map.max_steps=100", "--out=run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["common_mass"] == pytest.approx(0.4, abs=0.07)
    cli("fit", "--resume=run", "--map.max_steps=200")
    cli("fit", "--plan=run/transport.pt", "--map.max_steps=200", "--out=again")
    assert max(error(lot.load(run)(X), CLEAN) for run in ("run", "again")) < 0.4

    cli("transitions", "run", "--output=flows.csv", "--picture=flows.png")
    flows = pd.read_csv("flows.csv", index_col=0)
    assert flows.loc["t2", "t2"] == pytest.approx(0.5, abs=0.05)
    assert np.asarray(Image.open("flows.png").convert("L")).std() > 10
    cli("novelty", "run", "--output=new.csv")
    new = pd.read_csv("new.csv")
    assert new["name"][1] == "b1" and roc_auc_score(TARGET_TYPES == 4, new["novelty"]) > 0.99
    cli("marginals", "run", "--output=masses.csv")
    masses = pd.read_csv("masses.csv").query("side == 'source'")
    assert masses["mass"][TYPES == 3].sum() < 0.01 < masses["weight"][TYPES == 3].sum()
    assert "must end in" in cli("transitions", "run", "--output=f.csv", "--picture=f", fails=True)


def test_a_target_of_one_type_does_not_draw_the_others_in():
    x, types, _ = batch([200, 200, 200], 3, shift=0.3)
    plan = lot.solve(x, reference([0, 0, 300])[0], shares="free", source_labels=types)
    assert plan.verdict["common_mass"] == pytest.approx(1 / 3, abs=0.05)
    assert (plan.transfer_labels()[0] == 2).mean() > 0.99


def test_unequal_shares_of_touching_types_are_no_batch_effect():
    x, types = load_wine(return_X_y=True)
    x = (x - x.mean(0)) / x.std(0)
    batches = np.random.default_rng(3).random(len(x)) < np.where(types == 0, 0.8, 0.3)
    assert lot.align(x, batches)(x, batches) == pytest.approx(x)


def test_the_targets_bounds_do_not_flatten_a_type_that_it_lacks():
    floor = Y[:, 1].min()
    x = np.vstack([Y[::2], Y[:150] - [0, 40, 0, 0, 0, 0, 0, 0]]) - floor
    transport = lot.fit(x, np.maximum(Y[1::2] - floor, 0), shares="free", max_steps=100)
    assert transport(x)[-150:, 1].mean() < -20 and transport.verdict["advice"] == []


def test_gaussians_show_no_gap_by_chance():
    for seed in range(20):
        x, y = clouds(400, 500, 2 + seed % 4, seed)[:2]
        assert "torn_mass" not in lot.solve(x, 2 * y + 3).verdict, seed
