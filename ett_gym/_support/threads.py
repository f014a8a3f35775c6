"""Using every core for independent jobs, and one for each job's arithmetic."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

_R = TypeVar("_R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our products are small, and SciPy's and NumPy's thread pools, taking turns at every step,
    slow each other several times over. One thread also keeps results the same on any machine."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def run_all(
    jobs: Sequence[Callable[[Callable[..., None]], _R]], finished: Callable[[], None]
) -> list[_R]:
    """The jobs' results in order. The calling thread calls ``finished`` as each one ends.

    A job is given a function to call now and then, which ends it after Ctrl-C or another's error.
    """
    stopping = threading.Event()

    def heartbeat(*_: Any) -> None:
        if stopping.is_set():
            raise futures.CancelledError

    with one_blas_thread(), futures.ThreadPoolExecutor(cores()) as pool:
        running = [pool.submit(job, heartbeat) for job in jobs]
        try:
            for future in futures.as_completed(running):
                future.result()
                finished()
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in running]
