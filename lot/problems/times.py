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

    It is the number in the name, and the words around that are its unit. Stages that have no
    number, or no one unit, get their places if they come as an ordered categorical.
    """
    units = set(map(_unit, names))
    if getattr(getattr(given, "dtype", None), "ordered", False) and (
        None in units or len(units) > 1
    ):
        stages = as_text(given.dtype.categories).tolist()
        return {name: float(place) for place, name in enumerate(stages)}
    times = {name: _parsed(name)[1] for name in names}
    if len(units) > 1:
        found = f"the times {listed(names)} are not all written in one unit"
        raise ValueError(f"{found}; give them as numbers, or as an ordered categorical")
    return times


def time_of(value: Any, named: Mapping[str, float]) -> float:
    """A time that is asked for: a number, or text like that of the `named` times."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str) and value in named:
        return named[value]
    unit, units = _unit(value), set(map(_unit, named))
    if not (unit == _NO_UNIT or units <= {_NO_UNIT} or (unit and units == {unit})):
        found = f"the time {value!r} is not written like {listed(list(named))}"
        raise ValueError(f"{found}; give one of those, or a number on their scale")
    return _parsed(value)[1]


def title_of(time: float, named: Mapping[str, float]) -> str:
    """A time in a table or a picture."""
    names = (name for name, own in named.items() if own == time and _unit(name) != _NO_UNIT)
    return next(names, f"{time:g}")


def _unit(value: Any) -> tuple[str, str] | None:
    """The words before and after its number, if it has one."""
    return _parsed(value)[0] if _WRITTEN.fullmatch(str(value)) else None


def _parsed(value: Any) -> tuple[tuple[str, str], float]:
    if isinstance(value, bool) or not (found := _WRITTEN.fullmatch(str(value))):
        remedy = "for dates give the days since the first, and for stages their places in order"
        raise ValueError(f"the time {value!r} is not a number; {remedy}")
    before, number, after = found.groups()
    return (before.strip().casefold(), after.strip().casefold()), as_number(float(number))
