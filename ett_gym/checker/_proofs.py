"""Necessary conditions. If one fails, no policy meets the objective, however selective it is.

Most rest on one fact. The noise since the link last could have delivered is independent of all
that came before, and no policy can get it to the controller, whatever that does between packets.
Its share of E‖x_k‖² is a predictor's error share under always-transmit, called the noise floor.
"""

import functools
import math

import numpy as np

from ett_gym._objectives import COST
from ett_gym._support import checks
from ett_gym.channels import Trace
from ett_gym.checker._cost_check import cost_proofs
from ett_gym.checker._least_moments import least_peak
from ett_gym.checker._overload import overload_proof
from ett_gym.moments import (
    ALWAYS,
    ROUNDING,
    always_on_trace,
    moments_of,
    needed_steps,
    schedule_outcome,
    step_budget,
    sure_radii,
    trace_floor,
)
from ett_gym.paper import Condition, Symbols
from ett_gym.problem import Problem, ProblemSet, Task, burst_growth, loss_rate

_TRANSIENT_STEPS, _SETTLED_STEPS = 1000, 60


def always_outcome(problem: Problem) -> tuple[bool | None, str]:
    """Whether always transmitting meets the objective: on a trace, on the trace itself."""
    trace = problem.channel.recording
    if trace:
        return always_on_trace(problem, trace)
    return schedule_outcome(problem, ALWAYS)


@functools.lru_cache(maxsize=256)
def necessary_conditions(problem: Problem) -> tuple[Condition, ...]:
    """Each fails only with a proof. One that rounding leaves in doubt counts as holding."""
    trace = problem.channel.recording
    if trace:
        return _on_a_trace(problem, trace)
    predictor = problem if problem.predicts else problem.replace(between_packets="predict")
    conditions = [_channel_is_reliable_enough(problem)]
    if conditions[0].holds:
        conditions += [_floor_is_below_bound(predictor), _no_forced_overshoot(problem)]
    has_feedback = (problem.input_matrix @ problem.gain).any()
    if not has_feedback or (problem.predicts and not problem.basic.noise_cov.any()):
        meets, detail = schedule_outcome(problem, ALWAYS)
        detail = f"with no noise or no feedback, every policy has the same moments: {detail}"
        conditions.append(Condition("the one possible outcome fits", meets is not False, detail))
    if all(each.holds for each in conditions) and not schedule_outcome(problem, ALWAYS)[0]:
        conditions += _every_policy_overshoots(problem)
    return tuple(conditions)


def loop_proofs(problem: Problem) -> tuple[str, ...]:
    if problem.channel.is_exact and schedule_outcome(problem, ALWAYS)[0]:
        return ()
    return tuple(each.detail for each in necessary_conditions(problem) if not each.holds)


def infeasibility_proofs(system: Task) -> tuple[str, ...]:
    """Why no policy can meet the objective. Empty if no proof applies."""
    if system.objective is COST:
        return cost_proofs(system)
    if isinstance(system, Problem):
        return loop_proofs(system)
    if isinstance(system, ProblemSet):
        each = enumerate(system.members)
        return tuple(
            f"for member {i}, {proof}" for i, member in each for proof in loop_proofs(member)
        )
    alone = tuple(
        f"for loop {places[0] + 1} alone, {proof}"
        for loop, places in system.distinct_loops.items()
        for proof in loop_proofs(loop)
    )
    return alone or tuple(filter(None, [overload_proof(system)]))


def _on_a_trace(problem: Problem, trace: Trace) -> tuple[Condition, ...]:
    """A sensor on a perfect link could imitate the trace, so that link's proofs hold too."""
    perfect = necessary_conditions(problem.replace(success_prob=1.0))
    return (
        _noise_floor(problem, trace_floor(problem, trace), "on the trace's own outages, "),
        *(
            Condition(each.name, False, f"even on a link that loses nothing, {each.detail}")
            for each in perfect
            if not each.holds
        ),
    )


def _channel_is_reliable_enough(problem: Problem) -> Condition:
    name = "the channel keeps up with the plant"
    growth = burst_growth(problem, 2)
    detail = f"ρ(A)² × loss rate = {growth:.6g} on the states that the noise reaches"
    if growth < 1:
        return Condition(name, True, detail)
    fastest = sure_radii(problem).driven
    proved = fastest**2 * loss_rate(problem.channel)
    if proved >= 1:
        return Condition(
            name,
            False,
            f"the noise drives a mode with |λ| = {fastest:.6g}, and |λ|² × loss rate = "
            f"{proved:.6g} ≥ 1, so E‖x‖² grows without limit",
        )
    return Condition(name, True, f"{detail}, but the noise may just miss the fastest mode")


def _noise_floor(problem: Problem, floor: float, where: str = "") -> Condition:
    return Condition(
        "the noise floor is below the bound",
        floor <= problem.bound * (1 + ROUNDING),
        f"{where}noise that no policy can report keeps E‖x‖² ≥ {floor:.6g}; "
        f"B = {problem.bound:.6g}",
    )


def _sure_floors(predictor: Problem, count: int) -> np.ndarray:
    """The floor only rises, so any of its values is a lower bound on the later ones."""
    with np.errstate(invalid="ignore"):
        floors = np.subtract(*moments_of(predictor).noise(count, error_only=True))
    return np.maximum.accumulate(np.nan_to_num(floors, nan=0.0, posinf=1e250).clip(0))


def _floor_is_below_bound(predictor: Problem) -> Condition:
    moments = moments_of(predictor)
    if moments.is_known:
        return _noise_floor(predictor, max(moments.error_limit - moments.doubt, 0.0))
    return _noise_floor(predictor, float(_sure_floors(predictor, _TRANSIENT_STEPS)[-1]))


def _no_forced_overshoot(problem: Problem) -> Condition:
    """E‖x_k‖² ≥ floor_k + (‖Ā^k x_0‖ − pull_k)₊², which is exact until a packet can take effect.

    ``pull`` is the most that earlier noise, chosen by a policy, can take off the mean: each step
    multiplies that noise by A or by Ā, and Minkowski's inequality adds up the terms. Without a
    predictor a silence moves the mean too, so only those first steps count.
    """
    name, s = "no overshoot is forced", Symbols.of(problem)
    count = _TRANSIENT_STEPS if problem.predicts else problem.delay + 2
    predictor = problem if problem.predicts else problem.replace(between_packets="predict")
    with np.errstate(invalid="ignore"):
        means = np.sqrt(np.nan_to_num(np.subtract(*moments_of(problem).start(count))).clip(0))
    pulls = [0.0] * (problem.delay + 2)
    while len(pulls) < count and pulls[-1] < means[len(pulls) :].max():
        pulls.append(max(s.a, s.abar) * (pulls[-1] + math.sqrt(s.noise)))
    least = _sure_floors(predictor, len(pulls)) + (means[: len(pulls)] - pulls).clip(0) ** 2
    envelope = problem.envelope(np.arange(len(pulls)))
    above = (least > envelope * (1 + ROUNDING))[1:]
    k = int(above.argmax()) + 1
    value, limit = checks.shown_apart(least[k], envelope[k], 6)
    detail = f"every policy has E‖x‖² ≥ {value} at k = {k}; the envelope is {limit}"
    return Condition(name, not above.any(), detail)


def _every_policy_overshoots(problem: Problem) -> list[Condition]:
    """Tried on single steps as always transmitting nears its worst, and then on all together."""
    last = min(needed_steps(problem) + _SETTLED_STEPS, step_budget(problem) // 32) + problem.delay
    times = np.arange(problem.delay + 1, last + 1)
    ratios = moments_of(problem).curve(last + 1)[times] / problem.envelope(times)
    ratios = np.nan_to_num(ratios).clip(0, 1e6)
    if ratios.max() <= 1:
        return []
    peaks = {int((ratios >= part * ratios.max()).argmax()) + 1 for part in (0.75, 0.9, 0.999)}
    tries = [1.0 * (np.arange(peak) == peak - 1) for peak in sorted(peaks) if ratios[peak - 1] > 1]
    share, k, goal = 0.0, 0, 1 + 1e-6
    for weights in (*tries, ratios.clip(0.3, 1.3) ** 3):
        if share <= goal:
            found = least_peak(problem, weights, goal)
            share, k = max((share, k), (found, problem.delay + len(weights)))
    detail = (
        f"however it picks what to send, every policy takes E‖x‖² to {share:.4g} times the "
        f"envelope or more by k = {k}"
    )
    return [Condition("the floor under every policy fits", share <= goal, detail)] if share else []
