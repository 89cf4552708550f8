"""A source and a target from the user's own files."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from lot.datamodules.pairs import PairDataModule
from lot.geometry.classes import as_text
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.streams import read_measure
from lot.geometry.validation import require_positive
from lot.io import columns as matching
from lot.io.condition_columns import ConditionColumns
from lot.io.formats import expand, open_reader
from lot.io.formats.base import Reader, ReadOptions, notices
from lot.io.formats.h5ad import AnnDataReader
from lot.io.label_files import LabelFile
from lot.io.rows import RowNames, numbers_in, rows_with
from lot.results.layout import Layout


class _Jobs(NamedTuple):
    """The positions of a file's columns that are not features, but have a use."""

    label: int | None
    weight: int | None
    name: int | None
    split: int | None
    conditions: Sequence[int] = ()

    @property
    def columns(self) -> list[int]:
        single = (self.label, self.weight, self.name, self.split)
        return [*(position for position in single if position is not None), *self.conditions]


class FileDataModule(PairDataModule):
    """Two files of (n, ...) samples: tables, arrays, images or folders of images.

    Args:
        source: The file whose samples are to be mapped.
        target: The file whose samples they should come to resemble.
        columns: The feature columns. By default, every numeric one that has no other job.
        target_columns: The target's names for those columns, in the same order, if they differ.
        label_column: A column of classes, in either file or both.
        weight_column: A column of masses, in either file or both.
        source_labels: A separate file with one class for each row of the source. If it names its
            rows, they are matched by name.
        target_labels: Likewise for the target; these only score the result.
        standardize: Scale each side's columns to mean 0 and variance 1 for training. Results
            come back in the target's units.
        encoding: A text file's code page.
        delimiter: A text file's delimiter.
        decimal: A text file's decimal mark.
        header: Whether a text file has a row of names.
        key: The array to take from a .npz or .pt file that has several.
        folder_as: Whether a folder's images are samples or the bands of one scene.
        crop: Train on this part of an image: top, bottom, left, right, in pixels.
        batch_size: Points a side in a step.
        name_column: A column of the rows' names. By default they are the table's index, or else
            the first unused column if no text or whole number repeats in it.
        split_column: A column that says which rows are the source, and which the target. The
            target's file is then the source's, unless it is given.
        source_value: The source's value in that column.
        target_value: The target's value in that column.
        obsm: The embedding to take from AnnData, in place of X.
        layer: The layer to take from AnnData, in place of X.
        sheet: The sheet to take from an .xlsx file; by default the first with numbers.
        target_sheet: The target's sheet, if it is another. Its file is then the source's, unless
            it is given.
        arcsinh: Train on arcsinh(x / this cofactor), or with 0 on x. By default only FCS files are
            transformed: with 5 for mass cytometry, and otherwise with 150.
        compensate: Apply each FCS file's own spillover matrix. The run remembers that.
        dataset: The data set to take from an FCS file that has several, from 1; by default the
            first.
        target_dataset: The target's data set, if it is another. Its file is then the source's,
            unless it is given.
        noise: In place of a source file, take the Gaussian with the target's mean and covariance.
        condition_column: A column of the conditions that the target's rows were measured under,
            such as a drug or a dose, or several. One map is then learned for all of them.
        control: The source's value in that column, or in each. The other rows are the target, whose
            file is the source's unless it is given.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(path := f"{folder}/x.npy", np.ones((5, 2)))
        ...     FileDataModule(path, path).measures[0].shape
        (2,)
    """

    def __init__(
        self,
        source: str | None = None,
        target: str | None = None,
        columns: list[str] | None = None,
        target_columns: list[str] | None = None,
        label_column: str | None = None,
        weight_column: str | None = None,
        source_labels: str | None = None,
        target_labels: str | None = None,
        standardize: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        header: bool | None = None,
        key: str | None = None,
        folder_as: Literal["images", "bands"] | None = None,
        crop: tuple[int, int, int, int] | None = None,
        batch_size: int = 1024,
        *,
        name_column: str | None = None,
        split_column: str | None = None,
        source_value: str | int | float | None = None,
        target_value: str | int | float | None = None,
        obsm: str | None = None,
        layer: str | None = None,
        sheet: str | None = None,
        target_sheet: str | None = None,
        arcsinh: float | None = None,
        compensate: bool = False,
        dataset: int | None = None,
        target_dataset: int | None = None,
        noise: bool = False,
        condition_column: str | list[str] | None = None,
        control: str | int | float | list[str | int | float] | None = None,
    ) -> None:
        super().__init__(batch_size=batch_size)
        require_positive(arcsinh=arcsinh or None)
        self._from_noise = noise
        if noise:
            if source is not None or target is None:
                raise ValueError("--noise takes the place of --source, and needs a --target")
            source, source_value = target, target_value
        if target is None and (split_column or condition_column or target_sheet or target_dataset):
            target = source
        if source is None or target is None:
            raise ValueError("give two files with --source and --target, or a --config")
        self.paths = (expand(str(source)), expand(str(target)))
        self.columns, self.target_columns = columns, target_columns
        self.label_column, self.weight_column = label_column, weight_column
        self.label_files = (source_labels, target_labels)
        self.standardize = self._standardizes = standardize
        self.name_column, self.target_sheet, self.arcsinh = name_column, target_sheet, arcsinh
        self.split_column, self.values = split_column, (source_value, target_value)
        if split_column is None and self.values != (None, None):
            raise ValueError("--source_value and --target_value need a --split_column")
        reading = (encoding, delimiter, decimal, header, key, folder_as, crop)
        self.options = ReadOptions(*reading, obsm, layer, sheet, dataset, compensate)
        self.target_dataset = target_dataset
        if control is not None and not condition_column:
            raise ValueError("--control needs a --condition_column")
        self._conditions = ConditionColumns(condition_column, control) if condition_column else None
        self.has_conditions = self._conditions is not None

    def _readers(self) -> list[Reader]:
        theirs = replace(self.options, sheet=self.target_sheet or self.options.sheet)
        if self.target_dataset is not None:
            theirs = replace(theirs, dataset=self.target_dataset)
        readers = [open_reader(self.paths[0], self.options)]
        same = (self.paths[1], theirs) == (self.paths[0], self.options)
        readers.append(readers[0] if same else open_reader(self.paths[1], theirs))
        if (self.options.obsm or self.options.layer) and not any(
            isinstance(reader, AnnDataReader) for reader in readers
        ):
            raise ValueError("--obsm and --layer are for .h5ad and .zarr files")
        if self.options.compensate and not any(reader.compensated for reader in readers):
            found = "neither file has a spillover matrix to apply"
            remedy = "an .lmd file keeps it in --dataset 2; otherwise leave out --compensate"
            raise ValueError(f"{found}: {remedy}")
        return readers

    def load(self) -> tuple[Measure, Measure]:
        readers = self._readers()
        label_column = self.label_column
        if label_column and any(self.label_files):  # It may be a column of those files alone.
            in_data = any(matching.has(reader, label_column) for reader in readers)
            label_column = label_column if in_data else None
        named = (label_column, self.weight_column, self.name_column, self.split_column)
        jobs = [
            _Jobs(*row)
            for row in zip(*(_optional_column(readers, one) for one in named), strict=True)
        ]
        if self._conditions:
            found = (
                self._conditions.positions(one, of_target=one is readers[1]) for one in readers
            )
            jobs = [own._replace(conditions=one) for own, one in zip(jobs, found, strict=True)]
        features = self._features(readers, [own.columns for own in jobs])
        cofactor = self._cofactor(readers)
        sides = map(self._side, (0, 1), readers, features, jobs, (cofactor, cofactor))
        measures, self.layouts = zip(*sides, strict=True)
        return measures

    def _features(self, readers: list[Reader], taken: list[list[int]]) -> list[list[int]]:
        """Each file's positions of them, given those of the columns that have other jobs."""
        features: list[list[int]] = []
        for side, wanted in enumerate((self.columns, self.target_columns or self.columns)):
            found = matching.named_features(readers[side], wanted) if wanted else None
            if not found and side and (readers[0], taken[0]) == (readers[1], taken[1]):
                found = None if self.columns else features[0]  # Its note has been given.
            features.append(found or matching.default_features(readers[side], taken[side]))
        if not self.target_columns:
            features[1] = matching.aligned(readers[0], features[0], readers[1], features[1])
        return features

    def _cofactor(self, readers: list[Reader]) -> float | None:
        if self.arcsinh is None and all(usual := [reader.cofactor for reader in readers]):
            notices.warning(f"training sees arcsinh(x / {usual[0]:g}); --arcsinh changes that")
            return usual[0]
        return self.arcsinh or None

    def _side(
        self, side: int, reader: Reader, features: list[int], jobs: _Jobs, cofactor: float | None
    ) -> tuple[Measure, Layout]:
        if set(jobs.columns) & set(features):
            raise ValueError(
                "a label, weight, name, split or condition column cannot be a feature too"
            )
        selection, chosen = self._selection(side, reader, features, jobs)
        if self._conditions:
            own = self._conditions.rows_of_side(reader, features, of_target=bool(side))
            chosen = own if chosen is None else chosen if own is None else chosen & own
        naming = RowNames(reader, jobs.name, [*features, *jobs.columns])
        rows = reader.read(features, [*jobs.columns, *naming.columns])
        names = naming.among(rows)
        labels = None if jobs.label is None else as_text(rows.others[jobs.label])
        if label_file := self.label_files[side]:
            file = LabelFile(
                expand(label_file),
                encoding=self.options.encoding,
                label_column=self.label_column,
                name_column=self.name_column,
            )
            labels = file.for_rows(names, count=len(rows), owner=str(reader.path))
        weights = None if jobs.weight is None else numbers_in(reader, rows, jobs.weight)
        values = rows.values
        if chosen is not None:
            values, names = values[chosen], chosen.nonzero()[0] if names is None else names[chosen]
            labels, weights = (None if one is None else one[chosen] for one in (labels, weights))
        if reader.opacity is not None:
            values, weights, labels = _visible(reader, reader.opacity, values, labels)
        values = np.arcsinh(values / cofactor) if cofactor else values
        cloud = read_measure(values, str(reader.path), weights, labels)
        if isinstance(cloud, PointCloud) and names is not None:
            cloud.row_names = tuple(names.tolist())
        if self._conditions and side:
            self.conditions = self._conditions.read(reader, rows, chosen, cloud.reference)
        layout = Layout(matching.feature_names(reader, features), reader.pixels, reader.value_range)
        if reader.names is None and len(features) < reader.width:
            layout = replace(layout, positions=tuple(features))
        options = reader.options
        layout = replace(layout, obsm=options.obsm, layer=options.layer, dataset=options.dataset)
        layout = replace(layout, compensated=bool(options.compensate), pixel_type=reader.pixel_type)
        control = self._conditions.control if self._conditions and not side else None
        return cloud, replace(layout, cofactor=cofactor, selection=selection, control=control)

    def _selection(
        self, side: int, reader: Reader, features: list[int], jobs: _Jobs
    ) -> tuple[tuple[str, str] | None, np.ndarray | None]:
        """The column and the value that choose a side's rows, and those rows."""
        if self.split_column is None or jobs.split is None:
            return None, None
        value, flag = self.values[side], ("--source_value", "--target_value")[side]
        remedy = f"give one as {flag}"
        chosen = rows_with(reader, {self.split_column: value}, remedy=remedy, features=features)
        return (self.split_column, str(value)), chosen


def _optional_column(readers: list[Reader], name: str | None) -> list[int | None]:
    """Each file's position of a column that at least one of them must have."""
    if name is None:
        return [None, None]
    having = [matching.has(reader, name) for reader in readers]
    asked = zip(readers, having if any(having) else [True, True], strict=True)
    return [matching.find(reader, [name])[0] if has else None for reader, has in asked]


def _visible(
    reader: Reader, opacity: np.ndarray, pixels: np.ndarray, labels: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The pixels that can be seen, their masses if those differ, and their labels."""
    if not (shown := opacity > 0).any():
        raise ValueError(f"every pixel of {reader.path} is transparent or has no value")
    if hidden := len(shown) - int(shown.sum()):
        found = f"{hidden:,} of its {len(shown):,} pixels are transparent or have no value"
        notices.warning(f"{reader.path}: {found}, so they take no part")
    masses = opacity[shown] if np.ptp(opacity[shown]) else None
    return pixels[shown], masses, None if labels is None else labels[shown]
