"""What a finished run says about its policy."""

from ett_gym._objectives import COST, ENVELOPE
from ett_gym.problem import ProblemSet, Task, system_of
from ett_gym.scoring import Effort, Evaluation, Result, evaluate
from ett_gym.tuning import tune_common_value, tune_value

CALIBRATED = {
    ENVELOPE: "Calibrated, it met the objective in validation.",
    COST: "Calibrated, its cost was bounded in validation.",
}
MISSED = {
    ENVELOPE: (
        "No checkpoint met the objective in validation, so this is the nearest miss. Train for "
        "more steps, or ask `ett-gym check` whether any policy can meet it."
    ),
    COST: (
        "Its cost was not bounded in validation. Train for more steps, or ask `ett-gym check` "
        "whether any policy has a finite cost."
    ),
}
FAILED_AFRESH = {
    ENVELOPE: "On fresh episodes it violated it.",
    COST: "On fresh episodes its cost was unbounded.",
}
_WELL_ABOVE = 0.15
"""A run that scores this much worse than the value rule says that it has learned badly."""
_LEARNED_BADLY = "so it has learned badly. Try another seed, more steps or the other algorithm."


def quick(problem: Task, effort: Effort) -> Effort:
    """Enough for a rough tuning of the value rule."""
    enough = max(4000 // len(system_of(problem).loops), 500)
    return effort._replace(episodes=min(effort.episodes, enough))


def against_the_value_rule(problem: Task, effort: Effort, fresh: Result) -> str:
    """A run can pass and still have learned badly. A quick tuning shows that."""
    rough, objective = quick(problem, effort), problem.objective
    try:
        if isinstance(problem, ProblemSet):
            rule = evaluate(tune_common_value(problem, rough, None), problem, *rough)
        else:
            rule = evaluate(tune_value(problem, *rough), problem, *rough)
    except ValueError:
        return ""
    ours, theirs = (result.scores[objective.ranked_by] for result in (fresh, rule))
    if rule.verdict != objective.passed or not theirs or not ours >= (1 + _WELL_ABOVE) * theirs:
        return ""
    more = f"{ours / theirs - 1:.0%} more than the value rule's {objective.shown(theirs)}"
    if not (isinstance(fresh, Evaluation) and isinstance(rule, Evaluation)):
        return f" It costs {more}, {_LEARNED_BADLY}"
    if fresh.settled is not None and rule.settled is not None:
        ours, theirs = fresh.settled.transmission_fraction, rule.settled.transmission_fraction
        if ours < (1 + _WELL_ABOVE) * theirs:
            return (
                f" It sends {more}, but that is mostly at the start. Once settled it sends "
                f"{ours:.4f}, and the value rule {theirs:.4f}."
            )
    return f" It sends {more}, {_LEARNED_BADLY}"
