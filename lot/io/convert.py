"""Mapping one file to another, a chunk at a time."""

import collections
import itertools
import math
from dataclasses import replace
from pathlib import Path

from lot.io import columns as matching
from lot.io.atomic import replacing
from lot.io.formats import open_reader, writer_for
from lot.io.formats.base import Reader, ReadOptions, Rows, notices
from lot.results.layout import Layout
from lot.results.transport import Transport


def transform_file(
    transport: Transport,
    source: Path,
    output: Path,
    options: ReadOptions,
    inverse: bool = False,
    write: bool = True,
) -> int:
    """Write `source` to `output` with its features mapped; return the number of rows.

    Ranks that share the work all call this, and one of them writes.
    """
    if output.exists() and source.exists() and output.samefile(source):
        raise ValueError(f"the output {output} is the input; choose another name")
    if source.is_dir() and source.resolve() in output.resolve().parents:
        raise ValueError(f"the output {output} is inside the input; choose another place")
    transport.network(inverse)
    dim, layout = math.prod(transport.shape(inverse)), transport.layouts[inverse]
    writer = writer_for(output)
    kind = options.folder_as or ("bands" if layout.pixels else "images")
    reader = open_reader(source, replace(options, folder_as=kind))
    features = _features(reader, layout, dim)
    apply, count = transport.inverse if inverse else transport, 0

    def mapped(rows: Rows) -> Rows:
        nonlocal count
        count += len(rows.values)
        return Rows(apply(rows.values), rows.others)

    chunks = map(mapped, reader.chunks(features))
    if (first := next(chunks, None)) is None:
        raise ValueError(f"{source} is empty: it has no rows of data")
    if not write:
        collections.deque(chunks, maxlen=0)
        return count
    with replacing(output) as partial:
        writer(partial, reader, features).write(itertools.chain([first], chunks))
    return count


def _features(reader: Reader, layout: Layout, dim: int) -> list[int]:
    if layout.columns and reader.names:
        return matching.find(reader, layout.columns)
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
