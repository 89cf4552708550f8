"""What all pictures need when they are drawn."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def missing_glyphs_ignored() -> Iterator[None]:
    """A name in a script that the font lacks is drawn as boxes, which says enough."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield
