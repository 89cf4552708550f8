"""The times of a series' rows, which may be written as numbers or as text such as "day 3"."""

import re
from collections.abc import Sequence
from typing import Any

from lot.geometry.names import listed

# A minus after a letter is a hyphen, as in "day-3".
_WRITTEN = re.compile(r"(\D*?)((?:(?<![^\W\d])-)?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)(\D*)")
_DIGITS = 7  # Times that agree this far are one, whether they came as float32 or as float64.


def time_of(value: Any) -> float:
    """A time that is asked for."""
    return _parsed(value.item() if hasattr(value, "item") else value)[1]


def times_of(names: Sequence[str]) -> list[float]:
    """The number in each name. All must have the same words around it, which are its unit."""
    parts = [_parsed(name) for name in names]
    if len({unit for unit, _ in parts}) > 1:
        found = f"the times {listed(names)} are not all written in one unit"
        raise ValueError(f"{found}; give them as numbers")
    return [time for _, time in parts]


def _parsed(value: Any) -> tuple[tuple[str, str], float]:
    if isinstance(value, bool) or not (found := _WRITTEN.fullmatch(str(value))):
        remedy = "for dates give the days since the first, and for stages their places in order"
        raise ValueError(f"the time {value!r} is not a number; {remedy}")
    before, number, after = found.groups()
    time = float(number)
    unit = before.strip().casefold(), after.strip().casefold()
    return unit, time if time.is_integer() else float(f"{time:.{_DIGITS}g}")
