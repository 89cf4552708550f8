"""Mapping one file to another, a chunk at a time."""

import collections
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lot.geometry.randomness import derive_seed
from lot.io import columns as matching
from lot.io.atomic import replacing
from lot.io.formats import open_reader, writer_for
from lot.io.formats.base import Reader, ReadOptions, Rows, notices
from lot.io.formats.images import ImageWriter, PixelReader
from lot.io.rows import rows_with
from lot.reductions.meter import tallied
from lot.results.coverage import Coverage, outside_note
from lot.results.layout import Layout
from lot.results.transport import Transport

OUTSIDE_COLUMN = "lot_outside"


@dataclass(frozen=True)
class Conversion:
    """The flags of `lot transform`, but for those that say how to read."""

    inverse: bool = False
    sample: bool = False
    seed: int = 0
    output_obsm: str | None = None
    all_rows: bool = False
    flag_outside: bool = False
    smooth: bool | None = None


def transform_file(
    transport: Transport,
    source: Path,
    output: Path,
    options: ReadOptions,
    way: Conversion = Conversion(),
    write: bool = True,
) -> tuple[int, int]:
    """Write `source` to `output` with its features mapped; count the mapped rows, and all rows.

    Ranks that share the work all call this, and one of them writes.
    """
    require_apart(source, output)
    if not way.sample:
        transport.network(way.inverse)
    layout, after = transport.layouts[way.inverse], transport.layouts[not way.inverse]
    writer = writer_for(output)
    if way.output_obsm and not writer.takes_key:
        raise ValueError(f"--output_obsm needs an .h5ad or .zarr output, not {output}")
    if way.flag_outside and not (writer.holds_text or writer.takes_key):
        raise ValueError(f"--flag_outside adds a column, so it needs a table or AnnData: {output}")
    reader = open_reader(source, as_in_training(options, layout))
    features = _features(reader, layout, math.prod(transport.shape(way.inverse)))
    chosen = None if way.all_rows else _chosen_rows(reader, layout, features)
    if reader.opacity is not None and not reader.opacity.all():
        chosen = reader.opacity > 0
    count, width = 0, math.prod(transport.shape(not way.inverse))
    in_place = width == len(features)
    if not (in_place or chosen is None):
        raise ValueError("mapped rows of another width cannot stand beside others; give --all_rows")

    added = [] if in_place else list(after.columns or map(str, range(width)))
    if way.flag_outside and matching.has(reader, OUTSIDE_COLUMN):
        raise ValueError(f"{source} has a column {OUTSIDE_COLUMN!r} already; rename or drop it")
    tally = _OutsideTally(transport, way)

    def apply(values: np.ndarray) -> np.ndarray:
        if way.sample:
            return transport.sample(values, seed=derive_seed(way.seed, count), inverse=way.inverse)
        return (transport.inverse if way.inverse else transport)(values, warn=False)

    def mapped(rows: Rows) -> Rows:
        nonlocal count
        some = slice(None) if chosen is None else chosen[count : count + len(rows)]
        flags, others = np.zeros(len(rows), dtype=bool), rows.others
        flags[some] = tally.flags(rows.values[some])
        if chosen is None:
            values = apply(rows.values)
        else:
            values = rows.values.astype(np.promote_types(rows.values.dtype, np.float32))
            values[some] = apply(values[some])
        count += len(rows)
        if way.flag_outside:
            others = others | {reader.width + len(added): flags}
        return Rows(values if in_place else values.reshape(len(rows), width), others)

    read = reader.typed_chunks if writer.holds_types else reader.chunks
    chunks: Iterator[Rows] = map(mapped, tallied(read(features, reader.others(features))))
    if write and _smooths(reader, way, by_default=in_place and issubclass(writer, ImageWriter)):
        assert isinstance(reader, PixelReader)
        chunks = reader.smoothed(chunks)
    if (first := next(chunks, None)) is None:
        raise ValueError(f"{source} is empty: it has no rows of data")
    if write:
        with replacing(output) as partial:
            table = writer(
                partial,
                reader,
                features if in_place else range(reader.width, reader.width + width),
                way.output_obsm,
                added=added + [OUTSIDE_COLUMN] * way.flag_outside,
                dropped=[] if in_place else features,
                layout=after,
            )
            table.write(itertools.chain([first], chunks))
    else:
        collections.deque(chunks, maxlen=0)
    if write and (note := tally.note()):
        notices.warning(note)
    return count if chosen is None else int(chosen.sum()), count


def _smooths(reader: Reader, way: Conversion, *, by_default: bool) -> bool:
    if way.smooth and not isinstance(reader, PixelReader):
        raise ValueError(f"--smooth is for the pixels of an image, which {reader.path} is not")
    is_photo = isinstance(reader, PixelReader) and reader.is_photo
    return is_photo and by_default and not way.sample if way.smooth is None else way.smooth


@dataclass
class _OutsideTally:
    """Estimates how many rows lie outside the training data, and flags each if asked to."""

    transport: Transport
    way: Conversion
    rows: int = 0
    outside: float = 0.0

    def flags(self, values: np.ndarray) -> np.ndarray | bool:
        way = self.way
        if not len(values) or (way.sample and not way.flag_outside):
            return False
        points = torch.from_numpy(np.array(values, dtype=float).reshape(len(values), -1))
        share = self._coverage.share_outside(points, self.transport.layouts[way.inverse].encode)
        self.rows, self.outside = self.rows + len(values), self.outside + len(values) * share
        return self.transport.outside(values, inverse=way.inverse) if way.flag_outside else False

    @property
    def _coverage(self) -> Coverage:
        return self.transport.coverage(self.way.inverse)

    def note(self) -> str | None:
        if not (self.rows and self._coverage.is_many(share := self.outside / self.rows, self.rows)):
            return None
        which = "with a table or AnnData as output, --flag_outside"
        which = f"the column {OUTSIDE_COLUMN}" if self.way.flag_outside else which
        return f"{outside_note(share)}; {which} says which"


def require_apart(source: Path, output: Path) -> None:
    if output.exists() and source.exists() and output.samefile(source):
        raise ValueError(f"the output {output} is the input; choose another name")
    if source.is_dir() and source.resolve() in output.resolve().parents:
        raise ValueError(f"the output {output} is inside the input; choose another place")


def as_in_training(options: ReadOptions, layout: Layout) -> ReadOptions:
    if not (options.obsm or options.layer):
        options = replace(options, obsm=layout.obsm, layer=layout.layer)
    if options.dataset is None:
        options = replace(options, dataset=layout.dataset)
    if options.compensate is None:
        options = replace(options, compensate=layout.compensated)
    folder_as = options.folder_as or ("bands" if layout.pixels else "images")
    return replace(options, folder_as=folder_as, fitted=layout)


def _chosen_rows(reader: Reader, layout: Layout, features: list[int]) -> np.ndarray | None:
    """A file that has the column by which the run's was split may hold both sides again."""
    wanted = layout.control or dict(filter(None, [layout.selection]))
    if not (wanted and all(matching.has(reader, column) for column in wanted)):
        return None
    return rows_with(reader, wanted, remedy="--all_rows maps every row", features=features)


def _features(reader: Reader, layout: Layout, dim: int) -> list[int]:
    if layout.columns and reader.names:
        return matching.named_features(reader, layout.columns)
    if layout.positions and not reader.names and len(reader.numeric) != dim:
        return matching.find(reader, [str(position + 1) for position in layout.positions])
    features = matching.default_features(reader)
    if len(features) != dim:
        found = f"{reader.path} has dimension {len(features)}"
        raise ValueError(f"{found}, but the transport has dimension {dim}")
    if layout.columns:
        names = matching.listed(layout.columns)
        notices.warning(f"{reader.path} has no column names, so they are taken to be {names}")
    return features
