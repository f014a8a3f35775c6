"""Running jobs in local processes or on a Dask cluster."""

import contextlib
import functools
import itertools
import pkgutil
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent import futures
from typing import Any, TypeVar

from ett_gym._support import parallel
from ett_gym._support._worker import WorkerDied

_VERSION = "ett_gym:__version__"

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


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


def _stopped(error: BaseException) -> ConnectionError:
    """Jobs catch their own errors, so this one is the workers', and no result to record."""
    return ConnectionError(
        f"the workers could not finish the work ({error!r}). Check that they are running and "
        "have this version of ett-gym, then run the same command again."
    )


def _outcome(future: futures.Future[_Result]) -> _Result | WorkerDied:
    error = futures.CancelledError() if future.cancelled() else future.exception()
    if error is None or isinstance(error, _OtherVersion):
        return future.result()
    if type(error).__name__ == "KilledWorker":  # Dask has tried the job on several workers.
        return WorkerDied()
    raise _stopped(error)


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
    local = {key: functools.partial(function, job) for key, job in pending.items()}
    try:
        yield from parallel.run_jobs(local, workers)
    except _OtherVersion:
        raise
    except Exception as error:
        raise _stopped(error) from None
