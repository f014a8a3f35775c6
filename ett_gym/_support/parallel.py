"""Using every core for independent jobs, and one for each job's arithmetic."""

import collections
import contextlib
import functools
import itertools
import multiprocessing
import os
import signal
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


def _alone(job: Callable[[], _R]) -> _R:
    with one_blas_thread():
        return job()


def run_all(
    jobs: Sequence[Callable[[], _R]], finished: Callable[[], None], spread: bool
) -> list[_R]:
    """The jobs' results in order. The calling thread calls ``finished`` once for each.

    If ``spread``, a process for each further core takes jobs from the same queue as the caller.
    Threads would wait for Python's lock, and unlike the standard library's processes, loky's do
    not import the user's script again.
    """
    waiting, results = collections.deque(enumerate(jobs)), {}
    helpers = (
        min(cores(), len(jobs)) - 1
        if spread and not multiprocessing.current_process().daemon
        else 0
    )

    def drain(run: Callable[[Any], Any]) -> Iterator[int]:
        while True:
            try:
                number, job = waiting.popleft()
            except IndexError:
                return
            results[number] = run(job)
            yield 1

    with contextlib.ExitStack() as stack:
        feeding: list[futures.Future] = []
        if helpers > 0:
            import loky

            pool = loky.ProcessPoolExecutor(
                helpers,
                timeout=60,
                initializer=signal.signal,
                initargs=(signal.SIGINT, signal.SIG_IGN),
            )
            feeders = stack.enter_context(futures.ThreadPoolExecutor(helpers))
            stack.callback(pool.shutdown, kill_workers=True)
            stack.callback(waiting.clear)
            elsewhere = (
                drain(lambda job: pool.submit(_alone, job).result()) for _ in range(helpers)
            )
            feeding = [feeders.submit(functools.partial(sum, each)) for each in elsewhere]
        reported = 0
        for _ in itertools.chain(drain(_alone), (feeder.result() for feeder in feeding)):
            while reported < len(results):
                finished()
                reported += 1
    return [results[number] for number in range(len(jobs))]
