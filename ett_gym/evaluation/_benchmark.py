"""Many policies on one problem, under the same noise and losses."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ett_gym import analysis, presets
from ett_gym._support import EPISODES, STEPS, figures, files, versions
from ett_gym.evaluation import _plots
from ett_gym.evaluation._catalog import Effort, Recipe, default_names, describe
from ett_gym.policies import PolicyLike
from ett_gym.problem import Problem
from ett_gym.scoring import Evaluation, Progress, checked_effort, evaluate


@dataclasses.dataclass(frozen=True)
class Entry:
    """One row of a benchmark."""

    name: str
    result: Evaluation


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """Scores in rank order: those that meet the objective first, and then by fraction sent."""

    problem: Problem
    entries: tuple[Entry, ...]
    skipped: Mapping[str, str]
    """The policies that do not apply to the problem, each with the reason."""
    lower_bound: float | None
    """For a scalar plant, the fraction sent below which no policy meets the objective."""

    def to_dict(self) -> dict[str, Any]:
        """The benchmark in JSON's types."""
        return {
            "format": "ett-gym benchmark",
            "version": 1,
            "versions": versions(),
            "problem": self.problem.to_dict(),
            "lower_bound": self.lower_bound,
            "entries": [{"policy": entry.name, **entry.result.to_dict()} for entry in self.entries],
            "skipped": dict(self.skipped),
        }

    def save(self, folder: files.PathLike) -> None:
        """Write ``benchmark.json`` and ``moments.png`` into the folder."""
        files.write_atomically(Path(folder, "benchmark.json"), files.to_json(self))
        if self.entries:
            figure = _plots.plot_moments({entry.name: entry.result for entry in self.entries})
            figures.save_figure(figure, Path(folder, "moments.png"))


def benchmark(
    problem: presets.ProblemLike = "scalar",
    policies: Sequence[str] | Mapping[str, str | PolicyLike] | None = None,
    episodes: int = EPISODES,
    steps: int = STEPS,
    seed: int = 0,
    *,
    model: presets.ProblemLike | None = None,
    progress: Progress | None = None,
) -> Benchmark:
    """Score several policies on one problem and rank them.

    Parameters
    ----------
    problem : Problem, preset name or path
    policies : list of names, or dict from labels to names or policies, optional
        :func:`make_policy` lists the names. The default is every reference policy that suits
        the problem, along with the lower bound on sends if the plant is scalar.
    episodes, steps, seed : int
        As for :func:`evaluate`.
    model : Problem, preset name or path, optional
        Build the named policies for this problem instead, to see what a wrong model costs.
    progress : callable, optional
        Called with the rows done and their total.
    """
    problem = presets.resolve(problem)
    believed = checked_model(problem, model)
    episodes, steps, seed = checked_effort(episodes, steps, seed)
    with_bound = policies is None and problem.dimension == 1
    wanted = default_names(believed) if policies is None else policies
    if isinstance(wanted, str):
        wanted = [wanted]
    labelled = wanted if isinstance(wanted, Mapping) else {name: name for name in wanted}
    # Every name is checked before any work starts.
    rows = {k: Recipe.parse(v) if isinstance(v, str) else v for k, v in labelled.items()}

    entries, skipped, total = [], {}, len(rows) + with_bound
    for done, (label, policy) in enumerate(rows.items()):
        if progress is not None:
            progress(done, total)
        if isinstance(policy, Recipe):
            try:
                policy = policy.build(believed, Effort(episodes, steps, seed))
            except ValueError as error:
                skipped[label] = str(error)
                continue
            if label == labelled[label]:
                label = describe(label, policy)
        entries.append(Entry(label, evaluate(policy, problem, episodes, steps, seed)))
    order = ("met", "inconclusive", "violated")
    entries.sort(key=lambda e: (order.index(e.result.verdict), e.result.transmission_fraction))
    # With no policy that meets the objective, a floor on its cost would suggest that one exists.
    with_bound = with_bound and any(entry.result.verdict != "violated" for entry in entries)
    bound = analysis.transmission_lower_bound(problem, steps) if with_bound else None
    if progress is not None:
        progress(total, total)
    return Benchmark(problem, tuple(entries), skipped, bound)


def checked_model(problem: Problem, model: presets.ProblemLike | None) -> Problem:
    believed = problem if model is None else presets.resolve(model)
    if believed.dimension != problem.dimension:
        raise ValueError(
            f"model must have the problem's dimension, {problem.dimension}; "
            f"got {believed.dimension}"
        )
    return believed
