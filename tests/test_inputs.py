"""Inputs as people pass them, and calls as people make them."""

import logging
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy.spatial.distance import cdist
from torch import nn

import lot
from tests.oracles import clouds, trainer

X, Y, A, B = clouds(40, 50)
SOURCE, TARGET = (pd.DataFrame(side, columns=list("abc")) for side in (X, Y))


def plans_from_frames(tmp_path):
    shuffled = TARGET[["c", "a", "b"]]
    module = lot.DualOTModule()
    trainer().fit(module, lot.PairDataModule(SOURCE, shuffled))
    lot.fit(SOURCE, shuffled, max_steps=0).save(tmp_path / "t.pt")
    yield from (module.plan, lot.solve(SOURCE, shuffled), lot.load(tmp_path / "t.pt").plan)
    yield pickle.loads(pickle.dumps(lot.solve(lot.PointCloud(SOURCE), lot.PointCloud(shuffled))))


def test_every_call_matches_columns_by_name(tmp_path):
    expected, order = lot.solve(X, Y), ["b", "c", "a"]
    for plan in plans_from_frames(tmp_path):
        np.testing.assert_allclose(plan.u(SOURCE[order]), expected.u(X), atol=1e-4)
        np.testing.assert_allclose(plan.v(TARGET[order]), expected.v(Y), atol=1e-4)
        means = expected.barycentric(X)[:, [1, 2, 0]]
        np.testing.assert_allclose(plan.barycentric(SOURCE[order]), means, atol=1e-4)
        for question in (plan.u, plan.v, plan.barycentric):
            with pytest.raises(ValueError, match="no column 'a'"):
                question(SOURCE.rename(columns={"a": "z"}))


def test_frames_with_other_names_are_refused():
    with pytest.raises(ValueError, match="no column 'a'"):
        lot.solve(SOURCE, TARGET.rename(columns={"a": "z"}))
    with pytest.raises(ValueError, match="in the order 'a', 'b', 'c'"):
        lot.solve(SOURCE, lot.Gaussian.fit(TARGET[["c", "a", "b"]]))


def test_a_users_cost_keeps_its_digits_far_from_the_origin():
    x, y = (torch.tensor(side + 3e4).float() for side in (X, Y))

    def expanded(a, b):
        return (a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * a @ b.T

    own, built_in = (lot.solve(x, y, cost=one, epsilon=0.2) for one in (expanded, "sqeuclidean"))
    assert own.converged and (own.dense() - built_in.dense()).abs().sum() < 0.005


@pytest.mark.parametrize("convert", [np.copy, torch.tensor])
def test_a_result_keeps_its_own_copy_of_the_inputs(convert):
    x, y, a = map(convert, (X, Y, A))
    transport, mean = lot.fit(x, y, source_weights=a, max_steps=0), convert(X[0])
    normal, expected = lot.Gaussian(mean), lot.fit(X, Y, source_weights=A, max_steps=0)
    for values in (x, y, a, mean):
        values *= 7
    assert transport.plan.transport_cost == expected.plan.transport_cost
    np.testing.assert_array_equal(transport.plan.dense(), expected.plan.dense())
    np.testing.assert_array_equal(normal.mean, X[0])


def test_the_loss_keeps_its_gradient_when_an_input_changes_before_backward():
    x, y = torch.tensor(X, requires_grad=True), torch.tensor(Y)
    (expected,) = torch.autograd.grad(lot.ot_loss(x, y, epsilon=0.5), x)
    loss = lot.ot_loss(x, y, epsilon=0.5)
    y += 5
    x.data += 1
    assert torch.equal(torch.autograd.grad(loss, x)[0], expected)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
@pytest.mark.usefixtures("quick_scores", "small_draws")
def test_everything_works_without_gradients(mode):
    def answers():
        x, y = torch.tensor(X), torch.tensor(Y)
        cloud = lot.PointCloud(x, torch.tensor(A))
        transport = lot.fit(cloud, y, max_steps=12, refine=True, inverse=True)
        continuous = lot.solve(lot.Gaussian(x[0]), y, max_steps=3, warm_start=False, tol=0)
        found = [transport(x), transport.inverse(y), transport.plan.sample(5, seed=0)[1]]
        return [*found, continuous.u(x), lot.ot_loss(x, y, epsilon=1.0)]

    with mode():
        found = answers()
        assert not torch.is_grad_enabled()
    assert all(map(torch.equal, found, answers()))


def test_threads_get_their_own_answers_and_leave_no_trace():
    def run(seed):
        source = (lambda count: torch.randn(count, 3)) if seed == 3 else X
        return lot.fit(source, Y, epsilon=2.0, seed=seed, max_steps=15, tol=0.1)(X)

    def state():
        level = logging.getLogger("pytorch_lightning").level
        return torch.get_rng_state().tolist(), torch.get_num_threads(), level, warnings.filters[:]

    alone = [run(seed) for seed in range(4)]
    before = state()
    with ThreadPoolExecutor(4) as pool:
        assert all(map(np.array_equal, pool.map(run, range(4)), alone))
    assert state() == before


def test_dropout_in_a_users_network_leaves_the_global_seed_alone():
    network = nn.Sequential(nn.Linear(3, 3), nn.Dropout())
    before = torch.get_rng_state()
    lot.fit(X, Y, epsilon=1.0, network=network, max_steps=3)
    assert torch.equal(torch.get_rng_state(), before)


def test_samples_are_fresh_unless_seeded():
    first, second = lot.solve(X, Y), lot.solve(X, Y)
    assert not np.array_equal(first.sample(50)[0], second.sample(50)[0])
    assert np.array_equal(first.sample(50, seed=1), second.sample(50, seed=1))


@pytest.mark.parametrize(
    "sparse",
    [scipy.sparse.csr_matrix, scipy.sparse.coo_array, lambda x: torch.tensor(x).to_sparse()],
)
def test_a_sparse_matrix_is_read_as_its_dense_form(sparse):
    x, y = X.clip(0), Y.clip(0)
    transport = lot.fit(sparse(x), sparse(y), max_steps=3)
    np.testing.assert_array_equal(transport(sparse(x)), lot.fit(x, y, max_steps=3)(x))


def test_a_huge_sparse_matrix_says_what_to_pass():
    with pytest.raises(ValueError, match=r"sparse matrix .* TruncatedSVD"):
        lot.solve(scipy.sparse.eye(50_000), Y)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, y: cdist(x, y, "cityblock"),
        lambda x, y: np.sum(np.abs(x - y), axis=-1),
        lambda x, y: np.abs(x[:, None] - y).sum(-1),
    ],
)
def test_a_cost_written_for_numpy_works_until_a_gradient_is_needed(cost):
    expected = lot.solve(X, Y, cost="cityblock").dense()
    assert np.abs(lot.solve(X, Y, cost=cost).dense() - expected).sum() < 0.01
    loss = lot.ot_loss(torch.tensor(X, requires_grad=True), torch.tensor(Y), epsilon=1, cost=cost)
    with pytest.raises(ValueError, match="write it with torch"):
        loss.backward()
