"""Running jobs on a Dask cluster."""

import contextlib
import itertools
import multiprocessing
import pkgutil
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from typing import Any, TypeVar

from ett_gym._workers._answers import WorkerDied
from ett_gym._workers._worker import OUR_PROCESS, Isolated, Worker

_K = TypeVar("_K")
_R = TypeVar("_R")
_VERSION = "ett_gym:__version__"
_MOST_AT_ONCE = 10_000


class OtherVersion(ValueError):
    """A worker has another version of ett-gym, whose numbers must not be stored as ours."""


def _require_version(theirs: str, ours: str) -> None:
    if theirs != ours:
        raise OtherVersion(
            f"a worker has ett-gym {theirs}, and this is {ours}. Install {ours} on every worker, "
            "then run the same command again."
        )


_IDLE: list[Worker] = []
"""On a Dask worker, the process of its own in which it runs isolated jobs."""
_ONE_AT_A_TIME = threading.Lock()


def _in_its_own_process(job: Isolated) -> Any:
    with _ONE_AT_A_TIME:
        for _ in range(2):
            worker = _IDLE.pop() if _IDLE else Worker()
            try:
                found = worker.run(job.job, job.process)
            except BaseException as error:
                worker.close()
                if not isinstance(error, WorkerDied):
                    raise
            else:
                _IDLE.append(worker)
                return found
    return WorkerDied()


def _at_version(ours: str, job: Callable[[], _R]) -> _R:
    """Runs on the worker, which may have joined after the cluster was checked."""
    _require_version(pkgutil.resolve_name(_VERSION), ours)
    if isinstance(job, Isolated) and job.process != OUR_PROCESS:
        return _in_its_own_process(job)
    # Dask's workers are daemons, which may start no processes. A user's learner may need to.
    process = multiprocessing.current_process()
    process.daemon = False
    return job()


@contextlib.contextmanager
def _connected(address: str) -> Iterator[futures.Executor]:
    try:
        import distributed
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            "a scheduler needs Dask. In the ett-gym checkout, run: pip install '.[cluster]'"
        ) from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address!r}: {error}") from None
    with client:
        # Only the standard library is named here, so that a worker of any version can answer.
        for theirs in client.run(pkgutil.resolve_name, _VERSION, on_error="return").values():
            absent = isinstance(theirs, Exception)
            _require_version("missing" if absent else theirs, pkgutil.resolve_name(_VERSION))
        for theirs in client.run(pkgutil.resolve_name, "sys:hexversion").values():
            if theirs >> 16 != sys.hexversion >> 16:
                raise OtherVersion(
                    f"a worker has Python {theirs >> 24}.{theirs >> 16 & 255}, and this is "
                    f"{sys.version_info.major}.{sys.version_info.minor}. Code cannot travel "
                    "between the two, so start the workers with this one."
                )
        yield client.get_executor(pure=False)


def _outcome(future: futures.Future[_R]) -> _R | WorkerDied:
    error = futures.CancelledError() if future.cancelled() else future.exception()
    if error is None or isinstance(error, OtherVersion):
        return future.result()
    if type(error).__name__ == "KilledWorker":  # Dask has tried the job on several workers.
        return WorkerDied()
    raise ConnectionError(
        f"the workers could not finish the work ({error!r}). Check that they are running and "
        "have this version of ett-gym, then run the same command again."
    )


def _next_of(ended: queue.SimpleQueue[_R]) -> _R:
    while True:
        with contextlib.suppress(queue.Empty):
            return ended.get(timeout=0.2)  # On Windows a wait with no end ignores Ctrl-C.


def _drain(
    executor: futures.Executor, jobs: Mapping[_K, Callable[[], _R]], at_once: int
) -> Iterator[tuple[_K, _R | WorkerDied]]:
    waiting = iter(jobs)
    ours = pkgutil.resolve_name(_VERSION)
    running: dict[futures.Future[_R], _K] = {}
    ended: queue.SimpleQueue[futures.Future[_R]] = queue.SimpleQueue()
    for _ in jobs:
        for key in itertools.islice(waiting, at_once - len(running)):
            future = executor.submit(_at_version, ours, jobs[key])
            running[future] = key
            future.add_done_callback(ended.put)
        future = _next_of(ended)
        yield running.pop(future), _outcome(future)


def on_cluster(
    jobs: Mapping[_K, Callable[[], _R]], address: str
) -> Iterator[tuple[_K, _R | WorkerDied]]:
    """The jobs must catch their own errors, so that any other is the cluster's."""
    with _connected(address) as executor:
        # Dask blames every job that a dying worker holds. Run those alone, to find which.
        suspects = {}
        for key, outcome in _drain(executor, jobs, _MOST_AT_ONCE):
            if isinstance(outcome, WorkerDied):
                suspects[key] = jobs[key]
            else:
                yield key, outcome
        yield from _drain(executor, suspects, 1)
