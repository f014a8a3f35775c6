"""``ETT/Contention-v0``, made as PettingZoo's own environments are."""

from typing import Any

from pettingzoo import AECEnv

from ett_gym._defaults import STEPS
from ett_gym.envs._contention import ContentionEnv, contention_aec

__all__ = ["env", "parallel_env"]


def parallel_env(*, max_cycles: int | None = STEPS, **keywords: Any) -> ContentionEnv:
    """All loops bid at once. :class:`ett_gym.envs.ContentionEnv` lists the keywords.

    Parameters
    ----------
    max_cycles : int or None
        The steps in an episode. None means no limit.
    **keywords
        As for :class:`~ett_gym.envs.ContentionEnv`.

    Returns
    -------
    ContentionEnv
    """
    return ContentionEnv(max_cycles=max_cycles, **keywords)


def env(*, max_cycles: int | None = STEPS, **keywords: Any) -> AECEnv:
    """The loops are asked in turn, and none sees another's bid before the link moves.

    Parameters
    ----------
    max_cycles : int or None
        The steps in an episode. None means no limit.
    **keywords
        As for :class:`~ett_gym.envs.ContentionEnv`.

    Returns
    -------
    pettingzoo.AECEnv
    """
    return contention_aec(max_cycles=max_cycles, **keywords)
