import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import lot
from lot.geometry.measures import PointCloud
from lot.geometry.sampler import PairSampler
from lot.mapping.bends import BendTest
from lot.mapping.overfitting import Overfitting
from tests.oracles import bent, trainer, uvp

X, BEFORE, NEW = np.random.default_rng(0).normal(size=(3, 1000, 2))
Y = bent(BEFORE).numpy()


@pytest.fixture(scope="module")
def plan():
    return lot.solve(X, Y)


def built(module, **options):
    module.attach(lot.PairDataModule(X, Y, **options))
    return module


def test_it_fits_the_plan_as_closely_as_five_times_the_steps_of_the_usual_one(plan):
    errors = {}
    for rate in (None, 3e-3):
        module = lot.BarycentricMapModule(plan, learning_rate=rate, debias=False)
        trainer().fit(module, lot.PairDataModule(X, Y))
        errors[module.progress.steps] = uvp(module.transport(NEW), plan.barycentric(NEW))
    assert errors[300] < 1.25 * errors[1500]


class WithOwnOptimizer(lot.BarycentricMapModule):
    def configure_optimizers(self):
        return torch.optim.SGD(self.trained_parameters(), 0.01)


class WithOwnBudget(lot.BarycentricMapModule):
    default_steps = 5000


@pytest.mark.parametrize(
    "options",
    [
        {"learning_rate": 1e-3},
        {"optimizer": "adam"},
        {"batch_size": 64},
        {"network": lot.MLP((16,))},
        {"distance": "cityblock"},
        {"exact_targets": False},
    ],
    ids=lambda options: next(iter(options)),
)
def test_training_that_the_user_has_chosen_keeps_its_steps(plan, options):
    assert built(lot.BarycentricMapModule(plan, **options)).usual_steps == 1500


def test_so_does_a_subclass_that_trains_in_its_own_way(plan):
    assert built(WithOwnOptimizer(plan)).usual_steps == 1500
    assert built(WithOwnBudget(plan)).usual_steps == 5000
    assert built(lot.BarycentricMapModule(plan, batch_size=None), batch_size=32).usual_steps == 1500


class SavingAt(Callback):
    def __init__(self, step, path):
        self.step, self.path = step, path

    def on_train_batch_end(self, trainer, stage, *_):
        if stage.progress.steps == self.step:
            trainer.save_checkpoint(self.path)


def test_a_resumed_run_ends_where_an_unbroken_one_does(plan, tmp_path):
    whole, resumed = (lot.BarycentricMapModule(plan, max_steps=60) for _ in range(2))
    saving = SavingAt(31, tmp_path / "half.ckpt")
    trainer(callbacks=[saving]).fit(whole, lot.PairDataModule(X, Y))
    trainer().fit(resumed, lot.PairDataModule(X, Y), ckpt_path=saving.path)
    np.testing.assert_allclose(resumed.transport(NEW), whole.transport(NEW), atol=1e-5)


def test_a_checkpoint_that_knows_of_none_keeps_the_usual_budget(plan, tmp_path):
    saving = SavingAt(5, tmp_path / "old.ckpt")
    module = lot.BarycentricMapModule(plan, max_steps=10)
    trainer(callbacks=[saving]).fit(module, lot.PairDataModule(X, Y))
    assert lot.BarycentricMapModule.load_from_checkpoint(saving.path).max_steps == 10
    checkpoint = torch.load(saving.path)
    del checkpoint["lot"]["short_schedule"]
    torch.save(checkpoint, saving.path)
    assert lot.BarycentricMapModule.load_from_checkpoint(saving.path).usual_steps == 1500


@pytest.mark.parametrize("first_step", [0, 123_456])
def test_even_batches_visit_each_row_as_often_as_its_weight_asks(first_step):
    weights = torch.arange(1000.0) % 4
    sampler = PairSampler(PointCloud(X, weights), None, (100, 100), evenly=True)
    rows = torch.cat([sampler(first_step + step).source.indices for step in range(150)])
    visits = rows.bincount(minlength=1000)
    # Independent draws would be off by up to about 17.
    assert (visits - 10 * weights).abs().max() <= 4 and not visits[weights == 0].any()


def test_even_batches_differ_by_rank_by_side_and_within_a_step():
    cloud = PointCloud(X)
    first, second = (PairSampler(cloud, cloud, (50, 50), rank=rank, evenly=True) for rank in (0, 1))
    batches = (*first(3), first(3, 1).source, second(3).source)
    assert len({tuple(batch.indices.tolist()) for batch in batches}) == 4


def test_refinement_stops_early_where_the_affine_map_is_right():
    x, y, new = np.random.default_rng(1).normal(size=(3, 10_000, 6))
    module = lot.BrenierModule(lot.fit(x, 2 * y + 1, max_steps=0))
    trainer().fit(module, lot.PairDataModule(x, 2 * y + 1))
    assert module.progress.stop_reason == "overfitting" and module.progress.steps <= 400
    assert uvp(module.transport(new), 2 * new + 1) < 0.15


def test_a_small_rise_counts_as_worse_only_beside_a_small_gain():
    rule, rise = Overfitting(), [torch.linspace(0, 2e-5, 100)] * 2
    assert rule.rise(rise, lowest=7.99, affine=8.0) > rule.sigmas
    assert rule.rise(rise, lowest=6.0, affine=8.0) == 0
    settled = [rule.has_settled_at_affine(lowest=one, affine=8.0) for one in (7.99, 8.001, 9.0)]
    assert settled == [False, True, False]


def with_one_bend(points, direction):
    return points + 1.5 * np.tanh(3 * points @ direction)[:, None] * direction


def test_refinement_learns_one_bent_column_among_many():
    x, y, new = np.random.default_rng(1).normal(size=(3, 6000, 24))
    y, truth = (with_one_bend(one, np.eye(24)[0]) for one in (y, new))
    module = lot.BrenierModule(lot.fit(x, y, max_steps=0))
    trainer().fit(module, lot.PairDataModule(x, y))
    assert uvp(module.transport(new)[:, :1], truth[:, :1]) < 2  # The affine map has 7.5.


def test_a_bend_is_found_across_the_columns_and_none_between_like_samples():
    x, y = np.random.default_rng(2).normal(size=(2, 8000, 12))
    direction, columns = np.full(12, 12**-0.5), torch.eye(12)
    along = with_one_bend(y, direction) @ direction
    bent_y = y + (along / along.std() - y @ direction)[:, None] * direction
    first, like, unlike = (PointCloud(one - one.mean(0)).whole() for one in (x, y, bent_y))
    assert not len(BendTest().directions(first, like, columns=columns))
    assert abs(BendTest().directions(first, unlike, columns=columns)[0].numpy() @ direction) > 0.8
