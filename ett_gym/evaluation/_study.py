"""A study file: problems × a grid of their parameters × policies × seeds."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from ett_gym import presets
from ett_gym._defaults import EPISODES, STEPS
from ett_gym._files import files, matrices
from ett_gym._support import checks
from ett_gym.channels import GilbertElliott
from ett_gym.evaluation._recipes import Recipe
from ett_gym.evaluation._user_code import CodeName
from ett_gym.policies import ALGORITHMS
from ett_gym.problem import (
    PLANT_KEYS,
    CostProblem,
    Problem,
    Task,
    is_a_file,
    with_files_read,
    with_its_plant_changed,
)
from ett_gym.scoring import Effort, checked_effort

_VERSION = 2
"""Version 2 lets ``problem`` be a list."""
_KEYS = ("version", "problem", "policies", "seeds", "episodes", "steps", "train_steps", "grid")
_BURST_FIELDS = tuple(field.name for field in dataclasses.fields(GilbertElliott))
MAX_CELLS = 100_000

_Loop = TypeVar("_Loop", Problem, CostProblem)
ChangedFile: TypeAlias = tuple[Task, Mapping[str, Any]] | str
"""A file's task with a grid point's plant, and the changes that are left. Or why there is none."""


@dataclasses.dataclass(frozen=True)
class Cell:
    """One unit of work, with all that it needs: a worker reads no file."""

    task: str | None
    """The problem's label, in a study that lists its problems."""
    problem: Task
    changes: Mapping[str, Any]
    policy: str
    recipe: Recipe
    seed: int
    episodes: int
    steps: int | None
    train_steps: int | None
    is_baseline: bool = False
    """Whether its policy is tuned once, for all the seeds."""
    has_curve: bool = False
    """Whether priced costs are wanted, for learning curves."""
    prices: str | None = None
    """The preset whose priced id named the problem."""
    as_in_its_file: ChangedFile | None = None
    is_compared: bool = False
    """Whether it is a comparison's, and not a sweep's."""

    @property
    def keeps_policy(self) -> bool:
        return self.is_compared or self.recipe.family == "train"

    @property
    def effort(self) -> Effort:
        return Effort(self.episodes, self.steps, self.seed)

    def changed_problem(self) -> Task:
        if isinstance(self.as_in_its_file, str):
            raise ValueError(self.as_in_its_file)
        problem, changes = self.as_in_its_file or (self.problem, self.changes)
        changes = dict(changes)
        bursts = {name: changes.pop(name) for name in _BURST_FIELDS if name in changes}

        def with_bursts(loop: _Loop) -> _Loop:
            known = (
                dataclasses.asdict(loop.channel) if isinstance(loop.channel, GilbertElliott) else {}
            )
            return (
                loop.replace(channel={"type": "gilbert_elliott", **known, **bursts})
                if bursts
                else loop
            )

        return problem.replace(**changes).map(with_bursts)


@dataclasses.dataclass(frozen=True)
class Study:
    """``problem`` is one, or a dict from labels to several. A comparison also has ``baselines``:
    for each task, the rows that it has whatever else was asked for."""

    problem: Task | Mapping[str, Task]
    grid: Mapping[str, list[Any]]
    recipes: Mapping[str, Recipe]
    seeds: list[int]
    episodes: int
    steps: int | None
    train_steps: int | None
    baselines: Callable[[Task], Mapping[str, Recipe]] | None = None
    priced: Mapping[Any, str] = dataclasses.field(default_factory=dict)
    """For each task that a priced id named, its preset."""
    changed_files: Mapping[tuple[Any, int], ChangedFile] = dataclasses.field(default_factory=dict)
    """By task and grid point, where the file gives a change another meaning than the task does."""

    def __post_init__(self) -> None:
        sizes = map(len, [self.tasks, self.recipes, self.seeds, *self.grid.values()])
        size = math.prod(sizes)
        if size > MAX_CELLS:
            raise ValueError(f"a study may have at most {MAX_CELLS} cells; got {size}")

    @classmethod
    def load(cls, path: files.PathLike) -> "Study":
        """The code that it names is not imported yet."""
        with files.naming(path):
            return cls._from_table(files.read_toml(path), Path(path).parent)

    @classmethod
    def _from_table(cls, table: dict[str, Any], folder: Path) -> "Study":
        grid = table.get("grid", {})
        if not isinstance(grid, dict):
            raise ValueError(f"grid must be a [grid] table; got {checks.shown(grid)}")
        files.reject_strays(table, "grid", _KEYS)
        files.check_version(table.get("version", 1), _VERSION, "study")
        checks.reject_unknown(table, _KEYS, "key")
        checks.require_keys(table, ["policies"], "a study")
        named = table.get("problem", "scalar")
        tasks = {
            str(name): presets.resolve(str(name), folder) for name in _listed("problem", named)
        }
        problem = tasks if isinstance(named, list) else tasks[str(named)]
        _check_the_grid(grid, list(tasks.values()))

        names = _listed("policies", table["policies"])
        seeds = [
            checks.integer("seeds", seed, 0) for seed in _listed("seeds", table.get("seeds", 0))
        ]
        episodes, steps, _ = checked_effort(table.get("episodes"), table.get("steps"), 0)
        train_steps = table.get("train_steps")
        grid = {
            name: [_read(name, v, folder) for v in _listed(name, vs)] for name, vs in grid.items()
        }
        # A single problem has the label None.
        sources = {name if isinstance(named, list) else None: name for name in tasks}
        study = cls(
            problem,
            grid,
            {str(name): parsed_recipe(str(name), folder) for name in names},
            seeds,
            episodes if "episodes" in table else EPISODES,
            steps,
            None if train_steps is None else checks.integer("train_steps", train_steps),
            priced=priced_tasks(sources),
        )
        return dataclasses.replace(study, changed_files=dict(study._in_files(sources, folder)))

    def _points(self) -> Iterator[dict[str, Any]]:
        for values in itertools.product(*self.grid.values()):
            yield dict(zip(self.grid, values, strict=True))

    def _in_files(
        self, sources: Mapping[Any, str], folder: Path
    ) -> Iterator[tuple[tuple[Any, int], ChangedFile]]:
        for label, source in sources.items():
            is_changed = is_a_file(source) and self.grid.keys() & PLANT_KEYS
            for number, changes in enumerate(self._points() if is_changed else ()):
                try:
                    task, left = with_its_plant_changed(source, changes, folder)
                except ValueError as error:
                    yield (label, number), str(error)
                    continue
                with contextlib.suppress(ValueError):
                    made = {key: value for key, value in changes.items() if key not in left}
                    if self.tasks[label].replace(**made) == task:
                        continue
                yield (label, number), (task, left)

    @property
    def trains(self) -> bool:
        return any(recipe.family == "train" for recipe in self.recipes.values())

    @property
    def tasks(self) -> Mapping[Any, Task]:
        """A single problem has the label None."""
        return self.problem if isinstance(self.problem, Mapping) else {None: self.problem}

    def episodes_on(self, task: Task) -> int:
        """``episodes`` may be the default, which differs for a set."""
        return checked_effort(self.episodes, None, 0, task).episodes

    def cells(self) -> Iterator[Cell]:
        learns = any(recipe.family in ("train", "learner") for recipe in self.recipes.values())
        has_curve = learns and bool(self.baselines)
        for task, problem in self.tasks.items():
            baselines = self.baselines(problem) if self.baselines else {}
            effort = (self.episodes_on(problem), self.steps, self.train_steps)
            runs = list(itertools.product({**self.recipes, **baselines}.items(), self.seeds))
            for number, changes in enumerate(self._points()):
                for (name, recipe), seed in runs:
                    yield Cell(
                        task,
                        problem,
                        changes,
                        name,
                        recipe,
                        seed,
                        *effort,
                        is_baseline=name in baselines,
                        has_curve=has_curve,
                        prices=self.priced.get(task),
                        as_in_its_file=self.changed_files.get((task, number)),
                        is_compared=bool(self.baselines),
                    )

    def to_dict(self) -> dict[str, Any]:
        """All that the results depend on, in order, with a digest in place of a file or a
        learner."""
        fields = {**vars(self), "steps": self.steps or STEPS, "grid": list(self.grid.items())}
        fields["policies"] = [(name, each.digest) for name, each in fields.pop("recipes").items()]
        if isinstance(self.problem, Mapping):
            fields["problem"] = list(self.problem.items())
        # A folder has these beside the study, as older ones lack them.
        del fields["priced"], fields["changed_files"]
        fields["episodes"] = int(self.episodes)
        for task in (task for task in self.tasks.values() if task.default_episodes != EPISODES):
            fields["set_episodes"] = self.episodes_on(task)
        if fields.pop("baselines"):  # In a comparison, a label need not be the policy's name.
            fields["recipes"] = [_named(recipe) for recipe in self.recipes.values()]
        return files.plain(fields)


def _check_the_grid(grid: Mapping[str, Any], tasks: list[Task]) -> None:
    for key in grid.keys() & {"loops", "slots", "priorities"}:
        if not all(key in task.to_dict() for task in tasks):
            raise ValueError(
                'a grid over loops or slots needs a shared link, such as problem = "fleet", and '
                'one over loops or priorities a contended link, such as "contention"'
            )
    for task in tasks:
        checks.reject_unknown(grid, (*task.changeable, *_BURST_FIELDS), "[grid] key")
    ways_to_set_the_link = {"channel"}, {"success_prob"}, set(_BURST_FIELDS)
    if sum(bool(grid.keys() & way) for way in ways_to_set_the_link) > 1:
        raise ValueError("[grid] may set the link by channel, success_prob or bursts; got several")


def priced_tasks(sources: Mapping[Any, object]) -> dict[Any, str]:
    presets_ = {label: presets.priced_preset(source) for label, source in sources.items()}
    return {label: preset for label, preset in presets_.items() if preset}


def _named(recipe: Recipe) -> list[object]:
    if isinstance(recipe.setting, Recipe):
        return [recipe.family, _named(recipe.setting)]
    if recipe.family == "learner":
        return [recipe.family, {"calibrate": recipe.setting.calibrate}]
    return [recipe.family, None if recipe.digest else recipe.setting]


def _listed(name: str, values: Any) -> list[Any]:
    values = values if isinstance(values, list) else [values]
    if not values or len({repr(value) for value in values}) < len(values):
        raise ValueError(
            f"{name} must list one or more different values; got {checks.shown(values)}"
        )
    try:
        files.to_json(values)
    except TypeError:
        raise ValueError(f"{name} must list numbers or text; got {checks.shown(values)}") from None
    return values


def _read(name: str, value: Any, folder: Path) -> Any:
    """A grid's value, with the contents in place of any file that it names."""
    if name == "loops" and isinstance(value, list):
        return [
            loop if presets.preset_named(loop) else presets.resolve(loop, folder).to_dict()
            for loop in value
        ]
    parts = value.values() if isinstance(value, dict) else [value]
    if any(map(matrices.is_reference, parts)) or (isinstance(value, dict) and "file" in value):
        return files.plain(with_files_read({name: value}, folder)[name])
    return value


def parsed_recipe(name: str, folder: Path) -> Recipe:
    family, _, algo = name.partition(":")
    if family.strip().lower() == "train":
        algo = algo.strip().lower()
        if algo not in ALGORITHMS:  # Those need no torch to be known.
            from ett_gym import training

            checks.choice("algorithm after 'train:'", algo, training.ALGORITHMS)
        return Recipe("train", algo, name)
    return Recipe.parse(name, folder, CodeName)
