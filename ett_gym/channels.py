"""Lossy links. Each is a Markov chain whose state sets the chance that a packet arrives."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ett_gym._support import Array, checks

__all__ = ["Bernoulli", "Channel", "GilbertElliott"]


@dataclasses.dataclass(frozen=True)
class Bernoulli:
    """Independent losses: each packet arrives with probability ``success_prob``, in (0, 1]."""

    success_prob: float

    def __post_init__(self) -> None:
        _check_probabilities(self)

    @property
    def mean_success(self) -> float:
        """The long-run share of steps on which a packet would arrive."""
        return self.success_prob

    def chain(self) -> tuple[Array, Array, Array]:
        """The transition matrix, each state's success probability, and the stationary law."""
        return np.ones((1, 1)), np.array([self.success_prob]), np.ones(1)

    def to_dict(self) -> dict[str, Any]:
        """The channel as the ``[channel]`` table of a problem file."""
        return {"type": "bernoulli", **dataclasses.asdict(self)}


@dataclasses.dataclass(frozen=True)
class GilbertElliott:
    """Losses in bursts: a link that moves between a good state and a bad one.

    The link moves at every step, whether or not a packet is sent, and starts from its
    stationary law. A stay in the bad state lasts ``1 / bad_to_good`` steps on average.

    Parameters
    ----------
    good_to_bad, bad_to_good : float
        The probability of each move, per step.
    good_success, bad_success : float
        The probability that a packet arrives in each state.
    """

    good_to_bad: float
    bad_to_good: float
    good_success: float = 1.0
    bad_success: float = 0.0

    def __post_init__(self) -> None:
        _check_probabilities(self)

    @property
    def mean_success(self) -> float:
        """The long-run share of steps on which a packet would arrive."""
        _, success, stationary = self.chain()
        return min(float(stationary @ success), 1.0)

    def chain(self) -> tuple[Array, Array, Array]:
        """The transition matrix, each state's success probability, and the stationary law.

        The good state comes first. A state that the link never visits is left out.
        """
        leave, recover = self.good_to_bad, self.bad_to_good
        if leave + recover == 0:
            raise ValueError(
                "good_to_bad or bad_to_good must be above 0, or the link has no stationary law; "
                "got 0 for both"
            )
        transition = np.array([[1 - leave, leave], [recover, 1 - recover]])
        success = np.array([self.good_success, self.bad_success])
        stationary = np.array([recover, leave]) / (leave + recover)
        visited = stationary > 0
        return transition[np.ix_(visited, visited)], success[visited], stationary[visited]

    def to_dict(self) -> dict[str, Any]:
        """The channel as the ``[channel]`` table of a problem file."""
        return {"type": "gilbert_elliott", **dataclasses.asdict(self)}


Channel: TypeAlias = Bernoulli | GilbertElliott

_TYPES: dict[str, type[Channel]] = {"bernoulli": Bernoulli, "gilbert_elliott": GilbertElliott}


def _check_probabilities(channel: Channel) -> None:
    for name, value in dataclasses.asdict(channel).items():
        object.__setattr__(channel, name, checks.probability(name, value))
    if channel.mean_success == 0:
        raise ValueError(f"the chance of success must be above 0; {channel} never delivers")


def as_channel(value: Any) -> Channel:
    """A channel, from itself or from the table that ``to_dict`` gives."""
    if isinstance(value, Channel):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(
            "channel must be Bernoulli(success_prob) or GilbertElliott(...), or in a file a "
            f"[channel] table; got {checks.shown(value)}"
        )
    table = dict(value)
    bursty = table.keys() & {field.name for field in dataclasses.fields(GilbertElliott)}
    name = str(table.pop("type", "gilbert_elliott" if bursty else "bernoulli"))
    spellings = {key.replace("_", ""): key for key in _TYPES}
    name = spellings.get("".join(filter(str.isalpha, name.lower())), name)
    kind = _TYPES[checks.choice("channel type", name, _TYPES)]
    fields = dataclasses.fields(kind)
    checks.reject_unknown(table, [field.name for field in fields], "[channel] key")
    needed = [field.name for field in fields if field.default is dataclasses.MISSING]
    checks.require_keys(table, needed, f"a {name} channel")
    return kind(**table)
