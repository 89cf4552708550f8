from dataclasses import replace

import numpy as np
import pytest
import torch
from pytorch_lightning.plugins import MixedPrecision

import lot
from lot.geometry.sampler import PairSampler
from tests.oracles import clouds, trainer, uvp

X, Y, A, _ = clouds(400, 500)


def to_meta(batch):
    return batch and batch._replace(
        **{name: part.to("meta") for name, part in batch._asdict().items() if part is not None}
    )


def step_on_meta(module, batch):
    """A meta tensor cannot be read by the host, nor mixed with a CPU tensor."""
    losses = []
    module.descend, module.log = lambda *terms, **_: losses.extend(terms), lambda *_, **__: None
    module.to("meta").training_step(type(batch)(*map(to_meta, batch)), 0)
    for loss in losses:
        loss.backward(retain_graph=True)
    return losses


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "cityblock", "cosine"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sgd_step": 0.1, "regularizer": "l2"},
        {"source_potential": lot.MLP((8,)), "target_penalty": 1.0},
    ],
)
def test_the_dual_step_stays_on_its_device(cost, options):
    data, module = (
        lot.PairDataModule(lot.PointCloud(X, A), Y),
        lot.DualOTModule(cost=cost, **options),
    )
    module.attach(data)
    losses = step_on_meta(module, PairSampler(*data.measures, (32, 32))(0))
    assert [loss.is_meta for loss in losses] == [True] * ("source_potential" in options)
    assert module.v.potential.values.is_meta


@pytest.mark.parametrize("kind", ["exact", "batch", "median", "refine"])
@pytest.mark.usefixtures("quick_scores")
def test_the_map_steps_stay_on_their_device(kind):
    data = lot.PairDataModule(X, Y)
    start = lot.fit(*data.measures, max_steps=1)
    module = (
        lot.RefinementModule(start)
        if kind == "refine"
        else lot.BarycentricMapModule(
            start.plan,
            exact_targets=kind == "exact",
            distance="cityblock" if kind == "median" else "sqeuclidean",
        )
    )
    trainer(max_steps=3).fit(module, data)
    batch = module.batch_source()()
    coupling = module.view.coupling
    coupling.sides = tuple(type(side)(*(one.to("meta") for one in side)) for side in coupling.sides)
    vars(coupling).pop("_transpose", None)
    if kind == "exact":
        module.targets = replace(module.targets, values=module.targets.values.to("meta"))
    (loss,) = step_on_meta(module, batch)
    assert loss.is_meta


def half_precision():
    return {"plugins": [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))]}


def fitted(options, **dual_options):
    data = lot.PairDataModule(X.astype(np.float32), Y.astype(np.float32), 128)
    dual = lot.DualOTModule(**dual_options)
    trainer(max_steps=150, **options()).fit(dual, data)
    mapper = lot.BarycentricMapModule(dual.plan, network=lot.MLP((32, 32)), batch_size=128)
    trainer(max_steps=150, **options()).fit(mapper, data)
    return mapper.transport


@pytest.fixture(
    scope="module",
    params=[
        {"epsilon": 0.01},
        {"epsilon": 0.3, "warm_start": False},
        {"epsilon": 0.3, "source_potential": lot.MLP((32,)), "target_potential": lot.MLP((32,))},
    ],
)
def in_float32(request):
    return request.param, fitted(dict, **request.param)


@pytest.mark.parametrize(
    "options",
    [lambda: {"precision": "bf16-mixed"}, half_precision, lambda: {"precision": "64-true"}],
)
def test_other_precisions_end_where_float32_does(options, in_float32):
    problem, plain = in_float32
    other = fitted(options, **problem)
    assert other.plan.transport_cost == pytest.approx(plain.plan.transport_cost, rel=0.01)
    assert uvp(other(X), plain(X)) < 0.5


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_precisions_that_would_be_wrong_are_refused(precision):
    with pytest.raises(ValueError, match="rounds potentials"):
        trainer(precision=precision).fit(lot.DualOTModule(), lot.PairDataModule(X, Y))


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_gpu_gives_the_cpus_answer():
    x, y = (torch.tensor(side).float() for side in clouds(5000, 6000)[:2])
    on_cpu, on_gpu = (
        lot.fit(x.to(device), y.to(device), max_steps=200) for device in ("cpu", "cuda")
    )
    assert on_gpu(x.cuda()).is_cuda and on_gpu.plan.converged
    assert uvp(on_gpu(x), on_cpu(x)) < 0.5
