"""Using every core for independent jobs, and one for each job's arithmetic."""

import collections
import contextlib
import functools
import math
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

from ett_gym._support import checks
from ett_gym._support._cluster import on_cluster
from ett_gym._support._worker import Worker, WorkerDied

_K = TypeVar("_K")
_R = TypeVar("_R")
_TRIES = 2


_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))
"""Where versions 2 and 1 of Linux's control groups keep a container's quota and its period."""
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def cores() -> int:
    """Those that this process may use, within a container's quota and a SLURM task's share."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for names in _QUOTA_FILES:
        with contextlib.suppress(OSError, ValueError):  # No such file, or no quota.
            text = " ".join((_CONTROL_GROUPS / name).read_text() for name in names)
            quota, period = map(int, text.split())
            limits.append(math.ceil(quota / period))
    for name in ("SLURM_CPUS_PER_TASK", "LOKY_MAX_CPU_COUNT"):  # The second is joblib's.
        with contextlib.suppress(ValueError):
            limits.append(int(os.environ.get(name, "")))
    return min((limit for limit in limits if limit and limit > 0), default=1)


def checked_workers(workers: int | None) -> int:
    return cores() if workers is None else checks.integer("workers", workers)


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


class _Pool(Generic[_K, _R]):
    """A thread for each worker takes jobs from one queue, and puts their outcomes in another."""

    def __init__(self, jobs: Mapping[_K, Callable[[], _R]], prepare: Callable[[], object]) -> None:
        self.waiting, self._prepare = collections.deque(jobs.items()), prepare
        self.done: queue.SimpleQueue[tuple[_K | None, Any]] = queue.SimpleQueue()
        self._workers: list[Worker] = []
        self._lock, self._closed = threading.Lock(), False

    def take(self) -> tuple[_K, Callable[[], _R]] | None:
        with self._lock:
            return self.waiting.popleft() if self.waiting and not self._closed else None

    def _started(self, stack: contextlib.ExitStack) -> Worker:
        for _ in range(_TRIES):
            with self._lock:
                if self._closed:
                    break
                self._workers.append(worker := Worker())
            stack.callback(worker.close)
            with contextlib.suppress(WorkerDied):
                worker.run(self._prepare)
                return worker
        raise ChildProcessError("a worker process ends as soon as it starts")

    def feed(self) -> None:
        try:
            with contextlib.ExitStack() as stack:
                worker: Worker | None = self._started(stack)
                while taken := self.take():
                    outcome: _R | WorkerDied = WorkerDied()
                    for _ in range(_TRIES):
                        worker = worker or self._started(stack)
                        try:
                            outcome = worker.run(functools.partial(_alone, taken[1]))
                            break
                        except WorkerDied:
                            worker = None
                    self.done.put((taken[0], outcome))
        except BaseException as error:
            self.done.put((None, error))

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._workers:
            worker.kill()


def run_jobs(
    jobs: Mapping[_K, Callable[[], _R]],
    workers: int,
    here: bool = False,
    prepare: Callable[[], object] = int,
    scheduler: str | None = None,
) -> Generator[tuple[_K, _R | WorkerDied], None, None]:
    """Each job's key and result, as they finish. A job whose worker dies is run once more.

    With ``here`` the caller is one of the workers, and so waits for no process to start. Each
    other worker calls ``prepare`` before it takes a job. With the address of a ``scheduler``, a
    Dask cluster runs them all instead.
    """
    if scheduler is not None and jobs:
        yield from on_cluster(jobs, scheduler)
        return
    pool = _Pool(jobs, prepare)
    threads = [
        threading.Thread(target=pool.feed, daemon=True)
        for _ in range(min(workers, len(jobs)) - here)
    ]
    try:
        for thread in threads:
            thread.start()
        for _ in jobs:
            if here and pool.done.empty() and (taken := pool.take()):
                yield taken[0], _alone(taken[1])
                continue
            key, outcome = pool.done.get()
            if key is None:
                raise outcome
            yield key, outcome
    finally:
        pool.close()
        for thread in threads:
            if thread.is_alive():
                thread.join()
