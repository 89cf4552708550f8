"""A user's networks in the Trainer's precision, and backbones from torchvision and timm."""

import warnings

import pytest
import timm
import torch
from torch import nn
from torchvision.models import resnet18
from torchvision.models.segmentation import lraspp_mobilenet_v3_large

import lot
from tests.oracles import clouds, trainer

X, Y = (torch.tensor(one).float() for one in clouds()[:2])
IMAGES = torch.rand(2, 24, 1, 16, 16, generator=torch.Generator().manual_seed(0))
IMAGES[1] = IMAGES[1] / 2 + 1


class Probe(nn.Linear):
    """Notes its output's type while it is trained, and while it is only asked."""

    def __init__(self, outputs, seen):
        super().__init__(3, outputs)
        self.note = lambda trained, dtype: seen.add((trained, dtype))

    def forward(self, points, *_):
        output = super().forward(points)
        self.note(output.requires_grad, output.dtype)
        return output


def precise_cost(x, y):
    assert not torch.is_autocast_enabled("cpu")
    return (x - y).square().sum(-1)


@pytest.mark.parametrize("full_precision", [False, True])
@pytest.mark.parametrize("stage", ["dual", "map", "flow"])
def test_a_network_trains_in_the_trainers_precision_and_the_cost_does_not(stage, full_precision):
    seen, options = set(), {"full_precision": full_precision}
    plan = lot.solve(X, Y, epsilon=1.0, cost=precise_cost)
    if stage == "dual":
        module = lot.DualOTModule(
            source_potential=Probe(1, seen), cost=precise_cost, tol=0, **options
        )
    elif stage == "map":
        module = lot.BarycentricMapModule(
            plan, network=Probe(3, seen), distance=precise_cost, **options
        )
    else:
        module = lot.FlowModule(plan, network=Probe(3, seen), **options)
    trainer(max_steps=3, precision="bf16-mixed", limit_val_batches=0).fit(
        module, lot.PairDataModule(X, Y)
    )
    trained = {dtype for is_trained, dtype in seen if is_trained}
    assert trained == {torch.float32 if full_precision else torch.bfloat16}


@pytest.mark.usefixtures("small_draws")
def test_a_plans_own_potential_stays_precise_while_a_map_trains():
    seen, data = set(), lot.PairDataModule(lot.Gaussian(torch.zeros(3)), Y, 32)
    dual = lot.DualOTModule(source_potential=Probe(1, seen), regularizer="l2", max_steps=2)
    trainer().fit(dual, data)
    seen.clear()
    trainer(max_steps=3, precision="bf16-mixed").fit(lot.BarycentricMapModule(dual.plan), data)
    assert seen == {(False, torch.float32)}


def test_a_potential_that_bf16_rounds_too_coarsely_says_so():
    def fit(**options):
        nn.init.constant_((large := nn.Linear(3, 1)).bias, 500)
        module = lot.DualOTModule(source_potential=large, epsilon=1.0, **options)
        trainer(max_steps=3, precision="bf16-mixed").fit(module, lot.PairDataModule(X, Y))

    with pytest.warns(lot.ConvergenceWarning, match="full_precision=True"):
        fit()
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(full_precision=True)
    assert not any("full_precision" in str(one.message) for one in caught)


BACKBONES = {
    "resnet": lambda: resnet18(num_classes=8),
    "segmentation": lambda: lraspp_mobilenet_v3_large(weights_backbone=None, num_classes=4),
    "transformer": lambda: timm.create_model("test_vit", img_size=16, num_classes=0, drop_rate=0.1),
    "pyramid": lambda: timm.create_model("test_resnet", features_only=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BACKBONES)
def test_a_backbone_serves_as_a_potential_and_as_a_map(name, tmp_path):
    (x, y), backbone = IMAGES, lot.Backbone(BACKBONES[name]())
    data, options = lot.PairDataModule(x, y), {"optimizer": "adam", "max_steps": 4}
    dual = lot.DualOTModule(source_potential=backbone, epsilon=5.0, tol=0, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer(limit_val_batches=0).fit(dual, data)
    assert not any("eval mode" in str(one.message) for one in caught)
    assert dual.u.potential.network.head.weight.any()
    mapper = lot.BarycentricMapModule(lot.solve(x, y), network=backbone, **options)
    trainer(limit_val_batches=0).fit(mapper, data)
    mapped = mapper.transport(x)
    assert mapper.map.network.head.weight.any() and abs(mapped.mean() - y.mean()) < 0.05
    torch.testing.assert_close(mapper.transport(x[:1]), mapped[:1], atol=1e-4, rtol=0)
    mapper.transport.save(tmp_path / "map.pt")
    assert torch.equal(lot.load(tmp_path / "map.pt", trusted=True)(x), mapped)


def test_a_bare_classifier_is_a_potential_if_it_has_one_output():
    def fit(outputs):
        network = timm.create_model("test_resnet", in_chans=1, num_classes=outputs)
        module = lot.DualOTModule(source_potential=network, epsilon=5.0, tol=0, max_steps=2)
        trainer().fit(module, lot.PairDataModule(*IMAGES))
        return module.plan

    assert fit(1).u(IMAGES[0, :1]).isfinite().all()
    with pytest.raises(ValueError, match=r"not 10; lot\.Backbone"):
        fit(10)


def test_the_convnets_pooling_is_torchs_adaptive_one():
    pooling, images = lot.ConvNet().build((9, 3), scalar=True).body[-2], torch.randn(2, 5, 9, 3)
    torch.testing.assert_close(pooling(images), nn.functional.adaptive_avg_pool2d(images, 4))


class Shrunk(lot.BarycentricMapModule):
    def __init__(self, plan, weight=0.0):
        super().__init__(plan, max_steps=40, exact_targets=False)
        self.weight = weight

    def training_step(self, batch, index):
        penalty = self(batch.source.points)[:, 0].square().mean()
        return super().training_step(batch, index) + self.weight * penalty


def test_a_loss_on_the_modules_own_output_trains_it_and_the_subclass_reloads(tmp_path):
    plan, sizes = lot.solve(X, Y, epsilon=1.0), []
    for weight in (0.0, 100.0):
        (fitter := trainer()).fit(module := Shrunk(plan, weight), lot.PairDataModule(X, Y))
        sizes.append(module(X)[:, 0].square().mean())
    assert sizes[1] < sizes[0] / 2
    fitter.save_checkpoint(tmp_path / "map.ckpt")
    assert torch.equal(Shrunk.load_from_checkpoint(tmp_path / "map.ckpt")(X), module(X))


def test_a_map_that_diverges_says_so(tmp_path):
    class Rash(lot.BarycentricMapModule):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e6)

    module = Rash(lot.solve(X, Y), network=nn.Linear(3, 3), max_steps=40)
    with pytest.warns(lot.ConvergenceWarning, match="diverged"):
        trainer().fit(module, lot.PairDataModule(X, Y))
    module.transport.save(tmp_path / "t.pt")
    assert "diverged" in lot.load(tmp_path / "t.pt", trusted=True).verdict["advice"][0]
