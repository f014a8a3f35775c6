"""The work of a benchmark: a job for each row, shared among the cores."""

from __future__ import annotations

import contextlib
import enum
import functools
import threading
from collections.abc import Callable, Generator, Mapping
from typing import Any

from ett_gym._objectives import COST, ENVELOPE, Objective
from ett_gym._workers import WorkerDied, parallel
from ett_gym.decisions import link_lower_bound
from ett_gym.evaluation._catalog import INFORMED, SHIELDED, Context
from ett_gym.evaluation._ranking import Entry
from ett_gym.evaluation._recipes import Recipe, describe
from ett_gym.problem import (
    SharedLink,
    System,
    Task,
)
from ett_gym.scoring import (
    Effort,
    Progress,
    evaluate,
    keeping_draws,
    on_every_core,
)
from ett_gym.tuning import cost_bound

_WORTH_PROCESSES = 6e7
"""Episodes × steps × (n + 1) over all rows, below which starting the processes takes longer than
they save. A quarter of it will do where they start while this process scores a user's policy."""
_DRAWS: dict[int, dict] = {}
"""By thread, what the rows of its present benchmark share."""
CENTRAL = "(central scheduler)"
_ON_ANOTHER_MODEL = "it has no proof on another model. Run --policy shielded for its scores"
DIED = "its process died twice, perhaps for want of memory. Run again with --workers 1"


def _row(label: str, recipe: Recipe, problem: Task, context: Context, **reward: Any) -> Entry | str:
    """The entry, or the reason why the recipe does not apply."""
    with keeping_draws(_DRAWS.setdefault(threading.get_ident(), {})):
        try:
            policy = recipe.build(context)
        except ValueError as error:
            return str(error)
        result = evaluate(policy, problem, *context.effort, **reward)
    return Entry(describe(label, policy) if label == recipe.text else label, result)


def _in_turn(jobs: Mapping[str, Callable[[], Entry | str]]) -> dict[str, Entry | str]:
    return {label: job() for label, job in jobs.items()}


class Extra(enum.Enum):
    """What the default table has besides its rows."""

    LOWER_BOUND = enum.auto()
    REFERENCE = enum.auto()


def _fewest_packets(system: System, effort: Effort) -> float | None:
    return link_lower_bound(system, effort.length(system))


_BOUNDS: dict[Objective, Callable[[System, Effort], float | None]] = {
    ENVELOPE: _fewest_packets,
    COST: cost_bound,
}


def _warm_up() -> None:
    """Has a new worker import this module before it takes a row."""


class Jobs:
    """Each gives an ``Entry``, or the reason why its row is left out."""

    def __init__(
        self,
        problem: Task,
        recipes: Mapping[str, Recipe],
        context: Context,
        reward: Mapping[str, Any],
    ) -> None:
        """Policies are built in the ``context``, and scored on the problem with this ``reward``."""
        self._problem, self._context, self._reward = problem, context, reward
        self._jobs: dict[str | Extra, Callable[[], Any]] = {}
        self._own: dict[str | Extra, Callable[[], Any]] = {}
        """Those of the user's own policies, which stay in this process."""
        self._labels = list(recipes)
        sharing = {}
        for label, recipe in recipes.items():
            job = self._job_for(label, recipe)
            if recipe.innermost.family == "code":
                self._own[label] = job
            elif recipe.needs_the_value_rule:
                sharing[label] = job
                # That rule is tuned once for all the rows that need it, so those are one job.
                self._jobs[next(iter(sharing))] = functools.partial(_in_turn, sharing)
            else:
                self._jobs[label] = job
        self._sharing = list(sharing)

    def _job_for(self, label: str, recipe: Recipe) -> Callable[[], Entry | str]:
        context, problem = self._context, self._problem
        is_on_its_model = context.problem == problem and self._reward["truth"] is None
        if label == SHIELDED and not context.asked_for and not is_on_its_model:
            return functools.partial(str, _ON_ANOTHER_MODEL)
        if recipe.family == INFORMED:  # An oracle knows the true problem.
            context = context._replace(problem=problem)
        return functools.partial(_row, label, recipe, problem, context, **self._reward)

    def add_the_extras(self) -> None:
        """The lower bound, and for loops that contend a central scheduler. A set has neither."""
        if self._problem.is_set:
            return
        system, context = self._problem.systems[0], self._context
        extras: dict[str | Extra, Callable[[], Any]] = {}
        extras[Extra.LOWER_BOUND] = functools.partial(
            _BOUNDS[system.objective], system, context.effort
        )
        if system.decisions.contends:
            central = context._replace(problem=SharedLink(context.problem.loops))
            scheduled: System = SharedLink(system.loops)
            row = CENTRAL, Recipe("value"), scheduled, central
            extras[Extra.REFERENCE] = functools.partial(_row, *row, **self._reward)
        # The first row is the longest. Next come jobs that begin with no simulation, so that on a
        # first run the workers find the simulator compiled by the time they need it. ALOHA's
        # search is long too, and would leave the other cores idle if it came last.
        early = [*list(self._jobs)[:1], *extras, "optimal", "aloha"]
        jobs = self._jobs | extras
        self._jobs = {key: jobs[key] for key in early if key in jobs} | jobs

    def _are_processes_worth_it(self) -> bool:
        truth, effort = self._reward["truth"], self._context.effort
        if truth is not None and truth.function is not None:  # It is the user's own code.
            return False
        steps = len(self._jobs) * effort.episodes * effort.length(self._problem)
        work = steps * (self._problem.dimension + 1)
        return work > (_WORTH_PROCESSES / 4 if self._own else _WORTH_PROCESSES)

    def _outcomes(self, workers: int) -> Generator[tuple[str | Extra, Any], None, None]:
        if self._problem.is_set:  # Each row uses every core for its members.
            with on_every_core(workers):
                for key, job in (self._own | self._jobs).items():
                    yield key, job()
        else:
            processes = workers if self._are_processes_worth_it() else 1
            yield from parallel.run_jobs(self._jobs, processes, True, _warm_up, only_here=self._own)

    def run(self, workers: int, progress: Progress | None) -> dict[str | Extra, Any]:
        """By each row's label."""
        total = len({*self._jobs, *self._labels})
        report = progress or (lambda done, total: None)
        report(0, total)
        found: dict[str | Extra, Any] = {}
        with contextlib.ExitStack() as stack:
            stack.callback(_DRAWS.pop, threading.get_ident(), None)
            for key, outcome in stack.enter_context(contextlib.closing(self._outcomes(workers))):
                is_shared = key in self._sharing
                if isinstance(outcome, WorkerDied):
                    found |= dict.fromkeys(self._sharing if is_shared else [key], DIED)
                elif is_shared:
                    found |= outcome
                else:
                    found[key] = outcome
                report(len(found), total)
        return found
