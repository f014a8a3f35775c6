"""Where a study's runs go. docs/comparing.md has the rule, under "Which code runs"."""

import bdb
import contextlib
import dataclasses
import enum
import functools
import os
import random
import sys
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar

import numpy as np

from ett_gym import policies, presets, scoring
from ett_gym._support import checks
from ett_gym._workers import OUR_PROCESS, Forked, Isolated, Worker, forks, parallel
from ett_gym.evaluation import _run_code
from ett_gym.evaluation._recipes import Recipe
from ett_gym.evaluation._run_code import InMemory, Named, RunCode, Shipped
from ett_gym.evaluation._user_code import CodeName

_K = TypeVar("_K", bound=Hashable)
_ONE_AT_A_TIME = (
    "ett-gym: the runs of {} go one at a time in this process, and share its state, because {}. "
    "To use every core and keep the runs apart, {}."
)
_NAME_A_FILE = "put the code in a file and give its name, as in 'mine.py:learn'"


class Way(enum.Enum):
    """Of the user's objects. Names and our own policies go to workers, unless there are none."""

    FORKS = enum.auto()
    CALLER = enum.auto()
    SHIPPING = enum.auto()


class Job(NamedTuple):
    run: Callable[..., Any]
    """It takes ``stop_at``: the exceptions that are not its own failure, but end the study."""
    label: str = ""
    code: RunCode | None = None
    trainer: object = None
    """For a run that trains."""


def _is_a_users_object(code: RunCode | None) -> TypeGuard[InMemory]:
    return isinstance(code, InMemory) and not code.is_built_in


def _warm_up() -> None:
    """Load the compiled code once, and not in each run's process."""
    effort = scoring.Effort(2, 1, 0)
    scoring.simulate(policies.Threshold(1), presets.scalar(), effort, scoring.SELECTING)


@contextlib.contextmanager
def _leaving_the_caller_as_it_was() -> Iterator[None]:
    """As far as a run's seeding, its one thread and a change of folder go."""
    with contextlib.ExitStack() as stack:
        stack.callback(os.chdir, os.getcwd())
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        had_torch = "torch" in sys.modules
        if had_torch:
            stack.callback(sys.modules["torch"].set_rng_state, sys.modules["torch"].get_rng_state())
        yield
    if "torch" in sys.modules and not had_torch:
        sys.modules["torch"].set_num_threads(parallel.cores())


class Ways:
    """One study's. It holds processes, so use it in a ``with``."""

    def __init__(
        self, workers: int | None = None, scheduler: str | None = None, trainer: object = None
    ) -> None:
        if workers is not None and scheduler is not None:
            raise ValueError("give workers or a scheduler; got both")
        self._asked_for = None if workers is None else checks.integer("workers", workers, 0)
        self._scheduler, self._users_trainer = scheduler, trainer
        self._way, self._why_here = Way.CALLER, "workers is 0"
        self._importer: Worker | None = None
        self._forks: forks.Forks | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close_the_importer()
        if self._forks is not None:
            self._forks.close()

    def _close_the_importer(self) -> None:
        if self._importer is not None:
            self._importer.close()
            self._importer = None

    def with_its_code(self, recipe: Recipe, calibrate: bool = False) -> Recipe:
        """With a ``RunCode`` in place of any name or object of the user's in it."""
        inner = recipe.innermost
        if inner.family not in ("code", "learner"):
            return recipe
        code: RunCode
        if not isinstance(inner.setting, CodeName):
            code = InMemory.of(inner.setting, calibrate)
            is_a_learner = False
        elif self._asked_for == 0:
            code, is_a_learner = _run_code.imported_here(inner.setting, calibrate)
        else:
            self._importer = self._importer or Worker()
            must_travel = self._scheduler is not None
            found = _run_code.looked_up(inner.setting, calibrate, must_travel, self._importer)
            code, is_a_learner = found
        return Recipe("learner", code) if is_a_learner else recipe.with_innermost(code)

    def _has_an_object(self, job: Job) -> bool:
        if job.trainer is not None and job.trainer is self._users_trainer:
            return True
        return _is_a_users_object(job.code)

    def _choose(self) -> None:
        if self._scheduler is not None:
            self._way = Way.SHIPPING
        elif self._asked_for != 0:
            why_not = forks.why_not_safe()
            if why_not is None:
                self._way = Way.FORKS
            elif (self._asked_for or 0) >= 2:
                self._way = Way.SHIPPING
            else:
                self._why_here = why_not

    def settled(self, recipes: Mapping[str, Recipe]) -> dict[str, Recipe]:
        """Choose the way of the objects, and put each in the form that goes that way."""
        self._close_the_importer()
        objects = {label: r.code for label, r in recipes.items() if _is_a_users_object(r.code)}
        if objects or self._users_trainer is not None:
            self._choose()
        found = dict(recipes)
        for label, code in objects.items():
            if self._way is Way.SHIPPING:
                found[label] = recipes[label].with_innermost(Shipped.of(label, code))
            elif self._way is Way.FORKS:
                in_a_fork = dataclasses.replace(code, is_in_a_fork=True)
                found[label] = recipes[label].with_innermost(in_a_fork)
        return found

    def _stays_here(self, job: Job) -> bool:
        return self._asked_for == 0 or (self._way is Way.CALLER and self._has_an_object(job))

    def begin(self, jobs: Sequence[Job]) -> None:
        """Before any progress is shown, which may start a thread: fork, or say why not."""
        with_objects = list(filter(self._has_an_object, jobs))
        if self._way is Way.FORKS and with_objects:
            kept = [job.trainer or job.code for job in with_objects]
            self._forks = forks.Forks(kept, _warm_up)
        staying = dict.fromkeys(job.label for job in with_objects if self._stays_here(job))
        if staying:
            labels = ", ".join(map(repr, staying))
            cure = (
                f"leave workers out, and {_NAME_A_FILE}" if self._asked_for == 0 else _NAME_A_FILE
            )
            print(_ONE_AT_A_TIME.format(labels, self._why_here, cure), file=sys.stderr, flush=True)

    def _for_a_worker(self, job: Job) -> Callable[[], Any]:
        if isinstance(job.code, Named):
            return Isolated(job.run, job.code.process()._replace(prepare=_warm_up))
        if isinstance(job.code, Shipped):
            return Isolated(job.run, job.code.payload.process(job.label))
        # Our own trainer is kept from whatever the caller has done to torch.
        if self._forks is not None and (job.trainer is None or self._has_an_object(job)):
            return Forked(job.run, self._forks)
        return Isolated(job.run, OUR_PROCESS)

    def run(self, jobs: Mapping[_K, Job]) -> Generator[tuple[_K, Any], None, None]:
        """Each job's key and result, or ``WorkerDied``. They begin in order, but the caller's own
        come last."""
        staying = {key: job for key, job in jobs.items() if self._stays_here(job)}
        sent = {key: self._for_a_worker(job) for key, job in jobs.items() if key not in staying}
        if sent:
            workers = parallel.checked_workers(self._asked_for)
            yield from parallel.run_jobs(sent, workers, scheduler=self._scheduler)
        for key, job in staying.items():
            run = functools.partial(job.run, stop_at=(KeyboardInterrupt, bdb.BdbQuit))
            with _leaving_the_caller_as_it_was():
                outcome = parallel.on_one_core(run)
            yield key, outcome
