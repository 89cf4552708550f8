"""`lot align`: correct the batches of one file."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lot.commands.pictures import require_picture, write_picture
from lot.commands.reading import embedding_reader, read_options
from lot.geometry.arrays import as_tensor
from lot.io import columns as matching
from lot.io.archive import load
from lot.io.atomic import replacing
from lot.io.convert import as_in_training, require_apart
from lot.io.formats import open_reader, writer_for
from lot.io.formats.base import Reader, ReadOptions, Rows
from lot.io.rows import texts_in
from lot.reporting.populations import plot_batches
from lot.results.alignment import Alignment
from lot.results.verdict import VerdictWarning
from lot.tasks.align import align


def run(
    *,
    input: Path,
    output: Path,
    batch_column: str | None,
    batch: str | None,
    reference: str | None,
    columns: str | None,
    label_column: str | None,
    output_obsm: str | None,
    arcsinh: float | None,
    alignment: Path | None,
    save: Path | None,
    picture: Path | None,
    seed: int,
    **reading: Any,
) -> None:
    _require_places(input, output, save=save, picture=picture, alignment=alignment)
    if output_obsm and not writer_for(output).takes_key:
        raise ValueError(f"--output_obsm needs an .h5ad or .zarr output, not {output}")
    earlier = _opened(alignment) if alignment else None
    if earlier and (reference or columns or arcsinh):
        raise ValueError("--alignment has its own reference, columns and arcsinh; leave those out")
    if not (batch_column := batch_column or (earlier.key if earlier else None)) and not batch:
        raise ValueError("give the column of the rows' batches as --batch_column")
    reader = _reader(input, read_options(reading), earlier)
    jobs = [None if batch else batch_column, label_column]
    in_batch, in_label = (matching.find(reader, [name])[0] if name else None for name in jobs)
    others = [place for place in (in_batch, in_label) if place is not None]
    features = _features(reader, columns, earlier, others)
    rows = reader.read(features, others)
    names, points = matching.feature_names(reader, features), rows.values.reshape(len(rows), -1)
    if in_batch is None:
        batches = np.full(len(rows), batch)
    else:
        batches = texts_in(reader, rows, in_batch, noun="batch")

    # The verdict, which is printed, has the same advice.
    with warnings.catch_warnings(action="ignore", category=VerdictWarning):
        if earlier is None:
            cofactor = (reader.cofactor if arcsinh is None else arcsinh) or None
            found = align(points, batches, reference, arcsinh=cofactor, seed=seed)
            options = reader.options
            layout = replace(found.layout, columns=names, obsm=options.obsm, layer=options.layer)
            found = replace(found, layout=layout, key=batch_column, output_obsm=output_obsm)
        else:
            is_known = set(batches) <= set(earlier.batches)
            found = earlier if is_known else earlier.add(points, batches)
    corrected = found(points, batches)
    _write(reader, features, corrected, output, key=output_obsm)
    print(f"{found.verdict}\nCorrected {len(rows):,} rows to {output}.")
    if save:
        found.save(save)
    if picture:
        types = None if in_label is None else rows.others[in_label]
        before, after = (found.layout.encode(as_tensor(one, "")) for one in (points, corrected))
        write_picture(plot_batches(before, after, batches, types), picture)


def _require_places(
    input: Path, output: Path, *, save: Path | None, picture: Path | None, alignment: Path | None
) -> None:
    require_picture(picture)
    written = [path for path in (output, save, picture) if path]
    if len({path.resolve() for path in written}) < len(written):
        raise ValueError("--output, --save and --picture must be different files")
    for path in written:
        require_apart(input, path)
    if alignment:
        require_apart(alignment, output)


def _opened(path: Path) -> Alignment:
    if not isinstance(found := load(path), Alignment):
        raise ValueError(f"{path} is no alignment; use a transport with lot transform")
    return found


def _reader(path: Path, options: ReadOptions, earlier: Alignment | None) -> Reader:
    if earlier:
        return open_reader(path, as_in_training(options, earlier.layout))
    return embedding_reader(path, options)


def _features(
    reader: Reader, columns: str | None, earlier: Alignment | None, others: list[int]
) -> list[int]:
    wanted = columns.split(",") if columns else None
    if earlier and reader.names:
        wanted = list(earlier.layout.columns or ())
    return matching.chosen_features(reader, wanted, others)


def _write(
    reader: Reader, features: list[int], corrected: np.ndarray, output: Path, *, key: str | None
) -> None:
    writer = writer_for(output)
    read = reader.typed_chunks if writer.holds_types else reader.chunks

    def chunks() -> Iterator[Rows]:
        first = 0
        for rows in read(features, reader.others(features)):
            values = corrected[first : (first := first + len(rows))]
            yield Rows(values.reshape(rows.values.shape), rows.others)

    with replacing(output) as partial:
        writer(partial, reader, features, key).write(chunks())
