import functools
import random

import numpy as np
import pytest
import torch

import lot
from tests.oracles import clouds

X, Y, A, B = clouds(40, 50)


def spoiled(value):
    points = X.copy()
    points[7, 2] = value
    return points


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": spoiled(np.nan)}, "source holds nan at row 7, column 2"),
        ({"target": spoiled(np.inf)}, "target holds inf at row 7, column 2"),
        ({"target": Y[:, :2]}, "dimension 3 .* dimension 2"),
        ({"source": X[:0]}, "source is empty"),
        ({"source": [["a", "b", "c"]]}, "not an array of numbers"),
        ({"source": X * 1j}, "complex"),
        ({"source_weights": B}, "40 points, but its weights"),
        ({"source_weights": -A}, "negative weight"),
        ({"target_weights": 0 * B}, "all zero"),
        ({"epsilon": -1}, "epsilon must be a positive"),
        ({"epsilon": float("nan")}, "epsilon must be a positive"),
        ({"max_seconds": -1}, "max_seconds must be a positive"),
        ({"regularizer": "l3"}, "unknown regularizer 'l3'"),
        ({"cost": "manhattan"}, "unknown cost"),
        ({"cost": lambda x, y: (x - y).sum()}, "cost function must return"),
        ({"source": np.zeros((1, 70_000)), "target": np.zeros((1, 70_000))}, "limit of 65,536"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        lot.solve(**{"source": X, "target": Y, **arguments})


AWKWARD = {
    "single points": (X[:1], Y[:1]),
    "single source": (X[:1], Y),
    "single target": (X, Y[:1]),
    "duplicates": (X[:3].repeat(20, 0), Y[:2].repeat(9, 0)),
    "all equal": (np.ones((3000, 2)), np.ones((3000, 2))),
    "constant columns": (X * [1, 0, 1], Y * [0, 0, 1]),
    "identical": (X, X),
    "integers and floats": ((X * 10).astype(int), (Y * 10).astype(np.float32)),
    "bytes": ((X * 20 + 100).astype(np.uint8), (Y * 20 + 100).astype(np.uint8)),
    "vectors": (X[:, 0], Y[:, 0]),
    "more dimensions than points": clouds(5, 7, 100)[:2],
    "very unequal sizes": clouds(3, 20_000)[:2],
    "huge float32": ((X * 1e25).astype(np.float32), (Y * 1e25).astype(np.float32)),
    "tiny float32": ((X * 1e-25).astype(np.float32), (Y * 1e-25).astype(np.float32)),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("regularizer", ["entropy", "l2"])
def test_awkward_input_moves_the_mean_to_the_targets(name, regularizer):
    x, y = AWKWARD[name]
    transport = lot.fit(x, y, regularizer=regularizer, max_steps=40)
    assert transport.plan.converged
    y = y.astype(float)
    for mapped, share in ((transport.plan.barycentric(x), 0.01), (transport(x), 0.15)):
        assert mapped.shape == x.shape
        np.testing.assert_allclose(mapped.mean(0), y.mean(0), atol=share * y.std(), rtol=1e-5)


@functools.cache
def fit_in_plain_units(regularizer):
    return lot.fit(X, Y, regularizer=regularizer, max_steps=250)


@pytest.mark.parametrize(("seed", "regularizer"), [(0, "entropy"), (1, "entropy"), (2, "l2")])
def test_units_and_origin_change_nothing_else(seed, regularizer):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-12, 12)
    origin = rng.normal(size=3) * 1e7 * unit
    plain = fit_in_plain_units(regularizer)
    moved = lot.fit(X * unit + origin, Y * unit + origin, regularizer=regularizer, max_steps=250)
    assert moved.plan.epsilon == pytest.approx(plain.plan.epsilon * unit**2, rel=1e-3)
    assert np.abs(moved.plan.dense() - plain.plan.dense()).sum() < 2e-3
    # Training magnifies the rounding of the points to between 0.01 and 0.02.
    assert np.abs((moved(X * unit + origin) - origin) / unit - plain(X)).mean() < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_weights_act_as_repeated_rows(seed):
    counts = np.random.default_rng(seed).integers(0, 4, len(X))
    x = np.where(counts[:, None] == 0, 1e3, X)
    weighted = lot.fit(x, Y, source_weights=counts, max_steps=250)
    repeated = lot.fit(x.repeat(counts, 0), Y, max_steps=250)
    kept = x[counts > 0]
    assert weighted.plan.epsilon == pytest.approx(repeated.plan.epsilon, rel=1e-6)
    assert weighted.plan.transport_cost == pytest.approx(repeated.plan.transport_cost, rel=1e-3)
    assert np.abs(weighted(kept) - repeated(kept)).mean() < 0.02
    assert weighted.plan.dense()[counts == 0].sum() == 0
    np.testing.assert_allclose(
        weighted.plan.potentials()[0], weighted.plan.u(x), rtol=1e-4, atol=1e-2
    )


@pytest.mark.parametrize("convert", [np.float32, np.float64, torch.tensor, torch.FloatTensor])
def test_results_come_back_as_they_went_in(convert):
    x, y = convert(X), convert(Y)
    transport = lot.fit(x, y, max_steps=2)
    plan = transport.plan
    for result in (
        transport(x),
        plan.dense(),
        plan.u(x),
        plan.barycentric(x),
        *plan.potentials(),
        *plan.sample(2),
    ):
        assert type(result) is type(x) and result.dtype == x.dtype
    assert transport(x[:0]).shape == (0, 3) and transport(x[0]).shape == (3,)


def test_a_call_is_repeatable_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    def state():
        generators = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        return (
            generators,
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            torch.get_default_dtype(),
        )

    monkeypatch.chdir(tmp_path)
    with torch.no_grad():
        before = state()
        first, second, other = (lot.fit(X, Y, max_steps=10, seed=seed)(X) for seed in (0, 0, 1))
        assert state() == before
    assert (first == second).all() and (first != other).any()
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_every_public_name_exists():
    assert all(getattr(lot, name).__name__ == name for name in lot.__all__)
