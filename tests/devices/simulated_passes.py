"""What a pass costs a GPU beside its arithmetic: the host's waits, and scratch memory."""

from collections import Counter

import pytest
import torch

import lot
from lot.geometry.regularizers import Entropy
from lot.reductions import gpu, memory
from lot.reductions.kernel import Side
from lot.reductions.sums import Sampling
from tests.oracles import EAGER_SKIPPING, clouds, skipping_solver
from tests.reductions import oracle

GPU = torch.device("cuda:0")
UNCACHED = lot.Sinkhorn(loop=lot.SinkhornLoop(max_cached_pairs=0))
SPARSE = lot.SparseSinkhorn(fallback=UNCACHED)
SOLVERS = {"sinkhorn": UNCACHED, "sparse": SPARSE, "multiscale": lot.Multiscale(sparse=SPARSE)}


def waits_of(gpus, solver, tol):
    x, y = (torch.tensor(one).float().to(GPU) for one in clouds(2200, 2000, 8)[:2])
    events = []
    gpus.waits.clear()
    lot.solve(x, y, epsilon=1.0, solver=solver, tol=tol, on_iteration=events.append)
    return Counter(gpus.waits), len(events)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_warm_start_waits_a_few_times_an_iteration_and_not_for_each_tile(gpus, name, monkeypatch):
    few_tiles, iterations = waits_of(gpus, SOLVERS[name], 0.01)
    monkeypatch.setitem(memory._halved_sides, GPU, 512)
    many_tiles, again = waits_of(gpus, SOLVERS[name], 0.01)
    # Only a list of pairs has a size that the host must learn, and Triton lists whole blocks.
    assert again == iterations and all("sums.py" in one for one in many_tiles - few_tiles)
    assert few_tiles.total() < 170 + 12 * iterations


def test_the_listings_scratch_and_a_strip_keep_to_a_tiles_size(gpus, monkeypatch):
    monkeypatch.setitem(memory._halved_sides, GPU, side := 256)
    kernel, *sides = oracle.problem(1500, 3000, 3, Entropy())
    (x, a, u), target = (Side(*(part.to(GPU) for part in one)) for one in sides)
    strips = kernel.pairs(x, u, target).tiles(1.0, whole_rows=True)
    assert max(strip.numel() for *_, strip in strips) <= side**2

    sizes, fused = [], gpu.Triton.__new__(gpu.Triton)

    class Launcher:
        def __getitem__(self, grid):
            return lambda *_, listed_columns, **__: sizes.append(2 * listed_columns.numel())

    fused.kernel, fused.failure = Launcher(), None
    monkeypatch.setattr("lot.reductions.tiles.fused_for", lambda *_: fused)
    sampling = tuple(Sampling(one.float(), one.int()) for one in (a, target.weights))
    kernel.sums(x, u, target, weights=a, sampling=sampling, room=2500)
    assert side**2 / 2 < max(sizes) <= 1.1 * side**2


def test_passes_that_skip_pairs_stay_on_the_device(gpus, monkeypatch):
    monkeypatch.setattr("lot.couplings.dual.Skipping", lambda: EAGER_SKIPPING)
    x, y = (torch.tensor(one).float() for one in clouds(2200, 2000, 2)[:2])
    plan = lot.solve(x.to(GPU), y.to(GPU), solver=skipping_solver())
    alone = lot.solve(x, y, tol=1e-3)
    assert (
        plan.converged and (plan.pull(y.to(GPU)).cpu() - alone.pull(y, tol=0)).abs().mean() < 0.02
    )
    assert plan.sparse(top_k=3).shape == (2200, 2000)
