"""Scoring on any task. A set of problems is scored one problem at a time, on every core."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from ett_gym import policies, presets
from ett_gym._agents import models
from ett_gym._workers import copying, parallel
from ett_gym.policies import PolicyLike
from ett_gym.problem import ProblemSet, Task
from ett_gym.scoring._draws import keep_draws_from_now_on, sharing_draws
from ett_gym.scoring._result import Evaluation, of_a_set
from ett_gym.scoring._simulate import REPORTING, Effort, Progress, simulate_system
from ett_gym.simulation import Prices

_T = TypeVar("_T")
_R = TypeVar("_R")
_REMEMBERED: contextvars.ContextVar[dict[Hashable, Any] | None] = contextvars.ContextVar(
    "remembered", default=None
)


def _warm_up() -> None:
    """Has a new worker load the compiled code before it takes a job."""
    simulate_system(policies.Threshold(1), presets.scalar(), Effort(2, 1, 0), REPORTING)
    keep_draws_from_now_on()


@contextlib.contextmanager
def on_every_core(workers: int | None = None) -> Iterator[parallel.WorkerPool]:
    """All the simulations within share their worker processes, random numbers and findings."""
    token = _REMEMBERED.set(remembered())
    try:
        with parallel.worker_pool(workers, _warm_up) as pool, sharing_draws():
            yield pool
    finally:
        _REMEMBERED.reset(token)


def remembered() -> dict[Hashable, Any]:
    """What the work within the outermost :func:`on_every_core` need not find out twice."""
    known = _REMEMBERED.get()
    return {} if known is None else known


def spread(
    function: Callable[[_T], _R],
    items: Sequence[_T],
    users_code: Sequence[object],
    progress: Progress | None = None,
) -> list[_R]:
    """The function of each item, on every core where that cannot change a result.

    A user's code may count its calls or draw random numbers, and copies of it would then do
    otherwise. So the first item is the trial of whether it may be copied.
    """
    with on_every_core() as pool:
        if not (pool.size and users_code and len(items) > 1):
            return parallel.mapped(function, items, progress)
        first: list[_R] = []

        def trial() -> bool:
            first.extend(parallel.mapped(function, items[:1]))
            return True

        def report(done: int, _: int) -> None:
            if progress is not None:
                progress(len(first) + done, len(items))

        known = remembered()
        key = (copying.may_copy, *map(id, users_code))
        if key not in known:  # The objects are kept too, so that no others get their ids.
            known[key] = copying.may_copy(trial, keeps_no_state=users_code), users_code
        with parallel.worker_pool(None if known[key][0] else 1):
            return first + parallel.mapped(function, items[len(first) :], report, users_code)


class _Part(NamedTuple):
    """One problem of a set."""

    place: int
    problem: Any
    prices: Prices | None
    set_size: int
    """How many problems share the risk of a false "violated" with it."""


def _on_part(policy: Any, simulation: Callable[..., Evaluation], part: _Part) -> Evaluation:
    chosen = policy[part.place] if isinstance(policy, list | tuple) else policy
    return simulation(chosen, part.problem, prices=part.prices, set_size=part.set_size)


def _parts(task: ProblemSet, prices: Prices | None, with_held_out: bool) -> list[_Part]:
    """Held-out problems have no prices of their own, so they get only those that are for all."""
    count = len(task.members)
    shared = None if isinstance(prices, tuple) else prices
    each = prices if isinstance(prices, tuple) else [prices] * count
    parts = [_Part(i, member, each[i], count) for i, member in enumerate(task.members)]
    return parts + [_Part(-1, problem, shared, 1) for problem in task.held_out if with_held_out]


def simulate(
    policy: PolicyLike,
    task: Task,
    effort: Effort,
    stream: int | tuple[int, ...],
    *,
    progress: Progress | None = None,
    normalize: models.Statistics = None,
    prices: Prices | None = None,
    **options: Any,
) -> Evaluation:
    """:func:`evaluate` on a chosen stream of random numbers, with the options of
    ``simulate_system``. Only a report looks at a set's held-out problems."""
    if policies.shields_in(policy):
        policies.require_one_loop(task)
    options |= {"effort": effort, "stream": stream}
    if not isinstance(task, ProblemSet):
        return simulate_system(
            policy, task, progress=progress, normalize=normalize, prices=prices, **options
        )
    effort.length(task)  # Refuses curves that would not fit in memory together.
    is_list = isinstance(policy, list | tuple)
    count = len(task.members)
    if isinstance(policy, list | tuple) and len(policy) != count:
        raise ValueError(f"a list needs a policy for each of {count} members; got {len(policy)}")
    quick = policies.quickest(policy, task, normalize)
    if quick is not policy:
        policy, normalize = quick, None
    simulation = functools.partial(simulate_system, normalize=normalize, **options)
    results = spread(
        functools.partial(_on_part, policy, simulation),
        _parts(task, prices, stream == REPORTING and not is_list),
        policies.users_code(policy),
        progress,
    )
    labelled = zip(results, task.labels, strict=False)
    results = [dataclasses.replace(result, label=label) for result, label in labelled]
    return of_a_set(results[:count], results[count:])
