"""Choosing a file's feature columns, and matching them by name to another file's."""

from collections.abc import Sequence

from lot.geometry.names import listed
from lot.io.formats.base import Reader, notices
from lot.io.formats.fcs import FCSReader
from lot.results.layout import normal_form, positions_in


def find(reader: Reader, wanted: Sequence[str]) -> list[int]:
    """Columns by name or, in a file without names, by number from 1."""
    if reader.names:
        return positions_in(reader.names, wanted, reader.path)
    if not all(name.isdigit() and 1 <= int(name) <= reader.width for name in wanted):
        rule = f"its columns go by the numbers 1 to {reader.width}"
        raise ValueError(f"{reader.path} has no header, so {rule}, not {listed(wanted)}")
    return [int(name) - 1 for name in wanted]


def has(reader: Reader, name: str) -> bool:
    return normal_form(name) in map(normal_form, reader.names or range(1, reader.width + 1))


def default_features(reader: Reader, reserved: Sequence[int] = ()) -> list[int]:
    """Every numeric column that has no other job."""
    reader.require_numbers()
    if not (features := sorted(set(reader.numeric) - set(reserved))):
        raise ValueError(f"{reader.path} has no columns of numbers but those with another job")
    unused = sorted(set(range(reader.width)) - {*features, *reserved, *reader.index})
    reader.note_features(features, unused)
    return features


def named_features(reader: Reader, wanted: Sequence[str]) -> list[int]:
    """A cytometer's channels are always listed, as panels differ from one file to the next."""
    features = find(reader, wanted)
    if isinstance(reader, FCSReader):
        reader.note_features(features, reader.others(features))
    return features


def chosen_features(reader: Reader, wanted: Sequence[str] | None, reserved: list[int]) -> list[int]:
    """The `wanted` ones, or else the default."""
    if not wanted:
        return default_features(reader, reserved)
    if clashes := set(features := named_features(reader, wanted)) & set(reserved):
        name = reader.names[min(clashes)] if reader.names else min(clashes) + 1
        raise ValueError(f"the column {name!r} has another job, so it cannot be a feature too")
    return features


def feature_names(reader: Reader, features: Sequence[int]) -> tuple[str, ...] | None:
    return tuple(reader.names[position] for position in features) if reader.names else None


def aligned(source: Reader, ours: list[int], target: Reader, theirs: list[int]) -> list[int]:
    """The target's features in the source's order."""
    first, second = feature_names(source, ours), feature_names(target, theirs)
    unequal = f"{source.path} has dimension {len(ours)} and "
    unequal += f"{target.path} has dimension {len(theirs)}"
    if first and second:
        sets = [{normal_form(name) for name in names} for names in (first, second)]
        if sets[0] == sets[1] and len(ours) == len(theirs):
            return [theirs[place] for place in positions_in(second, first, target.path)]
        sides = zip((first, second), sets[::-1], strict=True)
        only = [[one for one in names if normal_form(one) not in other] for names, other in sides]
        raise ValueError(
            f"{unequal if len(ours) != len(theirs) else 'the columns differ'}: "
            f"only {source.path} has {listed(only[0]) or 'none'}, and "
            f"only {target.path} has {listed(only[1]) or 'none'}; "
            "choose the features with --columns, and pair different names with --target_columns"
        )
    if len(ours) != len(theirs):
        raise ValueError(f"{unequal}; they must be equal, so choose the features with --columns")
    if first or second:
        notices.warning("one file has no column names, so the columns are matched by position")
    return theirs
