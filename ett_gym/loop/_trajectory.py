"""The record of one episode."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ett_gym._support import Array, data_frame, figures

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_MOST_LINES = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What :func:`rollout` gives. Each array has a row for each k = 0 … steps.

    Attributes
    ----------
    state : ndarray
        The true state x_k.
    estimate : ndarray
        The controller's x̂⁺_k, from which u_k is made.
    input : ndarray
        The control input u_k.
    sent : ndarray
        Whether a packet was sent at k. It is false at k = 0.
    received : ndarray
        Whether the packet of step k got through. With a delay it is used later. True at k = 0.
    envelope : ndarray
        env_k. One episode may pass it, as it bounds only the mean of many.
    squared_norm : ndarray
        ‖x_k‖², in the problem's norm.
    """

    state: Array
    estimate: Array
    input: Array
    sent: np.ndarray
    received: np.ndarray
    envelope: Array
    squared_norm: Array

    @property
    def inter_event_times(self) -> np.ndarray:
        """The steps from each send to the next."""
        return np.diff(np.flatnonzero(self.sent))

    @property
    def transmission_fraction(self) -> float:
        """The packets sent for each decision."""
        return float(self.sent[1:].mean())

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each k, with the columns ``state_0``, ``state_1``, … and so on."""
        columns: dict[str, np.ndarray] = {"k": np.arange(len(self.sent))}
        for name, values in vars(self).items():
            each = enumerate(values.T) if values.ndim > 1 else ()
            columns |= {f"{name}_{i}": column for i, column in each} or {name: values}
        return data_frame(columns)

    def plot(self) -> "Figure":
        """The state and its estimate, the input, and the norm against the envelope with each
        packet's fate. Of a large plant it shows the first ten states and inputs."""
        figure, (states, inputs, norms) = figures.new_figure(3, 1, size=(10, 7), sharex=True)
        k, lost = np.arange(len(self.sent)), self.sent & ~self.received
        lines = states.plot(self.state[:, :_MOST_LINES], linewidth=1.2)
        for line, estimate in zip(lines, self.estimate.T, strict=False):
            states.plot(estimate, ":", color=line.get_color(), linewidth=1)
        states.set(ylabel="x, and x̂⁺ dotted", title=repr(self))
        inputs.plot(self.input[:, :_MOST_LINES], drawstyle="steps-post", linewidth=1.2)
        inputs.set(ylabel="u")
        marks = norms.semilogy(self.envelope, "k--")
        norms.plot(self.squared_norm, color="0.4", linewidth=1)
        for at, marker, color in ((self.sent & ~lost, "o", "#009e73"), (lost, "x", "#d55e00")):
            marks += norms.plot(k[at], self.squared_norm[at], marker, color=color, markersize=4)
        norms.set(xlabel="step k", ylabel="‖x‖²")
        norms.set_ylim(bottom=max(norms.get_ylim()[0], self.envelope.min() / 1000))
        labels = [*(f"x[{i}]" for i in range(len(lines))), "envelope", "received", "lost"]
        figures.add_legend(figure, [*lines, *marks], labels)
        return figure

    def __repr__(self) -> str:
        sent, lost = self.sent.sum(), (self.sent & ~self.received).sum()
        return f"Trajectory({len(self.sent) - 1:,} steps, {sent:,} packets, {lost:,} of them lost)"
