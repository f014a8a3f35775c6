"""The benchmark of an environment behind a link: the fewest packets that keep the task's return."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ett_gym._agents import Policy, models, training_wrappers
from ett_gym._objectives import ENVELOPE
from ett_gym._support import checks, estimates, progress_bar
from ett_gym.wrappers import _tuning
from ett_gym.wrappers._copies import EnvLike, Runner, follows_its_seed
from ett_gym.wrappers._episodes import Sample, always, fixed_action, run_rule
from ett_gym.wrappers._least_return import LeastReturn
from ett_gym.wrappers._link import link_of, looks_raw
from ett_gym.wrappers._table import Entry, TradeOff
from ett_gym.wrappers._tuning import FAMILIES, LEAST_EPISODES, Tuned

_Player = Policy | Callable[[np.ndarray], object]
_TOLERANCE = 0.1
_MOST_EPISODES = 10**7
_SILENT_EPISODES = 300
"""Of never transmitting, which show how bad a return can be."""
_SILENT_LENGTH = 10
"""Silence may never reach a goal, so it is cut off at this many times the longest episode."""
_OTHER_ENDING = 0.05
"""A row is pointed out if its episodes' length or share terminated differs by this much."""


class _Seeds(NamedTuple):
    report: range
    tuning: range
    silence: range

    @classmethod
    def of(cls, seed: int, episodes: int) -> _Seeds:
        """Far above the seeds that people train on, and apart from each other."""
        first = 2**31 + int(np.random.SeedSequence(seed).generate_state(1)[0]) % 2**30
        report = range(first, first + episodes)
        tuning = range(report.stop, report.stop + max(episodes // 2, LEAST_EPISODES))
        return cls(report, tuning, range(tuning.stop, tuning.stop + _SILENT_EPISODES))


_IGNORES_THE_SEED = (
    "Two resets of this environment with one seed start differently. So the policies do not get "
    "the same episodes, and the table will not repeat. Have its reset call "
    "super().reset(seed=seed), and draw from self.np_random."
)


def _changes_actions(env: gym.Env) -> bool:
    return isinstance(env, gym.ActionWrapper) or (
        isinstance(env, gym.Wrapper) and _changes_actions(env.env)
    )


def _checked_policy(label: object, policy: Any, env: gym.Env) -> Any:
    if isinstance(policy, type) or not (callable(policy) or hasattr(policy, "predict")):
        raise ValueError(
            f"{label!r} must have a predict method or be a function of one observation; got "
            f"{checks.shown(policy)}"
        )
    for name in ("observation_space", "action_space"):
        space = getattr(policy, name, None)
        if space is not None and space != getattr(env, name):
            raise ValueError(
                f"{label!r} has another {name} than the environment. Give it with its own, as "
                f"in {{{label!r}: (model, env)}}"
            )
    is_vouched_for = training_wrappers.is_vouched_for(policy)
    if (
        not is_vouched_for
        and training_wrappers.has_action_wrapper(policy)
        and not _changes_actions(env)
    ):
        raise ValueError(
            f"{label!r} is attached to an ActionWrapper, and this environment has none. Give it "
            f"with its own, as in {{{label!r}: (model, env)}}"
        )
    is_plain = env.observation_space == link_of(env).observation_space
    try:
        statistics = models.observation_statistics(policy, None, looks_raw if is_plain else None)
    except ValueError:
        raise ValueError(
            f"{label!r} was trained behind VecNormalize, whose statistics it no longer has. Load "
            "it with that wrapper as its env, or give a function that normalises and then calls it"
        ) from None
    return policy if statistics is None else models.Normalised(policy, statistics)


def _players(
    policies: object, main: Runner, stack: contextlib.ExitStack
) -> dict[str, tuple[Runner, Any]]:
    if policies is None:
        return {}
    if not isinstance(policies, Mapping):
        raise ValueError(
            f"policies must be a dict from labels to policies; got {checks.shown(policies)}"
        )
    players = {}
    for label, given in policies.items():
        policy, runner = given, main
        if isinstance(given, tuple):
            policy, runner = given[0], Runner(given[1], None, stack)
        players[str(label)] = runner, _checked_policy(label, policy, runner.env)
    return players


def _silence(env: gym.Env, seeds: Sequence[int], longest: int) -> Sample:
    action = fixed_action(env, sends=False)
    return run_rule(env, lambda *_: action, seeds, longest)


def _tune_and_score(
    env: gym.Env, family: str, least: LeastReturn, seeds: _Seeds
) -> tuple[Tuned, Sample | None]:
    found = _tuning.tuned(env, family, least, seeds.tuning, len(seeds.report))
    if found.setting is None:
        return found, None
    return found, run_rule(env, _tuning.rule_of(env, family, found.setting), seeds.report)


class _Scoring:
    """The episodes of one table, and the worst return among them."""

    def __init__(
        self, runner: Runner, seeds: _Seeds, worst_return: float | None, advance: Callable[[], None]
    ) -> None:
        self._runner = runner
        self._seeds = seeds
        self._claimed = worst_return
        self._advance = advance
        self.worst = np.inf if worst_return is None else worst_return

    def note(self, lowest: float) -> None:
        if self._claimed is not None and lowest < self._claimed:
            raise ValueError(
                f"worst_return is {self._claimed:g}, but an episode returned {lowest:g}"
            )
        self.worst = min(self.worst, float(lowest))

    def _in_halves(self, task: Callable[..., Sample], seeds: range) -> Sample:
        halves = seeds[: len(seeds) // 2], seeds[len(seeds) // 2 :]
        tasks = [functools.partial(task, seeds=half) for half in halves]
        sample = Sample.joined(self._runner.run(tasks, self._advance))
        self.note(sample.returns.min())
        return sample

    def always(self) -> tuple[Sample, Sample]:
        """On the report's seeds, and on tuning's."""
        report, tuning, _ = self._seeds
        both = self._in_halves(
            functools.partial(run_rule, rule=always), range(report.start, tuning.stop)
        )
        return Sample(*np.array(both)[:, : len(report)]), Sample(*np.array(both)[:, len(report) :])

    def never(self, samples: Sequence[Sample]) -> None:
        if self._claimed is None:
            longest = _SILENT_LENGTH * int(max(sample.steps.max() for sample in samples))
            self._in_halves(functools.partial(_silence, longest=longest), self._seeds.silence)

    def families(self, least: LeastReturn) -> dict[str, tuple[Tuned, Sample | None]]:
        tune = functools.partial(
            _tune_and_score, least=least.knowing(self.worst), seeds=self._seeds
        )
        tasks = [functools.partial(tune, family=name) for name in FAMILIES]
        found = self._runner.run(tasks, self._advance)
        for tuned, sample in found:
            self.note(min(tuned.worst_return, np.inf if sample is None else sample.returns.min()))
        return dict(zip(FAMILIES, found, strict=True))


def _entry(name: str, sample: Sample, least: LeastReturn, defines_least: bool) -> Entry:
    verdict, reason = least.verdict(sample)
    if defines_least:
        verdict, reason = "met", "the least return lies under its mean return by definition"
    return Entry(
        name,
        sample.transmission_fraction,
        estimates.mean_with_rare_failures(sample.returns, least.worst_return),
        least.margin(sample),
        verdict,
        reason,
        float(sample.steps.mean()),
        float(sample.terminated.mean()),
    )


def _ends_otherwise(sample: Sample, reference: Sample) -> bool:
    lengths = (sample.steps - reference.steps) / reference.steps.mean()
    for gap in map(estimates.mean_of, (lengths, sample.terminated - reference.terminated)):
        if abs(gap) > max(_OTHER_ENDING, gap.half_width):
            return True
    return False


def trade_off(
    env: EnvLike,
    policies: Mapping[str, _Player | tuple[_Player, EnvLike]] | None = None,
    *,
    tolerance: float = _TOLERANCE,
    floor: float | None = None,
    episodes: int = 1000,
    seed: int = 0,
    workers: int | None = None,
    worst_return: float | None = None,
) -> TradeOff:
    """Rank triggers by the fraction sent, among those whose mean return stays high enough.

    The mean return must stay above the *least return*, which ``tolerance`` or ``floor`` sets.

    A period, :class:`ObservationChange` and :class:`ActionChange` are tuned on other seeds than the
    report's. All policies get the same initial states and the same losses (common random numbers).
    The return is the outermost wrapper's, with packets free. A terminal shows the progress.

    Parameters
    ----------
    env : environment behind a LossyLink, or its id or spec
        Without a controller it has no baselines, and needs ``floor``.
    policies : dict, optional
        From labels to objects with ``predict``, or to functions of one observation. A pair
        ``(policy, env)`` runs in an environment of its own, such as one without the controller.
    tolerance : float
        How far the least return lies below the mean return of always transmitting, as a share of
        it.
    floor : float, optional
        The least return itself, in place of ``tolerance``.
    episodes : int
        How many episodes score each row. A verdict allows for one bad episode that the sample
        lacks, so 100 or fewer rarely show "met".
    seed : int
        The seed from which the episodes' seeds are derived, 0 by default.
    workers : int, optional
        The most processes to use. By default an id or a spec gets one for each core, and an
        object is not copied. Copies are used only if they repeat the original exactly.
    worst_return : float, optional
        The lowest return that an episode can have. By default it is taken to be the lowest of all
        that are run, among them 300 episodes of never transmitting.

    Returns
    -------
    TradeOff

    See Also
    --------
    LossyLink : Puts any environment behind a lossy link.

    Examples
    --------
    >>> table = trade_off("ETT/Pendulum-v0")  # doctest: +SKIP
    >>> table.entries[0].verdict  # doctest: +SKIP
    'met'
    """
    if floor is not None and tolerance != _TOLERANCE:
        raise ValueError("give tolerance or floor; got both")
    tolerance = checks.non_negative("tolerance", tolerance)
    floor = None if floor is None else checks.number("floor", floor)
    worst_return = None if worst_return is None else checks.number("worst_return", worst_return)
    episodes = checks.integer("episodes", episodes, LEAST_EPISODES, _MOST_EPISODES)
    seed = checks.integer("seed", seed, 0)
    seeds, curves, notes = _Seeds.of(seed, episodes), {}, []

    def least_for(always: Sample) -> LeastReturn:
        if floor is None:
            return LeastReturn.below(always.returns, tolerance)
        return LeastReturn(np.full(len(always.returns), floor))

    with contextlib.ExitStack() as stack:
        runner = Runner(env, workers, stack)
        players = _players(policies, runner, stack)
        has_controller = link_of(runner.env).has_controller
        if not (has_controller or (floor is not None and players)):
            raise ValueError(
                "without a controller there is no always-transmit and no baseline. Give floor and "
                "policies, or put {label: (model, env)} in the table of an environment that has one"
            )
        if not all(
            map(follows_its_seed, {runner.env, *(player.env for player, _ in players.values())})
        ):
            notes.append(_IGNORES_THE_SEED)
            warnings.warn(_IGNORES_THE_SEED, stacklevel=2)
        total = len(players)  # Always and never transmitting are two jobs each.
        total += 2 + len(FAMILIES) if has_controller else 0
        total += 2 if worst_return is None else 0
        advance = stack.enter_context(progress_bar.counting("Scoring triggers", total))
        scoring, rows = _Scoring(runner, seeds, worst_return, advance), []
        if has_controller:
            # This refuses a wrapper that has changed the spaces, before any work is done.
            _tuning.rule_of(runner.env, "action-change", 0)
            reference, practice = scoring.always()
            scoring.never([reference])
            rows.append(("always", reference))
            for name, (tuned, sample) in scoring.families(least_for(practice)).items():
                curves[name] = tuned.curve
                if sample is None:
                    notes.append(
                        f"No {name} short of always transmitting could be shown to keep the least "
                        "return. More episodes may find one."
                    )
                else:
                    rows.append((f"{name}:{tuned.setting:g}", sample))
        for label, (its_runner, policy) in players.items():
            rows.append((label, sample := its_runner.run_policy(policy, seeds.report)))
            scoring.note(sample.returns.min())
            advance()
        if not has_controller:
            scoring.never([sample for _, sample in rows])

    first = rows[0][1]  # Always-transmit's, if there is a controller.
    judge = least_for(first).knowing(scoring.worst)
    entries = [
        _entry(name, sample, judge, floor is None and sample is first) for name, sample in rows
    ]
    for entry, (name, sample) in zip(entries, rows, strict=True):
        if has_controller and entry.verdict != "violated" and _ends_otherwise(sample, first):
            notes.append(
                f"The episodes of {name} end otherwise than always-transmit's. Where every step "
                "costs, ending early raises the return, so look at that row before you trust it."
            )
            warnings.warn(notes[-1], stacklevel=2)
    entries.sort(key=lambda row: ENVELOPE.rank(row.verdict, row.transmission_fraction, -row.margin))
    return TradeOff(
        tuple(entries),
        float(judge.levels.mean()),
        curves,
        episodes,
        seed,
        scoring.worst,
        seeds.report.start,
        tuple(notes),
        runner.how,
    )
