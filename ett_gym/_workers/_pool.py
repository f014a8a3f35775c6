"""Worker processes that take jobs from one queue."""

import contextlib
import contextvars
import dataclasses
import functools
import queue
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from typing import Any, NamedTuple, TypeVar

from ett_gym._workers._answers import WorkerDied
from ett_gym._workers._cores import checked_workers, one_blas_thread, one_torch_thread
from ett_gym._workers._worker import Isolated, Worker
from ett_gym._workers.forks import OUR_THREADS, Forks

_K = TypeVar("_K")
_R = TypeVar("_R")
_TRIES = 2


@dataclasses.dataclass(frozen=True)
class Forked:
    """A job that runs in one of these forks of the caller, and not in a worker."""

    job: Callable[[], Any]
    forks: Forks

    def __call__(self) -> Any:
        return self.forks.run(functools.partial(on_one_core, self.job))


class _Ticket(NamedTuple):
    key: Any
    job: Callable[[], Any]
    done: queue.SimpleQueue[tuple[Any, Any]]


def on_one_core(job: Callable[[], _R]) -> _R:
    """Run it with one thread for its arithmetic, and no workers of its own."""
    token = _POOL.set(WorkerPool(0))
    try:
        with one_blas_thread(), one_torch_thread():
            return job()
    finally:
        _POOL.reset(token)


class WorkerPool:
    """Each worker is fed by a thread. They start when jobs first come."""

    def __init__(self, size: int, prepare: Callable[[], object] = int) -> None:
        self.size, self._prepare = size, prepare
        self._waiting: queue.Queue[_Ticket | None] = queue.Queue()
        self._workers: list[Worker] = []
        self._threads: list[threading.Thread] = []
        self._lock = threading.Lock()
        self._closed = False
        self._failure: BaseException | None = None
        self._executor: futures.ThreadPoolExecutor | None = None

    def _new_worker(self, stack: contextlib.ExitStack) -> Worker:
        for _ in range(_TRIES):
            with self._lock:
                if self._closed:
                    break
                worker = Worker()
                self._workers.append(worker)
            stack.callback(worker.close)
            with contextlib.suppress(WorkerDied):
                worker.run(self._prepare)
                return worker
        raise ChildProcessError("a worker process ends as soon as it starts")

    def _feed(self, starts_early: bool) -> None:
        """A thread's work. If it ``starts_early``, it takes no job until its worker is ready."""
        worker: Worker | None = None

        def attempt(job: Callable[[], Any]) -> Any:
            nonlocal worker
            if isinstance(job, Forked):
                return job()
            worker = worker or self._new_worker(stack)
            process = job.process if isinstance(job, Isolated) else None
            try:
                return worker.run(functools.partial(on_one_core, job), process)
            except WorkerDied:
                worker = None
                raise

        try:
            with contextlib.ExitStack() as stack:
                if starts_early:
                    worker = self._new_worker(stack)
                while ticket := self._waiting.get():
                    outcome: object = WorkerDied()
                    for _ in range(_TRIES):
                        with contextlib.suppress(WorkerDied):
                            outcome = attempt(ticket.job)
                            break
                    ticket.done.put((ticket.key, outcome))
        except BaseException as error:
            self._failure = error

    def _start_threads(self, count: int, starts_early: bool) -> None:
        while len(self._threads) < min(self.size, count):
            thread = threading.Thread(None, self._feed, OUR_THREADS, [starts_early], daemon=True)
            self._threads.append(thread)
            thread.start()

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
        tickets = [_Ticket(key, job, done) for key, job in jobs.items()]
        for ticket in reversed(tickets) if from_both_ends else tickets:
            self._waiting.put(ticket)
        for_others = len(jobs)
        if here and not only_here:
            for_others -= 1  # The caller takes one at once.
        # While a worker starts, the caller could do its job sooner.
        has_forks = any(isinstance(job, Forked) for job in jobs.values())
        self._start_threads(for_others, starts_early=bool(here) and not has_forks)
        try:
            for key, job in (only_here or {}).items():
                yield key, job()
            for _ in jobs:
                own = self._taken(from_both_ends) if here and done.empty() else None
                if own is None:
                    yield self._next_outcome(done)
                else:
                    yield own.key, on_one_core(here[own.key])
        finally:
            while self._taken():  # Nobody wants the rest.
                pass

    def on_threads(self, jobs: Sequence[Callable[[], object]]) -> None:
        """For short jobs that let go of the interpreter's lock. The caller does the first."""
        others = []
        for job in jobs[1:]:
            self._executor = self._executor or futures.ThreadPoolExecutor(self.size, OUR_THREADS)
            others.append(self._executor.submit(job))
        jobs[0]()
        for other in others:
            other.result()

    def _taken(self, last: bool = False) -> _Ticket | None:
        with self._waiting.mutex:
            tickets = self._waiting.queue
            if not tickets:
                return None
            return tickets.pop() if last else tickets.popleft()

    def _next_outcome(self, done: queue.SimpleQueue[tuple[Any, Any]]) -> tuple[Any, Any]:
        while True:
            with contextlib.suppress(queue.Empty):
                return done.get(timeout=0.05)  # On Windows a wait with no end ignores Ctrl-C.
            if self._failure is not None:
                raise self._failure

    def close(self) -> None:
        """Close any forks of its jobs first, as a thread that waits for one is waited for here."""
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


_POOL: contextvars.ContextVar[WorkerPool | None] = contextvars.ContextVar("pool", default=None)


@contextlib.contextmanager
def worker_pool(
    workers: int | None = None, prepare: Callable[[], object] = int
) -> Iterator[WorkerPool]:
    """Helpers for the caller, which last through all the rounds of a search.

    ``workers`` counts the caller too. Within another such block, its pool is the one that is used.
    """
    size = checked_workers(workers) - 1
    outer = _POOL.get()
    if outer is not None and (workers is None or outer.size <= size):
        yield outer
        return
    pool = WorkerPool(size, prepare)
    token = _POOL.set(pool)
    try:
        yield pool
    finally:
        _POOL.reset(token)
        pool.close()


def present_pool() -> WorkerPool:
    """That of the enclosing :func:`worker_pool`, or else one with no helpers."""
    return _POOL.get() or WorkerPool(0)
