"""The recent history of each episode, and its frames as text, as pixels or in a window."""

import collections
import os
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

from ett_gym import _checks
from ett_gym.envs._observation import split_observation
from ett_gym.envs._simulator import Outcome

if TYPE_CHECKING:
    from ett_gym.envs._drawing import Picture

MODES = ("rgb_array", "ansi", "human")
FPS = 20
WINDOW = 60
"""How many steps a frame shows."""

NO_SCREEN = (
    "render_mode='human' needs a screen and an interactive matplotlib backend, and found none. "
    "Use render_mode='rgb_array' (gymnasium.wrappers.RecordVideo makes a film of it) or "
    "render_mode='ansi' for text."
)


class Moment(NamedTuple):
    """Time k, and what became of the packet at k − 1. The state is in units of √env_k."""

    k: int
    state: np.ndarray
    estimate: np.ndarray
    envelope: float
    transmitted: bool
    received: bool


def usable_modes() -> list[str]:
    has_screen = sys.platform in ("win32", "darwin") or any(
        os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY")
    )
    return [mode for mode in MODES if has_screen or mode != "human"]


def _text(history: list[Moment]) -> str:
    now = history[-1]
    scale = now.envelope**0.5

    def bars(vectors: list[np.ndarray]) -> str:
        norms = [float(np.linalg.norm(vector)) for vector in vectors]
        return "".join("!" if norm > 1 else "▁▂▃▄▅▆▇██"[int(8 * norm)] for norm in norms)

    packets = "".join("o" if m.received else "x" if m.transmitted else "." for m in history[1:])
    return (
        f"k = {now.k}   |x| = {np.linalg.norm(now.state) * scale:.4g}   "
        f"|estimate| = {np.linalg.norm(now.estimate) * scale:.4g}   sqrt(envelope) = {scale:.4g}\n"
        f"state     {bars([m.state for m in history])}\n"
        f"estimate  {bars([m.estimate for m in history])}\n"
        f"packets   {packets}\n"
        "█ at the envelope   ! above it   o received   x lost   . silent\n"
    )


class Renderer:
    """Keeps each environment's last steps. matplotlib loads only when a picture is wanted."""

    def __init__(self, mode: str, count: int) -> None:
        self._mode = _checks.choice("render_mode", mode, MODES)
        if self._mode not in usable_modes():
            raise RuntimeError(NO_SCREEN)
        self._histories: list[collections.deque[Moment]] = [
            collections.deque(maxlen=WINDOW) for _ in range(count)
        ]
        self._picture: Picture | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_picture": None}

    def record(
        self, outcome: Outcome, restarted: bool | np.ndarray, only: np.ndarray | None = None
    ) -> None:
        observation, numbers, flags = outcome
        seen = split_observation(observation)
        state, estimate = seen.state.copy(), seen.state - seen.error
        for j, history in enumerate(self._histories):
            if only is not None and not only[j]:
                continue
            if restarted if isinstance(restarted, bool) else restarted[j]:
                history.clear()
            k = history[-1].k + 1 if history else 1
            history.append(
                Moment(k, state[j], estimate[j], numbers[3, j], flags[0, j], flags[1, j])
            )
        if self._mode == "human":
            self._drawn(0).show()

    def _drawn(self, index: int) -> "Picture":
        if self._picture is None:
            from ett_gym.envs._drawing import Picture

            self._picture = Picture(on_screen=self._mode == "human")
        self._picture.draw(list(self._histories[index]))
        return self._picture

    def frames(self) -> tuple[Any, ...] | None:
        if not self._histories[0]:
            raise gym.error.ResetNeeded("call reset() before render()")
        if self._mode == "ansi":
            return tuple(_text(list(history)) for history in self._histories)
        if self._mode == "rgb_array":
            return tuple(self._drawn(index).pixels() for index in range(len(self._histories)))
        return None

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
            self._picture = None


def frames(renderer: Renderer | None) -> tuple[Any, ...] | None:
    if renderer is None:
        gym.logger.warn("render() draws nothing without a render_mode such as 'rgb_array'")
        return None
    return renderer.frames()
