"""A pass's scratch memory is bounded, and a pass that runs out goes on with smaller tiles."""

import pytest
import torch

import lot
from lot.geometry.regularizers import Entropy
from lot.reductions import memory
from lot.reductions.sums import Sums
from tests.reductions import oracle

CPU, GPU = torch.device("cpu"), torch.device("cuda:0")


@pytest.fixture(autouse=True)
def own_sides(monkeypatch):
    monkeypatch.setenv("LOT_KERNEL", "torch")
    monkeypatch.setattr(memory, "_halved_sides", {})


@pytest.mark.parametrize("columns", [10**4, 10**6, 4 * 10**6])
def test_a_strip_of_whole_rows_is_no_larger_than_a_gpus_tile(columns):
    assert 1 < memory.strip_height(GPU, width=columns, fewest=512) <= 8192**2 / columns


def failing(function, size, *, after=0):
    """As on a device with room for 300 x 300 numbers, once so many calls have gone well."""
    calls = []

    def call(*given, **named):
        calls.append(None)
        if len(calls) > after and size(*given) > 300**2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return function(*given, **named)

    return call


def test_a_pass_that_fails_halfway_counts_nothing_twice(monkeypatch, caplog):
    monkeypatch.setattr(
        Sums, "add_tile", failing(Sums.add_tile, lambda _, tile: tile.numel(), after=1)
    )
    oracle.check_sums(1500, 1700, 3, 2, Entropy())
    assert memory.tile_side(CPU) <= 300
    memory._halved_sides.clear()
    oracle.check_listing(1500, 1700, 3)


def test_a_search_goes_on(monkeypatch):
    from lot.reductions import tiles

    monkeypatch.setattr(
        tiles, "_merge_top", failing(tiles._merge_top, lambda tile, *_: tile.numel(), after=1)
    )
    oracle.check_searches(1500, 1700, 3)
    assert memory.tile_side(CPU) <= 300


def test_strips_go_on_where_they_were(monkeypatch):
    from lot.geometry.tile_writers import Product

    x, y = torch.randn(2, 1500, 3, generator=torch.Generator().manual_seed(0))
    plan = lot.solve(x, y, regularizer="l2")
    expected, dense = plan.partners(x, seed=0), plan.dense()
    write = Product.__call__
    for after, (ask, right) in enumerate(
        [(plan.dense, dense), (lambda: plan.partners(x, seed=0), expected)]
    ):
        memory._halved_sides.clear()
        monkeypatch.setattr(
            Product, "__call__", failing(write, lambda *given: given[3].numel(), after=1 - after)
        )
        assert torch.isclose(ask().double(), right.double(), atol=1e-7).double().mean() > 0.995
        assert memory.tile_side(CPU) <= 300


def test_when_the_smallest_tile_fails_too_the_error_is_raised(monkeypatch):
    monkeypatch.setattr(Sums, "add_tile", failing(Sums.add_tile, lambda *_: torch.inf))
    with pytest.raises(torch.OutOfMemoryError):
        oracle.check_sums(50, 50, 3, 2, Entropy())
