"""Running jobs in local processes or on a Dask cluster, behind one ``Executor`` interface."""

import contextlib
import functools
import itertools
import multiprocessing
import os
import pkgutil
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

_VERSION = "ett_gym:__version__"

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


class WorkerDied(Exception):
    """The process that ran a job ended without an answer, as when it runs out of memory."""


class _OtherVersion(ValueError):
    """A worker has another version of ett-gym, whose numbers must not be stored as ours."""


def _require_version(theirs: str, ours: str) -> None:
    if theirs != ours:
        raise _OtherVersion(
            f"a worker has ett-gym {theirs}, and this is {ours}. Install {ours} on every worker, "
            "then run the same command again."
        )


def _at_version(ours: str, function: Callable[[_Job], _Result], job: _Job) -> _Result:
    """Runs on the worker, which may have joined after the cluster was checked."""
    _require_version(pkgutil.resolve_name(_VERSION), ours)
    return function(job)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _local(workers: int) -> Iterator[futures.Executor]:
    others = set(multiprocessing.active_children())
    pool = futures.ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _follow_parent
    )
    try:
        yield pool
    except BaseException:
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[futures.Executor]:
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
        yield client.get_executor(pure=False)


def _outcome(future: futures.Future[_Result]) -> _Result | WorkerDied:
    error = futures.CancelledError() if future.cancelled() else future.exception()
    if error is None or isinstance(error, BrokenProcessPool | _OtherVersion):
        return future.result()
    if type(error).__name__ == "KilledWorker":  # Dask has tried the job on several workers.
        return WorkerDied()
    # Jobs catch their own errors, so this one is the cluster's, and no result to record.
    raise ConnectionError(
        f"the workers could not finish the work ({error!r}). Check that they are running and "
        "have this version of ett-gym, then run the same command again."
    )


def _drain(
    executor: futures.Executor,
    function: Callable[[_Job], _Result],
    pending: dict[int, _Job],
    window: int,
) -> Iterator[tuple[int, _Result | WorkerDied]]:
    """Run jobs in order, ``window`` at a time, and take each out of ``pending`` as it ends."""
    waiting = iter(list(pending))
    running: dict[futures.Future, int] = {}
    while pending:
        for key in itertools.islice(waiting, window - len(running)):
            running[executor.submit(function, pending[key])] = key
        for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
            key = running.pop(future)
            yield key, _outcome(future)
            del pending[key]


def run_jobs(
    function: Callable[[_Job], _Result],
    jobs: Mapping[int, _Job],
    workers: int,
    scheduler: str | None,
) -> Generator[tuple[int, _Result | WorkerDied], None, None]:
    """Each job's key and result, as they finish."""
    pending: dict[int, Any] = dict(jobs)
    function = functools.partial(_at_version, pkgutil.resolve_name(_VERSION), function)
    if scheduler is not None and pending:
        with _cluster(scheduler) as executor:
            # Dask blames every job that a dying worker holds. Run those alone, to find which.
            suspects = {}
            for key, outcome in _drain(executor, function, pending, window=10_000):
                if isinstance(outcome, WorkerDied):
                    suspects[key] = jobs[key]
                else:
                    yield key, outcome
            yield from _drain(executor, function, suspects, window=1)
    while pending:
        with contextlib.suppress(BrokenProcessPool), _local(workers) as executor:
            yield from _drain(executor, function, pending, workers)
        # One death breaks the whole pool. Run the jobs that were under way alone, to find which.
        for key in list(pending)[:workers]:
            with _local(1) as executor:
                executor.submit(int).result()  # A pool that cannot start is no job's fault.
                try:
                    yield from _drain(executor, function, {key: pending.pop(key)}, 1)
                except BrokenProcessPool:
                    yield key, WorkerDied()
