"""`lot export`: write the map as a file that runs without lot."""

from pathlib import Path

from lot.io.archive import load_transport


def run(run: Path, trusted: bool, output: Path, inverse: bool, steps: int | None) -> None:
    load_transport(run, trusted=trusted).with_steps(steps).export(output, inverse=inverse)
    print(f"Wrote {output}")
