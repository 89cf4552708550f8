"""The saved form of an alignment: tensors and plain values, as that of a transport."""

import os
from dataclasses import asdict

from lot.io.archive import ALIGNMENT_FORMAT, FORMAT_VERSION, Record
from lot.io.atomic import save_tensors
from lot.populations.field import ShiftField
from lot.populations.pooling import Correction
from lot.results.alignment import Alignment
from lot.results.layout import Layout

_PLAIN = ("reference", "pool", "key", "output_obsm", "seed")


def save_alignment(alignment: Alignment, path: str | os.PathLike[str]) -> None:
    corrections = {
        name: one._asdict() | {"field": asdict(one.field)}
        for name, one in alignment.corrections.items()
    }
    record = {name: getattr(alignment, name) for name in _PLAIN}
    record |= {"corrections": corrections, "layout": asdict(alignment.layout)}
    save_tensors({"format": ALIGNMENT_FORMAT, "format_version": FORMAT_VERSION, **record}, path)


def unpacked_alignment(contents: Record) -> Alignment:
    corrections = {
        name: Correction(**one | {"field": ShiftField(**one["field"])})
        for name, one in contents["corrections"].items()
    }
    plain = {name: contents[name] for name in _PLAIN}
    return Alignment(corrections=corrections, layout=Layout(**contents["layout"]), **plain)
