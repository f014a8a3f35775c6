"""One frame, drawn with matplotlib."""

import abc

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ett_gym.envs._frame import FPS, NO_SCREEN, WINDOW, Moment

_SIZE, _DPI = (8.0, 4.8), 100


def _window() -> Figure:
    import matplotlib.pyplot as plt

    try:
        figure = plt.figure(figsize=_SIZE, dpi=_DPI)
    except ImportError as error:
        raise RuntimeError(NO_SCREEN) from error
    if figure.canvas.required_interactive_framework is None:
        plt.close(figure)
        raise RuntimeError(NO_SCREEN)
    figure.show()
    return figure


class Picture(abc.ABC):
    """A figure that is drawn again for each frame."""

    def __init__(self, on_screen: bool) -> None:
        self._on_screen = on_screen
        self._figure = figure = _window() if on_screen else Figure(figsize=_SIZE, dpi=_DPI)
        self._canvas = figure.canvas if on_screen else FigureCanvasAgg(figure)
        self._time = figure.text(0.11, 0.92, "", weight="bold")

    @abc.abstractmethod
    def draw(self, history: list[Moment]) -> None: ...

    def pixels(self) -> np.ndarray:
        self._canvas.draw()
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()  # type: ignore[attr-defined]

    def show(self) -> None:
        self._canvas.draw_idle()
        self._canvas.start_event_loop(1 / FPS)

    def close(self) -> None:
        if self._on_screen:
            import matplotlib.pyplot as plt

            plt.close(self._figure)


class LoopPicture(Picture):
    """The state and the estimate against the envelope, above a strip of packets."""

    def __init__(self, on_screen: bool, subject: str) -> None:
        super().__init__(on_screen)
        figure, self._letter = self._figure, "e" if subject == "estimation" else "x"
        self._top = top = figure.add_axes((0.11, 0.29, 0.86, 0.6))
        strip = figure.add_axes((0.11, 0.11, 0.86, 0.15), sharex=top)
        (self._envelope,) = top.plot([], [], "k--", label="√envelope")
        (self._state,) = top.plot([], [], color="#0072b2", linewidth=2, label="state")
        (self._estimate,) = top.plot([], [], color="#e69f00", label="controller's estimate")
        self._envelope.set_visible(subject == "envelope")
        if subject == "estimation":
            self._state.set_label("the receiver's error")
            self._estimate.set_visible(False)
        shown = [line for line in top.lines if line.get_visible()]
        top.legend(handles=shown, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
        top.tick_params(labelbottom=False)
        top.grid(alpha=0.3)
        self._packets = [
            strip.plot([], [], marker, color=color, markersize=6)[0]
            for marker, color in (("x", "#d55e00"), ("o", "#009e73"), ("|", "black"))
        ]
        strip.set_yticks([0, 1, 2], ["lost", "received", "sent"])
        strip.set(ylim=(-0.7, 2.7), xlabel="step k")

    def draw(self, history: list[Moment]) -> None:
        """A scalar state keeps its sign. A vector is shown by its norm."""
        k, state, estimate, envelope, sent, received, *_ = map(np.array, zip(*history, strict=True))
        scale = np.sqrt(envelope)
        signed = state.shape[1] == 1
        state, estimate = (
            scale * (part[:, 0] if signed else np.linalg.norm(part, axis=1))
            for part in (state, estimate)
        )
        self._state.set_data(k, state)
        self._estimate.set_data(k, estimate)
        self._envelope.set_data([*k, np.nan, *k], [*scale, np.nan, *-scale])
        for row, happened in enumerate((sent & ~received, received, sent)):
            self._packets[row].set_data(k[happened] - 1, np.full(happened.sum(), row))
        reach = max(1.5 * scale.max(), 1.05 * np.abs([state, estimate]).max())
        self._top.set(
            xlim=(k[0] - 1.5, k[0] + WINDOW),
            ylim=(-reach if signed else 0, reach),
            ylabel=self._letter if signed else f"‖{self._letter}‖",
        )
        self._time.set_text(history[-1].title)


class LinkPicture(Picture):
    """A strip for each loop: ‖x‖ against its envelope, and the steps on which it had a slot."""

    _HEIGHT = 0.55
    """Of the envelope in its strip."""

    def __init__(self, on_screen: bool, subject: str, contended: bool) -> None:
        super().__init__(on_screen)
        self._first = 0 if contended else 1
        self._panel = panel = self._figure.add_axes(
            (0.11, 0.11, 0.86, 0.78), xlabel="step k", ylabel="loop"
        )
        (self._envelopes,) = panel.plot([], [], "k--", linewidth=0.7, label="√envelope")
        if subject != "envelope":
            self._envelopes.set(visible=False, label=None)
        label = "‖e‖" if subject == "estimation" else "‖x‖"
        (self._states,) = panel.plot([], [], color="#0072b2", label=label)
        (self._received,) = panel.plot([], [], "o", color="#009e73", label="received")
        (self._lost,) = panel.plot([], [], "x", color="#d55e00", label="lost")
        self._collided, self._deferred = (
            panel.plot([], [], marker, color=color, label=label if contended else None)[0]
            for marker, color, label in (("s", "#cc79a7", "collided"), ("|", "0.3", "deferred"))
        )
        spacing = {"columnspacing": 0.8, "handlelength": 1.2, "handletextpad": 0.4}
        panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, **spacing)
        panel.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]

    def draw(self, history: list[Moment]) -> None:
        k, state, _, _, sent, received, *_ = map(np.array, zip(*history, strict=True))
        lanes = np.arange(state.shape[1]) + self._first - 0.4
        # One line runs through all the strips, broken between them.
        times, gap = np.tile(np.append(k, np.nan), len(lanes)), np.full((1, len(lanes)), np.nan)
        for line, heights in (
            (self._states, np.minimum(state, 1.7)),
            (self._envelopes, 0 * state + 1),
        ):
            line.set_data(times, np.vstack([lanes + self._HEIGHT * heights, gap]).T.ravel())
        collided = np.array([moment.collided for moment in history])
        for marks, happened in (
            (self._received, received),
            (self._lost, sent & ~received & ~collided),
            (self._collided, collided),
            (self._deferred, np.array([moment.deferred for moment in history])),
        ):
            steps, loops = np.nonzero(happened)
            marks.set_data(k[steps] - 1, lanes[loops])
            marks.set_markersize(np.clip(60 / len(lanes), 1.5, 5))
        self._panel.set_yticks(lanes, minor=True)
        self._panel.grid(which="minor", axis="y", alpha=0.4)
        self._panel.set(xlim=(k[0] - 1.5, k[0] + WINDOW), ylim=(lanes[0] - 0.2, lanes[-1] + 1))
        self._time.set_text(f"k = {k[-1]}")
