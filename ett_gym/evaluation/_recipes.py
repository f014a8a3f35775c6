"""From a policy's name to the policy."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ett_gym import policies, presets, scoring, tuning
from ett_gym._defaults import EPISODES
from ett_gym._objectives import COST, ENVELOPE
from ett_gym._support import checks
from ett_gym.evaluation._catalog import (
    ALIASES,
    FAMILIES,
    NAMES,
    SELF_TUNING,
    SET_FAMILIES,
    SHIELDED,
    TITLES,
    Context,
    Family,
    families_for,
    family_of,
)
from ett_gym.evaluation._run_code import RunCode
from ett_gym.evaluation._user_code import imported_policy, names_code
from ett_gym.evaluation._wrong_model import named_truth
from ett_gym.problem import Task, require_envelope, require_order, system_of, true_loop

_R = TypeVar("_R")
_Loader = Callable[[str, Path], object]
_LONGEST_LABEL = 32


def _numbers(family: Family, text: str) -> tuple[float, ...]:
    """The settings of a name that takes several. Building the policy checks their range."""
    names = family.settings
    with contextlib.suppress(ValueError):
        found = tuple(map(float, text.split(",")))
        if family.needed_settings <= len(found) <= len(names):
            return tuple(map(checks.non_negative, names, found))
    raise ValueError(
        f"{family.name} takes {' and '.join(f'a {name}' for name in names)}, none negative, as in "
        f"{family.usage!r}; got {text!r}"
    )


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A checked policy name. It holds a file's contents, so it can travel to another machine."""

    family: str
    setting: Any = None
    text: str = ""
    """The name as it was written."""

    @classmethod
    def parse(cls, text: str, folder: Path = Path(), load: _Loader = imported_policy) -> Recipe:
        """``load`` gives what stands for the user's code, if the name has any."""
        return dataclasses.replace(cls._parsed(text, folder, load), text=text)

    @classmethod
    def _parsed(cls, text: str, folder: Path, load: _Loader) -> Recipe:
        name, colon, setting = (part.strip() for part in text.partition(":"))
        name = name.lower().replace("_", "-")
        name = ALIASES.get(name, name)
        if name not in NAMES:
            path = folder / text
            if path.is_dir():
                path /= "policy.npz"
            if names_code(text) and not path.exists():
                return cls("code", load(text, folder))
            if not (path.exists() or path.suffix or os.sep in text):
                hint = checks.suggestion(text, sorted(NAMES))
                raise ValueError(f"policy {text!r} is neither a file nor a name. {hint}")
            return cls("file", policies.file_of(policies.load(path)))
        if NAMES[name].build is None and not setting:
            raise ValueError(f"{name} needs another policy after it, as in '{name}:mine.npz'")
        if not colon:
            return cls(name)
        if name in (SHIELDED, SELF_TUNING, "ledger", "calibrated"):
            return cls(name, cls.parse(setting, folder, load))
        if name in policies.ALGORITHMS:
            return cls("file", policies.pretrained(setting, name).to_bytes())
        family = NAMES[name]
        if family.build_with is None:
            raise ValueError(f"the policy {name!r} takes no setting; got {text!r}")
        if family.settings:
            numbers = _numbers(family, setting)
            family.build_with(presets.contention(), numbers)  # Refuses what is out of range.
            return cls(name, numbers)
        try:
            value = float(setting)
        except ValueError:
            raise ValueError(
                f"{family.setting} must be a number, as in '{name}:1'; got {text!r}"
            ) from None
        return cls(name, family.check(family.setting, value))

    @property
    def digest(self) -> str | None:
        """Of the policy file or the learner that it holds, if any."""
        if isinstance(self.setting, Recipe | RunCode):
            return self.setting.digest
        return hashlib.sha256(self.setting).hexdigest() if self.family == "file" else None

    @property
    def innermost(self) -> Recipe:
        """The policy inside ``shielded:``, ``ledger:`` and their like."""
        return self.setting.innermost if isinstance(self.setting, Recipe) else self

    @property
    def needs_the_value_rule(self) -> bool:
        """Whether building it tunes that rule."""
        return self.innermost.family in ("value", SHIELDED, SELF_TUNING)

    def with_innermost(self, setting: object) -> Recipe:
        if isinstance(self.setting, Recipe):
            setting = self.setting.with_innermost(setting)
        return dataclasses.replace(self, setting=setting)

    @property
    def code(self) -> RunCode | None:
        """The user's learner or policy in it, once a study has taken that in."""
        setting = self.innermost.setting
        return setting if isinstance(setting, RunCode) else None

    def build(self, context: Context) -> policies.PolicyLike:
        """The policy for this problem. ``ValueError`` means that the recipe does not apply."""
        if self.family == "code":
            return self.setting
        if self.family == "file":
            return self._from_its_file(context.problem)
        if self.family == SHIELDED:
            policies.require_one_loop(context.problem)
        if self.family in (SHIELDED, SELF_TUNING, "calibrated") and self.setting is not None:
            return self._around_another(context)
        family = family_of(self.family, context.problem)
        if family is None:
            return self._on_another_kind_of_task(context)
        if isinstance(self.setting, Recipe):
            loop = presets.resolve_loop(context.problem)
            return policies.Ledger(loop, self.setting.build(context))
        if self.setting is None or family.build_with is None:
            assert family.build is not None
            return family.build(context)
        return family.build_with(context.problem, self.setting)

    def _from_its_file(self, task: Task) -> policies.PolicyLike:
        policy = policies.from_bytes(self.setting)
        if isinstance(policy, policies.Network):
            return policy.scheduling(system_of(task).scheduled_slots)
        return policy

    def _around_another(self, context: Context) -> policies.PolicyLike:
        if self.family == SHIELDED:
            return policies.Shielded(self.setting.build(context), context.problem)
        if self.family == SELF_TUNING:
            policies.SelfTuning(policies.Never(), context.problem)  # Refuses it before any tuning.
            return policies.SelfTuning(self.setting.build(context), context.problem)
        # Its evaluation will say so, if the guard does the work.
        with warnings.catch_warnings(action="ignore", category=tuning.GuardWarning):
            return context.tuned(functools.partial(tuning.calibrate, self.setting.build(context)))

    def _on_another_kind_of_task(self, context: Context) -> policies.PolicyLike:
        """Loops that contend may each have a single loop's trigger. Anything else is refused."""
        system = system_of(context.problem)
        name = self.family
        is_for_a_loop = (name, "loop", ENVELOPE) in FAMILIES
        if (name, system.kind, ENVELOPE) in FAMILIES:
            require_envelope(context.problem, f"the policy {name!r}")
        if name in SET_FAMILIES and not is_for_a_loop:
            raise ValueError(f"{name} is for a set of problems, such as scalar-set")
        if system.decisions.contends and is_for_a_loop:
            alone = {p: self.build(context._replace(problem=p)) for p in system.distinct_loops}
            if len(alone) == 1:
                return alone[system.loops[0]]
            return [alone[loop] for loop in system.loops]

        title = TITLES[system.kind]
        if (name, system.kind, COST) in FAMILIES:
            title += " with an envelope"
        others = ", ".join(row.name for row in families_for(system.kind, system.objective))
        raise ValueError(f"{name} is not for {title}, which has {others}")


def _label_of(given: object) -> str:
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if policies.is_built_in(given) and len(text := repr(given)) <= _LONGEST_LABEL:
        return text
    return getattr(given, "__name__", type(given).__name__).strip("<>")


def by_label(given: object) -> Mapping[str, Any]:
    """Without a label, a name is its own, and an object gets its function's or its class's."""
    if isinstance(given, Mapping):
        return given
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    labelled: dict[str, object] = {}
    for each in [given] if is_one else given:  # type: ignore[attr-defined]
        label = first = _label_of(each)
        for number in itertools.count(2):
            if label not in labelled or labelled[label] is each or isinstance(each, str):
                break
            label = f"{first} ({number})"
        labelled[label] = each
    return labelled


def describe(name: str, policy: Any) -> str:
    """The name with the setting that was chosen for it, as in ``threshold:0.8``."""
    outer, _, inner = name.partition(":")
    if isinstance(policy, list):
        return name
    if not (outer in NAMES or outer in ALIASES):  # A file, or code.
        return name
    if isinstance(policy, policies.Aloha):
        return f"aloha:{policy.level:g},{policy.probability:g}"
    if outer == "ledger" and inner:
        return f"ledger:{describe(inner, policy.guarded)}"
    if name == SHIELDED and isinstance(policy.policy, policies.Never):
        return f"{name}:never"  # The value rule could not be tuned.
    if outer in ("calibrated", SHIELDED, SELF_TUNING) and inner:
        return f"{outer}:{describe(inner, policy.policy)}"
    kind: Any = policy.link.kind if hasattr(policy, "link") else "loop"
    family = FAMILIES.get((name, kind, ENVELOPE))  # A name has the same setting on any objective.
    if family is None or not (family.setting and family.shown):
        return name
    return f"{name}:{getattr(policy, family.setting):g}"


def make_policy(
    name: str,
    problem: presets.ProblemLike,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: scoring.Progress | None = None,
) -> policies.PolicyLike:
    """The policy that a name stands for on the command line.

    ``name`` is one of those that ``ett-gym evaluate --help`` lists, such as ``"paper"``,
    ``"threshold"`` or ``"threshold:0.8"``, or a policy file, or the folder of a training run.
    ``"module:name"`` and ``"file.py:name"`` name a policy of your own, and run that file.
    A policy that needs tuning is tuned with ``episodes``, ``steps`` and ``seed``.

    Parameters
    ----------
    name : str
        A policy's name, as in ``"value"`` or ``"threshold:0.8"``, a path, or ``"file.py:name"``.
    problem : Problem, CostProblem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    episodes : int
        How many episodes each simulation runs. The default is 20,000, or 4,000 for each problem of
        a set. More episodes narrow the confidence band.
    steps : int, optional
        The decisions in each episode. The default is ``analysis.run_length(problem)``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    progress : callable, optional
        Called with the work done and its total.

    Returns
    -------
    Policy
        An object with ``predict``. For unlike loops that contend it may be a list of them, and
        ``"informed"`` is a list with one for each member of the set.

    Examples
    --------
    >>> make_policy("periodic", "scalar")
    Periodic(3)
    """
    task = presets.resolve(problem)
    effort = scoring.checked_effort(episodes, steps, seed, task)
    with scoring.on_every_core():
        return Recipe.parse(name).build(Context(task, effort, progress))


def resolved_policy(
    call: str,
    policy: policies.PolicyLike | str | os.PathLike[str],
    problem: presets.ProblemLike,
    workers: int | None = None,
    **effort: Any,
) -> policies.PolicyLike:
    """What a public function was given as its policy, with a name or a path turned into the object.

    ``call`` shows that function's arguments, for the error if they are swapped.
    """
    require_order(call, problem, policy)
    if not isinstance(policy, str | os.PathLike):
        return policy
    with scoring.on_every_core(workers):
        return make_policy(os.fspath(policy), problem, **effort)


def _taking_names(function: Callable[..., _R]) -> Callable[..., _R]:
    """For a function of (policy, problem, episodes, steps, seed). A name is tuned with those."""
    call, names = f"{function.__name__}(policy, problem)", ("episodes", "steps", "seed")

    @functools.wraps(function, assigned=("__name__", "__qualname__", "__doc__", "__annotations__"))
    def public(policy: Any, problem: Any, *arguments: Any, **options: Any) -> _R:
        settings = dict(zip(names, arguments, strict=False))
        settings |= {key: options[key] for key in options.keys() & {*names, "workers"}}
        if options.get("truth") is not None:  # A bad one is refused before any tuning.
            require_order(call, problem, policy)
            options["truth"] = true_loop(presets.resolve(problem), named_truth(options["truth"]))
        policy = resolved_policy(call, policy, problem, **settings)
        return function(policy, problem, *arguments, **options)

    return public


evaluate, calibrate = _taking_names(scoring.evaluate), _taking_names(tuning.calibrate)
