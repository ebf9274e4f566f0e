"""A progress bar, for work that lasts long enough to need one."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 0.5
_REDRAW_SECONDS = 0.1
_WIDTH = 24


def _is_watched() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def bar(is_wanted: bool | None, title: str) -> Iterator[Callable[[int, int], None] | None]:
    """Gives a function of what is done and of the total, which is 0 if it is unknown."""
    if not (_is_watched() if is_wanted is None else is_wanted):
        yield None
        return
    started = time.monotonic()
    next_draw, longest = started + _DELAY_SECONDS, 0

    def draw(done: int, total: int) -> None:
        nonlocal next_draw, longest
        now = time.monotonic()
        if now < next_draw:
            return
        if total:
            share = min(done / total, 1)
            state = f" [{'#' * round(share * _WIDTH):.<{_WIDTH}}] {share:4.0%}"
        else:
            state = f" {done:,} rows" if done else ""
        line = f"{title}{state} {now - started:.0f} s"
        next_draw, longest = now + _REDRAW_SECONDS, max(longest, len(line))
        print(f"\r{line:{longest}}", end="", file=sys.stderr, flush=True)

    try:
        yield draw
    finally:
        if longest:
            print(f"\r{'':{longest}}\r", end="", file=sys.stderr, flush=True)
