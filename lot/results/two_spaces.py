"""What a verdict says of a matching between two spaces."""

from dataclasses import dataclass
from typing import Any

from lot.geometry.names import listed
from lot.problems.problem import Problem


@dataclass(frozen=True, kw_only=True)
class MatchingCheck:
    """Figures and advice for a plan of `lot.gromov`.

    Attributes:
        least_correlation: Below this, the distances agree about as well as they would with noise.
    """

    least_correlation: float = 0.78

    def figures(self, problem: Problem) -> dict[str, Any]:
        if (placement := problem.placement) is None:
            return {}
        return {
            "geometry_correlation": placement.correlation,
            "matching_settled": placement.settled,
            "ambiguous_source_rows": placement.source_doubts.nonzero()[:, 0].tolist(),
            "ambiguous_target_rows": placement.target_doubts.nonzero()[:, 0].tolist(),
        }

    def advice(self, problem: Problem) -> list[str]:
        if (placement := problem.placement) is None:
            return []
        advice = list(placement.advice)
        if not placement.settled:
            advice.append("the matching was still changing when its rounds or its time ran out")
        if round(placement.correlation, 2) < self.least_correlation:
            advice.append(
                "the two geometries have little in common, as their distances agree to "
                f"a correlation of only {placement.correlation:.2f}: rely on the matches only as "
                "far as shared columns decide them, or try other columns or another geometry"
            )
        if rows := placement.source_doubts.nonzero()[:, 0].tolist():
            advice.append(
                "other matchings keep the distances about as well, and give other partners to "
                f"{len(rows):,} of the source's {len(placement.source):,} rows ({listed(rows, str)}"
                ", counted from 0): a few shared columns, or a few labels on both sides, would "
                "settle it"
            )
        return advice


def matching_note(summary: dict[str, Any]) -> str | None:
    if (correlation := summary.get("geometry_correlation")) is None:
        return None
    return f"Matching: the two sides' distances agree to a correlation of {correlation:.2f}."
