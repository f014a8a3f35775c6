"""Many episodes side by side, from the simulation that also scores a design on its truth."""

import numpy as np

from ett_gym.loop._trajectory import Trajectory, of_an_error, recorded, require_a_number
from ett_gym.policies import Policy
from ett_gym.problem import TrueLoop
from ett_gym.simulation import TrueSimulator

_MOST_NUMBERS = 5e8


def many_episodes(
    actor: Policy, loop: TrueLoop, episodes: int, steps: int, rng: np.random.Generator
) -> Trajectory:
    problem, n = loop.problem, loop.dimension
    if episodes * (steps + 1) * (3 * n + 2) > _MOST_NUMBERS:
        raise ValueError(
            f"{episodes:,} episodes of {steps:,} steps would not fit in memory. Record fewer, or "
            "score them with evaluate"
        )
    simulator = TrueSimulator(loop, episodes)
    simulator.scales_back = simulator.charges = False
    state, estimate = np.empty((2, episodes, steps + 1, n))
    inputs = np.empty((episodes, steps + 1, len(loop.equations[0].gain)))
    sent, received = np.zeros((2, episodes, steps + 1), np.bool_)

    outcome, memory = simulator.reset(rng), None
    for k in range(steps + 1):
        if k:
            starting = np.full(episodes, k == 1)
            actions, memory = actor.predict(outcome.observation, memory, starting, True)
            outcome = simulator.step(rng, simulator.checked(actions))
        state[:, k], estimate[:, k] = simulator.last_state.T, simulator.last_estimate.T
        inputs[:, k] = simulator.last_input.T
        sent[:, k], received[:, k] = outcome.transmitted, outcome.received | (k == 0)
        require_a_number(state[:, k], k)
    record = of_an_error if inputs.shape[-1] > len(problem.gain) else recorded
    return record(problem, state, estimate, inputs, sent, received)
