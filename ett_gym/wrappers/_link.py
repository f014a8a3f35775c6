"""The wrapper that puts a lossy link between an environment and whatever chooses its actions."""

from __future__ import annotations

import copy
import dataclasses
import itertools
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec, WrapperSpec
from numpy.typing import ArrayLike

from ett_gym._agents import models
from ett_gym._defaults import TRANSMIT_COST
from ett_gym._support import checks
from ett_gym.channels import Bernoulli, Channel, as_channel
from ett_gym.wrappers._actions import DiscreteActions, actions_of
from ett_gym.wrappers._controller import Controller, RunningController

USUAL_CHANNEL = Bernoulli(0.8)
_STREAM = 0x6C696E6B
"""Keeps the link's random numbers apart from all that an environment derives from the same seed."""


class Parts(NamedTuple):
    """The parts of one observation or of a batch. A ``Discrete`` value appears as a flag for each
    choice.

    Attributes
    ----------
    observation : ndarray
        The inner environment's, flattened.
    delivered : ndarray
        Its value when a packet last arrived.
    held : ndarray
        The action that the actuator applies if no packet arrives now.
    proposed : ndarray
        The controller's present action. It is empty if there is no controller.
    inverse_age : ndarray
        1 over the steps since a packet last arrived. A reset counts as one.
    dropped : ndarray
        1 if the previous step sent a packet and lost it, else 0.
    """

    observation: np.ndarray
    delivered: np.ndarray
    held: np.ndarray
    proposed: np.ndarray
    inverse_age: np.ndarray
    dropped: np.ndarray


class Losses:
    """Whether a packet would arrive at each step. Unlike a generator, it can be copied."""

    def __init__(self, channel: Channel, rng: np.random.Generator) -> None:
        self._channel, self._rng = channel, rng
        self._ahead: list[bool] = []
        self._place: int | None = None

    def delivers(self) -> bool:
        if not self._ahead:
            self._ahead, self._place = self._channel.draws(self._rng, 256, self._place)
            self._ahead.reverse()
        return self._ahead.pop()


class LossyLink(gym.Wrapper[np.ndarray, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Actions reach the environment only in packets, which cost something and may be lost.

    With a controller, the agent decides when to send the controller's action: 0 stays silent and 1
    transmits. Without, it also chooses the action. A ``Box`` then gets one more entry, which sends
    if it is positive, and ``Discrete(n)`` becomes ``Discrete(n + 1)`` with 0 silent.

    The observation is one flat ``Box``, whose parts :meth:`split_observation` names. The reward is
    the environment's, less ``transmit_cost`` for each packet. ``info`` gains ``transmitted``,
    ``received`` and ``task_reward``.

    Parameters
    ----------
    env : gymnasium.Env
        With a ``Box`` or ``Discrete`` action, and an observation that Gymnasium can flatten.
    controller : function, object with ``predict``, or "module:name", optional
        From the inner observation to an action. It runs once at every step. A name is imported,
        and lets the spec be saved as JSON. If it has a ``reset()``, as a PID controller does, that
        is called before each episode.
    channel : Bernoulli, GilbertElliott, MarkovChannel or Trace
        The model of the link, which decides the packets that are lost.
    transmit_cost : float
        What each packet takes off the reward. It can be set later, as an attribute.
    between_packets : {"hold", "zero"}
        What the actuator applies when no packet arrives.
    normalize : VecNormalize or False, optional
        The statistics of a controller that was trained behind that wrapper, if it is no longer
        attached. Such a model is refused without them; ``False`` says that its inputs were raw.

    Attributes
    ----------
    packets_sent, steps_taken : int
        Counted over all episodes.

    Examples
    --------
    >>> import gymnasium as gym
    >>> env = LossyLink(gym.make("CartPole-v1"), lambda seen: int(seen[2] + seen[3] > 0))
    >>> observation, _ = env.reset(seed=0)
    >>> observation, reward, _, _, info = env.step(1)
    >>> reward, info["task_reward"], env.split_observation(observation).held.shape
    (0.0, 1.0, (2,))
    """

    def __init__(
        self,
        env: gym.Env,
        controller: Controller | None = None,
        *,
        channel: Channel = USUAL_CHANNEL,
        transmit_cost: float = TRANSMIT_COST,
        between_packets: str = "hold",
        normalize: models.Statistics = None,
    ) -> None:
        self._channel = as_channel(channel)
        self._controller = None if controller is None else RunningController(controller, normalize)
        if controller is None and normalize is not None:
            raise ValueError("normalize is for the controller's observations, and there is none")
        self.transmit_cost = transmit_cost
        self._between = checks.choice("between_packets", between_packets, ("hold", "zero"))
        gym.utils.RecordConstructorArgs.__init__(
            self,
            controller=controller,
            channel=self._channel.to_dict(),
            transmit_cost=self.transmit_cost,
            between_packets=self._between,
            _disable_deepcopy=True,
            **({} if normalize is None else {"normalize": normalize}),
        )
        gym.Wrapper.__init__(self, env)
        self._actions = actions_of(env.action_space)
        if self._between == "zero" and isinstance(self._actions, DiscreteActions):
            raise ValueError(
                'between_packets="zero" needs a Box of actions: a Discrete has no zero'
            )
        if not env.observation_space.is_np_flattenable:
            raise ValueError(
                "LossyLink needs an observation that Gymnasium can flatten into one array; got "
                f"{env.observation_space}"
            )
        seen, action = map(spaces.flatten_space, (env.observation_space, env.action_space))
        proposed = action if self.has_controller else spaces.Box(0, 1, (0,))
        boxes: list[Any] = [seen, seen, action, proposed, spaces.Box(0, 1, (2,))]  # As in Parts.
        with np.errstate(over="ignore"):
            low, high = (
                np.concatenate([getattr(b, end) for b in boxes]).astype(np.float32)
                for end in ("low", "high")
            )
        self.observation_space = spaces.Box(low, high, dtype=np.float32)
        self.action_space = (
            spaces.Discrete(2) if self.has_controller else self._actions.with_silence()
        )
        sizes = [len(box.low) for box in boxes[:-1]]
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        self._columns = tuple(itertools.starmap(slice, ends))
        self._inner_space, self._seen = env.observation_space, np.zeros(len(low), np.float32)
        self._core = env.unwrapped
        self._seeds: np.random.SeedSequence | None = None
        self._seeded_from: np.random.Generator | None = None
        """The environment's generator, when the link's own seeds last followed it."""
        self._losses: Losses | None = None
        self.packets_sent = self.steps_taken = 0

    channel = property(lambda self: self._channel, doc="The link's model. It cannot be changed.")
    controller = property(
        lambda self: self._controller and self._controller.given,
        doc="The controller that was given, or None. It cannot be changed.",
    )
    between_packets = property(
        lambda self: self._between,
        doc="What is applied when no packet arrives. It cannot be changed.",
    )

    @property
    def success_prob(self) -> float:
        """The share of the packets that the link delivers in the long run."""
        return self._channel.mean_success

    @success_prob.setter
    def success_prob(self, value: float) -> None:
        raise checks.FixedSettingError(
            "the link is fixed when the environment is made, so make another with success_prob=... "
            "or channel=... Only transmit_cost can be set on a running one."
        )

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Gymnasium's record of how it was made. Unlike other wrappers, it copies no controller,
        as a model that has just been trained cannot be copied."""
        inner = self.env.spec
        if inner is None:
            return None
        entry = WrapperSpec(
            self.class_name(), f"{self.__module__}:{type(self).__name__}", self._saved_kwargs
        )
        return dataclasses.replace(
            inner,
            kwargs=dict(inner.kwargs),
            additional_wrappers=(*inner.additional_wrappers, entry),
        )

    @property
    def has_controller(self) -> bool:
        """Whether the agent decides only when to send."""
        return self._controller is not None

    @property
    def transmit_cost(self) -> float:
        """The price of a packet. A new value counts from the next step."""
        return self._transmit_cost

    @transmit_cost.setter
    def transmit_cost(self, value: float) -> None:
        self._transmit_cost = checks.non_negative("transmit_cost", value)

    def split_observation(self, observation: np.ndarray) -> Parts:
        """Name the parts of one observation or of a batch. They are views, not copies."""
        if np.shape(observation)[-1:] != self._seen.shape:
            raise ValueError(
                f"an observation must have {len(self._seen)} numbers; got {np.shape(observation)}"
            )
        now, delivered, held, proposed = (observation[..., columns] for columns in self._columns)
        return Parts(now, delivered, held, proposed, observation[..., -2], observation[..., -1])

    def _look(self, inner: Any, is_first: bool) -> None:
        """Enter the environment's observation, and ask the controller."""
        now, _, _, proposed = self._columns
        is_box = type(self._inner_space) is spaces.Box
        flat: Any = np.ravel(inner) if is_box else spaces.flatten(self._inner_space, inner)
        self._seen[now] = flat
        if self._controller is None:
            return
        action = self._controller.action(inner, is_first)
        self._proposed = self._actions.checked(action)
        if self._proposed is None:
            raise ValueError(
                f"the controller's action {checks.shown(action)} is outside the environment's "
                f"space, {self._actions.space}"
            )
        self._seen[proposed] = self._actions.flat(self._proposed)

    def _observed(self, dropped: bool) -> np.ndarray:
        self._seen[self._columns[2]] = self._actions.flat(self._held)
        self._seen[-2], self._seen[-1] = 1 / self._age, dropped
        return self._seen.copy()

    def _follow_generator(self) -> None:
        """Take the link's seeds from a generator that the environment was given, without drawing
        from it."""
        self._seeded_from = rng = self._core.np_random
        entropy = copy.deepcopy(rng).integers(2**63, size=2).tolist()
        self._seeds = np.random.SeedSequence(entropy, spawn_key=(_STREAM,))

    def _new_losses(self) -> Losses:
        """With a generator for each episode, so that none depends on the last one's length."""
        assert self._seeds is not None
        return Losses(self._channel, np.random.default_rng(self._seeds.spawn(1)[0]))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode of the environment, the controller and the link."""
        if seed is None and self._core.np_random is not self._seeded_from:
            self._follow_generator()
        inner, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._seeds = np.random.SeedSequence(seed, spawn_key=(_STREAM,))
        self._seeded_from, self._losses = self._core.np_random, self._new_losses()
        self._look(inner, is_first=True)
        self._held = self._proposed if self.has_controller else self._actions.neutral
        self._seen[self._columns[1]], self._age = self._seen[self._columns[0]], 1
        added = {"transmitted": False, "received": False, "task_reward": 0.0}
        return self._observed(dropped=False), info | added

    def _decided(self, action: Any) -> tuple[bool, Any]:
        if self._controller is None:
            return self._actions.split(action)
        if not isinstance(action, int | np.integer):
            array = np.asarray(action)
            action = array.item() if array.size == 1 and array.dtype.kind in "biu" else [action]
        if action not in (0, 1):
            raise ValueError(f"an action must be 0 (stay silent) or 1 (transmit); got {action}")
        return bool(action), self._proposed

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Send or stay silent, and step the environment with the action that then applies."""
        if self._losses is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        sends, packet = self._decided(action)
        if self._core.np_random is not self._seeded_from:
            self._follow_generator()
            self._losses = self._new_losses()
        self.packets_sent += sends
        self.steps_taken += 1
        received = self._losses.delivers() and sends
        if received:
            self._held, self._age = packet, 0
            self._seen[self._columns[1]] = self._seen[self._columns[0]]
        # An environment may change the action that it is given.
        applied = self._held if isinstance(self._held, int) else self._held.copy()
        inner, reward, terminated, truncated, info = self.env.step(applied)
        if self._between == "zero":
            self._held = self._actions.neutral
        self._age += 1
        self._look(inner, is_first=False)
        added = {"transmitted": sends, "received": received, "task_reward": float(reward)}
        cost = self._transmit_cost * sends
        return (
            self._observed(sends and not received),
            float(reward) - cost,
            terminated,
            truncated,
            info | added,
        )


def link_of(env: gym.Env) -> LossyLink:
    """The ``LossyLink`` among an environment's wrappers."""
    inner = env
    while not isinstance(inner, LossyLink):
        if not isinstance(inner, gym.Wrapper):
            raise ValueError(
                f"this needs an environment behind a LossyLink; got {checks.shown(env)}"
            )
        inner = inner.env
    return inner


def looks_raw(batch: np.ndarray) -> bool:
    """Whether these could be a link's own observations, which rescaled ones never are."""
    inverse_age, dropped = batch[..., -2].astype(np.float64), batch[..., -1]
    if not (inverse_age > 0).all() or not np.isin(dropped, (0, 1)).all():
        return False
    return bool(np.allclose(1 / inverse_age, (1 / inverse_age).round(), 1e-6, 0))
