"""A user's own object with ``predict``, and the check that it answers each episode by itself."""

import contextlib
import itertools
import math
import pickle
import warnings
from typing import Any

import cloudpickle
import numpy as np

from ett_gym._agents import EvaluationMode, models
from ett_gym._support import origins
from ett_gym.policies._adapters.samples import sample_steps
from ett_gym.policies._base import Decision, OwnPolicy, Policy, PolicyState
from ett_gym.problem import System
from ett_gym.simulation import from_box

HOW_TO_WRAP = """A policy is a function from NumPy observations to actions, or has \
Stable-Baselines3's predict. Wrap a network from any library like this, with your own way from a \
batch to its logits:

    def policy(seen):
        with torch.no_grad():
            return net(torch.as_tensor(seen)).argmax(-1).numpy()

With CleanRL, net is agent.actor. With Tianshou, take policy(Batch(obs=seen, info={})).logits."""

_EPISODES = 64
_ORDER = (False, True, True, False, True, False, False, True)
"""Of the trials without and with other neighbours. It has no period that a counter could match."""
_TOGETHER = 5.0
"""Rows vary together if their sum has this many times the variance that independent ones give."""
_SHARED_DRAWS = """this policy's answers to the same episodes change from run to run, and for many \
episodes at once. If it draws one random number for a whole batch, the episodes are not \
independent, and its intervals and verdict do not hold: draw one for each row. If it keeps a \
counter, keep that in the state that predict returns."""


class Foreign(OwnPolicy, built_in=True):
    """Runs it with its torch modules in evaluation mode, and lets it return actions alone."""

    def __init__(self, policy: Policy) -> None:
        self._policy: Any = policy
        self._project, self._evaluation_mode = origins.Link(policy), EvaluationMode(policy)

    @property
    def members(self) -> tuple[Policy]:
        return (self._policy,)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        with self._project(), self._evaluation_mode():
            found = self._policy.predict(
                observation, state=state, episode_start=episode_start, deterministic=deterministic
            )
        is_pair = isinstance(found, tuple) or (isinstance(found, list) and np.ndim(found[0]) > 0)
        return (found[0], found[1]) if is_pair and len(found) == 2 else (found, state)

    def behind_gains(
        self, batch: np.ndarray, scaled: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        with self._project(), self._evaluation_mode():
            return self._policy.behind_gains(batch.copy(), scaled, state, episode_start)


class Normalised(models.Normalised, OwnPolicy, built_in=True):
    @property
    def members(self) -> tuple[Policy]:
        return (self._model,)

    def behind_gains(
        self, batch: np.ndarray, scaled: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        normalised = self._wrapper.normalize_obs
        return self._model.behind_gains(normalised(batch), normalised(scaled), state, episode_start)


class FromBox(OwnPolicy, built_in=True):
    """A model with a continuous action, which sends where that is above 0."""

    def __init__(self, policy: Policy) -> None:
        self._policy: Any = policy

    @property
    def members(self) -> tuple[Policy]:
        return (self._policy,)

    def predict(
        self,
        observation: np.ndarray,
        state: PolicyState = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> Decision:
        actions, state = self._policy.predict(observation, state, episode_start, deterministic)
        shape = np.shape(observation)[:-1]
        return from_box(actions, math.prod(shape)).reshape(shape), state

    def behind_gains(
        self, batch: np.ndarray, scaled: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        actions, state = self._policy.behind_gains(batch, scaled, state, episode_start)
        return from_box(actions, len(batch)), state


def _actions_in(actor: Policy, steps: np.ndarray) -> np.ndarray:
    found, state = [], None
    for k, observation in enumerate(steps):
        starts = np.full(len(observation), k == 0)
        actions, state = actor.predict(observation.copy(), state, starts, True)
        found.append(np.asarray(actions).copy())
    return np.array(found)


def _vary_together(repeats: np.ndarray) -> bool:
    """For the actions of several runs of the same episodes, by run, step and row."""
    sends = repeats != 0
    deviations = sends - sends.mean(axis=0)
    return bool(np.sum(deviations.sum(axis=2) ** 2) > _TOGETHER * np.sum(deviations**2))


def require_independent_rows(actor: Policy, system: System) -> None:
    """Half of some recorded episodes are run beside the rest, and then beside other neighbours.

    A stochastic policy differs between any two runs. The neighbours matter if every run with the
    others lies further from every run without them than two runs of one kind do.

    Rows that share their random numbers only get a warning, as a harmless counter looks the same.
    """
    # A copy is tried where there can be one, so that a policy that keeps records sees none of this.
    with contextlib.suppress(Exception):
        actor = pickle.loads(cloudpickle.dumps(actor))
    steps = sample_steps(system, _EPISODES)[::2]
    sizes = np.abs(steps).sum(axis=2)
    halves = slice(_EPISODES // 2), slice(_EPISODES // 2, None)
    # The neighbours become the wildest episode of each step, or the calmest.
    picks = np.argmax, np.argmin
    repeats = []
    for (watched, others), pick in itertools.product((halves, halves[::-1]), picks):
        changed = steps.copy()
        changed[:, others] = steps[np.arange(len(steps)), pick(sizes, axis=1)][:, None]
        try:
            whole = np.array([_actions_in(actor, changed if other else steps) for other in _ORDER])
            runs = whole[:, :, watched]
        except Exception:  # One that holds memory for a fixed number of episodes cannot be tried.
            return
        repeats.append(whole[np.logical_not(_ORDER)])
        flat, is_alike = runs.reshape(len(runs), -1), np.equal.outer(_ORDER, _ORDER)
        distances = (flat[:, None] != flat).sum(axis=2)
        if distances[~is_alike].min() > 1.1 * distances[is_alike].max():
            raise ValueError(
                "this policy's action for one episode depends on the other episodes in the batch, "
                "so its score would not be that of any one loop. Answer each row by itself. If it "
                "normalises over the batch, use fixed statistics, as a network does after eval()"
            )
    if _vary_together(np.concatenate(repeats)):
        warnings.warn(_SHARED_DRAWS, stacklevel=2)
