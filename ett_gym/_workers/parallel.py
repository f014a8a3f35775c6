"""Using every core for independent jobs, and one for each job's arithmetic."""

import contextlib
import contextvars
import functools
import math
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from ett_gym._support import checks
from ett_gym._workers import copying
from ett_gym._workers._cluster import on_cluster
from ett_gym._workers._worker import Isolated, Worker, WorkerDied
from ett_gym._workers.shipping import payloads

_K = TypeVar("_K")
_R = TypeVar("_R")
_T = TypeVar("_T")
_TRIES = 2
_PARTS = 6
"""For each core. With more the cores end closer together, and with fewer less is sent to them."""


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


@contextlib.contextmanager
def _one_torch_thread() -> Iterator[None]:
    torch = sys.modules.get("torch")
    if torch is None or (before := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _alone(job: Callable[[], _R]) -> _R:
    """A job has one core, so it starts no workers of its own."""
    token = _POOL.set(WorkerPool(0))
    try:
        with one_blas_thread(), _one_torch_thread():
            return job()
    finally:
        _POOL.reset(token)


class WorkerPool:
    """Worker processes, each fed by a thread from one queue. They start when jobs first come."""

    def __init__(self, size: int, prepare: Callable[[], object] = int) -> None:
        self.size, self._prepare = size, prepare
        self._waiting: queue.Queue[_Ticket | None] = queue.Queue()
        self._workers: list[Worker] = []
        self._threads: list[threading.Thread] = []
        self._lock, self._closed = threading.Lock(), False
        self._failure: BaseException | None = None
        self._executor: futures.ThreadPoolExecutor | None = None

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

    def _feed(self) -> None:
        try:
            with contextlib.ExitStack() as stack:
                worker: Worker | None = self._started(stack)
                while ticket := self._waiting.get():
                    outcome: object = WorkerDied()
                    home = ticket.job.home if isinstance(ticket.job, Isolated) else None
                    for _ in range(_TRIES):
                        worker = worker or self._started(stack)
                        try:
                            outcome = worker.run(functools.partial(_alone, ticket.job), home)
                            break
                        except WorkerDied:
                            worker = None
                    ticket.done.put((ticket.key, outcome))
        except BaseException as error:
            self._failure = error

    def run(
        self,
        jobs: Mapping[_K, Callable[[], _R]],
        here: Mapping[_K, Callable[[], _R]],
        only_here: Mapping[_K, Callable[[], _R]] | None = None,
        from_both_ends: bool = False,
    ) -> Iterator[tuple[_K, _R | WorkerDied]]:
        """See :func:`run_jobs`. If the caller is to work too, ``here`` has its form of each job.

        ``from_both_ends`` has the caller do the first jobs, in order, and the workers the last.
        """
        done: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        for key, job in [*jobs.items()][:: -1 if from_both_ends else 1]:
            self._waiting.put(_Ticket(key, job, done))
        for_others = len(jobs) - 1 if here and not only_here else len(jobs)
        while len(self._threads) < min(self.size, for_others):
            self._threads.append(threading.Thread(target=self._feed, daemon=True))
            self._threads[-1].start()
        try:
            for key, job in (only_here or {}).items():
                yield key, job()
            for _ in jobs:
                if here and done.empty() and (ticket := self._taken(from_both_ends)):
                    yield ticket.key, _alone(here[ticket.key])
                else:
                    yield self._next_outcome(done)
        finally:
            while self._taken():
                pass

    def on_threads(self, jobs: Sequence[Callable[[], object]]) -> None:
        """For short jobs that let go of the interpreter's lock. The caller does the first."""
        if len(jobs) > 1 and self._executor is None:
            self._executor = futures.ThreadPoolExecutor(self.size)
        others = [self._executor.submit(job) for job in jobs[1:]] if self._executor else []
        jobs[0]()
        for other in others:
            other.result()

    def _taken(self, last: bool = False) -> "_Ticket | None":
        with self._waiting.mutex:
            tickets = self._waiting.queue
            return (tickets.pop if last else tickets.popleft)() if tickets else None

    def _next_outcome(self, done: queue.SimpleQueue[tuple[Any, Any]]) -> tuple[Any, Any]:
        while True:
            with contextlib.suppress(queue.Empty):
                return done.get(timeout=0.05)  # On Windows a wait with no end ignores Ctrl-C.
            if self._failure is not None:
                raise self._failure

    def close(self) -> None:
        with self._lock:
            self._closed = True
        if self._executor is not None:
            self._executor.shutdown()
        for worker in self._workers:
            worker.kill()
        for _ in self._threads:
            self._waiting.put(None)
        for thread in self._threads:
            thread.join()


class _Ticket(NamedTuple):
    key: Any
    job: Callable[[], Any]
    done: queue.SimpleQueue[tuple[Any, Any]]


_POOL: contextvars.ContextVar[WorkerPool | None] = contextvars.ContextVar("pool", default=None)


@contextlib.contextmanager
def worker_pool(
    workers: int | None = None, prepare: Callable[[], object] = int
) -> Iterator[WorkerPool]:
    """Helpers for the caller, which last through all the rounds of a search.

    ``workers`` counts the caller too. Within another such block, its pool is the one that is used.
    """
    size = checked_workers(workers) - 1
    if (outer := _POOL.get()) is not None and (workers is None or outer.size <= size):
        yield outer
        return
    token = _POOL.set(pool := WorkerPool(size, prepare))
    try:
        yield pool
    finally:
        _POOL.reset(token)
        pool.close()


def present_pool() -> WorkerPool:
    """That of the enclosing :func:`worker_pool`, or else one with no helpers."""
    return _POOL.get() or WorkerPool(0)


def _each(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    return [function(item) for item in items]


_loaded = functools.lru_cache(maxsize=1)(pickle.loads)


def _each_in_a_worker(
    function: bytes | payloads.Payload, items: Sequence[object]
) -> list[object] | None:
    """None if it fails, or if a user's code leaves a trace. The caller then does these items
    itself, and meets any true error."""
    with contextlib.suppress(Exception):
        if not isinstance(function, payloads.Payload):
            return _each(_loaded(function), items)
        with function.opened() as (opened, users_code):
            before, found = copying.footprint(users_code), _each(opened, items)
            return found if copying.left_no_trace(users_code, before) else None
    return None


def _for_workers(
    function: Callable[[_T], object],
    parts: Mapping[int, Sequence[_T]],
    users_code: Sequence[object],
) -> dict[int, Callable[[], Any]]:
    packed = (
        payloads.Payload.of((function, users_code)) if users_code else cloudpickle.dumps(function)
    )
    jobs = {
        first: functools.partial(_each_in_a_worker, packed, part) for first, part in parts.items()
    }
    if isinstance(packed, bytes):
        return dict(jobs)
    home = packed.home()
    return {first: Isolated(job, home) for first, job in jobs.items()}


def mapped(
    function: Callable[[_T], _R],
    items: Sequence[_T],
    progress: Callable[[int, int], None] | None = None,
    users_code: Sequence[object] = (),
) -> list[_R]:
    """The function of each item, in order, from the caller and its pool.

    The ``users_code`` that it holds may change as it runs, or draw random numbers. From the first
    item at which it does, the caller does them all, so that the results are those of one process.
    """
    with worker_pool() as helpers:
        size = max(-(-len(items) // (_PARTS * (helpers.size + 1))), 1)
        parts = {first: items[first : first + size] for first in range(0, len(items), size)}
        sent = _for_workers(function, parts, users_code) if helpers.size and len(parts) > 1 else {}
        before = copying.footprint(users_code) if sent and users_code else None
        done_here: set[int] = set()

        def here(first: int) -> list[_R]:
            done_here.add(first)
            return _each(function, parts[first])

        jobs = {first: functools.partial(here, first) for first in parts}
        found: dict[int, Any] = {}
        team = helpers if sent else WorkerPool(0)
        for first, outcome in team.run(sent or jobs, jobs, from_both_ends=bool(users_code)):
            found[first] = outcome
            if progress is not None:
                progress(sum(len(parts[done]) for done in found), len(items))
        is_changed = bool(sent and users_code) and not copying.left_no_trace(users_code, before)
        for first in (first for first in parts if first not in done_here):
            if is_changed or not isinstance(found[first], list):
                found[first], is_changed = _alone(jobs[first]), bool(users_code)
    return [result for first in parts for result in found[first]]


def run_jobs(
    jobs: Mapping[_K, Callable[[], _R]],
    workers: int,
    here: bool = False,
    prepare: Callable[[], object] = int,
    scheduler: str | None = None,
    only_here: Mapping[_K, Callable[[], _R]] | None = None,
) -> Generator[tuple[_K, _R | WorkerDied], None, None]:
    """Each job's key and result, as they finish. A job whose worker dies is run once more.

    With ``here`` the caller is one of the workers, and so waits for no process to start. Each
    other worker calls ``prepare`` before it takes a job. With the address of a ``scheduler``, a
    Dask cluster runs them all instead. The caller begins with the further jobs ``only_here``, which
    cannot travel, while the other workers begin with the rest.
    """
    if scheduler is not None and jobs:
        yield from on_cluster(jobs, scheduler)
        return
    with contextlib.closing(WorkerPool(workers - here, prepare)) as pool:
        yield from pool.run(jobs, jobs if here else {}, only_here)
