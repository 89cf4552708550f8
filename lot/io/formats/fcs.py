"""Cytometers' FCS files, through FlowIO. A file is held whole."""

import array
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lot.io.formats.base import Reader, ReadOptions, Rows, Writer, extra, notices

_MASS_COFACTOR, _FLOW_COFACTOR = 5.0, 150.0  # The field's usual ones.
_METAL = re.compile(r".*\d+\)?D[id]")  # As in Nd142Di.
_NO_MARKER = re.compile(
    r"(time|fsc|ssc)\b.*|(event|cell)_?length|center|offset|width|residual", re.IGNORECASE
)
_APPLIED = re.compile(r"p\d+[eg]|timestep|datatype")  # Keywords that reading has already used.


class FCSReader(Reader):
    """A channel goes by its marker's name, which other instruments share, or else by its own."""

    names: list[str]

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        flowio = extra("flowio", "fcs", path)
        try:
            with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
                data = flowio.FlowData(file, ignore_offset_error=True)
            self.events = data.as_array().astype(np.float32)
        except PermissionError:
            raise
        except Exception as error:  # A damaged file fails in many ways.
            raise ValueError(f"cannot read {path} as an FCS file: {error}") from None
        self.channels, self.markers, self.text = data.pnn_labels, data.pns_labels, data.text
        pairs = zip(self.channels, markers := [one.strip() for one in self.markers], strict=True)
        self.names = [name if name and markers.count(name) == 1 else own for own, name in pairs]
        self.width = len(self.names)
        self.numeric = [p for p, name in enumerate(self.channels) if not _NO_MARKER.fullmatch(name)]
        mass = any(map(_METAL.fullmatch, self.channels))
        self.cofactor = _MASS_COFACTOR if mass else _FLOW_COFACTOR
        count, *cells = (self.text.get("spillover") or self.text.get("spill") or "0").split(",")
        if count.strip().isdigit() and any(
            not re.fullmatch(r"\s*[01](\.0*)?\s*", cell) for cell in cells[int(count) :]
        ):
            notices.warning(f"{path} has a spillover matrix, which is not applied")

    def chunks(self, features: Sequence[int], others: Sequence[int]) -> Iterator[Rows]:
        for start in range(0, len(self.events), self.chunk_rows):
            block = self.events[start : start + self.chunk_rows]
            self.require_finite(values := block[:, features], features, start)
            yield Rows(values, {position: block[:, position] for position in others})


class FCSWriter(Writer):
    """An FCS input keeps its other channels and its keywords."""

    def write(self, chunks: Iterator[Rows]) -> None:
        flowio, reader, events = extra("flowio", "fcs", self.path), self.reader, array.array("f")
        if isinstance(reader, FCSReader):
            kept = {key: text for key, text in reader.text.items() if not _APPLIED.fullmatch(key)}
            description = (reader.channels, reader.markers, kept)
            blocks = (np.stack(self.columns(rows), 1) for rows in chunks)
        else:
            self.warn_of_lost_columns()
            names = [reader.names[p] if reader.names else str(p) for p in self.features]
            description, blocks = (names, None, {}), (rows.values for rows in chunks)
        for block in blocks:
            events.frombytes(block.astype(np.float32).tobytes())
        with self.path.open("wb") as file:
            flowio.create_fcs(file, events, *description)
