"""A file of classes, matched to the rows that it is for."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

from lot.geometry.classes import NO_CLASS, as_text
from lot.geometry.names import listed
from lot.io import columns as matching
from lot.io.formats import open_reader
from lot.io.formats.base import Reader, ReadOptions, notices
from lot.io.rows import RowNames
from lot.results.layout import normal_form


@dataclass(frozen=True)
class LabelFile:
    """A table of classes, with or without the rows' names.

    Attributes:
        label_column, name_column: Where those are, if the file leaves a choice.
        other_jobs: Columns that hold no names, in case the file is the data's own.
    """

    path: Path
    _: KW_ONLY
    encoding: str | None = None
    label_column: str | None = None
    name_column: str | None = None
    other_jobs: Sequence[str] = ()

    def for_rows(
        self, names: np.ndarray | None, *, count: int, owner: str, partial: bool = False
    ) -> np.ndarray:
        """The classes of `count` rows: by name if both sides have names, and else by position.

        The file may have further rows. With `partial` it may instead have only some of them.
        """
        ours = None if names is None else as_text(names).tolist()
        theirs, labels = self._read(ours, count)
        if ours is None and theirs is not None:
            ours = self._numbers_among(theirs, count, owner)
        elif ours is not None and theirs is None and partial and len(labels) > count:
            theirs = _numbers(0, len(labels))  # The rows of a split file go by their numbers in it.
        if ours is not None and theirs is not None and ours != theirs:
            ours_only, theirs_only = set(ours) - set(theirs), set(theirs) - set(ours)
            if not ours_only or (partial and not theirs_only):
                return self._by_name(ours, theirs, labels)
            # R and pandas number the rows of a bare list of classes, which names nothing.
            if len(theirs) != count or theirs not in (_numbers(0, count), _numbers(1, count)):
                raise ValueError(
                    f"the row names of {self.path} do not match those of {owner}: it lacks "
                    f"{listed(sorted(ours_only))}, and only it has "
                    f"{listed(sorted(theirs_only)) or 'none'}"
                )
            notices.warning(f"{self.path} only numbers its rows, so they are matched by position")
        if len(labels) != count:
            found = f"{self.path} has {len(labels):,} labels"
            raise ValueError(f"{found}, but {owner} has {count:,} rows")
        return labels

    def _numbers_among(self, theirs: list[str], count: int, owner: str) -> list[str] | None:
        """Rows without names go by their numbers, if those are what the file calls them."""
        for numbers in (_numbers(0, count), _numbers(1, count)):
            if set(numbers) == set(theirs):
                if numbers != theirs:
                    found = f"the shuffled names in {self.path} are taken for its row numbers"
                    notices.warning(f"{owner} has no row names, so {found}")
                return numbers
        notices.warning(f"{owner} has no row names, so {self.path} is matched to it by position")
        return None

    def _by_name(self, ours: list[str], theirs: list[str], labels: np.ndarray) -> np.ndarray:
        classes: dict[str, str] = {}
        for name, label in zip(theirs, labels.tolist(), strict=True):
            if classes.setdefault(name, label) != label:
                found = f"{self.path} gives the row {name!r} more than one class"
                raise ValueError(f"{found}; give every row a name of its own")
        return np.array([classes.get(name, NO_CLASS) for name in ours])

    def _read(self, ours: list[str] | None, count: int) -> tuple[list[str] | None, np.ndarray]:
        """The file's row names, if it has any, and its classes."""
        reader = open_reader(self.path, ReadOptions(self.encoding))
        position, naming = self._columns(reader)
        wanted = [position, *naming.columns]
        rows = reader.read([], wanted)
        # A table of words does not show whether its first line is a header; the data's rows do.
        if reader.names and not reader.numeric:
            if ours is not None and naming.among(rows) is not None:
                headless = reader.names[naming.columns[0]] in ours
            else:
                headless = len(rows) == count - 1
            if headless:
                bare = open_reader(self.path, ReadOptions(self.encoding, header=False))
                rows = bare.read([], wanted)
        names = naming.among(rows)
        return None if names is None else as_text(names).tolist(), as_text(rows.others[position])

    def _columns(self, reader: Reader) -> tuple[int, RowNames]:
        """Where the classes and the names are. Of just two, the more varied has the names."""
        name = None
        if self.name_column and reader.names and matching.has(reader, self.name_column):
            (name,) = matching.find(reader, [self.name_column])
        choices = reader.others([*reader.index, *([] if name is None else [name])])
        if len(choices) > 1 and self.label_column:
            choices = matching.find(reader, [self.label_column])
        elif len(choices) == reader.width == 2:
            columns = reader.read([], choices).others
            name = max(choices, key=lambda position: len(set(as_text(columns[position]))))
            choices = [1 - name]
        if len(choices) != 1:
            remedy = "it must have one, of classes, or --label_column must name that one"
            raise ValueError(f"{self.path} has {len(choices)} columns; {remedy}")
        taken = set(map(normal_form, self.other_jobs))
        used = [p for p, one in enumerate(reader.names or ()) if normal_form(one) in taken]
        return choices[0], RowNames(reader, name, [*choices, *used])


def _numbers(first: int, count: int) -> list[str]:
    return [str(number) for number in range(first, first + count)]
