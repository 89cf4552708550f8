"""A skipping pass that a solver can trust with both marginals.

A centroid hides a column that lies far from it, and such a column may have all its mass on one
row. Potentials that were fitted without that pair would make it outweigh the whole plan. So the
far columns choose among cells of rows instead, and they meet the far rows for certain.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lot.reductions.kernel import Kernel, Side, Sides
from lot.reductions.partition import Cut
from lot.reductions.skipping import Skipping, SkippingKernel, fields_of
from lot.reductions.sums import Detail, Sampling, Sums, renumbered


def two_way_kernel(
    skipping: Skipping,
    kernel: Kernel,
    sides: Sides,
    cuts: tuple[Cut, Cut],
    *,
    error: float,
    generator: torch.Generator,
) -> Kernel:
    """One whose sums have that mean relative error; the given one if too few are skipped."""
    (source, target), (rows, columns) = sides, cuts
    remote = columns.remotest(skipping.far_share)
    near, far = (~remote).nonzero()[:, 0], remote.nonzero()[:, 0]
    partners = target.rows(near)
    cells = columns.of_rows(near).laid_out(partners.points)
    forward = skipping.kernel(kernel, (source, partners), cells, error=error, generator=generator)
    if not isinstance(forward, SkippingKernel):
        return kernel
    corner = rows.remotest(skipping.corner_share)
    backward = replace(skipping, max_share=1.0, pilot_rows=skipping.pilot_rows // 2).kernel(
        kernel.transposed(),
        (target, source),
        rows.pooling(corner).laid_out(source.points),
        error=skipping.far_error * error,
        generator=generator,
        unmissable=corner,
        asked=far,
    )
    return TwoWayKernel(**fields_of(kernel), near=near, far=far, forward=forward, backward=backward)


@dataclass(frozen=True)
class TwoWayKernel(Kernel):
    """Skips pairs in a pass between the whole sides that gives both marginals.

    The rows visit the `near` columns by the `forward` kernel. The `far` ones visit the rows.
    """

    near: Tensor = field(kw_only=True)
    far: Tensor = field(kw_only=True)
    forward: SkippingKernel = field(kw_only=True)
    backward: Kernel = field(kw_only=True)

    def sums(
        self,
        x: Tensor,
        u: Tensor,
        partners: Side,
        *,
        weights: Tensor | None = None,
        values: Tensor | None = None,
        details: tuple[Detail, ...] = (),
        sampling: tuple[Sampling, Sampling] | None = None,
        room: int = 0,
    ) -> Sums:
        near, far = self.near, self.far
        whole = x is self.forward.source and len(partners.points) == len(near) + len(far)
        if not whole or weights is None or values is not None or details:
            options = {"values": values, "details": details, "sampling": sampling, "room": room}
            return super().sums(x, u, partners, weights=weights, **options)  # type: ignore[arg-type]
        ahead = self.forward.sums(
            x,
            u,
            partners.rows(near)._replace(points=self.forward.partition.of),
            weights=weights,
            sampling=sampling and (sampling[0], sampling[1].part(near)),
            room=room,
        )
        y, b, v = partners.rows(far)
        back = self.backward.sums(
            y,
            v,
            Side(x, weights, u),
            weights=b,
            sampling=sampling and (sampling[1].part(far), sampling[0]),
            room=room * len(x) // len(partners.points) + 1,
        )
        assert ahead.columns is not None and back.columns is not None
        columns = torch.empty_like(partners.potential)
        columns[near], columns[far] = ahead.columns, back.rows
        entries = renumbered(ahead.entries, near)
        entries += renumbered([one.transposed for one in back.entries], far)
        return replace(
            ahead,
            b=partners.weights.to(ahead.b),
            rows=ahead.rows + back.columns,
            columns=columns,
            sampling=sampling,
            entries=entries,
        )
