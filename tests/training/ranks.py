"""Run under torchrun by test_distributed.py. Each rank saves what it ended up with."""

import math
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from pytorch_lightning import Callback
from torch import nn

import lot
from lot.callbacks.checkpoints import StageCheckpoint
from lot.reductions.workers import sharing_work
from lot.solvers.linear import sparse_model
from tests.oracles import clouds, skipping_solver, trainer
from tests.populations.made import batch, reference


def linear_pair():
    torch.manual_seed(0)
    return [nn.Linear(3, 1).double() for _ in range(2)]


class Traffic(Callback):
    """The shapes that go into collectives during one whole turn of Lightning's loop."""

    def on_train_batch_start(self, trainer, module, batch, index):
        if index == 2:
            self.profile = torch.profiler.profile(record_shapes=True)
            self.profile.start()
        if index == 3:
            dist.barrier()  # gloo's own thread records the message, and may not have run yet.
            self.profile.stop()
            events = [one for one in self.profile.events() if one.name != "gloo:barrier"]
            self.sizes = [one.input_shapes[0] for one in events if one.name.startswith("gloo:")]


def keep(kept, value):
    kept.append(value)
    return value


def main(folder):
    results = {}
    x, y, _, _ = clouds(5000, 3000)

    def fit(module, data, steps, **options):
        trainer(devices=1, num_nodes=2, strategy="ddp", max_steps=steps, **options).fit(
            module, data
        )
        return module

    cold = {"epsilon": 4.0, "warm_start": False, "tol": 0}
    data = lot.PairDataModule(x, y, 64)
    results["sgd"] = fit(lot.DualOTModule(sgd_step=0.5, **cold), data, 1).u.potential.values
    u, v = linear_pair()
    fit(lot.DualOTModule(source_potential=u, target_potential=v, **cold), data, 1)
    results["gradient"] = u.weight.grad

    checkpoint = StageCheckpoint(Path(folder) / "dual.ckpt", seconds=math.inf)
    traffic = Traffic()
    module = fit(
        lot.DualOTModule(**cold),
        data,
        5,
        callbacks=[traffic, checkpoint],
        enable_checkpointing=True,
    )
    results["averaged"], results["traffic"] = module.u.potential.values, traffic.sizes

    dual = fit(lot.DualOTModule(epsilon=1.0), data, 50)
    results["plan"] = torch.as_tensor(dual.plan.potentials()[0])
    mapper = fit(lot.BarycentricMapModule(dual.plan, batch_size=64), data, 20)
    refiner = fit(lot.RefinementModule(mapper.transport, batch_size=64), data, 40)
    results["refined"] = nn.utils.parameters_to_vector(
        [*refiner.map.parameters(), *refiner.v.parameters()]
    ).detach()
    gradient = fit(lot.BrenierModule(mapper.transport, batch_size=64), data, 40)
    results["brenier"] = nn.utils.parameters_to_vector(gradient.parameters()).detach()
    flow = fit(lot.FlowModule(dual.plan, latent=2, network=lot.MLP((8,))), data, 20)
    results["flow"] = nn.utils.parameters_to_vector(flow.parameters()).detach()
    mixed = fit(
        lot.DualOTModule(**cold), lot.PairDataModule(lot.Gaussian(torch.zeros(3)), y[:200], 64), 5
    )
    results["mixed"] = torch.cat(
        [mixed.v.potential.values, mixed.u.potential.network.head.weight.detach()[0]]
    )
    results["semidual"] = fit(lot.SemiDualOTModule(**cold), data, 3).v.potential.values
    streaming = lot.PairDataModule(lot.Gaussian(torch.zeros(12)), clouds(9, 300, 12)[1], 256)
    streamed = fit(lot.DualOTModule(tol=0), streaming, 25).plan
    results["streamed"] = torch.cat(
        [streamed.coupling.v.values, torch.tensor([streamed.chi_squared])]
    )
    with sharing_work():
        results["shared rows"] = torch.as_tensor(mapper.transport(x[:101]))
    results["own rows"] = torch.as_tensor(mapper.transport(x[:101]))
    listed, regrouped = [], sparse_model.regrouped
    with mock.patch.object(
        sparse_model, "regrouped", lambda *given: keep(listed, regrouped(*given))
    ):
        wide = lot.PairDataModule(*clouds(6000, 6000, 16)[:2])
        results["modelled"] = fit(lot.DualOTModule(), wide, 5).plan.sides[0].potential
    results["listed rows"] = torch.cat([part.rows for part in listed[-1]]).unique()
    with mock.patch.object(
        sparse_model, "regrouped", lambda *given: keep(listed, regrouped(*given))
    ):
        skipping = lot.DualOTModule(solver=skipping_solver())
        results["skipped"] = torch.cat([one.potential for one in fit(skipping, data, 5).plan.sides])
    results["visited entries"] = sum(len(part.rows) for part in listed[-1])
    batches = lot.PairDataModule(batch([300, 60, 120], 0)[0], reference([60, 300, 120])[0])
    free = fit(lot.DualOTModule(shares="free"), batches, 5).plan
    corrector = fit(lot.BarycentricMapModule(free, batch_size=64), batches, 20)
    results["free"] = nn.utils.parameters_to_vector(corrector.map.parameters()).detach()
    results["common"] = torch.as_tensor(free.marginals()[0])
    exact = fit(lot.DualOTModule(epsilon=0), lot.PairDataModule(x[:1700], y[:1500]), 5).plan
    results["exact"], results["exact cost"] = exact.coupling.columns, exact.transport_cost
    torch.save(results, f"{folder}/{dist.get_rank()}.pt")


if __name__ == "__main__":
    main(sys.argv[1])
