"""The verdict on a chain, which has a row for each step."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

from lot.mapping.likeness import FEWEST_POINTS
from lot.problems.times import title_of
from lot.results.lineage_check import LineageCheck
from lot.results.parts import merged, setting_advice, table_lines
from lot.results.populations import FREE_SHARES, PopulationCheck
from lot.results.verdict import Verdict, judge_plan, time_limit_note

if TYPE_CHECKING:
    from lot.results.chain import Chain

_SHARES = {"common_mass": "in common", "mass": "mass"}
_POPULATIONS = PopulationCheck(
    remedy="that is right if one type turns into another; if types only grow or shrink, give "
    f"their growth, or give {FREE_SHARES}"
)


class ChainVerdict(Verdict):
    def __str__(self) -> str:
        steps = self["steps"]
        shares = {key: title for key, title in _SHARES.items() if key in next(iter(steps.values()))}
        cells = [
            [
                name,
                "{:,} x {:,}".format(*figures["rows"]),
                f"{figures['epsilon']:.3g}",
                f"{figures['transport_cost']:.4g}",
                f"{figures['marginal_error']:.2g}",
                *(f"{figures[key]:.0%}" for key in shares),
            ]
            for name, figures in steps.items()
        ]
        failed = sum(not figures["converged"] for figures in steps.values())
        head = ["Step", "rows", "epsilon", "cost", "marginal error", *shares.values()]
        lines = [
            f"Plans: {f'{failed} of {len(steps)} NOT' if failed else 'all'} converged.",
            *table_lines(head, cells),
            *time_limit_note(self["cut_by_clock"]),
        ]
        return "\n".join(lines + [f"Advice: {advice}." for advice in self["advice"]])

    __repr__ = __str__


def judge_chain(chain: "Chain") -> ChainVerdict:
    steps: dict[str, dict[str, Any]] = {}
    titles = [title_of(time, chain.named_times) for time in chain.times]
    for plan, span, rows in zip(chain.plans, pairwise(titles), pairwise(chain.rows), strict=True):
        figures = judge_plan(plan, rows=rows, populations=_POPULATIONS)
        steps[" to ".join(span)] = {**figures, "rows": [len(one) for one in rows]}
    advice = setting_advice(chain.clouds, chain.layout.columns, first="the first time")
    advice += merged({name: one["advice"] for name, one in steps.items()}, place="from")
    if not any(figures.get("torn_needlessly") for figures in steps.values()):
        advice += LineageCheck().advice(chain)
    counts = dict(zip(titles, map(len, chain.rows), strict=True))
    few = f"there are fewer than {FEWEST_POINTS} rows, so the lineages all pass through those few"
    sparse = {title: [few] * (count < FEWEST_POINTS) for title, count in counts.items()}
    if max(counts.values()) >= FEWEST_POINTS:
        advice += merged(sparse, place="at the time")
    return ChainVerdict(
        steps=steps,
        converged=all(figures["converged"] for figures in steps.values()),
        cut_by_clock=[name for name, figures in steps.items() if figures["cut_by_clock"]],
        advice=advice,
    )
