"""Control cost against traffic: a curve for each family of triggers, on the same episodes."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ett_gym import policies, presets, scoring, tuning
from ett_gym._defaults import EPISODES, NO_COST, UNIT_COST
from ett_gym._files import files
from ett_gym._objectives import COST, ENVELOPE
from ett_gym._support import (
    Column,
    Estimate,
    Table,
    Tabular,
    all_columns,
    checks,
    flattened,
    versions,
)
from ett_gym.evaluation import _cost_frontier, _envelope_frontier, _plots
from ett_gym.evaluation._catalog import Context, default_curves, family_of
from ett_gym.evaluation._recipes import Recipe, by_label
from ett_gym.evaluation._user_code import imported, names_code
from ett_gym.policies import PolicyLike
from ett_gym.problem import Task, require_envelope, require_order, system_of
from ett_gym.scoring import Effort, Progress, Result, shown_steps
from ett_gym.simulation import simulator_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curve: TypeAlias = str | PolicyLike | tuple[str | Callable[[Any], PolicyLike], Iterable[object]]
_MOST_POINTS = 10_000


class _Style(NamedTuple):
    """What a frontier has on the tasks of one objective."""

    row: Callable[[Any], dict[str, object]]
    columns: Callable[..., tuple[list[Column], list[str]]]
    plot: Callable[..., Figure]
    keys: Callable[[bool], Sequence[str]]
    """The names of the fraction sent and the control cost, by whether it shows settled scores."""
    bounds: Callable[[Any, Effort], Sequence[tuple[float, float]]]


_STYLES = {
    ENVELOPE: _Style(
        _envelope_frontier.row_of,
        _envelope_frontier.columns_and_notes,
        lambda rows, settled, _: _plots.plot_frontier(rows, settled),
        lambda settled: _plots.FRONTIER_KEYS[settled][:2],
        lambda *_: (),
    ),
    COST: _Style(
        _cost_frontier.row_of,
        _cost_frontier.columns_and_notes,
        _cost_frontier.plot,
        lambda _: _cost_frontier.KEYS,
        _cost_frontier.bounds_of,
    ),
}


def _interpolated(points: Mapping[float, Estimate], fraction: float) -> Estimate | None:
    """By a monotone cubic in the logarithms, in which such curves are nearly straight."""
    if fraction in points:
        return points[fraction]
    known = sorted(sent for sent, cost in points.items() if sent > 0 and cost.low > 0)
    if not known or not known[0] < fraction < known[-1]:
        return None
    costs = [(points[sent], points[sent].low, points[sent].high) for sent in known]
    curve = scipy.interpolate.PchipInterpolator(np.log(known), np.log(costs))
    return Estimate(*np.exp(curve(math.log(fraction))))


@dataclasses.dataclass(frozen=True)
class Frontier(Tabular):
    """What :func:`frontier` found. ``print`` gives the table.

    Attributes
    ----------
    problem : Problem, CostProblem, SharedLink, ContendedLink or ProblemSet
        What the policies were scored on.
    rows : list of dict
        One for each point: ``policy``, ``setting`` (None for a single policy),
        ``transmission_fraction``, ``control_cost``, ``peak_ratio``, ``verdict`` and ``diverged``.
        Those three numbers are the whole run's. ``settled_fraction``, ``settled_control_cost`` and
        ``settled_ratio`` are the long run's, or None if the run is too short for them. All six are
        estimates with 95% intervals. A setting is the object that was given.
        A shielded policy's row also has ``shield_share`` and ``episodes``.
        On a cost problem the first two numbers are the long run's, and a row has ``total_cost``,
        ``basis`` and ``steps`` in place of the ratios and the settled scores.
    costs : dict
        The ``state_cost`` and ``input_cost`` that were given.
    episodes : int
        How many episodes scored each point.
    steps : int
        The decisions in each episode.
    seed : int
        The seed that all the points share.
    member_steps : tuple of int
        On a set whose problems run for different lengths, those of each. ``steps`` is the longest.
    settled : bool
        Whether the table and the figure show the settled scores, or else the whole run's.
    bounds : tuple
        On a single cost problem that has a lower bound, pairs of a price and the total cost that no
        trigger beats at that price. :meth:`bound_at` reads the control cost from them.
    """

    problem: Task
    rows: list[dict[str, Any]] = dataclasses.field(repr=False)
    costs: dict[str, Any]
    episodes: int
    steps: int
    seed: int
    member_steps: tuple[int, ...] = ()
    settled: bool = False
    bounds: tuple[tuple[float, float], ...] = ()

    @property
    def _style(self) -> _Style:
        return _STYLES[self.problem.objective]

    def at(self, fraction: float) -> dict[str, Estimate | None]:
        """For each curve's label, the control cost where that fraction of the steps sends.

        It is interpolated between the curve's points, and is None where those do not reach. The
        costs are those that the table shows.
        """
        fraction = checks.probability("fraction", fraction)
        sent, cost = self._style.keys(self.settled)
        curves: dict[str, dict[float, Estimate]] = {row["policy"]: {} for row in self.rows}
        for row in self.rows:
            if not row["diverged"] and row[cost] is not None and math.isfinite(row[cost].high):
                curves[row["policy"]].setdefault(float(row[sent]), row[cost])
        return {label: _interpolated(points, fraction) for label, points in curves.items()}

    def bound_at(self, fraction: float) -> float | None:
        """The control cost that no trigger beats which sends that fraction, if one is known."""
        fraction = checks.probability("fraction", fraction)
        if not self.bounds:
            return None
        return float(_cost_frontier.least_control_cost(self.bounds, fraction))

    def _records(self) -> list[dict[str, Any]]:
        return self.rows

    def _table(self) -> Table:
        columns, notes = self._style.columns(self.rows, self.settled, self.episodes, self.bounds)
        names = [
            Column("policy", [row["policy"] for row in self.rows], False),
            Column("setting", [_shown_setting(row["setting"]) for row in self.rows]),
        ]
        lengths = self.member_steps or [self.steps]
        title = f"{self.episodes:,} episodes of {shown_steps(lengths)}, seed {self.seed}"
        return Table(title, [*names, *columns], notes, keys=2)

    def plot(self) -> Figure:
        """The control cost against the fraction sent, beside the second moment or total cost."""
        return self._style.plot(self.rows, self.settled, self.bounds)

    def to_dict(self) -> dict[str, Any]:
        """The frontier in JSON's types."""
        head = {"format": "ett-gym frontier", "version": 1, "versions": versions()}
        fields = {name: value for name, value in vars(self).items() if name != "bounds" or value}
        return files.plain(head | fields | {"rows": self._stored_rows()})

    def _stored_rows(self) -> list[dict[str, Any]]:
        return [row | {"setting": _stored_setting(row["setting"])} for row in self.rows]

    def save(self, folder: files.PathLike) -> None:
        """Write ``frontier.json``, ``frontier.csv`` and ``frontier.png`` into the folder."""
        files.write_atomically(Path(folder, "frontier.json"), files.to_json(self))
        rows = list(map(flattened, self._stored_rows()))
        files.write_rows(Path(folder, "frontier.csv"), rows, all_columns(rows))
        files.save_figure(self.plot(), Path(folder, "frontier.png"))


def _stored_setting(setting: object) -> object:
    """In JSON's types. What those cannot hold, as infinity or a user's object, becomes text."""
    if isinstance(setting, np.ndarray | np.generic):
        return _stored_setting(setting.tolist())
    if isinstance(setting, list | tuple):
        return [*map(_stored_setting, setting)]
    if isinstance(setting, Mapping):
        return {str(key): _stored_setting(value) for key, value in setting.items()}
    if isinstance(setting, float):
        return setting if math.isfinite(setting) else str(setting)
    if isinstance(setting, int | str | None):
        return setting
    return files.plain(setting) if hasattr(setting, "to_dict") else repr(setting)


def _shown_setting(setting: object) -> str:
    setting = _stored_setting(setting)
    return "" if setting is None else f"{setting:g}" if isinstance(setting, float) else str(setting)


class _Point(NamedTuple):
    label: str
    setting: object
    policy: PolicyLike


def _our_family(name: str, context: Context) -> tuple[Callable[[Any], PolicyLike], Any] | None:
    """What builds a member, and what gives the usual settings, if the name has a setting free."""
    recipe = Recipe.parse(name)
    family = family_of(recipe.family, context.problem)
    if recipe.setting is not None or family is None:
        return None
    if family.tuned_for is not None:
        return functools.partial(family.tuned_for, context), family.curve
    if family.build_with is None:
        return None
    return functools.partial(family.build_with, context.problem), family.curve


def _points(label: str, given: Any, context: Context) -> list[_Point]:
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.iterable(given[1])
    family, settings = given if is_pair else (given, ())
    if is_pair and isinstance(family, str) and names_code(family):
        family = imported(family)
    elif isinstance(family, str):
        ours, curve = _our_family(family, context) or (None, None)
        if is_pair and ours is None:
            raise ValueError(f"{family!r} has no setting left to vary")
        if not is_pair:
            if curve is None:
                return [_Point(label, None, Recipe.parse(family).build(context))]
            settings = curve(context)
        family = ours
    elif not is_pair:
        policies.as_policy(given, system_of(context.problem))  # Refuses it before any work.
        return [_Point(label, None, given)]
    settings = list(itertools.islice(settings, _MOST_POINTS + 1))
    if not 0 < len(settings) <= _MOST_POINTS:
        raise ValueError(f"a family needs 1 to {_MOST_POINTS:,} settings")
    return [
        _Point(label, setting, tuning.member_of(family, setting, context.problem))
        for setting in settings
    ]


def _row(
    evaluate: Callable[[PolicyLike], Result], points: Sequence[_Point], place: int
) -> dict[str, Any]:
    label, setting, policy = points[place]
    try:
        result = evaluate(policy)
    except Exception as error:
        at = "" if setting is None else f" at the setting {setting!r}"
        raise ValueError(f"{label!r} failed{at}: {error!r}") from error
    setting = setting.item() if isinstance(setting, np.generic) else setting
    return {"policy": label, "setting": setting} | _STYLES[result.objective].row(result)


def frontier(
    problem: presets.ProblemLike = "scalar",
    policies: Mapping[str, Curve] | Sequence[str] | None = None,
    *,
    state_cost: ArrayLike = UNIT_COST,
    input_cost: ArrayLike = NO_COST,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    settled: bool = True,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Frontier:
    """Trace the trade-off between control cost and traffic, for families of triggers.

    Every point is what :func:`evaluate` gives with the same arguments, so all are scored with
    common random numbers. ``at`` of the result gives each curve's cost at a chosen fraction sent.

    On a cost problem the control cost is the problem's own, in the long run. The value rule then
    has a whole curve, with a point for each of some prices, and the lower bound is drawn too.

    Parameters
    ----------
    problem : Problem, CostProblem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    policies : dict or list, optional
        From labels to curves. A pair ``(family, settings)`` has a point ``family(setting)`` for
        each setting, where the family may also be a name. A name such as ``"threshold"`` alone gets
        settings around the one that just meets the objective. Any other name, and a policy, is a
        single point. The default is the textbook's triggers and the value rule.
    state_cost : float or array_like
        The weight Q of the state in the control cost xᵀQx + uᵀRu. A number is that multiple of I.
    input_cost : float or array_like
        The weight R of the input in that cost.
    settled : bool
        Whether to print and draw the scores of the long run. The whole run's cost is mostly that of
        the start's decay, which can make a timer look better than any trigger. The rows have both.
    episodes : int
        How many episodes each simulation runs. The default is 20,000, or 4,000 for each problem of
        a set. More episodes narrow the confidence band.
    steps : int, optional
        The decisions in each episode. The default is ``analysis.run_length(problem)``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    workers : int, optional
        The most processes to use. The default is one for each core. No result depends on it.
    progress : callable, optional
        Called as ``progress(done, total)`` while the work goes on.

    Returns
    -------
    Frontier

    See Also
    --------
    tune : Finds the one setting that just meets the objective.
    benchmark : Ranks single policies.

    Examples
    --------
    >>> curves = frontier("scalar", {"period": ("periodic", [1, 3, 9])}, episodes=200)
    >>> [row["verdict"] for row in curves.rows]
    ['met', 'met', 'violated']
    """
    require_order("frontier(problem, policies)", problem, policies)
    task = presets.resolve(problem)
    effort = scoring.checked_effort(episodes, steps, seed, task)
    costs: dict[str, Any] = {"state_cost": state_cost, "input_cost": input_cost}
    weights = simulator_for(task, 1, **costs)
    costs = {name: weights.cost(name) for name in costs if name not in task.objective.own_weights}
    if costs and not any(map(np.any, costs.values())):
        raise ValueError("a control cost needs state_cost or input_cost; got 0 for both")
    if not settled:
        require_envelope(task, "a frontier of the whole run")
    labelled = by_label(default_curves(task) if policies is None else policies)
    if not labelled or not all(isinstance(label, str) for label in labelled):
        raise ValueError(
            f"policies must be a dict from labels to curves; got {checks.shown(policies)}"
        )
    evaluate = functools.partial(scoring.evaluate, problem=task, **effort._asdict(), **costs)
    with scoring.on_every_core(workers):
        curves = []
        for label, given in labelled.items():
            with files.naming(label):
                curves.append(_points(label, given, Context(task, effort)))
        rows = _rows(evaluate, curves, progress)
        bounds = tuple(_STYLES[task.objective].bounds(task, effort))
    lengths = [effort.length(system) for system in task.systems]
    sizes = int(effort.episodes), effort.length(task), effort.seed
    differing = tuple(lengths) if len(set(lengths)) > 1 else ()
    shows_settled = bool(settled) and _envelope_frontier.has_settled_scores(rows)
    return Frontier(task, rows, costs, *sizes, differing, shows_settled, bounds)


def _rows(
    evaluate: Callable[..., Result], curves: list[list[_Point]], progress: Progress | None
) -> list[dict[str, Any]]:
    """Our own points share the cores. Each curve of a user's is first tried for being copied."""
    code = [policies.users_code([point.policy for point in curve]) for curve in curves]
    ours = [point for curve, held in zip(curves, code, strict=True) if not held for point in curve]
    groups = [
        (ours, []),
        *((curve, held) for curve, held in zip(curves, code, strict=True) if held),
    ]
    rows: list[dict[str, Any]] = []

    def report(done: int, _: int) -> None:
        if progress is not None:
            progress(len(rows) + done, sum(map(len, curves)))

    for points, users_code in groups:
        score = functools.partial(_row, evaluate, points)
        rows += scoring.spread(score, range(len(points)), users_code, report)
    labels = [curve[0].label for curve in curves]
    return sorted(rows, key=lambda row: labels.index(row["policy"]))
