"""The recent history of each episode, and its frames as text, as pixels or in a window."""

import collections
import os
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ett_gym._support import checks
from ett_gym.envs._frame import NO_SCREEN, WINDOW, Moment
from ett_gym.problem import CostProblem
from ett_gym.simulation import Batch, Step

if TYPE_CHECKING:
    from ett_gym.envs._drawing import Picture

MODES = ("rgb_array", "ansi", "human")


def usable_modes() -> list[str]:
    has_screen = sys.platform in ("win32", "darwin") or any(
        os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY")
    )
    return [mode for mode in MODES if has_screen or mode != "human"]


_LEGEND = "█ at the envelope   ! above it   o received   x lost   . silent\n"


_COST_LEGEND = "█ three times the typical size   ! more   o received   x lost   . silent\n"


def _bars(norms: Iterable[Any]) -> str:
    return "".join("!" if norm > 1 else "▁▂▃▄▅▆▇██"[int(8 * norm)] for norm in norms)


def _packets(fates: Iterable[tuple[Any, Any]]) -> str:
    return "".join("o" if received else "x" if sent else "." for sent, received in fates)


def _fate(moment: Moment, loop: int) -> str:
    if moment.collided[loop] or moment.deferred[loop]:
        return "#" if moment.collided[loop] else "-"
    return _packets([(moment.transmitted[loop], moment.received[loop])])


def _text(history: list[Moment]) -> str:
    now, norm = history[-1], np.linalg.norm
    legend = _LEGEND if now.subject == "envelope" else _COST_LEGEND
    if now.is_shared:
        served = ", ".join(str(i + 1) for i in np.flatnonzero(now.transmitted)) or "none"
        rows = [
            f"loop {i + (now.bids is None):<4} {_bars(m.state[i] for m in history)}\n"
            f"{'':10}{''.join(_fate(m, i) for m in history[1:])}\n"
            for i in range(len(now.state))
        ]
        if now.bids is not None:
            legend = f"{_LEGEND[:-1]}   # collided   - deferred\n"
            return f"k = {now.k}   bids: {now.bids}\n{''.join(rows)}{legend}"
        return f"k = {now.k}   served: {served}\n{''.join(rows)}{legend}"
    scale, states = now.envelope**0.5, _bars(norm(m.state) for m in history)
    packets = f"packets   {_packets((m.transmitted, m.received) for m in history[1:])}\n{legend}"
    if now.subject == "estimation":
        head = f"{now.title}   |error| = {norm(now.state) * scale:.4g}"
        return f"{head}\nerror     {states}\n{packets}"
    head = f"{now.title}   |x| = {norm(now.state) * scale:.4g}"
    head += f"   |estimate| = {norm(now.estimate) * scale:.4g}"
    if now.subject == "envelope":
        head += f"   sqrt(envelope) = {scale:.4g}"
    estimates = _bars(norm(m.estimate) for m in history)
    return f"{head}\nstate     {states}\nestimate  {estimates}\n{packets}"


def _subject(simulator: Batch) -> Any:
    """What the frames show. A link with any LQG loop shows states, and else errors."""
    loops = [part.problem for part in simulator.parts]
    forms = [loop.form for loop in loops if isinstance(loop, CostProblem)]
    return max(forms, default="envelope")


class Renderer:
    """Keeps each environment's last steps. matplotlib loads only when a picture is wanted."""

    def __init__(self, mode: str, count: int) -> None:
        collects = mode in ("rgb_array_list", "ansi_list")
        self._mode = (
            mode.removesuffix("_list") if collects else checks.choice("render_mode", mode, MODES)
        )
        # For the list modes: the history at each step since the last reset or call of `frames`.
        self._unseen: list[list[list[Moment]]] | None = (
            [[] for _ in range(count)] if collects else None
        )
        if self._mode not in usable_modes():
            raise RuntimeError(NO_SCREEN)
        self._histories: list[collections.deque[Moment]] = [
            collections.deque(maxlen=WINDOW) for _ in range(count)
        ]
        self._picture: Picture | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_picture": None}

    def record(
        self,
        simulator: Batch,
        outcome: Step,
        restarted: bool | np.ndarray,
        only: np.ndarray | None = None,
        bids: list[int] | None = None,
    ) -> None:
        envelope, transmitted, received = outcome.envelope, outcome.transmitted, outcome.received
        state, estimate = simulator.shown(outcome)
        members, subject = outcome.parts[0].member, _subject(simulator)
        for j, history in enumerate(self._histories):
            if only is not None and not only[j]:
                continue
            if restarted if isinstance(restarted, bool) else restarted[j]:
                history.clear()
            k = history[-1].k + 1 if history else 1
            fate, member = (transmitted[j], received[j]), None if members is None else members[j]
            sizes = state[j], estimate[j], envelope[j]
            history.append(Moment(k, *sizes, *fate, bids, member, subject))
            if self._unseen is not None:
                if k == 1:
                    self._unseen[j].clear()
                self._unseen[j].append(list(history))
        if self._mode == "human":
            self._drawn(list(self._histories[0])).show()

    def _drawn(self, history: list[Moment]) -> "Picture":
        if self._picture is None:
            from ett_gym.envs._drawing import LinkPicture, LoopPicture

            first, on_screen = history[0], self._mode == "human"
            if first.is_shared:
                self._picture = LinkPicture(on_screen, first.subject, first.bids is not None)
            else:
                self._picture = LoopPicture(on_screen, first.subject)
        self._picture.draw(history)
        return self._picture

    def _frame(self, history: list[Moment]) -> Any:
        return _text(history) if self._mode == "ansi" else self._drawn(history).pixels()

    def frames(self, indices: Sequence[int]) -> tuple[Any, ...] | None:
        if not self._histories[0]:
            raise gym.error.ResetNeeded("call reset() before render()")
        if self._mode == "human":
            return None
        if self._unseen is None:
            return tuple(self._frame(list(self._histories[j])) for j in indices)
        films = tuple([self._frame(history) for history in self._unseen[j]] for j in indices)
        for j in indices:
            self._unseen[j].clear()
        return films

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
            self._picture = None


def frames(renderer: Renderer | None, indices: Sequence[int]) -> tuple[Any, ...] | None:
    if renderer is None:
        gym.logger.warn("render() draws nothing without a render_mode such as 'rgb_array'")
        return None
    return renderer.frames(indices)
