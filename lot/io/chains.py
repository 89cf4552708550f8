"""The saved form of a chain. A time's points, which two plans share, are stored once."""

import os
from dataclasses import asdict

from lot.io.archive import (
    CHAIN_FORMAT,
    FORMAT_VERSION,
    Reader,
    Record,
    Writer,
    labels_in,
    labels_record,
    names_in,
    names_record,
)
from lot.io.atomic import save_tensors
from lot.results.chain import Chain
from lot.results.layout import Layout


def save_chain(chain: Chain, path: str | os.PathLike[str]) -> None:
    record = {
        "times": chain.times,
        "plans": [Writer().plan(plan) for plan in chain.plans],
        "layout": asdict(chain.layout.cpu()),
        "rows": chain.rows,
        **names_record(chain.row_names),
        "annotations": {name: labels_record(one) for name, one in chain.annotations.items()},
        "named_times": chain.named_times,
        "as_frame": chain.as_frame,
    }
    save_tensors({"format": CHAIN_FORMAT, "format_version": FORMAT_VERSION, **record}, path)


def unpacked_chain(contents: Record, *, trusted: bool) -> Chain:
    layouts = (Layout(**contents["layout"]),) * 2
    return Chain(
        times=contents["times"],
        plans=[Reader(trusted).plan(one).with_layouts(layouts) for one in contents["plans"]],
        rows=contents["rows"],
        row_names=names_in(contents, count=sum(map(len, contents["rows"]))),
        annotations={name: labels_in(one) for name, one in contents["annotations"].items()},
        named_times=contents.get("named_times", {}),
        as_frame=contents["as_frame"],
    )
