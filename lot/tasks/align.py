"""Batch correction."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from lot.geometry.measures import PointCloud
from lot.geometry.names import listed
from lot.populations.field import ShiftField
from lot.populations.pooling import Correction, Pooling
from lot.reductions.meter import Shown
from lot.reductions.workers import sharing_work
from lot.results.alignment import Alignment
from lot.results.batched_rows import BatchedRows, batch_name, is_anndata
from lot.results.layout import Layout


def align(
    x: Any,
    batches: Any,
    reference: Any = None,
    *,
    columns: Sequence[str] | None = None,
    obsm: str | None = None,
    layer: str | None = None,
    output_obsm: str | None = None,
    arcsinh: float | None = None,
    seed: int = 0,
    progress: Shown = "auto",
) -> Alignment:
    """Find a correction for each batch that lays its populations on their like in the others.

    The populations may have any shares, and one that the other batches lack stays apart.

    Args:
        x: (n, ...) rows, as an array, a DataFrame or an AnnData. An AnnData gets the corrected rows
            in its `obsm` at once, as `X_pca_lot` or the like.
        batches: (n,) names or numbers, or the name of the column or of the key of `obs` with them.
        reference: The batch that stays where it is. By default it is the one most like all rows.
        columns: A DataFrame's features; by default all its numeric columns but the batches'.
        obsm: An AnnData's embedding to correct; by default `X_pca` if it has one, and else `X`.
        layer: A layer to correct instead.
        output_obsm: Another name for the result in `obsm`.
        arcsinh: Correct arcsinh(x / this), as is usual in cytometry. Results keep the units of x.
        seed: Seeds the samples on which batches are compared.
        progress: Whether to show a bar; "auto" does so in a terminal or a notebook.

    Example:
        >>> import numpy as np
        >>> rows = np.random.default_rng(0).normal(size=(400, 2))
        >>> batches = np.arange(400) % 2
        >>> rows[batches == 1] += 1
        >>> corrected = align(rows, batches, reference=0)(rows, batches)
        >>> abs(corrected[batches == 1].mean()).round().item()
        0.0
    """
    if isinstance(x, str | os.PathLike):
        raise TypeError("x is a path; read the file first, or use the command lot align")
    if isinstance(x, list | tuple) and len(x) and np.ndim(x[0]) > 1:
        raise ValueError("x is a list of tables; stack them, and give a batch for each row")
    if arcsinh is not None and not arcsinh > 0:
        raise ValueError(f"arcsinh must be positive, not {arcsinh}")
    names = None if columns is None else tuple(map(str, columns))
    layout = Layout(names, obsm=obsm, layer=layer, cofactor=arcsinh)
    rows = BatchedRows.read(x, batches, layout, is_new=True)
    start = _reference_alone(rows, reference, seed=int(seed), output_obsm=output_obsm)
    alignment = start.with_batches_of(rows, progress=progress)
    if is_anndata(x):
        alignment(x, batches)
    return alignment


def _reference_alone(
    rows: BatchedRows, reference: Any, *, seed: int, output_obsm: str | None
) -> Alignment:
    pooling, names = Pooling(), list(rows.batches)
    if reference is not None and (reference := batch_name(reference)) not in names:
        raise ValueError(f"the reference {reference!r} is none of the batches, {listed(names)}")
    candidates = names if reference is None else [reference]
    clouds = {name: PointCloud(rows.points[rows.batches[name]].cpu()) for name in candidates}
    if len(names) > 1:
        clouds = {name: cloud for name, cloud in clouds.items() if not pooling.is_too_small(cloud)}
    if not clouds:
        owner = "every batch" if reference is None else f"the reference {reference!r}"
        found = f"{owner} has fewer than {pooling.matching.min_points} different rows"
        raise ValueError(f"{found}, which show no populations to match")
    with sharing_work(False):
        reference = pooling.most_typical(clouds)
    cloud = clouds[reference]
    return Alignment(
        reference=reference,
        corrections={reference: Correction(ShiftField.identity(cloud.dim), len(cloud))},
        pool=pooling.sample_of(cloud, batches=len(names)),
        layout=rows.layout,
        key=rows.key,
        output_obsm=output_obsm,
        seed=seed,
    )
