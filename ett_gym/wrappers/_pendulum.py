"""``ETT/Pendulum-v0``: Gymnasium's pendulum behind a link that delivers 80% of the packets."""

import math
from typing import Any

import numpy as np
from gymnasium.envs.classic_control.pendulum import PendulumEnv

from ett_gym._defaults import TRANSMIT_COST
from ett_gym._support import checks
from ett_gym.channels import Bernoulli, Channel
from ett_gym.wrappers._controller import Controller
from ett_gym.wrappers._link import USUAL_CHANNEL, LossyLink


class _SetByEntryPoint(dict[str, Any]):
    """A wrapper's recorded keywords, which equal any others.

    ``gym.make(spec, transmit_cost=2)`` refuses an entry point whose wrapper is not the spec's.
    Here the entry point's own keywords decide the wrapper, so it cannot be the wrong one.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, dict)


def _of_the_link(name: str) -> property:
    def refuse(_: object, value: object) -> None:
        raise checks.FixedSettingError(
            f"{name} is the link's, and the pendulum inside it would ignore it. Give {name}=... to "
            "gym.make"
        )

    return property(fset=refuse)


class _Pendulum(PendulumEnv):
    """Gymnasium's own, but ``env.unwrapped`` does not take the link's settings in silence."""

    success_prob, channel = _of_the_link("success_prob"), _of_the_link("channel")
    transmit_cost, controller = _of_the_link("transmit_cost"), _of_the_link("controller")
    between_packets = _of_the_link("between_packets")


def swing_up(observation: np.ndarray) -> np.ndarray:
    """Pumps the pendulum's energy to that of standing still at the top, and balances it there.

    Parameters
    ----------
    observation : ndarray
        Pendulum's own: cos θ, sin θ and the angular speed.

    Returns
    -------
    ndarray
        The torque.
    """
    cos, sin, speed = observation.tolist()
    if cos > 0.85:
        torque = -10 * math.atan2(sin, cos) - 2 * speed
    else:
        torque = -4 * (speed**2 / 30 + cos - 1) * (speed + 0.001)
    return np.array([min(max(torque, -2.0), 2.0)], np.float32)


def pendulum(
    controller: Controller | None = "ett_gym.wrappers:swing_up",
    *,
    channel: Channel | None = None,
    success_prob: float | None = None,
    transmit_cost: float = TRANSMIT_COST,
    between_packets: str = "hold",
    normalize: Any = None,
    **keywords: Any,
) -> LossyLink:
    """The entry point. ``keywords`` are those of ``Pendulum-v1``: ``render_mode`` and ``g``."""
    if channel is not None and success_prob is not None:
        raise ValueError("give success_prob or channel; got both")
    if channel is None:
        channel = USUAL_CHANNEL if success_prob is None else Bernoulli(success_prob)
    link = LossyLink(
        _Pendulum(**keywords),
        controller,
        channel=channel,
        transmit_cost=transmit_cost,
        between_packets=between_packets,
        normalize=normalize,
    )
    link._saved_kwargs = _SetByEntryPoint(link._saved_kwargs)
    return link


pendulum.metadata = PendulumEnv.metadata  # type: ignore[attr-defined]
