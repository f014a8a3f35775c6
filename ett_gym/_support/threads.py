"""Using every core for independent jobs, and one for each job's arithmetic."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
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


def _numbered(number: int, job: Callable[[], _R]) -> tuple[int, _R]:
    with one_blas_thread():
        return number, job()


def run_all(
    jobs: Sequence[Callable[[], _R]], finished: Callable[[], None], spread: bool
) -> list[_R]:
    """The jobs' results in order, with a call of ``finished`` as each one ends.

    If ``spread``, they run in a process for each core. joblib's processes, unlike the standard
    library's, do not import the user's script again. Threads would queue for Python's lock.
    """
    if spread and (workers := min(cores(), len(jobs))) > 1:
        import joblib

        pool = joblib.Parallel(
            workers, return_as="generator_unordered", batch_size=1, max_nbytes=None
        )
        outcomes = pool(joblib.delayed(_numbered)(*each) for each in enumerate(jobs))
    else:
        outcomes = itertools.starmap(_numbered, enumerate(jobs))
    results = {}
    for number, result in outcomes:
        results[number] = result
        finished()
    return [results[number] for number in range(len(jobs))]
