"""A progress bar on standard error, if that is a terminal."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def shown(description: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the work done and its total."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextlib.contextmanager
def counting(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Gives a function to call as each of the jobs ends."""
    with shown(description) as update:
        update(0, total)
        done = itertools.count(1)
        yield lambda: update(next(done), total)
