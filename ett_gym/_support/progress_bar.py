"""A progress bar on standard error, if that is a terminal."""

import contextlib
import contextvars
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator

THREAD_NAME = "ett-gym"
_IS_TAKEN = contextvars.ContextVar("is_taken", default=False)
_DRAWING = threading.RLock()
"""A fork waits for it, and so never inherits a terminal that is locked."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_DRAWING.acquire, after_in_parent=_DRAWING.release, after_in_child=_DRAWING.release
    )


@contextlib.contextmanager
def _redrawing(draw: Callable[[], None]) -> Iterator[None]:
    ended = threading.Event()

    def redraw() -> None:
        while not ended.wait(0.1):
            with _DRAWING:
                draw()

    thread = threading.Thread(target=redraw, name=THREAD_NAME, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextlib.contextmanager
def shown(description: str, is_wanted: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the work done and its total. Only one bar shows at a time."""
    if not is_wanted or not sys.stderr.isatty() or _IS_TAKEN.get():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
    with bar, _redrawing(bar.refresh):
        task = bar.add_task(description, total=None)
        token = _IS_TAKEN.set(True)
        try:
            yield lambda done, total: bar.update(task, completed=done, total=total)
        finally:
            _IS_TAKEN.reset(token)


def leave_to_the_parent() -> None:
    """For a worker, which shares its parent's terminal."""
    _IS_TAKEN.set(True)


@contextlib.contextmanager
def counting(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Gives a function to call as each of the jobs ends."""
    with shown(description) as update:
        update(0, total)
        done = itertools.count(1)
        yield lambda: update(next(done), total)
