"""Whether a correction may have laid one type on another that only looks like it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lot.geometry.measures import PointCloud
from lot.populations.gaps import Gaps
from lot.populations.shares import CommonCells


class Evidence(NamedTuple):
    """Attributes:
    matched: The share of the source that has its like in the target.
    move: The mean shift of those rows, in their own radii.
    doubtful: Whether they were moved as far as another type might lie, and nothing bears that out.
    refuted: Whether both sides also have other populations, which that shift does not match.
    """

    matched: float = 1.0
    move: float = 0.0
    doubtful: bool = False
    refuted: bool = False


@dataclass(frozen=True, kw_only=True)
class Corroboration:
    """Any one population can be shifted onto any other. Two that one shift matches are no chance.

    Attributes:
        gaps: Finds the populations among the matched rows.
        max_move: A longer move of one population, in its radii, is in doubt.
        min_lead: So is one if the squared shift that would match the unmatched rows instead is
            longer by less than this share of the squared way to them. For a true match, the lead
            is about 1 in many dimensions, and between sides with nothing in common it is about 0.
        min_unmatched: A smaller share of a side is its outliers, as is any share of one population.
        min_agreement: Matched rows do not have one shape if less of either side's lie where the
            other's do.
        min_poor_move: A shorter move than this is not doubted even then.
        min_minority: The share of the matched rows that must lie outside their largest population.
    """

    gaps: Gaps = Gaps(valleys=(0.35,))
    max_move: float = 1.5
    min_lead: float = 0.4
    min_unmatched: float = 0.2
    min_agreement: float = 0.25
    min_poor_move: float = 0.5
    min_minority: float = 0.1

    def of(
        self,
        x: Tensor,
        moved: Tensor,
        y: Tensor,
        *,
        agreements: list[float],
        generator: torch.Generator,
    ) -> Evidence:
        """For a sample x that was `moved` onto y, and then has those `Overlap.agreements`."""
        matched = CommonCells().common_mass(PointCloud(moved), PointCloud(y)).matched
        shares = [float(rows.double().mean()) for rows in matched]
        if min(int(rows.sum()) for rows in matched) < 2:
            return Evidence(shares[0])
        common, shift = moved[matched[0]], (moved - x)[matched[0]].mean(0)
        move = float(shift.norm() / common.var(0).sum().sqrt())
        sides = zip((moved, y), matched, shares, strict=True)
        rests = {
            sign: side[~rows].mean(0) - side[rows].mean(0)
            for sign, (side, rows, share) in zip((-1, 1), sides, strict=True)
            if 1 - share > self.min_unmatched and self._has_populations(side, generator)
        }
        # Matching the rest in place of these rows would take the shift plus the way to the rest.
        leads = [1 + 2 * sign * float(shift @ way / (way @ way)) for sign, way in rests.items()]
        far = any(lead < self.min_lead for lead in leads)
        lone = (far or move > self.max_move) and not all(
            self._has_populations(side, generator) for side in (common, y[matched[1]])
        )
        pairs = zip(agreements, shares, strict=True)
        unlike = any(agreement < self.min_agreement * share for agreement, share in pairs)
        doubtful = lone or (unlike and move > self.min_poor_move)
        return Evidence(shares[0], move, doubtful, refuted=lone and far and len(rests) == 2)

    def _has_populations(self, points: Tensor, generator: torch.Generator) -> bool:
        partitions = self.gaps.partitions(points, generator)
        return any(1 - one.mean(0).max() > self.min_minority for one in partitions)
