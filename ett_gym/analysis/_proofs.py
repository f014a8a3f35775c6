"""Necessary conditions. If one fails, no policy meets the objective, however selective it is.

They rest on one fact. The noise since the link last could have delivered is independent of all
that came before, and no policy can get it to the controller. Its share of E‖x_k‖² is the error
share under always-transmit, called the noise floor here.
"""

import functools
import itertools
import math

import numpy as np

from ett_gym.analysis import _moments
from ett_gym.analysis._moments import ALWAYS, ROUNDING
from ett_gym.analysis._paper import Condition
from ett_gym.analysis._symbols import Symbols
from ett_gym.channels import Trace
from ett_gym.problem import (
    Problem,
    SharedLink,
    System,
    burst_growth,
    driven_radius,
    kinds_of,
    loss_rate,
)

_TRANSIENT_STEPS = 1000


def necessary_conditions(problem: Problem) -> list[Condition]:
    """Each fails only with a proof. One that rounding leaves in doubt counts as holding."""
    conditions = [_channel_is_reliable_enough(problem)]
    if conditions[0].holds:
        conditions += [_floor_is_below_bound(problem), _no_forced_overshoot(problem)]
    if not (problem.basic.noise_cov.any() and (problem.input_matrix @ problem.gain).any()):
        meets, detail = _moments.schedule_outcome(problem, ALWAYS)
        detail = f"with no noise or no feedback, every policy has the same moments: {detail}"
        conditions.append(Condition("the one possible outcome fits", meets is not False, detail))
    return conditions


def infeasibility_proofs(system: System) -> tuple[str, ...]:
    """Why no policy can meet the objective. Empty if no proof applies, as on any trace."""
    return tuple(
        f"for loop {places[0] + 1} alone, {proof}" if isinstance(system, SharedLink) else proof
        for loop, places in kinds_of(system).items()
        if not isinstance(loop.channel, Trace)
        for proof in proofs_for_the_model(loop)
    )


@functools.lru_cache(maxsize=256)
def proofs_for_the_model(problem: Problem) -> tuple[str, ...]:
    if _moments.schedule_outcome(problem, ALWAYS)[0]:
        return ()
    return tuple(each.detail for each in necessary_conditions(problem) if not each.holds)


def _channel_is_reliable_enough(problem: Problem) -> Condition:
    name = "the channel keeps up with the plant"
    growth = burst_growth(problem, 2)
    detail = f"ρ(A)² × loss rate = {growth:.6g} on the states that the noise reaches"
    if growth < 1:
        return Condition(name, True, detail)
    fastest = driven_radius(problem)
    if (proved := fastest**2 * loss_rate(problem.channel)) >= 1:
        return Condition(
            name,
            False,
            f"the noise drives a mode with |λ| = {fastest:.6g}, and |λ|² × loss rate = "
            f"{proved:.6g} ≥ 1, so E‖x‖² grows without limit",
        )
    return Condition(name, True, f"{detail}, but the noise may just miss the fastest mode")


def _floor_is_below_bound(problem: Problem) -> Condition:
    floor = _moments.limit_shares(problem, ALWAYS)[0].error
    if math.isinf(floor):
        # The noise may miss the fastest mode. The floor only rises, so any of its values is a
        # lower bound; stop before that mode can amplify rounding errors into the answer.
        size = Symbols.of(problem).a
        steps = 1 + problem.delay + int(math.log(1e4) / math.log(max(size**2, 1.01)))
        floor = next(itertools.islice(_moments.noise_shares(problem, ALWAYS), steps, None)).error
    return Condition(
        "the noise floor is below the bound",
        floor <= problem.bound * (1 + ROUNDING),
        f"noise that no policy can report keeps E‖x‖² ≥ {floor:.6g}; B = {problem.bound:.6g}",
    )


def _no_forced_overshoot(problem: Problem) -> Condition:
    """E‖x_k‖² ≥ floor_k + (‖Ā^k x_0‖ − pull_k)₊², which is exact at k = 1.

    ``pull`` is the most that earlier noise, chosen by a policy, can take off the mean: each step
    multiplies that noise by A or by Ā, and Minkowski's inequality adds up the terms.
    """
    name = "no overshoot is forced"
    s = Symbols.of(problem)
    means = np.sqrt(_moments.mean_shares(problem, _TRANSIENT_STEPS))
    floors = itertools.islice(_moments.noise_shares(problem, ALWAYS), 1, _TRANSIENT_STEPS)
    pull, first = 0.0, ""
    for k, shares in enumerate(floors, start=1):
        if k > 1 and pull >= means[k:].max():
            break
        least = shares.error + max(means[k] - pull, 0.0) ** 2
        room = float(problem.envelope(k))
        detail = f"every policy has E‖x‖² ≥ {least:.6g} at k = {k}; the envelope is {room:.6g}"
        if least > room * (1 + ROUNDING):
            return Condition(name, False, detail)
        first = first or detail
        if k > problem.delay:
            pull = max(s.a, s.abar) * (pull + math.sqrt(s.noise))
    return Condition(name, True, first)
