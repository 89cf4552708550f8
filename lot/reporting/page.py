"""Fills the template. It escapes every text, as names and messages come from the user's files."""

import base64
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from lot import __version__
from lot.reporting import charts, tables
from lot.reporting.numbers import shown
from lot.results.condition_verdict import describe_fit
from lot.results.conditional import Fitted
from lot.results.transport import Transport

_CAPTIONS = {
    "recoloured": "The source, recoloured by the affine map and by this run's, beside the target.",
    "samples": "Samples of the source, what the map makes of them, and the target.",
    "before_after": "The source against the target, before and after the map.",
    "conditions": "The source, its image and the measured rows, under each condition.",
}


@dataclass(frozen=True, kw_only=True)
class Page:
    """An unfinished run has `notes`, and may have no transport or summary yet."""

    name: str
    notes: list[str]
    transport: Fitted | None
    summary: dict[str, Any] | None
    curves: dict[str, dict[str, list[charts.Point]]]
    stage_titles: dict[str, str]
    pictures: list[Path]
    config: str

    def html(self) -> str:
        environment = jinja2.Environment(
            autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
        )
        source = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
        return environment.from_string(source, globals={"zip": zip, "shown": shown}).render(
            page=self,
            version=__version__,
            plot=charts,
            verdict=self.summary and describe_fit(self.summary | {"advice": []}),
            advice=(self.summary or {}).get("advice", []),
            sizes=self.transport and tables.sizes(self.transport),
            recipe=self.transport.recipe.rows() if self.transport else [],
            stages=self._stages(),
            tables=self._tables(),
            pictures=self._pictures(),
        )

    def _stages(self) -> list[tuple[str, list[charts.Chart]]]:
        found = [
            (self.stage_titles.get(stage, stage), charts.charts_of(stage, curves))
            for stage, curves in self.curves.items()
        ]
        return [pair for pair in found if pair[1]]

    def _tables(self) -> list[tables.Table]:
        if not isinstance(self.transport, Transport):
            return []
        found = (tables.column_table(self.transport), tables.class_table(self.transport))
        return [table for table in found if table]

    def _pictures(self) -> list[tuple[str, str]]:
        """Each one's caption, and its bytes as text. Two keys may hold the same picture."""
        order, found = [*_CAPTIONS, *(file.stem for file in self.pictures)], {}
        for file in sorted(self.pictures, key=lambda file: order.index(file.stem)):
            found[base64.b64encode(file.read_bytes()).decode()] = _CAPTIONS.get(
                file.stem, file.stem
            )
        return [(caption, data) for data, caption in found.items()]
