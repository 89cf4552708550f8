"""`lot export`: write the map as a file that runs without lot."""

from pathlib import Path

from lot.commands.stored import chosen_transport


def run(
    run: Path, trusted: bool, output: Path, inverse: bool, steps: int | None, condition: str | None
) -> None:
    transport = chosen_transport(run, trusted=trusted, condition=condition, only_maps=True)
    transport.with_steps(steps).export(output, inverse=inverse)
    print(f"Wrote {output}")
