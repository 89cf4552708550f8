"""Two nodes of one process each, on loopback."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import ot
import pytest
import torch

import lot
from lot.geometry.sampler import PairSampler
from tests.oracles import clouds
from tests.processes import finished, free_port, start
from tests.training.ranks import linear_pair

pytestmark = pytest.mark.slow
X, Y, _, _ = clouds(5000, 3000)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    port = free_port()
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    nodes = [
        subprocess.Popen(
            [*launch, f"--node-rank={rank}", "-m", "tests.training.ranks", folder],
            cwd=Path(__file__).parents[2],
        )
        for rank in range(2)
    ]
    try:
        assert [node.wait(300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def blocks():
    measures = lot.PointCloud(X), lot.PointCloud(Y)
    return [PairSampler(*measures, (64, 64), stage="dual", rank=rank)(0) for rank in range(2)]


def dual_on(x, y, u, v):
    return (
        u.mean()
        + v.mean()
        - 4 * ((u[:, None] + v - torch.cdist(x.points, y.points) ** 2) / 4).exp().mean()
    )


@pytest.mark.parametrize(
    "name",
    [
        "sgd",
        "averaged",
        "plan",
        "refined",
        "brenier",
        "flow",
        "mixed",
        "semidual",
        "modelled",
        "free",
        "common",
        "exact",
    ],
)
def test_ranks_hold_equal_parameters(ranks, name):
    assert torch.equal(ranks[0][name], ranks[1][name]) and ranks[0][name].abs().sum() > 0


def test_ranks_that_share_the_passes_find_the_exact_plan(ranks):
    x, y, _, _ = clouds(5000, 3000)
    least = ot.emd2([], [], ot.dist(np.asarray(x[:1700]), np.asarray(y[:1500])), numItermax=10**8)
    assert ranks[1]["exact cost"] == pytest.approx(least, rel=1e-6)


def test_a_vector_step_is_one_process_on_both_blocks(ranks):
    u = torch.zeros(5000, dtype=torch.float64, requires_grad=True)
    first, second = blocks()
    assert not torch.equal(first.source.indices, second.source.indices)
    sum(dual_on(x, y, u[x.indices], torch.zeros(64)) for x, y in (first, second)).backward()
    torch.testing.assert_close(ranks[0]["sgd"], 0.5 * 64 * u.grad, atol=1e-5, rtol=0)


def test_a_network_step_is_one_process_on_both_blocks(ranks):
    u, v = linear_pair()
    (-sum(dual_on(x, y, u(x.points)[:, 0], v(y.points)[:, 0]) for x, y in blocks()) / 2).backward()
    torch.testing.assert_close(ranks[0]["gradient"], u.weight.grad, atol=1e-5, rtol=0)


def test_a_step_exchanges_only_its_batch_in_one_message(ranks):
    assert ranks[0]["traffic"] == [[4 * 64]]


def test_shared_work_gives_the_one_process_answer(ranks):
    alone = lot.solve(X, Y, epsilon=1.0).potentials()[0]
    assert np.std(ranks[0]["plan"].numpy() - alone) < 1e-3
    torch.testing.assert_close(ranks[1]["shared rows"], ranks[0]["own rows"], atol=1e-5, rtol=0)


def test_each_rank_passes_over_its_own_rows_and_keeps_only_their_entries(ranks):
    first, second = (set(rank["listed rows"].tolist()) for rank in ranks)
    assert not first & second and min(len(first), len(second)) > 2800
    alone = lot.solve(*clouds(6000, 6000, 16)[:2])
    assert (ranks[0]["modelled"] - alone.sides[0].potential).std() < 0.03 * alone.epsilon


def test_ranks_share_a_pass_that_skips_pairs(ranks):
    assert torch.equal(ranks[0]["skipped"], ranks[1]["skipped"])
    assert ranks[0]["visited entries"] == pytest.approx(ranks[1]["visited entries"], rel=0.2)
    u, v = ranks[0]["skipped"].numpy()[:5000], ranks[0]["skipped"].numpy()[5000:]
    densities = np.exp((u[:, None] + v - ot.dist(X, Y)) / lot.solve(X, Y).epsilon)
    assert sum(np.abs(densities.mean(axis) - 1).mean() for axis in (0, 1)) / 2 < 0.01


@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_notebook"])
def test_spawned_processes_hand_their_results_back(strategy):
    done = finished(start(strategy, module="tests.training.spawning"))
    assert done.returncode == 0, done.stderr
    plan_error, map_error, alone, steps = map(float, done.stdout.split()[-4:])
    assert plan_error < 1e-3 and map_error < 1.3 * alone and steps == 60


def test_ranks_pool_their_draws_for_a_clouds_prices(ranks):
    """One rank's 6,400 draws alone could not bring 300 points under 0.03."""
    assert ranks[0]["streamed"].equal(ranks[1]["streamed"]) and ranks[0]["streamed"][-1] < 0.03
