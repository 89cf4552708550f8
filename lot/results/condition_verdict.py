"""The verdict on a transport under conditions, which has a row for each."""

import math
from typing import TYPE_CHECKING, Any

from lot.mapping.likeness import FEWEST_POINTS
from lot.results.parts import merged, setting_advice, table_lines
from lot.results.verdict import Verdict, describe, summarize, time_limit_note

if TYPE_CHECKING:
    from lot.results.conditional import ConditionalTransport

_COLUMNS = {
    "before": ("distance_before", ".3g"),
    "after": ("distance_after", ".3g"),
    "noise": ("distance_noise", ".2g"),
    "variance": ("map_variance", ".2f"),
    "classifier": ("map_classifier", ".2f"),
    "left out": ("left_out_error", ".0%"),
}


class ConditionVerdict(Verdict):
    def __str__(self) -> str:
        rows = self["conditions"]
        shown = {
            title: (key, style)
            for title, (key, style) in _COLUMNS.items()
            if any(figures.get(key) is not None for figures in rows.values())
        }
        cells = [
            [name, f"{figures['rows']:,}", *(_cell(figures, *one) for one in shown.values())]
            for name, figures in rows.items()
        ]
        failed = sum(not figures["converged"] for figures in rows.values())
        held_out = all(figures["distance_held_out"] for figures in rows.values())
        points = "held-out" if held_out else "training"
        lines = [
            f"Plans: {f'{failed} of {len(rows)} NOT' if failed else 'all'} converged.",
            f"Map: the distance to each condition's rows, on {points} points.",
            *table_lines(["Condition", "rows", *shown], cells),
        ]
        if self["pooled"]:
            lines.append(
                "Few rows share a number, so a condition here is the mean of a pool of rows."
            )
        if "left out" in shown:
            lines.append(
                "Left out: the error of a map predicted from the others, over the largest move."
            )
        lines += time_limit_note(self["cut_by_clock"])
        return "\n".join(lines + [f"Advice: {advice}." for advice in self["advice"]])

    __repr__ = __str__


def describe_fit(summary: dict[str, Any]) -> str:
    """The stored verdict of a fit, with or without conditions, for the terminal."""
    return str(ConditionVerdict(summary)) if "conditions" in summary else describe(summary)


def _cell(figures: dict[str, Any], key: str, style: str) -> str:
    figure = figures.get(key)
    return "-" if figure is None or not math.isfinite(figure) else format(figure, style)


def judge_conditions(transport: "ConditionalTransport") -> ConditionVerdict:
    rows: dict[str, dict[str, Any]] = {}
    for number, (title, own) in enumerate(zip(transport.titles, transport.transports, strict=True)):
        members = transport.measured.rows_of(number)
        figures = summarize(own, rows=(None, members))
        left_out = transport.left_out.error(number)
        rows[title] = {**figures, "rows": len(members), "left_out_error": left_out}
        if len(members) < FEWEST_POINTS:
            few = f"there are fewer than {FEWEST_POINTS} rows, which cannot show a response"
            rows[title]["advice"] = [few]
    sides = [plan.problem.as_given.clouds for plan in transport.plans.values()]
    clouds = [sides[0][0], *(target for _, target in sides)]
    advice = setting_advice(clouds, transport.layouts[0].columns, first="the source")
    advice += merged({name: one["advice"] for name, one in rows.items()}, place="under")
    return ConditionVerdict(
        conditions=rows,
        converged=all(figures["converged"] for figures in rows.values()),
        pooled=transport.measured.pooled_ends is not None,
        cut_by_clock=sorted(
            {stage for figures in rows.values() for stage in figures["cut_by_clock"]}
        ),
        advice=advice,
    )
