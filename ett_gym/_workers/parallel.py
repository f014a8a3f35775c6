"""Using every core for independent jobs."""

import contextlib
import functools
import math
import pickle
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Generic, TypeAlias, TypeVar

import cloudpickle

from ett_gym._workers import copying, forks
from ett_gym._workers._answers import WorkerDied
from ett_gym._workers._cluster import on_cluster
from ett_gym._workers._cores import checked_workers, cores, one_blas_thread
from ett_gym._workers._pool import Forked, WorkerPool, on_one_core, present_pool, worker_pool

__all__ = [
    "WorkerPool",
    "checked_workers",
    "cores",
    "mapped",
    "on_one_core",
    "one_blas_thread",
    "present_pool",
    "run_jobs",
    "worker_pool",
]

_K = TypeVar("_K")
_R = TypeVar("_R")
_T = TypeVar("_T")
_Progress: TypeAlias = Callable[[int, int], None]
_PARTS = 6
"""For each core. With more the cores end closer together, and with fewer less is sent to them."""

_loaded = functools.lru_cache(maxsize=1)(pickle.loads)


def _in_a_worker(function: bytes, items: Sequence[object]) -> list[object] | None:
    """None if it fails. The caller then does these items itself, and meets any true error."""
    with contextlib.suppress(Exception):
        return list(map(_loaded(function), items))
    return None


class _Mapping(Generic[_T, _R]):
    """One function of many items, which are dealt out in parts."""

    def __init__(
        self, function: Callable[[_T], _R], items: Sequence[_T], parts: int, progress: _Progress
    ) -> None:
        size = max(math.ceil(len(items) / parts), 1)
        self._function = function
        self._total = len(items)
        self._progress = progress
        self.parts = [items[first : first + size] for first in range(0, len(items), size)]
        self._found: dict[int, object] = {}
        self._done_here: set[int] = set()

    def _do_here(self, number: int) -> list[_R]:
        self._done_here.add(number)
        return list(map(self._function, self.parts[number]))

    def _share(
        self, pool: WorkerPool, jobs: Sequence[Callable[[], object]], from_both_ends: bool = False
    ) -> None:
        """The caller and the pool each take the next part, until all are done."""
        here = {number: functools.partial(self._do_here, number) for number in range(len(jobs))}
        for number, outcome in pool.run(dict(enumerate(jobs)), here, None, from_both_ends):
            self._found[number] = outcome
            self._progress(sum(len(self.parts[done]) for done in self._found), self._total)

    def _redo(self, number: int) -> None:
        self._found[number] = on_one_core(functools.partial(self._do_here, number))

    def _has_failed(self, number: int) -> bool:
        return not isinstance(self._found[number], list)

    def in_the_caller(self) -> None:
        self._share(WorkerPool(0), [int] * len(self.parts))

    def with_workers(self, pool: WorkerPool) -> None:
        function = cloudpickle.dumps(self._function)
        self._share(pool, [functools.partial(_in_a_worker, function, part) for part in self.parts])
        for number in filter(self._has_failed, range(len(self.parts))):
            self._redo(number)

    def with_forks(self, helpers: int, users_code: Sequence[object]) -> None:
        """The caller goes through the parts from the first, and its forks from the last.

        A fork's part counts only if the user's code was still as at the start, when that part's
        turn would have come.
        """
        before = copying.footprint(users_code)

        def in_a_fork(number: int) -> list[_R] | None:
            with contextlib.suppress(Exception):
                at_first = copying.footprint(users_code)  # Python seeds `random` anew in a fork.
                found = self._do_here(number)
                return found if copying.left_no_trace(users_code, at_first) else None
            return None

        copies = forks.Forks([in_a_fork])
        numbers = range(len(self.parts))
        jobs = [Forked(functools.partial(in_a_fork, number), copies) for number in numbers]
        with contextlib.closing(WorkerPool(helpers)) as pool, contextlib.closing(copies):
            self._share(pool, jobs, from_both_ends=True)

        has_changed = not copying.left_no_trace(users_code, before)
        for number in sorted(set(numbers) - self._done_here):
            has_changed = has_changed or self._has_failed(number)
            if has_changed:
                self._redo(number)

    def results(self) -> list[_R]:
        found: list[_R] = []
        for number in range(len(self.parts)):
            part = self._found[number]
            assert isinstance(part, list)
            found += part
        return found


def mapped(
    function: Callable[[_T], _R],
    items: Sequence[_T],
    progress: _Progress | None = None,
    users_code: Sequence[object] = (),
) -> list[_R]:
    """The function of each item, in order, from the caller and its pool.

    If it holds ``users_code``, only the caller and forks of it run it. That code may change as it
    runs, or draw random numbers. From the first item at which it does, the caller does them all,
    so that the results are those of one process.
    """
    with worker_pool() as pool:
        is_shared = pool.size > 0 and len(items) > 1
        uses_forks = is_shared and bool(users_code) and forks.why_not_safe() is None
        parts = pool.size + 1
        if not uses_forks:  # A fork is slow to warm up, so there is only one for each core.
            parts *= _PARTS
        mapping = _Mapping(function, items, parts, progress or (lambda done, total: None))
        if uses_forks:
            with one_blas_thread():
                mapping.with_forks(pool.size, users_code)
        elif is_shared and not users_code:
            mapping.with_workers(pool)
        else:
            mapping.in_the_caller()
    return mapping.results()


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
        try:
            yield from pool.run(jobs, jobs if here else {}, only_here)
        except BaseException:  # Nobody waits for the forked jobs that are under way.
            for job in jobs.values():
                if isinstance(job, Forked):
                    job.forks.close()
            raise
