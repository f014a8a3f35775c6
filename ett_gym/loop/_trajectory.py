"""The record of one episode."""

import dataclasses
import operator
from typing import TYPE_CHECKING

import numpy as np

from ett_gym._support import Array, data_frame, figures
from ett_gym.problem import CostProblem, Loop

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_MOST_LINES = 10
_LARGEST = 1e150
"""Of a state whose square is still a number."""


def require_a_number(state: Array, k: int) -> None:
    if np.abs(state).max() > _LARGEST:
        raise ValueError(f"the state has run away past {_LARGEST:g} at k = {k}. Run fewer steps")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What :func:`rollout` gives. Each array has a row for each k = 0 … steps.

    With ``episodes``, each but ``envelope`` has a first axis over those, and ``run[i]`` is the i-th
    episode alone.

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
    envelope : ndarray or None
        env_k. One episode may pass it, as it bounds only the mean of many. None on a cost problem.
    squared_norm : ndarray
        ‖x_k‖², in the problem's norm.
    control_cost : ndarray or None
        On a cost problem x_kᵀQx_k + u_kᵀRu_k, or in estimation the weighted square of the error.
    """

    state: Array
    estimate: Array
    input: Array
    sent: np.ndarray
    received: np.ndarray
    envelope: Array | None
    squared_norm: Array
    control_cost: Array | None = None

    def __getitem__(self, episode: int) -> "Trajectory":
        if self.sent.ndim == 1:
            raise TypeError("this is one episode already. For several, give rollout its episodes")
        number = operator.index(episode)
        each = {
            name: a if a is None or name == "envelope" else a[number]
            for name, a in vars(self).items()
        }
        return Trajectory(**each)

    @property
    def inter_event_times(self) -> np.ndarray:
        """The steps from each send to the next, of one episode after another."""
        return np.concatenate([np.diff(np.flatnonzero(row)) for row in np.atleast_2d(self.sent)])

    @property
    def transmission_fraction(self) -> float:
        """The packets sent for each decision."""
        return float(self.sent[..., 1:].mean())

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each k, with the columns ``state_0``, ``state_1``, … and so on. Several
        episodes follow each other, with a column ``episode``."""
        shape = self.sent.shape
        places = np.indices(shape).reshape(len(shape), -1)
        columns = dict(zip(("episode", "k")[-len(shape) :], places, strict=True))
        for name, values in vars(self).items():
            if values is not None and values.ndim > len(shape):
                columns |= {f"{name}_{i}": values[..., i].ravel() for i in range(values.shape[-1])}
            elif values is not None:
                columns[name] = np.broadcast_to(values, shape).ravel()
        return data_frame(columns)

    def plot(self) -> "Figure":
        """The state and its estimate, the input, and the norm against the envelope with each
        packet's fate. Of a large plant it shows the first ten states and inputs. A cost problem
        has its cost in place of the norm, and estimation its error in place of the input.
        Of several episodes it shows the first."""
        if self.sent.ndim > 1:
            return self[0].plot()
        figure, (states, inputs, sizes) = figures.new_figure(3, 1, size=(10, 7), sharex=True)
        lines = states.plot(self.state[:, :_MOST_LINES], linewidth=1.2)
        for line, estimate in zip(lines, self.estimate.T, strict=False):
            states.plot(estimate, ":", color=line.get_color(), linewidth=1)
        states.set(ylabel="x, and x̂⁺ dotted", title=repr(self))
        if self.input.size:
            inputs.plot(self.input[:, :_MOST_LINES], drawstyle="steps-post", linewidth=1.2)
            inputs.set(ylabel="u")
        else:
            inputs.plot((self.state - self.estimate)[:, :_MOST_LINES], linewidth=1.2)
            inputs.set(ylabel="x − x̂⁺")
        marks = self._plot_sizes(sizes)
        labels = [*(f"x[{i}]" for i in range(len(lines))), *marks]
        figures.add_legend(figure, [*lines, *marks.values()], labels)
        return figure

    def _plot_sizes(self, panel: "Axes") -> dict[str, "Line2D"]:
        marks, sizes = {}, self.squared_norm if self.control_cost is None else self.control_cost
        if self.envelope is not None:
            (marks["envelope"],) = panel.semilogy(self.envelope, "k--")
        panel.plot(sizes, color="0.4", linewidth=1)
        k, lost = np.arange(len(self.sent)), self.sent & ~self.received
        fates = {"received": (self.sent & ~lost, "o", "#009e73"), "lost": (lost, "x", "#d55e00")}
        for name, (at, marker, color) in fates.items():
            (marks[name],) = panel.plot(k[at], sizes[at], marker, color=color, markersize=4)
        panel.set(xlabel="step k", ylabel="‖x‖²" if self.control_cost is None else "control cost")
        if self.envelope is not None:
            panel.set_ylim(bottom=max(panel.get_ylim()[0], self.envelope.min() / 1000))
        return marks

    def __repr__(self) -> str:
        sent, lost = self.sent.sum(), (self.sent & ~self.received).sum()
        size = f"{self.sent.shape[-1] - 1:,} steps"
        if self.sent.ndim > 1:
            size = f"{len(self.sent):,} episodes of {size}"
        return f"Trajectory({size}, {sent:,} packets, {lost:,} of them lost)"


def _form(weight: Array, rows: Array) -> Array:
    return ((rows @ weight) * rows).sum(axis=-1)


def recorded(
    problem: Loop, state: Array, estimate: Array, inputs: Array, *fates: np.ndarray
) -> Trajectory:
    """With the sizes that the problem's objective looks at. ``fates`` are sent and received."""
    sent, received = fates
    weighted = state if problem.norm_weight is None else state @ problem.reduction.root
    squared_norm = np.einsum("...i,...i->...", weighted, weighted)
    envelope = cost = None
    if not isinstance(problem, CostProblem):
        envelope = problem.envelope(np.arange(sent.shape[-1]))
    elif problem.error_cost is not None:
        cost = _form(problem.error_cost, state - estimate)
    else:
        cost = _form(problem.weights.state, state) + _form(problem.weights.estimate, estimate)
    return Trajectory(state, estimate, inputs, sent, received, envelope, squared_norm, cost)


@np.errstate(over="ignore", invalid="ignore")
def of_an_error(
    problem: Loop, state: Array, estimate: Array, inputs: Array, *fates: np.ndarray
) -> Trajectory:
    """For estimation, from the loop whose ``inputs`` took the estimate off the state."""
    taken_off = np.zeros_like(state)
    for k in range(1, state.shape[-2]):
        moved = taken_off[..., k - 1, :] @ problem.state_matrix.T
        taken_off[..., k, :] = moved - inputs[..., k - 1, :]
    no_input = inputs[..., :0]
    whole = recorded(problem, state + taken_off, estimate + taken_off, no_input, *fates)
    exact_cost = recorded(problem, state, estimate, no_input, *fates).control_cost
    return dataclasses.replace(whole, control_cost=exact_cost)
