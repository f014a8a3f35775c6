"""The benchmark of an environment behind a link: the fewest packets that keep the task's return."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym
import numpy as np

from ett_gym._support import WorkerDied, checks, estimates, parallel, progress_bar
from ett_gym.wrappers import _tuning
from ett_gym.wrappers._episodes import Sample, pickled, run_policy, run_rule
from ett_gym.wrappers._link import link_of
from ett_gym.wrappers._table import Entry, TradeOff
from ett_gym.wrappers._tuning import FAMILIES, LEAST_EPISODES, Floor, Point

_TOLERANCE = 0.1
_R = TypeVar("_R")


def _made(env: gym.Env | str, stack: contextlib.ExitStack) -> gym.Env:
    made = (
        stack.enter_context(gym.make(env, disable_env_checker=True))
        if isinstance(env, str)
        else env
    )
    link_of(made)
    return made


def _players(
    policies: Any, env: gym.Env, stack: contextlib.ExitStack
) -> dict[str, tuple[gym.Env, Any]]:
    if policies is None:
        return {}
    if not isinstance(policies, Mapping):
        raise ValueError(
            f"policies must be a dict from labels to policies; got {checks.shown(policies)}"
        )
    players = {}
    for label, given in policies.items():
        policy, own = (
            (given[0], _made(given[1], stack)) if isinstance(given, tuple) else (given, env)
        )
        if isinstance(policy, type) or not (callable(policy) or hasattr(policy, "predict")):
            raise ValueError(
                f"{label!r} must have a predict method or be a function of one observation; got "
                f"{checks.shown(policy)}"
            )
        normalizer = getattr(policy, "get_vec_normalize_env", lambda: None)()
        if normalizer is not None and normalizer.norm_obs:
            raise ValueError(
                f"{label!r} was trained behind VecNormalize. Give a function that normalises the "
                "observation and then calls the model"
            )
        for name in ("observation_space", "action_space"):
            if (space := getattr(policy, name, None)) is not None and space != getattr(own, name):
                raise ValueError(
                    f"{label!r} has another {name} than the environment. Give it with its own, as "
                    f"in {{{label!r}: (model, env)}}"
                )
        players[str(label)] = own, policy
    return players


def _family(
    env: gym.Env, family: str, floor: Floor, tuning: Sequence[int], report: Sequence[int]
) -> tuple[float, list[Point], Sample | None]:
    setting, curve = _tuning.tuned(env, family, floor, tuning, len(report))
    if setting == (family == "period"):  # That is always transmitting.
        return setting, curve, None
    return setting, curve, run_rule(env, _tuning.rule_of(env, family, setting), report)


def _run(jobs: Sequence[Callable[[], _R]], workers: int, advance: Callable[[], None]) -> list[_R]:
    found = {}
    with contextlib.closing(
        parallel.run_jobs(dict(enumerate(jobs)), workers, here=True)
    ) as running:
        for index, outcome in running:
            if isinstance(outcome, WorkerDied):
                raise ChildProcessError("a worker died twice at the same job. Try workers=1")
            found[index] = outcome
            advance()
    return [found[index] for index in range(len(jobs))]


def _rank(entry: Entry) -> tuple[int, float]:
    if entry.verdict == "violated":
        return 2, -entry.margin
    return int(entry.verdict != "met"), entry.transmission_fraction


def trade_off(
    env: gym.Env | str,
    policies: Mapping[str, Any] | None = None,
    *,
    tolerance: float = _TOLERANCE,
    floor: float | None = None,
    episodes: int = 1000,
    seed: int = 0,
    workers: int | None = None,
) -> TradeOff:
    """Rank triggers by the fraction sent, among those that keep the task's return above a floor.

    A period, :class:`ObservationChange` and :class:`ActionChange` are tuned on other seeds than the
    report's. All policies meet the same starts and losses. A terminal shows the progress.

    Parameters
    ----------
    env : environment behind a LossyLink, or its id
        Without a controller it has no opponents, and needs ``floor``.
    policies : dict, optional
        From labels to objects with ``predict``, or to functions of one observation. A pair
        ``(policy, env)`` runs in an environment of its own, such as one without the controller.
    tolerance : float
        The floor lies this share of its size below always-transmit's mean return.
    floor : float, optional
        The floor itself, in place of ``tolerance``.
    episodes, seed : int
    workers : int, optional
        The most processes to use, if the environment can be copied. By default, one for each core.
    """
    if floor is not None and tolerance != _TOLERANCE:
        raise ValueError("give tolerance or floor; got both")
    tolerance = checks.non_negative("tolerance", tolerance)
    episodes, seed = (
        checks.integer("episodes", episodes, LEAST_EPISODES),
        checks.integer("seed", seed, 0),
    )
    workers = parallel.checked_workers(workers)
    # Far above the seeds that people train on, and with tuning's apart from the report's.
    first = 2**31 + int(np.random.SeedSequence(seed).generate_state(1)[0]) % 2**30
    report = range(first, first + episodes)
    tuning = range(report.stop, report.stop + max(episodes // 2, LEAST_EPISODES))
    floors = [] if floor is None else [Floor(np.full(episodes, checks.number("floor", floor)))] * 2
    samples, curves = {}, {}
    with contextlib.ExitStack() as stack:
        env = _made(env, stack)
        players, has_controller = _players(policies, env, stack), link_of(env).has_controller
        if not (has_controller or (floors and players)):
            raise ValueError(
                "without a controller there is no always-transmit and no opponent. Give floor and "
                "policies, or put {label: (model, env)} in the table of an environment that has one"
            )
        total = len(players) + has_controller * (3 + len(FAMILIES))
        advance = stack.enter_context(progress_bar.counting("Scoring triggers", total))
        if has_controller:
            _tuning.rule_of(env, "action-change", 0)  # Refuses changed spaces before any work.
            workers = workers if workers > 1 and pickled(env, 1) else 1
            parts = (report[: 3 * episodes // 4], tuning, report[3 * episodes // 4 :])
            jobs = [functools.partial(run_rule, env, _tuning.always, seeds) for seeds in parts]
            head, practice, tail = _run(_frozen(jobs, workers), workers, advance)
            samples["always"] = always = Sample(*np.hstack([head, tail]))
            floors = floors or [Floor.below(each.returns, tolerance) for each in (always, practice)]
            tunes = [
                functools.partial(_family, env, name, floors[1], tuning, report)
                for name in FAMILIES
            ]
            for name, (setting, curve, sample) in zip(
                FAMILIES, _run(_frozen(tunes, workers), workers, advance), strict=True
            ):
                samples[f"{name}:{setting:g}"], curves[name] = sample or always, curve
        named = list(samples.items())
        for label, (own, policy) in players.items():
            named.append((label, run_policy(own, policy, report)))
            advance()
    entries = (
        Entry(
            name,
            sample.transmission_fraction,
            sample.task_return,
            estimates.mean_of(floors[0].margins(sample)),
            floors[0].verdict(sample),
        )
        for name, sample in named
    )
    return TradeOff(
        tuple(sorted(entries, key=_rank)), float(floors[0].levels.mean()), curves, episodes, seed
    )


def _frozen(jobs: Sequence[Callable[[], _R]], workers: int) -> Sequence[Callable[[], _R]]:
    """Copies, as the environment must not be pickled for a worker while it runs here."""
    return jobs if workers == 1 else [pickle.loads(cloudpickle.dumps(job)) for job in jobs]
