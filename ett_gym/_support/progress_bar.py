"""A progress bar on standard error, if that is a terminal."""

import contextlib
import contextvars
import itertools
import sys
from collections.abc import Callable, Iterator

_IS_TAKEN = contextvars.ContextVar("is_taken", default=False)


@contextlib.contextmanager
def shown(description: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the work done and its total. Only one bar shows at a time."""
    if not sys.stderr.isatty() or _IS_TAKEN.get():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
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
