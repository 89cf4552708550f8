"""The largest entries of each row of a plan, found without forming its n x m matrix."""

import math
from collections.abc import Iterator
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lot.reductions import meter
from lot.reductions.kernel import Kernel, Side
from lot.reductions.skipping import SkippingKernel
from lot.reductions.sums import HALF_KEY, Sampling, joined
from lot.reductions.workers import sharing_work

MAX_SPARSE_ENTRIES = 100_000_000  # 1.2 GB in float64, with their columns.
_PILOT_ROWS, _RELISTED = 128, 0.02  # To list this share of rows twice costs least in all.
_MOST_ROWS, _MOST_LISTED = 4096, 1 << 22  # Of a block: enough to pay for preparing the columns.
_MOST_PLACES = 1 << 27  # That a pass sets aside for its list. It touches only those that it fills.
_SPARE_ROOM = 32  # Times the usual list. A row that is cut short by it is listed again.
_LEAST_DENSITY = 1e-24  # Smaller entries are on entropy's floor, as forbidden pairs are.


class Matches(NamedTuple):
    """Consecutive rows: each one's count of entries, then their rising columns and their masses."""

    counts: np.ndarray
    columns: np.ndarray
    masses: np.ndarray


class _Kept(NamedTuple):
    """Entries in no order, as b_j H_ij, with each row's least one as a share of the row."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray
    cutoffs: np.ndarray
    listed: int


def require_selection(mass: float | None, top_k: int | None) -> None:
    if mass is not None and top_k is not None:
        raise ValueError("give mass or top_k, not both")
    if mass is not None and not 0 < mass <= 1:
        raise ValueError(f"mass is a share of each row, so it must be in (0, 1], not {mass!r}")
    if top_k is not None and not (isinstance(top_k, Integral) and top_k > 0):
        raise ValueError(f"top_k must be a positive whole number, not {top_k!r}")


class Matcher:
    """Keeps each row's `top_k` largest entries, or else the fewest that hold `mass` of it.

    A pass lists the entries above a share of their row that a pilot has found. The few rows for
    which that is too high are listed again, down to a share that cannot be.
    """

    def __init__(
        self, kernel: Kernel, source: Side, target: Side, mass: float, top_k: int | None
    ) -> None:
        self.kernel, self.mass, self.top_k = kernel, mass, top_k
        u, self.wanted, factors = kernel.levelled(source.potential)
        self.source, self.target = source._replace(potential=u), kernel.folded(target)
        self.weights, self.width = self.target.weights.numpy(force=True), len(target.points)
        self.factors = (factors * source.weights).numpy(force=True)
        self.safe_share = 0.0 if top_k else (1 - mass) / self.width

    def blocks(self, max_entries: float) -> Iterator[Matches]:
        from scipy.sparse import csr_array

        count, positive = len(self.source.points), self.weights[self.weights > 0]
        # The largest slacks are then the largest entries, and a fused pass can rank those.
        ranked = self.top_k is not None and positive.min() == positive.max()
        share, height, width = self.safe_share, _MOST_ROWS, min(self.top_k or 0, self.width)
        listed = per_row = float(width)
        if not ranked:
            sample = torch.linspace(0, count - 1, min(count, _PILOT_ROWS)).long()
            sample = sample[:: math.ceil(_PILOT_ROWS * self.width / (4 * _MOST_LISTED))]
            pilot = self._kept(sample, share)
            usual = float(np.quantile(pilot.cutoffs, _RELISTED))
            share = 0.0 if self.top_k else max(share, usual)
            per_row = len(pilot.rows) / len(sample)
            listed = min(pilot.listed / len(sample), 8 * per_row + 64) if share else self.width
        if per_row * count > max_entries:
            raise ValueError(
                f"that would keep about {per_row:,.0f} entries a row, which is over the limit of "
                f"{max_entries:,} in all; give a small top_k or mass, or solve at a lower epsilon"
            )
        room = self.width
        if isinstance(self.kernel, SkippingKernel):
            # Its columns take long to prepare, so its blocks are tall and their room is scarce.
            room = min(room, math.ceil(_SPARE_ROOM * listed))
            height = count if ranked else _MOST_PLACES // room
        height = max(1, min(height, int(_MOST_LISTED / listed)))
        for start in range(0, count, height):
            meter.report(start / count)
            rows = torch.arange(start, min(count, start + height))
            i, j, masses = (
                self._ranked(rows, width) if ranked else self._kept(rows, share, room=room)
            )[:3]
            # SciPy orders the entries by counting, which is several times faster than a sort.
            block = csr_array((masses * self.factors[start:][i], (i, j)), (len(rows), self.width))
            block.eliminate_zeros()
            yield Matches(np.diff(block.indptr), block.indices.astype(np.int32), block.data)

    def _ranked(self, rows: Tensor, width: int) -> tuple[np.ndarray, ...]:
        (x, _, u), kernel = self.source.rows(rows), self.kernel
        tile, where = kernel.pairs(x, u, self.target).ranked(width, kernel.scale)
        densities = kernel.regularizer.density_(tile).flatten().numpy(force=True)
        j = where.flatten().numpy(force=True)
        masses = densities * (densities > _LEAST_DENSITY) * self.weights[j]
        return np.arange(len(rows)).repeat(width), j, masses

    def _listed(self, rows: Tensor, floors: Tensor, *, room: int | None) -> tuple[np.ndarray, ...]:
        """The rows' sums, and at least the entries whose b H is above their row's floor."""
        (x, _, u), kernel = self.source.rows(rows), self.kernel
        if room is None and isinstance(kernel, SkippingKernel):
            kernel = kernel.whole
        rates = 0.5 / (floors / float(self.weights.max())).clamp_min(_LEAST_DENSITY)
        keys = torch.ones(self.width, dtype=torch.int32, device=x.device)
        own = Sampling(rates.float(), keys.new_full((len(x),), HALF_KEY))
        sampling = (own, Sampling(torch.zeros_like(keys, dtype=torch.float32), keys))
        with sharing_work(False):  # Each rank would list only its own rows.
            sums = kernel.sums(x, u, self.target, sampling=sampling, room=room or self.width)
        i, j, densities = (one.numpy(force=True) for one in joined(sums.entries, u))
        return sums.rows.numpy(force=True), i, j, densities * self.weights[j]

    def _kept(
        self, rows: Tensor, share: float, sums: Tensor | None = None, *, room: int | None = None
    ) -> _Kept:
        """Without a `room` for each row's list, all pairs are visited and none is dropped."""
        floors = share * (self.wanted[rows] if sums is None else sums)
        totals, i, j, masses = self._listed(rows, floors, room=room)
        shares = (masses / np.maximum(totals, 1e-300)[i]).astype(np.float32)
        falling, starts = _falling(i, shares, len(rows))
        running = np.zeros(len(falling) + 1)
        np.cumsum(falling, dtype=np.float64, out=running[1:])
        ends = starts[:-1] + (self.top_k or self.width)
        if not self.top_k and self.mass < 1:
            ends = np.searchsorted(running, running[starts[:-1]] + self.mass)
        counts = np.minimum(ends, starts[1:]) - starts[:-1]
        cutoffs = np.full(len(rows), np.inf, np.float32)
        cutoffs[counts > 0] = falling[(starts[:-1] + counts - 1)[counts > 0]]
        # Under its floor a row's list has gaps, so a row that reaches there is listed again.
        gaps = cutoffs * totals < floors.numpy(force=True)
        short = ((np.diff(running[starts]) < self.mass) | gaps) & (sums is None and share > 0)
        counts[short], cutoffs[short] = 0, np.inf
        keep = _down_to(cutoffs, counts, i, shares)
        found = [i[keep], j[keep], masses[keep]]
        if len(again := short.nonzero()[0]):
            exact = torch.from_numpy(totals[again]).to(floors)
            rest = self._kept(rows[again], self.safe_share, exact)
            more = (again[rest.rows], rest.columns, rest.masses)
            found = [np.concatenate(pair) for pair in zip(found, more, strict=True)]
        return _Kept(found[0], found[1], found[2], cutoffs.clip(max=1), len(i))


def _falling(i: np.ndarray, shares: np.ndarray, height: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares by row and largest first, and where each row starts. Values sort fast."""
    keys = i.astype(np.uint64) << 32
    keys |= ~shares.view(np.uint32)
    keys.sort()
    starts = np.searchsorted(keys, np.arange(height + 1, dtype=np.uint64) << 32)
    return (~keys.astype(np.uint32)).view(np.float32), starts


def _down_to(
    cutoffs: np.ndarray, counts: np.ndarray, i: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The places of each row's `counts` largest entries, of which the least is its cutoff."""
    least = cutoffs[i]
    above, level = (shares > least).nonzero()[0], (shares == least).nonzero()[0]
    level = level[i[level].argsort(kind="stable")]
    owners, room = i[level], counts - np.bincount(i[above], minlength=len(counts))
    ranks = np.arange(len(level)) - np.searchsorted(owners, owners)
    # Two runs in order, which a stable sort only has to merge.
    return np.sort(np.concatenate([above, np.sort(level[ranks < room[owners]])]), kind="stable")


def compressed(blocks: Iterator[Matches], dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The values, the columns and the row starts of a CSR matrix."""
    counts, columns, masses = [np.zeros(1, int)], np.empty(0, np.int32), np.empty(0, dtype)
    for block in blocks:
        counts.append(block.counts)
        for whole, part in ((columns, block.columns), (masses, block.masses)):
            # Growing in place spares the second copy that joining the blocks would need.
            whole.resize(len(whole) + len(part), refcheck=False)
            whole[len(whole) - len(part) :] = part
    return masses, columns, np.concatenate(counts).cumsum().astype(np.int32)
