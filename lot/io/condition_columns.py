"""The columns of a file that say which condition each row was measured under."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lot.geometry.measures import PointCloud
from lot.io import columns as matching
from lot.io.formats.base import Reader, Rows
from lot.io.rows import number_in, rows_with, values_in
from lot.problems.conditions import Conditions, cells_in


class ConditionColumns:
    """`--condition_column` and `--control`. Either may list several, with commas between them."""

    def __init__(self, names: str | Sequence[str], control: Any) -> None:
        self.names = names.split(",") if isinstance(names, str) else list(names)
        self.control: dict[str, str] | None = None
        if control is not None:
            cells = control if isinstance(control, list) else cells_in(str(control), self.names)
            if len(cells) != len(self.names):
                found = (
                    f"--control needs a value for each of the {len(self.names)} condition columns"
                )
                raise ValueError(f"{found}, but has {len(cells)}")
            self.control = dict(zip(self.names, map(str, cells), strict=True))

    def positions(self, reader: Reader, *, of_target: bool) -> list[int]:
        """A source that is a file of its own need not have them."""
        if of_target or any(matching.has(reader, name) for name in self.names):
            return matching.find(reader, self.names)
        return []

    def rows_of_side(
        self, reader: Reader, features: list[int], *, of_target: bool
    ) -> np.ndarray | None:
        """The control's rows for the source, and all others for the target; None for all rows."""
        if not self.positions(reader, of_target=of_target):
            return None
        if of_target and self.control is None:
            return None
        wanted: dict[str, Any] = self.control or dict.fromkeys(self.names)
        remedy = None if of_target else "give the source's condition as --control"
        chosen = rows_with(reader, wanted, remedy=remedy, features=features)
        if of_target and chosen.all():
            raise ValueError(f"every row of {reader.path} is of the control, so there is no target")
        return ~chosen if of_target else chosen

    def read(
        self, reader: Reader, rows: Rows, chosen: np.ndarray | None, target: PointCloud
    ) -> Conditions:
        places = dict(zip(self.names, matching.find(reader, self.names), strict=True))
        columns = {
            name: values_in(reader, rows, place, noun="condition", among=chosen)
            for name, place in places.items()
        }
        given = pd.DataFrame(columns).squeeze("columns")
        return Conditions.read(given, target, control=self._typed_control(reader, columns))

    def _typed_control(self, reader: Reader, columns: dict[str, np.ndarray]) -> Any:
        """A control that is a word, such as DMSO, has no place among doses."""
        if self.control is None:
            return None
        cells = [
            number_in(reader, cell) if columns[name].dtype.kind == "f" else cell or "control"
            for name, cell in self.control.items()
        ]
        return None if None in cells else cells if len(cells) > 1 else cells[0]
