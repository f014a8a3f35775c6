"""What scoring needs in order to run a design on the loop as it really is."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ett_gym.moments import can_run_away, moments_of, steps_for_all
from ett_gym.problem import Loop, Problem, Task, TrueLoop, TruthLike, true_loop
from ett_gym.scoring._findings import Code, Finding
from ett_gym.simulation import TrueSimulator, control_costs

_MOST_FOR_EACH_STATE = 6
"""With more states in the joint problem, the conditional estimate would take too long."""
_CALLS, _MOST_ROWS = 16, 1024
"""The size of the test that a function's episodes are independent."""
_TOO_UNLIKE = 130.0
"""χ² with 15 degrees of freedom passes this less than once in 10¹⁹ times."""


def checked_truth(
    task: Task, truth: TruthLike | TrueLoop, state_cost: ArrayLike, input_cost: ArrayLike
) -> TrueLoop:
    loop = true_loop(task, truth)
    if not isinstance(loop.problem, Problem):
        return loop
    costs = control_costs(loop.problem, state_cost, input_cost)
    if not any(map(np.any, costs)):
        return loop
    return dataclasses.replace(loop, costs=(costs[0], costs[1]))


def require_independent_episodes(loop: TrueLoop, episodes: int) -> None:
    """Refuse a function whose rows share their noise, as every interval would be far too narrow.

    The first step is taken several times. If rows are independent, then those of different calls
    are as alike as those of one call. An analysis of variance tests that.
    """
    if loop.function is None:
        return
    simulator = TrueSimulator(loop, min(episodes, _MOST_ROWS))
    simulator.charges = False
    calls = []
    for seed in range(_CALLS):
        simulator.reset(np.random.default_rng(seed))
        calls.append(simulator.plant_state.copy())

    for states in np.stack(calls, axis=1):  # One entry of x, by call and row.
        spread = np.ptp(states)
        if spread <= 1e-12 * np.abs(states).max():  # It has no noise but rounding.
            continue
        scaled = (states - states.mean()) / spread
        share_between_calls = scaled.mean(axis=1).var() / scaled.var()
        if share_between_calls * (states.size - 1) > _TOO_UNLIKE:
            raise ValueError(
                "truth gives its rows the same random numbers, or keeps a state between calls, so "
                "its episodes are not independent and no interval would hold. Let it depend only "
                "on x, u and rng, and draw for each row, as in rng.normal(size=x.shape)"
            )


def steps_for(loop: TrueLoop) -> int:
    """Long enough for the problem, and for the truth if that is slower and settles at all."""
    model = loop.as_a_problem or loop.joint
    if model is None or not moments_of(model.simulated).is_known:
        return steps_for_all([loop.problem])
    return steps_for_all([loop.problem, model])


class World(NamedTuple):
    """What is simulated, and how much is known of it."""

    system: Any
    """The system itself, or a :class:`TrueLoop`, which answers the same questions."""
    has_exact_moments: bool = True
    is_conditional: bool = True
    """Whether those can carry the conditional estimate."""

    @classmethod
    def of(cls, system: Task, truth: TrueLoop | None) -> "World":
        if truth is None or truth.as_a_problem is not None:
            return cls(system if truth is None else truth.as_a_problem)
        joint = truth.joint
        if joint is None:
            return cls(truth, False, False)
        return cls(truth, True, joint.dimension <= max(_MOST_FOR_EACH_STATE * truth.dimension, 16))


def is_a_function(system: object) -> bool:
    return isinstance(system, TrueLoop) and system.function is not None


def may_run_away(loop: Loop | TrueLoop) -> bool:
    """Nothing is known of a function, so it may."""
    return (isinstance(loop, TrueLoop) and loop.joint is None) or can_run_away(loop.simulated)


def what_it_rests_on(truth: TrueLoop, basis: str) -> Finding:
    if basis == "exact":
        return Code.EXACT_ON_THE_TRUTH.found(truth.summary)
    if World.of(truth.problem, truth).is_conditional:
        return Code.SIMULATED_ON_THE_TRUTH.found(truth.summary)
    return Code.SAMPLED_ON_THE_TRUTH.found(truth.summary)
