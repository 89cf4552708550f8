"""The flags that say how to read a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lot.io.formats import open_reader
from lot.io.formats.base import Reader, ReadOptions
from lot.io.formats.h5ad import AnnDataReader
from lot.results.batched_rows import USUAL_EMBEDDING


def read_options(flags: dict[str, Any]) -> ReadOptions:
    switches = {name: flags[name] and flags[name] == "true" for name in ("header", "compensate")}
    return ReadOptions(**flags | switches)


def embedding_reader(path: Path, options: ReadOptions) -> Reader:
    """A reader that takes an AnnData's usual embedding, unless the flags name another part."""
    reader = open_reader(path, options)
    if options.obsm or options.layer:
        if not isinstance(reader, AnnDataReader):
            raise ValueError("--obsm and --layer are for .h5ad and .zarr files")
    elif isinstance(reader, AnnDataReader) and USUAL_EMBEDDING in reader.data.obsm:
        return open_reader(path, replace(options, obsm=USUAL_EMBEDDING))
    return reader
