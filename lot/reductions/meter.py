"""The progress bar of a long call. Passes over pairs and steps of training report to it."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeVar

Shown = bool | Literal["auto"]
Chunk = TypeVar("Chunk", bound=Sized)

_BAR = "{desc} {percentage:3.0f}% |{bar:12}| {elapsed}{postfix}"
_TALLY = "{desc} {elapsed}{postfix}"
PATIENCE = 2.0  # In seconds: a shorter call shows nothing.
_LONG_PASS = 1 << 26  # In pairs: a shorter pass would only make the bar flicker.


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and not a log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


class _Meter:
    """Shows the share done of the current activity, or of its current pass if that is unknown."""

    def __init__(self, activity: str, shown: Shown) -> None:
        self.shown, self.began = shown, time.time()
        self.helping = False
        self.bar: Any = None
        self.drawn: tuple[str, bool] | None = None
        self.turn_to(activity)

    def turn_to(self, activity: str) -> None:
        self.activity, self.passes, self.share, self.counted = activity, 0, 0.0, False
        self.rows: int | None = None
        self.figures: dict[str, Any] = {}

    def draw(self) -> None:
        if self.bar is None:
            if self.shown == "auto" and time.time() - self.began >= PATIENCE:
                self.shown = is_watched()
            if self.shown is not True:
                return
            from tqdm import tqdm

            options: Any = {"bar_format": _TALLY, "leave": False, "miniters": 0}
            self.bar = tqdm(desc=self.activity, total=100, mininterval=0.2, **options)
            self.bar.start_t = self.began
        numbered = f", pass {self.passes}" if self.passes > 1 and not self.counted else ""
        detail = numbered if self.rows is None else f": {self.rows:,} rows"
        self.bar.desc, self.bar.n = self.activity + detail, 100 * self.share
        self.bar.bar_format = (
            _BAR if self.rows is None and (self.counted or self.passes) else _TALLY
        )
        self.bar.set_postfix(self.figures, refresh=False)
        self.bar.last_print_n = 0  # A new pass starts from zero, which tqdm would take for no news.
        if self.drawn != (showing := (self.activity, self.counted)):
            self.drawn = showing
            self.bar.refresh()  # However soon after the last: a new stage is always news.
        self.bar.update(0)


_current: ContextVar[_Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered(activity: str, shown: Shown = "auto") -> Iterator[None]:
    """Inside, work is shown on one bar. A call within another uses the outer one's."""
    if shown not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {shown!r}")
    if outer := _current.get():
        state = (outer.activity, outer.share, outer.counted, outer.rows)
        yield
        outer.activity, outer.share, outer.counted, outer.rows = state
        return
    token = _current.set(meter := _Meter(activity, shown if shown == "auto" else bool(shown)))
    try:
        yield
    finally:
        _current.reset(token)
        if meter.bar is not None:
            meter.bar.close()


@contextmanager
def silenced() -> Iterator[None]:
    """Inside, passes only serve another one, and do not move the bar."""
    if not (meter := _current.get()):
        yield
        return
    helping, meter.helping = meter.helping, True
    try:
        yield
    finally:
        meter.helping = helping


def turn_to(activity: str) -> None:
    if meter := _current.get():
        meter.turn_to(activity)


def report(share: float) -> None:
    """That share of the whole activity is done."""
    if meter := _current.get():
        meter.share, meter.counted = share, True
        meter.draw()


def report_pass(done: int, pairs: int) -> None:
    if meter := _current.get():
        if pairs >= _LONG_PASS and not (meter.counted or meter.helping):
            meter.passes, meter.share = meter.passes + (not done), done / pairs
        meter.draw()


def may_be_shown() -> bool:
    meter = _current.get()
    return meter is not None and (meter.shown is True or (meter.shown == "auto" and is_watched()))


def refresh() -> None:
    """Show that work goes on, though no share of it is known."""
    if meter := _current.get():
        meter.draw()


def clear(*_: object) -> bool:
    """Make room for a line of text. As a logging filter, it lets every record through."""
    if (meter := _current.get()) and meter.bar is not None:
        meter.bar.clear()
    return True


def show_figures(figures: dict[str, Any]) -> None:
    if meter := _current.get():
        meter.figures = figures


def tallied(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Show how many rows have come, as a file does not say how many it has."""
    rows = 0
    for chunk in chunks:
        if meter := _current.get():
            meter.rows = rows = rows + len(chunk)
            meter.draw()
        yield chunk
