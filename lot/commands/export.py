"""`lot export`: write the map as a file that runs without lot."""

from pathlib import Path

from lot.io.archive import load


def run(run: Path, trusted: bool, output: Path, inverse: bool) -> None:
    load(run, trusted=trusted).export(output, inverse=inverse)
    print(f"Wrote {output}")
