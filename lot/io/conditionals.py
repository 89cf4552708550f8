"""The saved form of a transport under conditions. What its transports share is stored once."""

import os

from lot.io.archive import CONDITIONAL_FORMAT, FORMAT_VERSION, Record, packed, unpacked
from lot.io.atomic import save_tensors
from lot.problems.conditions import Conditions
from lot.results.conditional import ConditionalTransport


def save_conditional(transport: ConditionalTransport, path: str | os.PathLike[str]) -> None:
    record = {
        "conditions": dict(vars(transport.measured)),
        "transports": [packed(one) for one in transport.transports],
    }
    save_tensors({"format": CONDITIONAL_FORMAT, "format_version": FORMAT_VERSION, **record}, path)


def unpacked_conditional(contents: Record, *, trusted: bool) -> ConditionalTransport:
    return ConditionalTransport(
        measured=Conditions(**contents["conditions"]),
        transports=tuple(unpacked(one, trusted) for one in contents["transports"]),
    )
