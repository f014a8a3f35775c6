"""Pictures of what one policy does: where it sends, and how an episode goes."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ett_gym import presets
from ett_gym._agents import models
from ett_gym._objectives import COST, ENVELOPE, Objective
from ett_gym._support import Array, checks, figures
from ett_gym.evaluation._recipes import resolved_policy
from ett_gym.moments import run_length
from ett_gym.policies import Policy, PolicyLike, as_policy, require_one_loop, reseeded, shields_in
from ett_gym.problem import Loop, Problem, System
from ett_gym.scoring import plan_for
from ett_gym.simulation import loop_columns, own_part, simulator_for, split_observation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NUMBERS = 4_000_000
"""Of the observations that a picture of a policy rests on."""
_UNITS = {ENVELOPE: " / √envelope", COST: ""}
_BINS, _GRID, _CONTEXTS = 40, 121, 8


class _Visits(NamedTuple):
    """One loop's steps, each array with a row for each step and a column for each episode."""

    observations: np.ndarray
    sent: np.ndarray
    received: np.ndarray
    squared_norms: Array
    """Of the true state, when the decision is taken."""
    costs: Array


def _visits(actor: Policy, system: System, loop: int, count: int, seed: int) -> _Visits:
    rng = np.random.default_rng(seed)
    simulator = simulator_for(system, count)
    state = None
    first, end = loop_columns(system)[loop : loop + 2]
    outcome = simulator.reset(rng)
    steps = []
    for k in range(run_length(system)):
        seen = outcome.observation[:, first:end].copy()
        squared_norm = outcome.info(np.ones(count, np.bool_))["squared_norm"]
        actions, state = actor.predict(
            outcome.observation,
            state=state,
            episode_start=np.full(count, k == 0),
            deterministic=True,
        )
        outcome = simulator.step(rng, simulator.checked(actions))
        cost = outcome.info(np.ones(count, np.bool_))["cost"]
        each = outcome.transmitted, outcome.received, squared_norm, cost
        observed = own_part(seen) if system.decisions.contends else seen
        steps.append([observed, *(values.reshape(count, -1)[:, loop] for values in each)])
    return _Visits(*map(np.array, zip(*steps, strict=True)))


def _prepared(
    call: str,
    policy: PolicyLike | str | os.PathLike[str],
    problem: presets.ProblemLike,
    seed: int,
    loop: int,
    normalize: models.Statistics,
) -> tuple[Policy, System]:
    policy = resolved_policy(f"{call}(policy, problem)", policy, problem)
    system = presets.resolve_system(problem)
    checks.integer("loop", loop, 0, len(system.loops) - 1)
    if shields_in(policy):
        require_one_loop(system)
    return as_policy(reseeded(policy, checks.integer("seed", seed, 0)), system, normalize), system


def _is_estimation(loop: Loop) -> bool:
    """Its state only repeats its error."""
    return not loop.input_matrix.size


def _edges(values: Array) -> Array:
    low, high = np.quantile(values, [0.001, 0.999])
    return np.linspace(low, high if high > low else low + 1, _BINS + 1)


def _counts(sent: np.ndarray, *coordinates: Array) -> tuple[Array, Array]:
    """The sends and the visits in each bin."""
    bins = [_edges(values) for values in coordinates]
    return np.histogramdd(coordinates, bins, weights=sent)[0], np.histogramdd(coordinates, bins)[0]


def _telling(observations: np.ndarray, sent: np.ndarray, loop: Loop) -> dict[str, Array]:
    """The two coordinates that best tell the steps that send from the others, by their labels."""
    seen = split_observation(observations.astype(np.float64))
    n, unit = loop.dimension, _UNITS[loop.objective]
    if n == 1 and _is_estimation(loop):
        return {"age": np.rint(1 / seen.inverse_age), "error e": seen.error[:, 0]}
    if n == 1:
        return {f"state x{unit}": seen.state[:, 0], f"error e{unit}": seen.error[:, 0]}
    size = np.linalg.norm(seen.error, axis=1)
    candidates, parts = {f"‖e‖{unit}": size}, {"e": seen.error}
    if not _is_estimation(loop):
        candidates[f"x along e{unit}"] = (seen.state * seen.error).sum(axis=1) / (size + 1e-300)
        candidates[f"‖x‖{unit}"], parts["x"] = np.linalg.norm(seen.state, axis=1), seen.state
    for letter, part in parts.items():
        candidates |= {f"{letter}[{i}]{unit}": part[:, i] for i in range(n)}

    def explained(*names: str) -> float:
        sends, visits = _counts(sent, *(candidates[name] for name in names))
        return float((sends**2 / np.maximum(visits, 1)).sum())

    first = max(candidates, key=explained)
    second = max((name for name in candidates if name != first), key=lambda n: explained(first, n))
    return {name: candidates[name] for name in (second, first)}


def _asked(actor: Policy, observations: np.ndarray) -> np.ndarray:
    """Its actions, with no memory of earlier steps."""
    starts = np.ones(len(observations), np.bool_)
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(actor.predict(observations.copy(), None, starts, True)[0])


def _draw_decisions(
    panel: Axes, actor: Policy | None, seen: np.ndarray, sent: np.ndarray, loop: Loop
) -> None:
    """With an ``actor`` it is asked at every point. Otherwise only visited states are shown."""
    coordinates = _telling(seen, sent, loop)
    across, up = map(_edges, coordinates.values())
    sends, visits = _counts(sent, *coordinates.values())
    if actor is None:
        chance = np.divide(sends, visits, out=np.full_like(sends, np.nan), where=visits >= 5)
        panel.pcolormesh(across, up, chance.T, cmap="coolwarm", vmin=0, vmax=1)
    else:
        x, e = np.meshgrid(
            *(np.linspace(-1.2, 1.2, _GRID) * abs(edges).max() for edges in (across, up))
        )
        chance = np.zeros(x.size)
        for context in seen[np.linspace(0, len(seen) - 1, _CONTEXTS, dtype=int)]:
            rows = np.tile(context, (x.size, 1))
            grid = split_observation(rows)
            grid.state[:, 0], grid.error[:, 0] = x.ravel(), e.ravel()
            chance += _asked(actor, rows) / _CONTEXTS
        panel.pcolormesh(x, e, chance.reshape(x.shape), cmap="coolwarm", vmin=0, vmax=1)
        panel.plot(
            *(values[:: 1 + len(seen) // 500] for values in coordinates.values()),
            "w.",
            markersize=2,
        )
        panel.set(xlim=(x.min(), x.max()), ylim=(e.min(), e.max()))
    panel.set(**dict(zip(("xlabel", "ylabel"), coordinates, strict=True)))


def _around_the_corner(loop: Problem, steps: int) -> dict[str, slice]:
    corner = min(loop.settling_time, steps)
    return {
        "While the envelope decays": slice(corner // 2, corner - corner // 8),
        "Once it has settled": slice(corner, steps),
    }


_STRETCHES: dict[Objective, Callable[[Any, int], dict[str, slice]]] = {
    ENVELOPE: _around_the_corner,
    COST: lambda _, steps: {"In the long run": slice(steps // 3, steps)},
}


def plot_policy(
    policy: PolicyLike | str | os.PathLike[str],
    problem: presets.ProblemLike,
    seed: int = 0,
    *,
    loop: int = 0,
    normalize: models.Statistics = None,
) -> Figure:
    """Where a policy sends, while the envelope decays and once it has settled.

    For one state this is the plane of x and e, with dots for states that the policy visits. The
    rest of the observation is taken from those visits. For more states it is the chance of sending
    over the two coordinates of the visited states that best predict the decision. A policy that
    decides from its memory, or on a link, is likewise shown only where it has been.

    Parameters
    ----------
    policy : object with ``predict``, function, or name
        Anything that :func:`evaluate` takes.
    problem : Problem, SharedLink, ContendedLink, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    loop : int
        Which loop of a link to show, counted from 0.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    actor, system = _prepared("plot_policy", policy, problem, seed, loop, normalize)
    plant = system.loops[loop]
    steps = run_length(system)
    count = max(_NUMBERS // (steps * (6 + 2 * system.dimension)), 8)
    plan = plan_for(actor, system, count)
    visits = _visits(plan.sharing, system, loop, max(count // min(plan.loops, 8), 8), seed)
    stretches = _STRETCHES[plant.objective](plant, steps)
    stretches = {title: times for title, times in stretches.items() if times.stop > times.start + 4}
    figure, panels = figures.new_figure(1, len(stretches), size=(5 * len(stretches) + 1, 4.2))
    for panel, (title, times) in zip(panels, stretches.items(), strict=True):
        seen = np.concatenate(visits.observations[times])
        sent = visits.sent[times].ravel()
        can_ask = not system.is_link and plant.dimension == 1 and not shields_in(actor)
        can_ask &= not _is_estimation(plant)
        if can_ask:
            some = slice(None, None, 1 + len(seen) // 2000)
            can_ask = (_asked(actor, seen[some]) != sent[some]).sum() <= 0.02 * sent[some].sum()
        _draw_decisions(panel, actor if can_ask else None, seen, sent, plant)
        panel.set_title(f"{title}, k = {times.start + 1} to {times.stop}", fontsize=11)
    figure.colorbar(panels[0].collections[0], ax=panels, label="chance of sending")
    return figure


def _draw_the_state(panel: Axes, loop: Problem, k: Array, norms: Array, _: Array) -> dict[str, Any]:
    envelope = loop.envelope(k)
    lines = {"envelope": panel.semilogy(k, envelope, "k--")[0]}
    lines["this episode"] = panel.plot(k, norms, linewidth=1.2)[0]
    panel.set(ylabel="‖x‖²", ylim=(max(panel.get_ylim()[0], envelope.min() / 1000), None))
    return lines


def _draw_the_cost(panel: Axes, _: Loop, k: Array, __: Array, costs: Array) -> dict[str, Any]:
    panel.set_ylabel("control cost")
    lines = {"this episode": panel.plot(k, costs, linewidth=1.2)[0]}
    return lines | {"its mean": panel.axhline(costs.mean(), color="k", linestyle="--")}


_UPPER_PANELS: dict[Objective, Callable[..., dict[str, Any]]] = {
    ENVELOPE: _draw_the_state,
    COST: _draw_the_cost,
}


def plot_episode(
    policy: PolicyLike | str | os.PathLike[str],
    problem: presets.ProblemLike,
    seed: int = 0,
    *,
    loop: int = 0,
    normalize: models.Statistics = None,
) -> Figure:
    """A whole episode: the state against its envelope, the error, and each packet's fate.

    It is the episode that ``reset(seed=seed)`` gives. One episode may pass the envelope, which
    bounds only the mean of many. On a cost problem each step's cost takes the state's place.

    Parameters
    ----------
    policy : object with ``predict``, function, or name
        Anything that ``evaluate`` takes.
    problem : problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    loop : int
        Which loop of a shared link to show, counted from 0.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    actor, system = _prepared("plot_episode", policy, problem, seed, loop, normalize)
    actor = plan_for(actor, system, 1).actor
    seen, *flags, squared_norm, costs = (a[:, 0] for a in _visits(actor, system, loop, 1, seed))
    sent, received = np.array(flags, bool)
    k = np.arange(1, len(seen) + 1)
    lost = sent & ~received
    plant = system.loops[loop]
    error = np.linalg.norm(split_observation(seen).error, axis=1)
    figure, (top, bottom) = figures.new_figure(2, 1, size=(10, 5.2), sharex=True)
    lines = _UPPER_PANELS[plant.objective](top, plant, k, squared_norm, costs)
    top.set_title(f"{sent.sum()} packets in {len(k)} steps, {lost.sum()} of them lost")
    bottom.plot(k, error, color="0.4", linewidth=1)
    lines["received"] = bottom.plot(k[received], error[received], "o", color="#009e73", ms=5)[0]
    lines["lost"] = bottom.plot(k[lost], error[lost], "x", color="#d55e00")[0]
    bottom.set(xlabel="step k", ylabel=f"‖e‖{_UNITS[plant.objective]}")
    figures.add_legend(figure, list(lines.values()), list(lines))
    return figure
