"""Many policies on one problem, with common random numbers."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._defaults import EPISODES, NO_COST, STEPS, SuitedCount
from ett_gym._workers import parallel
from ett_gym.checker import check, infeasibility_proofs
from ett_gym.evaluation._benchmark_jobs import CENTRAL, DIED, Extra, Jobs
from ett_gym.evaluation._catalog import INFORMED, LEDGER_WORK, SHIELDED, Context, default_names
from ett_gym.evaluation._ranking import Benchmark, Entry
from ett_gym.evaluation._recipes import Recipe, by_label
from ett_gym.evaluation._wrong_model import (
    about_the_truth,
    checked_model,
    named_truth,
    warn_of_what_a_model_leaves_out,
)
from ett_gym.moments import run_length, schedule_meets
from ett_gym.policies import Ledger, PolicyLike, why_no_proof_on
from ett_gym.problem import (
    Problem,
    Task,
    TruthLike,
    require_order,
    system_of,
    true_loop,
)
from ett_gym.scoring import (
    Progress,
    Result,
    checked_effort,
    evaluate,
    require_independent_episodes,
)
from ett_gym.simulation import simulator_for

_BUDGET = 4.5e7
"""Episodes × steps × (n + 1) in each row, for a table of about a minute at most on two cores."""
_LEAST_EPISODES = 500


def affordable_episodes(task: Task, steps: int | None) -> int:
    """The usual number, or fewer where a run of the default length is long or the plant is large.

    A preset always gets them all, so that its table has the leaderboard's verdicts.
    """
    usual = checked_effort(None, None, 0, task).episodes
    system = system_of(task)
    if steps is not None or presets.preset_of(task):
        return usual
    length = STEPS if task.objective.shrinks_long_runs else run_length(task)
    share = _BUDGET / (length * (system.dimension + len(system.loops)))
    return SuitedCount(min(max(int(float(f"{share:.2g}")), _LEAST_EPISODES), usual))


def benchmark(
    problem: presets.ProblemLike = "scalar",
    policies: Sequence[str | PolicyLike] | Mapping[str, str | PolicyLike] | None = None,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    model: presets.ProblemLike | None = None,
    truth: TruthLike | None = None,
    state_cost: ArrayLike = NO_COST,
    input_cost: ArrayLike = NO_COST,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Benchmark:
    """Score several policies on one problem and rank them.

    Named policies are built and scored on all cores, with the results that one core would give.

    Parameters
    ----------
    problem : Problem, CostProblem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    policies : list of names, or dict from labels to names or policies, optional
        :func:`make_policy` lists the names. The default is every built-in policy that suits
        the problem, along with the lower bound on sends if the plant is scalar. A cost problem's
        table always has the lower bound on its cost, if one is known.
    episodes : int
        How many episodes tune and score each row. The default is 20,000, or 4,000 for each problem
        of a set. None takes fewer for a slow or large plant, as the command does.
    steps : int, optional
        The decisions in each episode. The default is ``analysis.run_length(problem)``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    model : Problem, preset name or path, optional
        Build the named triggers for this problem instead. The gain, the filter and the predictor
        stay those of ``problem``. To get those wrong too, use ``truth``.
    truth : problem, preset name, path or function, optional
        Build everything for ``problem``, and score it on this loop, as :func:`evaluate` does.
    state_cost, input_cost : float or array_like
        The weights Q and R of the control cost xᵀQx + uᵀRu. It gets a column, and is subtracted
        from the return. A cost problem has its own.
    workers : int, optional
        The most processes to use, this one included. The default is one for each core.
    progress : callable, optional
        Called with the rows done and their total.

    Returns
    -------
    Benchmark

    See Also
    --------
    evaluate : Scores one policy.
    compare : Scores learners over several tasks and seeds.
    frontier : Scores families of triggers over their settings.

    Examples
    --------
    >>> table = benchmark("scalar", ["paper", "ledger", "never"], episodes=2000)
    >>> [entry.name for entry in table.entries]
    ['ledger', 'paper', 'never']
    """
    require_order("benchmark(problem, policies)", problem, policies)
    # A priced id's prices count in the return.
    reward: dict[str, Any] = {
        "state_cost": state_cost,
        "input_cost": input_cost,
        "prices": presets.priced_preset(problem),
    }
    problem = presets.resolve(problem)
    if not (state_cost is NO_COST and input_cost is NO_COST):
        simulator_for(problem, 1, state_cost=state_cost, input_cost=input_cost)  # Checks them.
    believed = checked_model(problem, model, truth)
    about_the_model = warn_of_what_a_model_leaves_out(problem, believed)
    real = None if truth is None else true_loop(problem, named_truth(truth))
    reward["truth"] = real
    if episodes is None:
        episodes = affordable_episodes(problem, steps)
    effort = checked_effort(episodes, steps, seed, problem)
    if real is not None:
        require_independent_episodes(real, effort.episodes)  # Before any tuning.
    workers = parallel.checked_workers(workers)
    labelled = by_label(default_names(believed) if policies is None else policies)
    # Every name is checked before any work starts.
    recipes = {
        label: Recipe.parse(os.fspath(given))
        if isinstance(given, str | os.PathLike)
        else Recipe("code", given)
        for label, given in labelled.items()
    }
    infeasible = check(problem) if truth is None and infeasibility_proofs(problem) else None

    context = Context(believed, effort, asked_for=policies is not None, value_rules={})
    jobs = Jobs(problem, recipes, context, reward)
    has_a_bound = policies is None or problem.objective.always_has_its_bound
    if has_a_bound and not infeasible and truth is None:
        jobs.add_the_extras()
    found = jobs.run(workers, progress)

    for label, recipe in recipes.items():
        if recipe.family == INFORMED and isinstance(found[label], Entry):
            found[Extra.REFERENCE] = found[label]  # An oracle is shown, but not ranked.
            found[label] = None

    entries = [found[label] for label in labelled if isinstance(found[label], Entry)]
    entries.sort(key=lambda entry: entry.result.rank)
    skipped = {label: found[label] for label in labelled if isinstance(found[label], str)}
    bound = found.get(Extra.LOWER_BOUND)
    reference = found.get(Extra.REFERENCE)
    if isinstance(reference, str):
        skipped[CENTRAL], reference = reference, None
    # Where no policy meets the objective, a lower bound would suggest that one does.
    if bound == DIED or all(entry.result.verdict == "violated" for entry in entries):
        bound = None
    note = about_the_model if real is None else about_the_truth(real)
    return Benchmark(problem, tuple(entries), skipped, bound, infeasible, reference, note)


def score_ledger(problem: Problem, episodes: int, steps: int | None, seed: int) -> Result | None:
    """The ledger's scores from a few seconds' worth of episodes, or None where it does not apply.

    Its verdict is proved, so the episodes serve only to measure how much it sends.
    """
    if not schedule_meets(problem):
        return None
    ledger = Ledger(problem)
    effort = checked_effort(episodes, steps, seed)
    affordable = LEDGER_WORK / (10 * ledger.work * effort.length(problem))
    return evaluate(ledger, problem, int(min(episodes, max(affordable, 16))), steps, seed)


def score_shield(
    problem: Problem, episodes: int, steps: int | None, seed: int, progress: Progress | None = None
) -> Result | None:
    """The scores of the shielded value rule, or None where the shield has no proof."""
    if why_no_proof_on(problem):
        return None
    context = Context(problem, checked_effort(episodes, steps, seed), progress)
    try:
        shielded = Recipe(SHIELDED).build(context)
    except ValueError:  # The value rule does not apply.
        return None
    return evaluate(shielded, problem, *context.effort, progress=progress)
