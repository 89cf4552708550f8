"""A subclass's optimizers and schedulers, and the Trainer's clipping and accumulation."""

import copy
import warnings

import pytest
import torch
from pytorch_lightning import Callback
from torch import nn
from torch.optim import SGD, Adam
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR

import lot
from lot.training.setups import UnusedSettingWarning
from tests.oracles import clouds, trainer

X, Y = (torch.tensor(one).float() for one in clouds()[:2])
PLAN = lot.solve(X, Y, epsilon=1.0)
RATE = 0.01


def data(batch_size=32):
    return lot.PairDataModule(X, Y, batch_size)


def network(outputs):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, outputs))


class Velocity(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = network(3)

    def forward(self, points, times, lengths):
        return self.layers(points) * (1 + times[:, None])


STAGES = {
    "dual": (
        lot.DualOTModule,
        lambda: {"source_potential": network(1), "epsilon": 4.0, "tol": 0, "warm_start": False},
    ),
    "map": (lot.BarycentricMapModule, lambda: {"plan": PLAN, "network": network(3)}),
    "flow": (lot.FlowModule, lambda: {"plan": PLAN, "network": Velocity()}),
}


def module(stage, given=(), **methods):
    kind, arguments = STAGES[stage]
    return type("Own", (kind,), methods)(**arguments(), **dict(given))


def weights(stage):
    return torch.cat([one.detach().flatten() for one in stage.trained_parameters()])


class Record(Callback):
    def __init__(self):
        self.rates, self.moves, self.gradients = [], [], []

    def on_before_optimizer_step(self, trainer, stage, optimizer):
        self.rates.append([group["lr"] for group in optimizer.param_groups])
        self.before = weights(stage)

    def on_train_batch_end(self, trainer, stage, *_):
        if not stage.accumulated:
            self.moves.append(weights(stage) - self.before)
            self.gradients.append(torch.cat([p.grad.flatten() for p in stage.trained_parameters()]))


def halves(stage):
    first, *rest = stage.trained_parameters()
    return SGD([first], RATE), SGD(rest, RATE)


def one(stage):
    return SGD(stage.parameters(), RATE)


def halving(optimizer, **options):
    return {"scheduler": StepLR(optimizer, 1, 0.5), **options}


def plateau(stage, optimizer):
    """Its threshold is never met, so it halves the rate at each call but the first."""
    rule = ReduceLROnPlateau(optimizer, factor=0.5, patience=0, threshold=1e9, threshold_mode="abs")
    return rule, "dual/objective" if stage.name == "dual" else "map/loss"


CONSTANT, BY_STEP, BY_EPOCH = [0] * 6, [0, 1, 2, 3, 4, 5], [0, 0, 1, 1, 2, 2]
FORMS = {
    "one": (one, CONSTANT),
    "list of one": (lambda s: [one(s)], CONSTANT),
    "list of two": (lambda s: list(halves(s)), CONSTANT),
    "tuple of two": (halves, CONSTANT),
    "two lists": (lambda s: ([o := one(s)], [StepLR(o, 1, 0.5)]), BY_EPOCH),
    "two lists of two": (
        lambda s: (both := list(halves(s)), [halving(o, interval="step") for o in both]),
        BY_STEP,
    ),
    "dict": (lambda s: {"optimizer": one(s)}, CONSTANT),
    "dict with a scheduler": (
        lambda s: {"optimizer": (o := one(s)), "lr_scheduler": StepLR(o, 1, 0.5)},
        BY_EPOCH,
    ),
    "by step": (
        lambda s: {"optimizer": (o := one(s)), "lr_scheduler": halving(o, interval="step")},
        BY_STEP,
    ),
    "every second epoch": (
        lambda s: {"optimizer": (o := one(s)), "lr_scheduler": halving(o, frequency=2)},
        [0, 0, 0, 0, 1, 1],
    ),
    "two dicts": (
        lambda s: tuple({"optimizer": o, "lr_scheduler": halving(o)} for o in halves(s)),
        BY_EPOCH,
    ),
    "plateau": (
        lambda s: {
            "optimizer": (o := one(s)),
            "lr_scheduler": dict(zip(("scheduler", "monitor"), plateau(s, o), strict=True)),
        },
        [0, 0, 0, 0, 1, 1],
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stage", STAGES)
def test_each_form_of_configure_optimizers_takes_its_own_steps(stage, form):
    (configure, halvings), record = FORMS[form], Record()
    own = module(stage, configure_optimizers=lambda self: configure(self))
    trainer(max_epochs=3, limit_train_batches=2, callbacks=[record]).fit(own, data())
    assert [set(rates) for rates in record.rates] == [{RATE / 2**count} for count in halvings]
    for rates, move, gradient in list(
        zip(record.rates, record.moves, record.gradients, strict=True)
    )[:-1]:
        torch.testing.assert_close(move, -rates[0] * gradient, atol=1e-6, rtol=1e-3)


@pytest.mark.parametrize("stage", STAGES)
def test_a_schedule_can_ask_the_trainer_for_its_steps(stage):
    def configure(self):
        steps = self.trainer.estimated_stepping_batches
        rule = torch.optim.lr_scheduler.LinearLR(optimizer := one(self), 1, 0, steps)
        return [optimizer], [{"scheduler": rule, "interval": "step"}]

    fitter = trainer(max_epochs=2, limit_train_batches=2, callbacks=[record := Record()])
    fitter.fit(module(stage, configure_optimizers=configure), data())
    assert [rate / RATE for (rate,) in record.rates] == pytest.approx([1, 0.75, 0.5, 0.25])


def test_no_optimizer_leaves_the_network_as_it_is():
    own = module("map", configure_optimizers=lambda self: None)
    trainer(max_steps=3).fit(own, data())
    assert torch.equal(weights(own), nn.utils.parameters_to_vector(network(3).parameters()))


def test_lbfgs_fits_a_linear_map_at_once():
    class Own(lot.BarycentricMapModule):
        def configure_optimizers(self):
            return torch.optim.LBFGS(self.parameters(), line_search_fn="strong_wolfe")

    trainer(max_steps=3).fit(own := Own(PLAN, network=nn.Linear(3, 3)), data())
    ones = torch.cat([X, torch.ones(len(X), 1)], 1)
    best = ones @ torch.linalg.lstsq(ones, PLAN.barycentric(X)).solution
    torch.testing.assert_close(own(X), best, atol=0.05, rtol=0)


def test_a_scheduler_on_the_stages_own_optimizer_starts_at_its_peak():
    def configure(self):
        optimizer = lot.BarycentricMapModule.configure_optimizers(self)
        return {"optimizer": optimizer, "lr_scheduler": halving(optimizer, interval="step")}

    own, record = module("map", {"learning_rate": 0.4}, configure_optimizers=configure), Record()
    trainer(max_steps=3, callbacks=[record]).fit(own, data())
    assert record.rates == [[0.4], [0.2], [0.1]]


def test_two_optimizers_resume_as_an_unbroken_run(tmp_path):
    def configure(self):
        first, *rest = self.trained_parameters()
        both = [Adam([first], RATE), SGD(rest, RATE, momentum=0.9)]
        return both, [{"scheduler": StepLR(o, 2, 0.7), "interval": "step"} for o in both]

    class Save(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 5:
                trainer.save_checkpoint(tmp_path / "fifth.ckpt")

    whole, resumed = (module("map", configure_optimizers=configure) for _ in range(2))
    trainer(max_steps=12, callbacks=[Save()]).fit(whole, data())
    trainer(max_steps=12).fit(resumed, data(), ckpt_path=tmp_path / "fifth.ckpt")
    assert torch.equal(whole(X), resumed(X))


@pytest.mark.parametrize(("algorithm", "order"), [("norm", 2), ("value", torch.inf)])
@pytest.mark.parametrize("stage", STAGES)
def test_the_trainer_clips(stage, algorithm, order):
    options = {"gradient_clip_val": 1e-3, "gradient_clip_algorithm": algorithm}
    trainer(max_steps=3, callbacks=[record := Record()], **options).fit(module(stage), data())
    assert [float(one.norm(order)) for one in record.gradients] == pytest.approx([1e-3] * 3, 0.01)


@pytest.mark.parametrize("stage", STAGES)
def test_a_step_takes_the_mean_gradient_of_its_own_distinct_batches(stage):
    parts, batches = [], []

    class Apart(Callback):
        def on_train_batch_start(self, trainer, stage, batch, index):
            batches.append(tuple(batch.source.indices.tolist()))

        def on_before_backward(self, trainer, stage, loss):
            found = torch.autograd.grad(3 * loss, stage.trained_parameters(), retain_graph=True)
            parts.append(torch.cat([one.flatten() for one in found]))

    own, record = module(stage, {"batch_size": 16}), Record()
    fitter = trainer(max_steps=4, accumulate_grad_batches=3, callbacks=[Apart(), record])
    fitter.fit(own, data())
    assert own.progress.steps == fitter.global_step == 4 and len(set(batches)) == 12
    means = torch.stack(parts).unflatten(0, (4, 3)).mean(1)
    torch.testing.assert_close(torch.stack(record.gradients), means)


def test_a_subclass_may_add_to_the_loss():
    def training_step(self, batch, batch_idx):
        loss = lot.BarycentricMapModule.training_step(self, batch, batch_idx)
        return loss + 100 * sum(one.square().sum() for one in self.trained_parameters())

    own = module(
        "map", {"learning_rate": 0.05, "exact_targets": False}, training_step=training_step
    )
    trainer(max_steps=150).fit(own, data())
    assert weights(own).abs().max() < 0.02


def test_steps_that_were_written_for_manual_optimization_still_train():
    def unreturned(self, batch, batch_idx):
        lot.BarycentricMapModule.training_step(self, batch, batch_idx)

    def by_hand(self, batch, batch_idx):
        optimizer = self.optimizers()
        optimizer.zero_grad()
        self.manual_backward((self.map(batch.source.points) - 5).square().mean())
        optimizer.step()

    plain, silent = module("map"), module("map", training_step=unreturned)
    own = module("map", {"learning_rate": 0.1}, training_step=by_hand)
    for stage in (plain, silent, own):
        trainer(max_steps=100).fit(stage, data())
    assert torch.equal(plain(X), silent(X)) and (own(X) - 5).abs().max() < 0.5
    assert torch.equal(copy.deepcopy(own.average)(X), own.average(X))


def test_vector_potentials_say_that_they_have_no_use_for_an_optimizer():
    own = type("Own", (lot.DualOTModule,), {"configure_optimizers": lambda self: one(self)})()
    with pytest.warns(UnusedSettingWarning, match="your optimizer and gradient_clip_val will"):
        trainer(gradient_clip_val=1).fit(own, data())
    with warnings.catch_warnings(action="error", category=UnusedSettingWarning):
        trainer().fit(plain := lot.DualOTModule(), data())
    assert torch.equal(own.plan.dense(), plain.plan.dense())
