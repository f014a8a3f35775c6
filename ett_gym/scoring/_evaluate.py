"""The public door to the scores."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from numpy.typing import ArrayLike

from ett_gym import policies, presets, simulation
from ett_gym._agents import models
from ett_gym._defaults import EPISODES, NO_COST, TRANSMIT_COST, VIOLATION_COST, SuitedCount
from ett_gym._objectives import COST, ENVELOPE, Objective
from ett_gym._support import progress_bar
from ett_gym._workers import parallel
from ett_gym.checker import infeasibility_proofs
from ett_gym.policies import PolicyLike
from ett_gym.problem import Task, TrueLoop, TruthLike
from ett_gym.scoring._cost_result import CostEvaluation, Result
from ett_gym.scoring._findings import Code
from ett_gym.scoring._long_run import simulate_cost
from ett_gym.scoring._result import Evaluation, with_finding
from ett_gym.scoring._shields import episodes_with_copies
from ett_gym.scoring._simulate import REPORTING, Progress, checked_effort
from ett_gym.scoring._tasks import on_every_core, simulate
from ett_gym.scoring._truth import checked_truth, require_independent_episodes, what_it_rests_on
from ett_gym.scoring._verdict import LEAST_EPISODES
from ett_gym.simulation import PricesLike

SIMULATIONS: dict[Objective, Callable[..., Result]] = {ENVELOPE: simulate, COST: simulate_cost}
"""For each objective, :func:`evaluate` on a chosen stream of random numbers."""
_REMEDIES = {ENVELOPE: Code.CALIBRATE, COST: Code.ADD_A_GUARD}


def _with_advice(
    result: Result, policy: PolicyLike, system: Task, truth: TrueLoop | None
) -> Result:
    """Name the remedy for a user's policy, and say where a score is not the policy's own."""
    if truth is not None:
        result = with_finding(result, what_it_rests_on(truth, result.basis))
    if isinstance(policy, policies.Calibrated) and policy.ignores_gains:
        result = with_finding(result, Code.IGNORES_GAINS.found())
    share = policies.guard_share_of(policy) or 0.0
    if share > policies.MOST_GUARD_SHARE:
        return with_finding(result, Code.GUARD.found(share))
    could_help = result.verdict != system.objective.passed and result.episodes >= LEAST_EPISODES
    could_help &= truth is None and not result.has(Code.UNSETTLED)
    if could_help and policies.lacks_calibration(policy) and not infeasibility_proofs(system):
        return with_finding(result, _REMEDIES[system.objective].found())
    return result


def evaluate(
    policy: PolicyLike,
    problem: presets.ProblemLike,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    transmit_cost: float = TRANSMIT_COST,
    violation_cost: float = VIOLATION_COST,
    state_cost: ArrayLike = NO_COST,
    input_cost: ArrayLike = NO_COST,
    prices: PricesLike = None,
    truth: TruthLike | None = None,
    normalize: models.Statistics = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Evaluation | CostEvaluation:
    """Score a policy by simulation, and judge whether it meets the objective.

    ``Always``, ``Never``, ``Periodic`` and ``Random`` are judged for all k by their exact moments,
    and a shielded policy or a ``Ledger`` on its own problem by its proof. A shield is aimed at the
    problem's start.
    Otherwise the verdict is ``"met"`` if a 95% simultaneous confidence band for E‖x_k‖², valid for
    all simulated k at once, lies under the envelope, ``"violated"`` if it lies above at some k, and
    else ``"inconclusive"``. ``basis`` and ``reason`` say how it was reached. Memory does not grow
    with the number of episodes.

    On a cost problem the result has the long run's ``total_cost``, and the verdict says whether
    that is ``"bounded"``, ``"unbounded"`` or ``"inconclusive"``. A schedule's cost is exact.

    Parameters
    ----------
    policy : object with ``predict``, function, or name
        A built-in policy, a Stable-Baselines3 model, or a function from observations to actions. A
        function may take one observation or, much faster, a batch. It gets batches only while it
        answers them as it does their rows. It must keep no memory. Torch modules run in evaluation
        mode. A name or a path is one that :func:`make_policy` takes.
        On a contended link it gets one loop's observation in each row, and a list gives a policy
        to each loop. On a set, a list gives one to each member.
    problem : Problem, CostProblem, SharedLink, ContendedLink, ProblemSet, preset name or path
        It need not be the problem that the policy was built for, only of the same dimension.
    episodes : int
        On a set they count for each problem, and the default is 4,000. For a shield on another
        model or a trace, each needs copies of its own, and the default takes under a minute.
    steps : int, optional
        The default is ``analysis.run_length(problem)``. If that is cut short by its cap, no
        simulation says ``"met"``. A number of your own is used as it is. On a cost problem the
        default grows where the policy stays silent for long, and the default episodes then shrink.
    seed : int
        Policies scored with the same seed, episodes and steps get common random numbers, so
        the same noise and losses.
        These draws are never the ones that tuning and training select on, whatever the seeds.
    transmit_cost, violation_cost : float
        The weights of the reward, which affect only ``mean_return``.
    state_cost, input_cost : float or array_like
        The weights Q and R of the control cost xᵀQx + uᵀRu. It is reported as ``control_cost``, and
        subtracted from the return. A cost problem has its own, and takes no weights or prices.
    prices : array_like, optional
        The Lagrange multipliers of the priced reward. With them, ``mean_return`` is that reward's,
        and the result has a ``priced_cost``. A ``Priced-v0`` id as the problem brings its own.
    truth : problem, preset name, path or function, optional
        The loop as it really is, for a single loop. The plant, its noise, the sensor's matrices and
        the link then come from here. The gain, the filter, the predictor, the start and the
        objective stay those of ``problem``, and the two must have the same delay. A function
        ``truth(x, u, rng)`` replaces the plant and its noise. It gets a row of x and of u for each
        episode, in your own units, and returns the next rows of x. It must draw its noise
        for each row, and keep no state between calls. Schedules on a linear truth are exact, and
        nothing has a proof.
    normalize : VecNormalize or False, optional
        The statistics of a model that was trained behind that wrapper, if it is no longer
        attached. Such a model is refused without them; ``False`` says that its inputs were raw.
        A normalised DQN that was loaded with an unnormalised ``env`` leaves no trace, so pass them
        there too. A model that was trained behind ``VecFrameStack`` gets its stack of frames. One
        of otherwise changed observations is refused: give a policy that changes them likewise.
    workers : int, optional
        The most processes for a set's problems, this one included. The default is one for each
        core. No result depends on it: a policy that changes as it runs stays in this process.
    progress : callable, optional
        Called with the work done and its total. Without it, a run in which each episode has copies
        shows a progress bar on a terminal.

    Returns
    -------
    Evaluation, or on a cost problem CostEvaluation
        The scores, the curves and the verdict.

    See Also
    --------
    benchmark : Scores several policies, and ranks them.
    calibrate : Moves a policy to just under the envelope.
    shield : Gives a policy a proof.

    Examples
    --------
    >>> from ett_gym import policies
    >>> result = evaluate(policies.EventTriggered("scalar"), "scalar", episodes=2000)
    >>> result.verdict, 0.12 < result.transmission_fraction < 0.13
    ('met', True)
    """
    task = presets.resolve(problem)
    effort = checked_effort(episodes, steps, seed, task)
    real = None if truth is None else checked_truth(task, truth, state_cost, input_cost)
    if real is not None:
        require_independent_episodes(real, effort.episodes)
    affordable = episodes_with_copies(policy, task, effort.length(task), real is not None)
    if affordable is not None and isinstance(effort.episodes, SuitedCount):
        effort = effort._replace(episodes=min(effort.episodes, affordable))
    checked = simulation.checked_prices(prices, task, problem)
    simulation.require_prices_within(checked, task, effort.length(task))
    workers = None if workers is None else parallel.checked_workers(workers)
    with contextlib.ExitStack() as stack:
        if task.is_set:
            stack.enter_context(on_every_core(workers))
        if affordable is not None and progress is None:
            progress = stack.enter_context(progress_bar.shown("Simulating copies"))
        result = SIMULATIONS[task.objective](
            policy,
            task,
            effort,
            REPORTING,
            progress=progress,
            normalize=normalize,
            transmit_cost=transmit_cost,
            violation_cost=violation_cost,
            state_cost=state_cost,
            input_cost=input_cost,
            prices=checked,
            truth=real,
        )
    return _with_advice(result, policy, task, real)
