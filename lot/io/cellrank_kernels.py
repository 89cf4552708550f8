"""Handing a chain's plans to CellRank."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from lot.geometry.arrays import ArrayKind
from lot.results.plan import Plan

if TYPE_CHECKING:
    from lot.results.chain import Chain


def real_time_kernel(chain: "Chain", adata: Any, *, top_k: int, time_key: str) -> Any:
    places = _places_in(adata, chain)
    try:
        from cellrank.kernels import RealTimeKernel
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{error}; install it with: pip install cellrank") from None
    import pandas as pd
    from scipy.sparse import csr_matrix

    times = np.empty(chain.count)  # In the AnnData's order.
    for time, own in zip(chain.times, places, strict=True):
        times[own] = time
    adata.obs[time_key] = pd.Categorical(times, chain.times, ordered=True)
    couplings = {}
    for plan, step, (rows, columns) in zip(
        chain.plans, pairwise(chain.times), pairwise(places), strict=True
    ):
        matrix = csr_matrix(_with_every_row(plan, top_k))
        # CellRank takes a time's rows in the order that they have in the AnnData.
        couplings[step] = matrix[rows.argsort()][:, columns.argsort()]
    return RealTimeKernel(adata, time_key=time_key, couplings=couplings)


def _places_in(adata: Any, chain: "Chain") -> list[np.ndarray]:
    """Where each time's rows are, by name if the chain has names and else by position."""
    if not hasattr(adata, "obs_names"):
        raise TypeError(f"CellRank needs an AnnData, not {type(adata).__name__}")
    if len(adata) != chain.count:
        raise ValueError(f"the AnnData has {len(adata):,} rows, but the chain has {chain.count:,}")
    if not adata.obs_names.is_unique:
        raise ValueError(
            "CellRank needs distinct names of rows; call adata.obs_names_make_unique()"
        )
    places = np.arange(chain.count)
    if isinstance(chain.row_names, tuple) and len(set(chain.row_names)) == chain.count:
        places = adata.obs_names.get_indexer([str(name) for name in chain.row_names])
        if places.min() < 0:
            raise ValueError(f"the AnnData has no row {chain.row_names[places.argmin()]!r}")
    return [places[rows.numpy()] for rows in chain.rows]


def _with_every_row(plan: Plan, top_k: int) -> Any:
    """Each row's chances of its partners. CellRank would spread a row with no mass over all."""
    from scipy.sparse import diags_array

    matrix = Plan.of(plan.solution, ArrayKind(numpy=True)).sparse(top_k=top_k).astype(float)
    totals = matrix.sum(1)
    return diags_array(1 / np.where(totals > 0, totals, 1)) @ matrix
