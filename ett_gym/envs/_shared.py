"""The environments of a shared link."""

from typing import Any

import numpy as np

from ett_gym import presets
from ett_gym.envs._setup import takes_config
from ett_gym.envs._single import TransmissionEnv
from ett_gym.envs._vector import TransmissionVectorEnv


class SharedLinkEnv(TransmissionEnv):
    """A central scheduler decides at each step which of N control loops may transmit.

    Each loop is a :class:`TransmissionEnv`, with its own objective and its own losses.

    ## Action

    With one slot, ``Discrete(N + 1)``: 0 stays silent and i serves loop i. With more slots, a
    ``MultiDiscrete`` with one such choice for each. A loop that is named twice sends once.

    ## Observation

    The loops' observations, joined end to end.

    ## Reward

    The sum of the loops' rewards.

    ## Start and end

    As for one loop. ``options={"initial_state": ...}`` takes the loops' states, joined end to end.

    ## Info

    The keys of one loop's info, each with an array of N values.

    Parameters
    ----------
    problem : SharedLink, preset name or path
        The loops, and the link that they share.
    **keywords
        ``loops`` (a list, or a number of equal loops), ``slots``, or those of one loop, which then
        hold for every loop.
    """

    _kind = "shared"

    @takes_config
    def __init__(self, problem: presets.ProblemLike = "fleet", **keywords: Any) -> None:
        super().__init__(problem=problem, **keywords)

    def _as_batch(self, action: Any) -> Any:
        return self._simulator.checked(np.asarray(action)[None])


class SharedLinkVectorEnv(TransmissionVectorEnv):
    """``num_envs`` copies of :class:`SharedLinkEnv`, with the options of
    :class:`TransmissionVectorEnv`. Equal loops step in one compiled call.

    Parameters
    ----------
    num_envs : int
        How many environments run side by side.
    problem : SharedLink, preset name or path
        The loops, and the link that they share.
    **keywords
        The keywords of the two classes named above.
    """

    _kind = "shared"

    def __init__(
        self, num_envs: int = 1, problem: presets.ProblemLike = "fleet", **keywords: Any
    ) -> None:
        super().__init__(num_envs, problem, **keywords)
