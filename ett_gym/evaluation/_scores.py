"""A run's score against the value rule, and the aggregate of many (Agarwal et al., 2021)."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ett_gym._objectives import Row, objective_of
from ett_gym._support import Estimate, estimates
from ett_gym.policies import MOST_GUARD_SHARE

_RESAMPLES, _AT_ONCE = 20_000, 500
_PARITY = 0.05


def leans_on_guard(row: Mapping[str, Any]) -> bool:
    return (row.get("guard_share") or 0.0) > MOST_GUARD_SHARE


def passes(row: Mapping[str, Any]) -> bool:
    """By its own sends."""
    return row.get("verdict") == objective_of(row).passed and not leans_on_guard(row)


class Reference(NamedTuple):
    """The runs that one task's scores are relative to, by seed."""

    runs: Mapping[int, Row]
    substitute: str | None = None
    """Their policy, if it is not the usual one."""


def _is_a_measure(run: Row) -> bool:
    objective = objective_of(run)
    return run["status"] == "ok" and objective.relative_score(run, run, True, False) is not None


def reference(
    runs: Mapping[str, Mapping[int, Row]], usual: str, baselines: Collection[str]
) -> Reference:
    """From a task's runs by policy and seed. Where the ``usual`` policy gives no measure, it is the
    best baseline that passes, or failing that the best of the others."""
    if all(map(_is_a_measure, runs[usual].values())):
        return Reference(runs[usual])
    passing: dict[str, list[Row]] = {}
    for label, own in runs.items():
        good = [run for run in own.values() if passes(run) and not run.get("unranked")]
        if good:
            passing[label] = sorted(good, key=lambda run: run[objective_of(run).ranked_by])
    if not passing:
        return Reference(runs[usual])
    medians = {label: good[(len(good) - 1) // 2] for label, good in passing.items()}

    def rank(label: str) -> tuple[bool, float]:
        return label not in baselines, medians[label][objective_of(medians[label]).ranked_by]

    best = min(passing, key=rank)
    by_seed = {seed: run if passes(run) else medians[best] for seed, run in runs[best].items()}
    return Reference(by_seed, None if best == usual else best)


def score(row: Mapping[str, Any], reference: Mapping[str, Any], is_free: bool) -> float | None:
    """None where the reference itself could not be run, so that no run of the task has a score."""
    if reference["status"] != "ok":
        return None
    return objective_of(row).relative_score(row, reference, passes(row), is_free)


def steps_to_parity(curve: Sequence[Sequence[Any]], reference: float | None) -> int | None:
    """The first checkpoint from which the priced cost stays within 5% of the reference's."""
    found = None
    for steps, cost, *_ in reversed(curve):
        if reference is None or cost is None or cost > reference + _PARITY * abs(reference):
            break
        found = int(steps)
    return found


def aggregate(scores: Sequence[Sequence[float]]) -> Estimate:
    """The interquartile mean of all the runs, given with a list of the seeds' scores for each task.

    Its interval is a percentile bootstrap that resamples the seeds within each task.
    """
    import scipy.stats

    rng = np.random.default_rng(0)
    means = []
    for _ in range(_RESAMPLES // _AT_ONCE):
        drawn = np.hstack([rng.choice(task, (_AT_ONCE, len(task))) for task in scores])
        means.append(scipy.stats.trim_mean(drawn, 0.25, axis=1))
    low, high = np.quantile(means, [estimates.RISK / 2, 1 - estimates.RISK / 2])
    return Estimate(scipy.stats.trim_mean(np.concatenate(scores), 0.25), low, high)


def improvement(ours: Sequence[Sequence[float]], theirs: Sequence[Sequence[float]]) -> Estimate:
    """The chance that one of our runs outscores one of theirs, as the mean over the tasks.

    A tie counts half. The bootstrap resamples each side's seeds within each task.
    """

    def chance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (1 + np.sign(first[..., :, None] - second[..., None, :]).mean(axis=(-2, -1))) / 2

    pairs = [(np.array(one), np.array(other)) for one, other in zip(ours, theirs, strict=True)]
    rng = np.random.default_rng(0)
    means = []
    for _ in range(_RESAMPLES // _AT_ONCE):
        drawn = ([rng.choice(side, (_AT_ONCE, len(side))) for side in pair] for pair in pairs)
        means.append(np.mean([chance(*pair) for pair in drawn], axis=0))
    low, high = np.quantile(means, [estimates.RISK / 2, 1 - estimates.RISK / 2])
    return Estimate(np.mean([chance(*pair) for pair in pairs]), low, high)
