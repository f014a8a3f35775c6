"""The table of policy names, which the command line, benchmarks and studies share."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ett_gym import policies, presets, scoring, tuning
from ett_gym._objectives import COST, ENVELOPE, Objective
from ett_gym._support import checks
from ett_gym.checker import infeasibility_proofs
from ett_gym.moments import LONGEST_PERIOD, longest_period, longest_round
from ett_gym.problem import Kind, System, Task, system_of

LEDGER_WORK = 6e11
"""Multiplications in about a minute."""
_BOTH = ENVELOPE, COST
_POINTS = 10
"""On a curve of the frontier."""


class Context(NamedTuple):
    """What a policy is built for, and what its tuning may spend."""

    problem: Any
    effort: scoring.Effort
    progress: scoring.Progress | None = None
    asked_for: bool = True
    """False for a row of the default table, which may be left out if it would take too long."""
    value_rules: dict[System, tuning.ValueRule] | None = None
    """Those that have been tuned, where several rows of a table need the same one."""

    @property
    def longest_period(self) -> int:
        """The longest worth trying. Past the run's length, all periods score alike."""
        return max(self.effort.length(self.problem) + 1, LONGEST_PERIOD)

    def tuned(self, tune: Callable[..., policies.Policy]) -> policies.Policy:
        return tune(self.problem, *self.effort, progress=self.progress)

    def value_rule(self) -> tuning.ValueRule:
        known = {} if self.value_rules is None else self.value_rules
        if self.problem not in known:
            tuning.require_tunable(self.problem, self.effort)
            known[self.problem] = tuning.fit_value_rule(self.problem, self.effort, self.progress)
        return known[self.problem]


@dataclasses.dataclass(frozen=True)
class Family:
    """One policy name."""

    name: str
    summary: str
    build: Callable[[Context], policies.Policy] | None
    """The policy for the bare name, if any. ``ValueError`` means that it does not apply."""
    build_with: Callable[[Any, Any], policies.Policy] | None = None
    """The policy for the name with a setting."""
    setting: str = ""
    """The setting's name. It is also the policy's attribute, if ``shown``."""
    check: Callable[[str, Any], Any] = checks.integer
    shown: bool = True
    """Whether a table adds the setting that was chosen to the bare name."""
    by_default: Callable[[Any], bool] = lambda problem: True
    """Whether the default benchmark of this problem has it."""
    alias: str = ""
    kind: Kind = "loop"
    placeholder: str = ""
    """What stands after the colon in its help, if anything may."""
    settings: tuple[str, ...] = ()
    """Their names, if it takes a list of settings."""
    needed_settings: int = 1
    """How many of that list must be given, if any is."""
    curve: Callable[[Context], Sequence[Any]] | None = None
    """The values of its first setting that show its whole range, for a frontier."""
    objectives: tuple[Objective, ...] = (ENVELOPE,)
    """Those of the tasks that it is for."""
    tuned_for: Callable[[Context, Any], policies.Policy] | None = None
    """In place of ``build_with`` on a frontier, for a curve whose points are each tuned."""

    @property
    def usage(self) -> str:
        """How to write it, as in ``threshold[:LEVEL]``."""
        if not self.placeholder:
            return self.name
        if self.build is None:  # The bare name means nothing.
            return f"{self.name}:{self.placeholder}"
        return f"{self.name}[:{self.placeholder}]"


def _longest_period(context: Context) -> policies.Policy:
    period = longest_period(context.problem, context.longest_period)
    if period is None:
        raise ValueError(
            tuning.INFEASIBLE
            if infeasibility_proofs(context.problem)
            else "no periodic schedule meets the objective, by its exact moments. Give a period, "
            "as in periodic:1, to see its scores"
        )
    return policies.Periodic(period)


def _levels(build: Callable[[float], policies.Policy], context: Context) -> list[float]:
    """From well under the level at which the objective is just met to well above it."""
    edge = tuning.rough_level(build, context.problem, context.effort)
    return [float(f"{edge * factor:.3g}") for factor in np.geomspace(1 / 6, 2, _POINTS)]


def _waits(context: Context) -> list[int]:
    longest = 4 * (longest_period(context.problem, context.longest_period) or 2)
    return np.unique(np.geomspace(1, longest, _POINTS).round()).astype(int).tolist()


def _cost_levels(build: Callable[[float], policies.Policy], context: Context) -> list[float]:
    """From a level that most errors pass to one that few do."""
    loop = context.problem
    step = np.sqrt(np.trace(loop.simulated.basic.noise_cov))
    levels = np.geomspace(0.3 * step, max(2 * policies.usual_error(loop), 4 * step), _POINTS)
    if build is policies.Relative:  # Its setting is a share of the state.
        levels = np.geomspace(0.1, 0.99, _POINTS)
    return [float(f"{level:.3g}") for level in levels]


def _cost_waits(context: Context) -> list[int]:
    longest = max(2 * context.problem.typical.silence, 16)
    return np.unique(np.geomspace(1, longest, _POINTS).round()).astype(int).tolist()


def _curve_of_levels(build: Callable[[float], policies.Policy], context: Context) -> list[float]:
    return {ENVELOPE: _levels, COST: _cost_levels}[context.problem.objective](build, context)


def _curve_of_waits(context: Context) -> list[int]:
    return {ENVELOPE: _waits, COST: _cost_waits}[context.problem.objective](context)


def _textbook(
    name: str, names: tuple[str, ...], summary: str, build: Callable[..., policies.Policy]
) -> Family:
    """Without settings its first is tuned, and the others have their defaults."""
    return Family(
        name,
        f"{summary}, tuned by default",
        lambda context: tuning.tune_level(build, context.problem, context.effort, context.progress),
        lambda _, settings: build(*np.atleast_1d(settings)),
        names[0],
        by_default=lambda _: False,
        placeholder=",".join(names).upper(),
        settings=names,
        curve=functools.partial(_curve_of_levels, build),
        objectives=_BOTH,
    )


def _ledger(context: Context) -> policies.Policy:
    ledger = policies.Ledger(context.problem)
    effort = context.effort
    work = ledger.work * effort.episodes * effort.length(context.problem)
    if work > LEDGER_WORK and not context.asked_for:
        raise ValueError(
            "scoring it would take minutes on a plant of this size. Run --policy ledger to see how "
            "much it sends"
        )
    return ledger


def _shielded_value_rule(context: Context) -> policies.Policy:
    """Or shielded silence, if the value rule cannot be tuned."""
    if context.asked_for:  # The proof is the shield's, so the run need not be long enough for one.
        steps = context.effort.length(context.problem)
        if context.effort.steps is None and scoring.cut_short(context.problem):
            context = context._replace(effort=context.effort._replace(steps=steps))
    elif reason := policies.why_no_proof_on(context.problem):
        raise ValueError(f"it has no proof here ({reason}). Run --policy shielded for its scores")
    try:
        rule = context.value_rule().required()
    except tuning.FailedSearchError:  # What the search left behind would send far too much.
        rule = policies.Never()
    return policies.Shielded(rule, context.problem)


def _round_robin(context: Context) -> policies.Policy:
    period = longest_round(context.problem, context.longest_period)
    return policies.RoundRobin(context.problem, period)


def _priority(by: str, summary: str) -> Family:
    return Family(
        by,
        f"the {summary} first, tuned by default",
        lambda context: context.tuned(functools.partial(tuning.tune_priority, by=by)),
        lambda link, level: policies.Priority(link, by, level),
        "level",
        checks.non_negative,
        kind="shared",
        objectives=_BOTH,
        placeholder="LEVEL",
    )


def _is_a_fleet(link: System) -> bool:
    return list(link.distinct_loops) == [presets.scalar()]


def _fleet_network(context: Context) -> policies.Policy:
    if not _is_a_fleet(context.problem):
        raise ValueError(
            "ppo is shipped for links of Scalar loops only. Train one with `ett-gym train`."
        )
    return policies.pretrained("fleet").scheduling(context.problem.slots)


def _suited(network: policies.Network, link: System) -> policies.Network:
    if not network.suits(link):
        raise ValueError(f"{network!r} is for another link. Train one with `ett-gym train`.")
    return network


def _shipped(algo: str) -> Family:
    def build(context: Context) -> policies.Policy:
        preset = presets.preset_of(context.problem)
        if preset is None:
            raise ValueError(
                f"{algo} is shipped for the presets only. Train one with `ett-gym train`, or "
                f"borrow a preset's of the same dimension, as in '{algo}:scalar'."
            )
        return policies.pretrained(preset, algo)

    summary = f"the shipped {algo.upper()} network"
    return Family(
        algo, summary, build, by_default=lambda p: bool(presets.preset_of(p)), placeholder="PRESET"
    )


def _calibrated(kind: Kind) -> Family:
    summary = "another policy or a file, with observation scales that are fitted to the objective"
    objectives = (ENVELOPE,) if kind == "contended" else _BOTH
    return Family(
        "calibrated",
        summary,
        None,
        by_default=_not_by_default,
        kind=kind,
        objectives=objectives,
        placeholder="NAME",
    )


def _not_by_default(task: Task) -> bool:
    return False


def _value_rule_at(context: Context, price: float) -> policies.Policy:
    return tuning.tuned_value_rule(context.problem.replace(price=price), context.effort)


_COST_ROWS = (
    Family(
        "value",
        "the value-of-information rule, tuned",
        lambda context: tuning.tuned_value_rule(context.problem, context.effort),
        curve=lambda context: tuning.curve_prices(context.problem),
        tuned_for=_value_rule_at,
        objectives=(COST,),
    ),
    Family(
        "optimal",
        "the best trigger, for one state and independent losses",
        lambda context: policies.Optimal(context.problem),
        by_default=lambda problem: problem.dimension == 1,
        objectives=(COST,),
    ),
    Family(
        "periodic",
        "by default the period with the least exact cost",
        lambda c: tuning.cheapest_wait(policies.Periodic, c.problem, c.effort, c.progress),
        lambda _, period: policies.Periodic(period),
        "period",
        curve=_cost_waits,
        objectives=(COST,),
        placeholder="T",
    ),
    Family(
        "value",
        "Whittle's index on the errors",
        lambda context: tuning.tuned_value_rule(context.problem, context.effort),
        kind="shared",
        objectives=(COST,),
    ),
    Family(
        "age-index",
        "Whittle's index on the ages",
        lambda context: policies.WhittleIndex(context.problem, "age"),
        kind="shared",
        objectives=(COST,),
    ),
    Family(
        "round-robin",
        "by default the round with the least exact cost",
        lambda context: tuning.cheapest_round(context.problem, context.effort, context.progress),
        policies.RoundRobin,
        "period",
        kind="shared",
        objectives=(COST,),
        placeholder="T",
    ),
)


TITLES: dict[Kind, str] = {
    "loop": "a single loop",
    "shared": "a shared link",
    "contended": "loops that contend",
}

_ROWS = (
    Family(
        "value",
        "the value-of-information rule, with fitted prices",
        lambda context: context.value_rule().required(),
    ),
    Family(
        "shielded",
        "another policy or a file, by default the value rule, with a proof",
        _shielded_value_rule,
        placeholder="NAME",
    ),
    Family(
        "self-tuning",
        "likewise, with a bound on the long-run mean that needs no model",
        lambda context: policies.SelfTuning(context.value_rule().required(), context.problem),
        by_default=_not_by_default,
        placeholder="NAME",
    ),
    Family(
        "ledger",
        "a trigger that sends more, with a proof for any noise distribution",
        _ledger,
        placeholder="NAME",
    ),
    Family(
        "paper",
        "the paper's rule, with horizon 1 by default",
        lambda context: policies.EventTriggered(context.problem),
        policies.EventTriggered,
        "horizon",
        shown=False,
        alias="event-triggered",
        placeholder="D",
    ),
    Family(
        "exact",
        "that rule with the exact look-ahead",
        lambda context: policies.ExactLookahead(context.problem),
        policies.ExactLookahead,
        "horizon",
        shown=False,
        by_default=lambda problem: problem.dimension > 1,
        alias="exact-lookahead",
        placeholder="D",
    ),
    Family(
        "optimal",
        "dynamic programming, for one state",
        lambda context: policies.Optimal(context.problem),
        by_default=lambda problem: problem.dimension == 1,
    ),
    *map(_shipped, policies.ALGORITHMS),
    Family(
        "threshold",
        "a threshold on the error, tuned by default",
        lambda context: context.tuned(tuning.tune_threshold),
        lambda _, level: policies.Threshold(level),
        "level",
        checks.non_negative,
        curve=functools.partial(_curve_of_levels, policies.Threshold),
        objectives=_BOTH,
        placeholder="LEVEL",
    ),
    _textbook("relative", ("sigma", "level"), "the error against the state", policies.Relative),
    _textbook(
        "dynamic",
        ("level", "sigma", "decay", "theta"),
        "saves up what it can spare",
        policies.Dynamic,
    ),
    _textbook(
        "stochastic", ("level",), "at random, and more often at large errors", policies.Stochastic
    ),
    Family(
        "fitted-threshold",
        "that threshold with a level fitted over time, as a learner's calibration is",
        lambda context: context.tuned(tuning.tune_fitted_threshold),
        by_default=lambda problem: False,
    ),
    Family(
        "age",
        "age of information, tuned by default",
        lambda context: context.tuned(tuning.tune_age),
        lambda _, age: policies.AgeOfInformation(age),
        "age",
        alias="age-of-information",
        curve=_curve_of_waits,
        objectives=_BOTH,
        placeholder="STEPS",
    ),
    Family(
        "periodic",
        "by default the longest period whose exact moments meet the objective",
        _longest_period,
        lambda _, period: policies.Periodic(period),
        "period",
        curve=_waits,
        placeholder="T",
    ),
    Family(
        "random",
        "at random, with probability 0.5 by default",
        lambda _: policies.Random(),
        lambda _, chance: policies.Random(chance),
        "probability",
        checks.probability,
        curve=lambda _: np.geomspace(0.03, 1, _POINTS).round(3).tolist(),
        by_default=lambda problem: problem.objective is ENVELOPE,
        objectives=_BOTH,
        placeholder="P",
    ),
    Family("always", "every step", lambda _: policies.Always(), objectives=_BOTH),
    Family("never", "no step", lambda _: policies.Never(), objectives=_BOTH),
    Family(
        "value",
        "the highest value first, with fitted prices",
        lambda context: context.tuned(tuning.tune_value),
        kind="shared",
    ),
    Family(
        "ppo",
        "the shipped PPO scheduler",
        _fleet_network,
        by_default=_is_a_fleet,
        kind="shared",
        placeholder="PRESET",
    ),
    _priority("error", "largest error"),
    _priority("age", "oldest"),
    Family(
        "round-robin",
        "by default the longest round that meets the objective, else the shortest",
        _round_robin,
        policies.RoundRobin,
        "period",
        kind="shared",
        placeholder="T",
    ),
    Family("never", "no loop", lambda _: policies.Never(), kind="shared", objectives=_BOTH),
    Family(
        "token",
        "token passing: by value with fitted prices, or at a level of the error",
        lambda context: context.tuned(tuning.tune_value),
        policies.Token,
        "level",
        checks.non_negative,
        shown=False,
        kind="contended",
        placeholder="LEVEL",
    ),
    Family(
        "ppo",
        "the shipped PPO network",
        lambda context: _suited(policies.pretrained("contention"), context.problem),
        by_default=lambda link: link == presets.contention(),
        kind="contended",
        placeholder="PRESET",
    ),
    Family(
        "aloha",
        "a threshold with random back-off: tuned by default, or else the nearest miss",
        lambda context: context.tuned(tuning.tune_aloha),
        lambda link, setting: policies.Aloha(link, *setting),
        settings=("level", "probability"),
        needed_settings=2,
        kind="contended",
        placeholder="LEVEL,P",
    ),
    Family(
        "age",
        "the oldest sends, after a wait that is tuned by default",
        lambda context: context.tuned(tuning.tune_oldest),
        policies.Oldest,
        "level",
        checks.non_negative,
        kind="contended",
        placeholder="STEPS",
    ),
    Family(
        "round-robin",
        "as on a shared link",
        _round_robin,
        policies.RoundRobin,
        "period",
        kind="contended",
        placeholder="T",
    ),
    *map(_calibrated, TITLES),
)
INFORMED, SHIELDED, SELF_TUNING = "informed", "shielded", "self-tuning"


def _for_sets(name: str, summary: str, tune: Callable[..., Any]) -> Family:
    return Family(name, summary, lambda c: tune(c.problem, c.effort, c.progress))


_SET_ROWS = (
    _for_sets(
        INFORMED,
        "an oracle that runs the value rule of the member that it is in",
        tuning.tune_informed,
    ),
    _for_sets("adaptive", "the value rule with a posterior over the members", tuning.tune_adaptive),
    _for_sets("value", "one value rule for all the members", tuning.tune_common_value),
)
"""A set also takes those of a single loop's names that are not built for one problem."""

SET_FAMILIES = {row.name: row for row in _SET_ROWS}
FAMILIES = {
    (row.name, row.kind, objective): row
    for row in (*_COST_ROWS, *_ROWS)
    for objective in row.objectives
}
NAMES = SET_FAMILIES | {row.name: row for row in reversed((*_ROWS, *_COST_ROWS))}
ALIASES = {row.alias: row.name for row in _ROWS if row.alias}


def families_for(kind: Kind, objective: Objective) -> list[Family]:
    return [row for key, row in FAMILIES.items() if key[1:] == (kind, objective)]


def policy_names() -> dict[str, list[tuple[str, str]]]:
    """For each kind of task: how to write each name, and what it stands for."""
    groups = {title: families_for(kind, ENVELOPE) for kind, title in TITLES.items()}
    groups["a set of problems"] = list(_SET_ROWS)
    groups["a cost problem"] = families_for("loop", COST)
    groups["cost problems on a shared link"] = families_for("shared", COST)
    return {title: [(row.usage, row.summary) for row in rows] for title, rows in groups.items()}


def family_of(name: str, task: Task) -> Family | None:
    for_sets = SET_FAMILIES.get(name) if task.is_set else None
    return for_sets or FAMILIES.get((name, system_of(task).kind, task.objective))


def default_names(task: Task) -> list[str]:
    if task.is_set:
        shipped = ["ppo"] if presets.preset_of(task) else []
        return [*SET_FAMILIES, "fitted-threshold", "periodic", *shipped]
    system = system_of(task)
    return [row.name for row in families_for(system.kind, task.objective) if row.by_default(system)]


def default_curves(task: Task) -> list[str]:
    """Those of a frontier."""
    if system_of(task).is_link:
        return default_names(task)
    return list(task.objective.curves)
