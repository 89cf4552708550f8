"""The times of a series' rows, which may be written as numbers or as text such as "day 3"."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from lot.geometry.classes import as_number, as_text
from lot.geometry.names import listed

# A minus after a letter is a hyphen, as in "day-3".
_WRITTEN = re.compile(r"(\D*?)((?:(?<![^\W\d])-)?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)(\D*)")
_NO_UNIT = ("", "")


def times_of(names: Sequence[str], given: Any) -> dict[str, float]:
    """The time of each name among the `given` ones.

    It is the number in the name, and the words around that are its unit. Stages without numbers
    get their places, if they come as an ordered categorical.
    """
    kind = getattr(given, "dtype", None)
    if getattr(kind, "ordered", False) and not all(map(_WRITTEN.fullmatch, names)):
        stages = as_text(given.dtype.categories).tolist()
        return {name: float(stages.index(name)) for name in names}
    parts = {name: _parsed(name) for name in names}
    if len({unit for unit, _ in parts.values()}) > 1:
        found = f"the times {listed(names)} are not all written in one unit"
        raise ValueError(f"{found}; give them as numbers")
    return {name: time for name, (_, time) in parts.items()}


def time_of(value: Any, named: Mapping[str, float]) -> float:
    """A time that is asked for: a number, or text like that of the `named` times."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str) and value in named:
        return named[value]
    if not (_WRITTEN.fullmatch(str(value)) or all(map(_WRITTEN.fullmatch, named))):
        raise ValueError(f"there is no stage {value!r}, only {listed(list(named))}")
    unit, time = _parsed(value)
    units = {_parsed(name)[0] for name in named if _WRITTEN.fullmatch(name)} - {_NO_UNIT}
    if units and unit not in {_NO_UNIT, *units}:
        found = f"the time {value!r} is not written in the unit of {listed(list(named))}"
        raise ValueError(f"{found}; give it as a number of that unit")
    return time


def _parsed(value: Any) -> tuple[tuple[str, str], float]:
    if isinstance(value, bool) or not (found := _WRITTEN.fullmatch(str(value))):
        remedy = "for dates give the days since the first, and for stages their places in order"
        raise ValueError(f"the time {value!r} is not a number; {remedy}")
    before, number, after = found.groups()
    return (before.strip().casefold(), after.strip().casefold()), as_number(float(number))
