"""The flags that say how to read a file."""

from typing import Any

from lot.io.formats.base import ReadOptions


def read_options(flags: dict[str, Any]) -> ReadOptions:
    switches = {name: flags[name] and flags[name] == "true" for name in ("header", "compensate")}
    return ReadOptions(**flags | switches)
