"""What scoring needs in order to run a design on the loop as it really is."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ett_gym.moments import can_run_away, moments_of, steps_for_all
from ett_gym.problem import Loop, Problem, Task, TrueLoop, TruthLike, true_loop
from ett_gym.scoring._findings import Code, Finding
from ett_gym.simulation import control_costs

_MOST_FOR_EACH_STATE = 6
"""With more states in the joint problem, the conditional estimate would take too long."""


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


def may_run_away(loop: Loop | TrueLoop) -> bool:
    """Nothing is known of a function, so it may."""
    return (isinstance(loop, TrueLoop) and loop.joint is None) or can_run_away(loop.simulated)


def what_it_rests_on(truth: TrueLoop, basis: str) -> Finding:
    if basis == "exact":
        return Code.EXACT_ON_THE_TRUTH.found(truth.summary)
    if World.of(truth.problem, truth).is_conditional:
        return Code.SIMULATED_ON_THE_TRUTH.found(truth.summary)
    return Code.SAMPLED_ON_THE_TRUTH.found(truth.summary)
