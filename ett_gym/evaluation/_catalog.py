"""Policies by name, as the command line, benchmarks and studies give them."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from ett_gym import _checks, analysis, policies, presets
from ett_gym._defaults import EPISODES, STEPS
from ett_gym.evaluation import _tuning
from ett_gym.policies._network import ALGORITHMS
from ett_gym.problem import Problem

_ALIASES = {"event-triggered": "paper", "exact-lookahead": "exact", "age-of-information": "age"}
_PLAIN = {"always": policies.Always, "never": policies.Never}
_SETTINGS = {
    "random": ("probability", _checks.probability),
    "periodic": ("period", _checks.integer),
    "age": ("age", _checks.integer),
    "threshold": ("level", _checks.non_negative),
    "paper": ("horizon", _checks.integer),
    "exact": ("horizon", _checks.integer),
}
_NAMES = (*_PLAIN, *_SETTINGS, "optimal", *ALGORITHMS)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A checked policy name. It holds a file's contents, so it can travel to another machine."""

    family: str
    setting: Any = None

    @classmethod
    def parse(cls, text: str, folder: Path = Path()) -> "Recipe":
        family, colon, setting = (part.strip() for part in text.lower().partition(":"))
        family = _ALIASES.get(family.replace("_", "-"), family)
        if family not in _NAMES:
            path = folder / text
            if path.is_dir():
                path /= "policy.npz"
            if not (path.exists() or path.suffix or os.sep in text):
                hint = _checks.suggestion(text, _NAMES)
                raise ValueError(f"policy {text!r} is neither a file nor a name. {hint}")
            return cls("file", policies.load(path).to_bytes())
        if not colon:
            return cls(family)
        if family in ALGORITHMS:
            return cls("file", policies.pretrained(setting, family).to_bytes())
        if family not in _SETTINGS:
            raise ValueError(f"the policy {family!r} takes no setting; got {text!r}")
        name, check = _SETTINGS[family]
        try:
            value = float(setting)
        except ValueError:
            raise ValueError(f"{name} must be a number, as in '{family}:1'; got {text!r}") from None
        return cls(family, check(name, value))

    def build(self, problem: Problem, episodes: int, steps: int, seed: int) -> policies.Policy:
        """The policy for this problem. ``ValueError`` means that the recipe does not apply."""
        family, setting = self.family, self.setting
        given = () if setting is None else (setting,)
        match family:
            case "file":
                return policies.Network.from_bytes(setting)
            case "random":
                return policies.Random(*given)
            case "periodic":
                return policies.Periodic(setting or _longest_period(problem))
            case "age" if given:
                return policies.AgeOfInformation(setting)
            case "age":
                return _tuning.tune_age(problem, episodes, steps, seed)
            case "threshold" if given:
                return policies.Threshold(setting)
            case "threshold":
                return _tuning.tune_threshold(problem, episodes, steps, seed)
            case "paper":
                return policies.EventTriggered(problem, *given)
            case "exact":
                return policies.ExactLookahead(problem, *given)
            case "optimal":
                return policies.Optimal(problem)
            case _ if family in _PLAIN:
                return _PLAIN[family]()
        if (preset := preset_of(problem)) is None:
            raise ValueError(
                f"{family} is shipped for the presets only. Train one with `ett-gym train`, or "
                f"borrow a preset's of the same dimension, as in '{family}:scalar'."
            )
        return policies.pretrained(preset, family)


def preset_of(problem: Problem) -> str | None:
    return next((name for name in presets.ENV_IDS if presets.resolve(name) == problem), None)


def _longest_period(problem: Problem) -> int:
    if (period := analysis.longest_period(problem)) is None:
        raise ValueError("no periodic schedule meets the objective, by its exact moments")
    return period


def describe(name: str, policy: Any) -> str:
    """The name with the setting that was chosen for it, as in ``threshold:0.8``."""
    setting = _SETTINGS.get(name, ("",))[0]
    if setting in ("", "horizon"):
        return name
    return f"{name}:{getattr(policy, setting):g}"


def make_policy(
    name: str,
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int = STEPS,
    seed: int = 0,
) -> policies.Policy:
    """The policy that a name stands for on the command line.

    ======================  ====================================================================
    ``paper[:D]``           the paper's rule, with horizon 1 by default
    ``exact[:D]``           the exact look-ahead
    ``threshold[:LEVEL]``   tuned by default, with ``episodes``, ``steps`` and ``seed``
    ``age[:STEPS]``         age of information, tuned likewise
    ``periodic[:T]``        by default the longest period whose exact moments meet the objective
    ``random[:P]``          P is 0.5 by default
    ``always``, ``never``
    ``optimal``             dynamic programming, for n = 1
    ``ppo[:PRESET]``        a shipped learner, as is ``dqn[:PRESET]``
    a path                  a policy file, or the folder of a training run
    ======================  ====================================================================
    """
    return Recipe.parse(name).build(presets.resolve(problem), episodes, steps, seed)
