"""Recorded episodes. One runs through the two ends, with a plant and a link between them."""

from __future__ import annotations

import os
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._agents import models
from ett_gym._defaults import MOST_STEPS
from ett_gym._support import Array, checks
from ett_gym.loop._controller import Controller
from ett_gym.loop._episodes import many_episodes
from ett_gym.loop._link import deliveries
from ett_gym.loop._packet import checked_vector
from ett_gym.loop._plant import Noise, measured, predicted
from ett_gym.loop._trajectory import Trajectory, of_an_error, recorded, require_a_number
from ett_gym.loop._transmitter import Transmitter, named_policy
from ett_gym.moments import run_length
from ett_gym.policies import (
    PolicyLike,
    Shielded,
    aimed_for,
    as_policy,
    for_a_rig,
    require_one_loop,
    reseeded,
    shields_in,
)
from ett_gym.problem import (
    CostProblem,
    Loop,
    TrueLoop,
    TruthLike,
    any_loop,
    require_order,
    true_loop,
)

Plant = Callable[[Array, Array, np.random.Generator], ArrayLike]


def _checked_outcomes(outcomes: ArrayLike, steps: int | None) -> np.ndarray:
    array = np.asarray(getattr(outcomes, "outcomes", outcomes))
    if array.ndim != 1 or array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        raise ValueError("outcomes must be a flat list of 0 (lost) and 1 (received)")
    if len(array) < (steps or 1):
        raise ValueError(
            f"outcomes needs an entry for each of {steps or 1} steps; got {len(array)}"
        )
    return array.astype(np.bool_)


def _about_the_estimate(problem: Loop) -> Loop:
    """For estimation, the loop whose input takes the estimate off the state at each step.

    An unstable process soon grows so large that rounding would hide its error. That loop does not.
    """
    if len(problem.gain):
        return problem
    names = "noise_cov", "channel", "price", "noise", "sensor", "delay"
    a, fields = problem.state_matrix, {name: getattr(problem, name) for name in names}
    return CostProblem(a, np.eye(len(a)), -a, **fields)


def rollout(
    policy: PolicyLike | str | os.PathLike[str],
    problem: presets.ProblemLike,
    steps: int | None = None,
    seed: int = 0,
    plant: Plant | None = None,
    outcomes: ArrayLike | None = None,
    ack_prob: float = 1.0,
    *,
    episodes: int | None = None,
    truth: TruthLike | None = None,
    normalize: models.Statistics = None,
) -> Trajectory:
    """Run one episode or many, and record them in the user's own coordinates.

    With the defaults it is the episode that ``gym.make`` gives after ``reset(seed=seed)``, except
    that a state which runs away is not scaled back. ``plant``, ``outcomes`` and ``ack_prob`` change
    only their own part: the other noise and losses stay those of the seed. No verdict covers a run
    with any of those three, and they do not go with ``episodes`` or ``truth``.

    Parameters
    ----------
    policy : object with ``predict``, function, or name
        Anything that ``evaluate`` takes. A built-in stochastic policy without a seed is seeded from
        ``seed``.
    problem : Problem, CostProblem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    steps : int, optional
        The decisions. The default is the number of ``outcomes``, or else
        ``analysis.run_length(problem)``.
    seed : int
        The seed of the noise and the losses, 0 by default.
    plant : callable, optional
        ``plant(x, u, rng)`` gives the next state, in place of the linear model and its noise.
    outcomes : array_like or Trace, optional
        In place of the link: ``outcomes[k - 1]`` says whether a packet sent at k would arrive.
    ack_prob : float
        The chance that the transmitter hears of a packet that arrived. Each acknowledgement that it
        hears carries the controller's receipt.
    episodes : int, optional
        So many side by side, which is far quicker than one by one. The arrays gain a first axis.
    truth : problem, preset name, path or function, optional
        The loop as it really is, as for ``evaluate``.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.

    Returns
    -------
    Trajectory

    See Also
    --------
    Transmitter : The sensor's end, to run against a simulator or a rig of your own.
    Controller : The other end.

    Examples
    --------
    >>> from ett_gym import policies
    >>> rollout(policies.Periodic(3), "scalar", steps=10).inter_event_times
    array([3, 3])
    """
    require_order("rollout(policy, problem)", problem, policy)
    problem, ack_prob = any_loop(problem), checks.probability("ack_prob", ack_prob)
    steps = None if steps is None else checks.integer("steps", steps, 1, MOST_STEPS)
    fates = None if outcomes is None else _checked_outcomes(outcomes, steps)
    steps = steps or (run_length(problem) if fates is None else len(fates))
    if plant is not None and not callable(plant):
        raise ValueError(f"plant must be a function plant(x, u, rng); got {checks.shown(plant)}")
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    plant_rng, ack_rng, policy_rng = rng.spawn(3)
    policy = named_policy(policy, problem)
    policy_seed = getattr(policy, "seed", None)
    if not isinstance(policy_seed, int):
        policy_seed = int(policy_rng.integers(2**32))
    elif shields_in(policy):  # Its proof needs other copies in each episode.
        policy_seed = policy_seed * 2**32 + int(policy_rng.integers(2**32))

    policy = reseeded(policy, policy_seed)
    if episodes is not None or truth is not None:
        if plant is not None or outcomes is not None or ack_prob < 1:
            raise ValueError(
                "plant, outcomes and ack_prob are for one episode of the two ends, so they do not "
                "go with episodes or truth. A truth may be your own function, or have a Trace"
            )
        count = 1 if episodes is None else checks.integer("episodes", episodes)
        loop = TrueLoop(problem, problem) if truth is None else true_loop(problem, truth)
        if shields_in(policy):
            require_one_loop(problem)
        if isinstance(policy, Shielded):
            policy = for_a_rig(aimed_for(policy, problem.simulated))
        run = many_episodes(as_policy(policy, problem, normalize), loop, count, steps, rng)
        return run[0] if episodes is None else run

    asked = problem
    if plant is None:
        problem = _about_the_estimate(problem)
    sender = Transmitter(problem, policy, normalize=normalize)
    controller, noise = Controller(problem), Noise(problem, rng)
    x = problem.initial_state + noise.first_error()
    link = deliveries(problem.channel, rng)
    sender.reset()
    u = controller.reset()
    sender.synchronise(controller.receipt())
    v, w = noise.draw()
    next(link)  # The packet of k = 0 arrives whatever the link does.
    state, estimate = np.empty((2, steps + 1, len(x)))
    inputs, (sent, received) = np.empty((steps + 1, len(u))), np.zeros((2, steps + 1), np.bool_)
    state[0], estimate[0], inputs[0], received[0] = x, controller.estimate, u, True

    for k in range(1, steps + 1):
        if plant is None:
            x = predicted(problem, x, [u]) + v
        else:
            x = checked_vector(f"the plant's x_{k}", plant(x.copy(), u.copy(), plant_rng), len(x))
        require_a_number(x, k)
        packet = sender.step(measured(problem, x, w))
        v, w = noise.draw()
        delivers = next(link)
        arrived = packet is not None and (delivers if fates is None else bool(fates[k - 1]))
        is_heard = ack_rng.random() < ack_prob
        sender.acknowledge(arrived and is_heard)
        u = controller.step(packet if arrived else None)  # It keeps the packet until that is due.
        if arrived and is_heard:
            sender.synchronise(controller.receipt())
        state[k], estimate[k], inputs[k] = x, controller.estimate, u
        sent[k], received[k] = packet is not None, arrived

    if problem is not asked:
        return of_an_error(asked, state, estimate, inputs, sent, received)
    return recorded(problem, state, estimate, inputs, sent, received)
