"""The `--picture` of a command."""

from pathlib import Path

from matplotlib.figure import Figure

from lot.io.atomic import replacing
from lot.reporting.drawing import missing_glyphs_ignored

_SUFFIXES = (".png", ".jpg", ".pdf", ".svg")


def require_picture(path: Path | None) -> None:
    if path and path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"the picture {path} must end in one of {', '.join(_SUFFIXES)}")


def write_picture(figure: Figure, path: Path) -> None:
    with replacing(path) as partial, missing_glyphs_ignored():
        figure.savefig(partial)
    print(f"Drew {path}.")
