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
from numpy.typing import ArrayLike

from ett_gym import policies, presets, scoring, tuning
from ett_gym._defaults import EPISODES
from ett_gym._files import files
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
from ett_gym.evaluation import _plots
from ett_gym.evaluation._catalog import Context, default_curves, family_of
from ett_gym.evaluation._ranking import FORCED, fewer_episodes
from ett_gym.evaluation._recipes import Recipe, by_label
from ett_gym.evaluation._user_code import imported, names_code
from ett_gym.policies import PolicyLike
from ett_gym.problem import Task, require_order, stand_in
from ett_gym.scoring import Evaluation, Progress, shown_peak, shown_steps
from ett_gym.simulation import simulator_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curve: TypeAlias = str | PolicyLike | tuple[str | Callable[[Any], PolicyLike], Iterable[object]]
_MOST_POINTS = 10_000
_RUNS_AWAY = 1e3
"""A peak ratio from which a point counts as diverged, even if no episode saturated."""


@dataclasses.dataclass(frozen=True)
class Frontier(Tabular):
    """What :func:`frontier` found. ``print`` gives the table.

    Attributes
    ----------
    problem : Problem, SharedLink, ContendedLink or ProblemSet
        What the policies were scored on.
    rows : list of dict
        One for each point: ``policy``, ``setting`` (None for a single policy),
        ``transmission_fraction``, ``control_cost``, ``peak_ratio``, ``verdict`` and ``diverged``.
        Those three numbers are the whole run's. ``settled_fraction``, ``settled_control_cost`` and
        ``settled_ratio`` are the long run's, or None if the run is too short for them. All six are
        estimates with 95% intervals. A setting is the object that was given.
        A shielded policy's row also has ``shield_share`` and ``episodes``.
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
    """

    problem: Task
    rows: list[dict[str, Any]] = dataclasses.field(repr=False)
    costs: dict[str, Any]
    episodes: int
    steps: int
    seed: int
    member_steps: tuple[int, ...] = ()
    settled: bool = False

    def _records(self) -> list[dict[str, Any]]:
        return self.rows

    def _table(self) -> Table:
        def cells(shown: Callable[[dict[str, Any]], str]) -> list[str]:
            return [shown(row) for row in self.rows]

        def cost(row: dict[str, Any]) -> str:
            return "diverged" if row["diverged"] else row[cost_key].shown_at_any_size()

        sent_key, cost_key, _ = _plots.FRONTIER_KEYS[self.settled]
        headings = _plots.FRONTIER_HEADINGS[self.settled]
        columns = [
            Column("policy", cells(lambda row: row["policy"]), False),
            Column("setting", cells(lambda row: _shown_setting(row["setting"]))),
            Column(headings[0], cells(lambda row: row[sent_key].shown(4))),
            Column(headings[1], cells(cost)),
            Column("peak", cells(lambda row: shown_peak(row["peak_ratio"]))),
            Column("verdict", cells(lambda row: row["verdict"]), False),
        ]
        notes = [
            "Peak: the largest E‖x‖² / envelope. The peak and the verdict are the whole run's.",
            "Intervals and simulated verdicts are at 95%.",
        ]
        if self.settled:
            ratios = cells(lambda row: shown_peak(row["settled_ratio"]))
            columns.insert(4, Column(scoring.SETTLED_RATIO, ratios))
            means = f"The cost xᵀQx + uᵀRu and {scoring.SETTLED_RATIO} are means over those steps."
            notes = [scoring.SETTLED, means, *notes]
        else:
            notes.insert(
                0, "Control cost: the mean of xᵀQx + uᵀRu per step, the start's decay included."
            )
            if not _has_settled_scores(self.rows):
                notes.append("The run is too short for settled scores. More steps would give them.")
        if shielded := [row for row in self.rows if "shield_share" in row]:
            shares = cells(lambda r: f"{r['shield_share']:.1%}" if "shield_share" in r else "")
            columns.insert(-1, Column("forced", shares, part=1))
            notes.append(FORCED)
            notes += fewer_episodes({r["policy"]: r["episodes"] for r in shielded}, self.episodes)
        lengths = self.member_steps or [self.steps]
        title = f"{self.episodes:,} episodes of {shown_steps(lengths)}, seed {self.seed}"
        return Table(title, columns, notes, keys=2)

    def plot(self) -> Figure:
        """The control cost and the second moment against the fraction sent."""
        return _plots.plot_frontier(self.rows, self.settled)

    def to_dict(self) -> dict[str, Any]:
        """The frontier in JSON's types."""
        head = {"format": "ett-gym frontier", "version": 1, "versions": versions()}
        return files.plain(head | vars(self) | {"rows": self._stored_rows()})

    def _stored_rows(self) -> list[dict[str, Any]]:
        return [row | {"setting": _stored_setting(row["setting"])} for row in self.rows]

    def save(self, folder: files.PathLike) -> None:
        """Write ``frontier.json``, ``frontier.csv`` and ``frontier.png`` into the folder."""
        files.write_atomically(Path(folder, "frontier.json"), files.to_json(self))
        rows = list(map(flattened, self._stored_rows()))
        files.write_rows(Path(folder, "frontier.csv"), rows, all_columns(rows))
        files.save_figure(self.plot(), Path(folder, "frontier.png"))


def _has_settled_scores(rows: Iterable[Mapping[str, object]]) -> bool:
    return all(row.get("settled_fraction") is not None for row in rows)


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
    if recipe.setting is not None or family is None or family.build_with is None:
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
        policies.as_policy(given, stand_in(context.problem))  # Refuses it before any work.
        return [_Point(label, None, given)]
    settings = list(itertools.islice(settings, _MOST_POINTS + 1))
    if not 0 < len(settings) <= _MOST_POINTS:
        raise ValueError(f"a family needs 1 to {_MOST_POINTS:,} settings")
    return [
        _Point(label, setting, tuning.member_of(family, setting, context.problem))
        for setting in settings
    ]


def _of_a_shield(result: Evaluation) -> dict[str, object]:
    return {"shield_share": result.shield_share, "episodes": result.episodes}


def _row(
    evaluate: Callable[[PolicyLike], Evaluation], points: Sequence[_Point], place: int
) -> dict[str, Any]:
    label, setting, policy = points[place]
    try:
        result = evaluate(policy)
    except Exception as error:
        at = "" if setting is None else f" at the setting {setting!r}"
        raise ValueError(f"{label!r} failed{at}: {error!r}") from error
    # The confidence band holds at all steps at once, so its highest ends enclose the highest ratio.
    low, high = (
        max(float((getattr(part, end) / part.envelope)[1:].max()) for part in result.parts)
        for end in ("band_low", "band_high")
    )
    settled = result.settled
    return {
        "policy": label,
        "setting": setting.item() if isinstance(setting, np.generic) else setting,
        "transmission_fraction": result.transmission_fraction,
        "control_cost": result.control_cost,
        "peak_ratio": Estimate(result.peak_ratio, low, high),
        "verdict": result.verdict,
        "diverged": bool(result.diverged_episodes or result.peak_ratio > _RUNS_AWAY),
        "settled_fraction": settled and settled.transmission_fraction,
        "settled_control_cost": settled and settled.control_cost,
        "settled_ratio": settled and settled.ratio,
    } | ({} if result.shield_share is None else _of_a_shield(result))


def frontier(
    problem: presets.ProblemLike = "scalar",
    policies: Mapping[str, Curve] | Sequence[str] | None = None,
    *,
    state_cost: ArrayLike = 1.0,
    input_cost: ArrayLike = 0.0,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    settled: bool = True,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Frontier:
    """Trace the trade-off between control cost and traffic, for families of triggers.

    Every point is what :func:`evaluate` gives with the same arguments, so all are scored with
    common random numbers.

    Parameters
    ----------
    problem : Problem, SharedLink, ContendedLink, ProblemSet, preset name or path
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
    if not any(np.any(weights.cost(name)) for name in costs):
        raise ValueError("a control cost needs state_cost or input_cost; got 0 for both")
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
    given_costs = {name: weights.cost(name) for name in costs}
    lengths = [effort.length(system) for system in task.systems]
    sizes = int(effort.episodes), effort.length(task), effort.seed
    differing = tuple(lengths) if len(set(lengths)) > 1 else ()
    shows_settled = bool(settled) and _has_settled_scores(rows)
    return Frontier(task, rows, given_costs, *sizes, differing, shows_settled)


def _rows(
    evaluate: Callable[..., Evaluation], curves: list[list[_Point]], progress: Progress | None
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
