"""The long-run cost of one policy on a cost problem, or on a link of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from ett_gym import policies
from ett_gym._agents import models
from ett_gym._defaults import STEPS, SuitedCount
from ett_gym._support import Array, Estimate
from ett_gym._workers import parallel
from ett_gym.checker import infeasibility_proofs
from ett_gym.moments import Schedule, schedule_cost, steps_for_a_cost
from ett_gym.policies import Policy, PolicyLike
from ett_gym.problem import CostProblem, System, TrueLoop
from ett_gym.scoring._cost_result import CostEvaluation
from ett_gym.scoring._cost_verdict import Doubts, stress_tested
from ett_gym.scoring._cycles import CycleAccount, drift, estimate_of
from ett_gym.scoring._findings import Code, Finding, prose
from ett_gym.scoring._result import Basis
from ett_gym.scoring._simulate import REPORTING, Effort, Progress, batch_size, run_batch, streams
from ett_gym.scoring._truth import World, is_a_function, may_run_away
from ett_gym.scoring._verdict import LEAST_EPISODES
from ett_gym.simulation import simulator_for

LONGEST_RUN = 40_000
"""The most steps that a run is given by default."""
_DRIFT = 0.01
"""A larger change from the window's first half to its second shows that the run has not settled."""
_REPORT_EVERY = 400
_INFINITE = Estimate(math.inf, math.inf, math.inf)


class _Scores(NamedTuple):
    """Each is a number, or one for each group of episodes."""

    total: Any
    control: Any
    sent: Any

    @classmethod
    def of_a_loop(cls, loop: CostProblem, control: Any, sent: Any) -> "_Scores":
        return cls(control + loop.price * sent, control, sent)

    @classmethod
    def of_a_link(cls, loops: list["_Scores"]) -> "_Scores":
        total, control, sent = map(sum, zip(*loops, strict=True))
        return cls(total, control, sent / len(loops))

    def estimates(self) -> list[Estimate]:
        return [estimate_of(each) if np.ndim(each) else Estimate(each, each, each) for each in self]


def _result(scores: _Scores, doubts: Doubts, basis: Basis, **sizes: Any) -> CostEvaluation:
    *costs, sent = scores.estimates()
    if doubts.is_unbounded:
        costs = [_INFINITE] * 2
    elif sizes.get("diverged_episodes"):  # A saturated episode is no measurement.
        costs = [Estimate(math.nan, 0.0, math.inf)] * 2
    elif any(finding.code is not Code.FEW_EPISODES for finding in doubts.findings):
        costs = [Estimate(cost, cost.low, math.inf) for cost in costs]
    passing = (Code.EXACT_COST if basis == "exact" else Code.BOUNDED).found()
    findings = (*(doubts.findings or [passing]), *doubts.notes)
    total, control = costs
    return CostEvaluation(
        total, control, sent, doubts.verdict, prose(findings), basis, findings=findings, **sizes
    )


def _combined(
    system: System,
    scores: list[_Scores],
    doubts: list[Doubts],
    basis: Basis,
    diverged: list[int],
    **sizes: Any,
) -> CostEvaluation:
    """From each loop's scores and doubts. A link's verdict is that of its worst loop."""
    each = zip(scores, doubts, diverged, strict=True)
    loops = [
        _result(own_scores, own_doubts, basis, diverged_episodes=count, **sizes)
        for own_scores, own_doubts, count in each
    ]
    if not system.is_link:
        return loops[0]
    place = max(range(len(loops)), key=lambda place: loops[place].rank[0])
    worst = doubts[place]
    if worst.findings:
        worst = worst._replace(findings=(Code.IN_LOOP.found(place + 1, prose(worst.findings)),))
    sizes |= {"loops": tuple(loops), "diverged_episodes": max(diverged)}
    return _result(_Scores.of_a_link(scores), worst, basis, **sizes)


def _exact(
    system: System, schedules: tuple[Schedule | None, ...], seed: int
) -> CostEvaluation | None:
    """None unless every loop has a schedule whose cost is known."""
    scores, doubts = [], []
    for loop, schedule in zip(system.loops, schedules, strict=True):
        # A trace's losses follow no law, but they play no part if nothing is sent.
        if schedule is None or (schedule.send_prob and not loop.channel.is_exact):
            return None
        cost = schedule_cost(loop, schedule)
        if math.isnan(cost):
            return None
        scores.append(_Scores.of_a_loop(loop, cost, schedule.send_prob / schedule.period))
        doubts.append(
            Doubts((Code.EXACTLY_INFINITE.found(),), True) if cost == math.inf else Doubts()
        )
    return _combined(
        system, scores, doubts, "exact", [0] * len(scores), episodes=0, steps=0, seed=seed
    )


class _Run:
    """Some episodes of one length, simulated batch after batch."""

    def __init__(
        self, actor: Policy, world: World, episodes: int, steps: int, rng: np.random.Generator
    ) -> None:
        system = world.system
        self._actor, self._system, self._rng = actor, system, rng
        self.episodes, self.steps, self.done = episodes, steps, 0
        self._accounts = [
            CycleAccount(loop, len(places), episodes, steps, world.has_exact_moments)
            for loop, places in system.distinct_loops.items()
        ]
        self._loops = {
            place: (account, copy)
            for account, places in zip(self._accounts, system.distinct_loops.values(), strict=True)
            for copy, place in enumerate(places)
        }

    def add_a_batch(self, progress: Progress | None) -> None:
        count = min(batch_size(self._system), self.episodes - self.done)
        simulator = simulator_for(self._system, count)
        for part, account in zip(simulator.parts, self._accounts, strict=True):
            part.charges = not account.is_conditional
        for k, outcome, _ in run_batch(
            self._actor, simulator, self._accounts, self._rng, self.steps
        ):
            if progress is not None and (k == self.steps or k % _REPORT_EVERY == 0):
                progress(self.done + count * k // self.steps, self.episodes)
            if k == self.steps:
                for account, part_outcome in zip(self._accounts, outcome.parts, strict=True):
                    account.close(part_outcome)
        self.done += count

    @property
    def diverged(self) -> list[int]:
        return [int(account.diverged[copy]) for account, copy in self._in_order()]

    def _in_order(self) -> list[tuple[CycleAccount, int]]:
        return [self._loops[place] for place in range(len(self._loops))]

    def scores(self, half: int | None = None) -> list[_Scores]:
        each = self._in_order()
        return [_Scores.of_a_loop(a.problem, *a.means(copy, half)) for a, copy in each]

    def needed_steps(self) -> int:
        """How long a run must be, by what this one has shown of the policy."""
        reads = policies.reads(self._actor)
        needed = max(steps_for_a_cost(a.problem, a.cycle, reads) for a in self._accounts)
        halves: list[Array] = [_Scores.of_a_link(self.scores(half)).total for half in (0, 1)]
        return max(needed, 3 * self.steps) if drift(*halves) > _DRIFT else needed

    def doubts(self) -> list[Doubts]:
        common: list[Finding] = []
        if self.episodes < LEAST_EPISODES:
            common.append(Code.FEW_EPISODES.found(LEAST_EPISODES))
        # The default length leaves room, so a run that is a little shorter still counts.
        if not any(self.diverged) and self.steps < 0.7 * (needed := self.needed_steps()):
            common.append(Code.UNSETTLED.found(self.steps, needed))
        found = []
        for account, copy in self._in_order():
            own = []
            index = account.tails.heavy_index(copy)
            if account.diverged[copy]:
                own.append(Code.DIVERGED.found(account.diverged[copy], self.episodes))
            elif index is not None and may_run_away(account.problem):
                code = Code.HEAVY_STATE if is_a_function(account.problem) else Code.HEAVY_TAIL
                own.append(code.found(index))
            if account.is_modelled and not account.is_conditional:
                own.append(Code.NO_BASE_COST.found())
            found.append(Doubts((*own, *common)))
        return found


def _episodes_for(effort: Effort, steps: int) -> int:
    """A default number of episodes shrinks for a long run, whose episodes each tell more."""
    if not isinstance(effort.episodes, SuitedCount) or effort.steps is not None:
        return int(effort.episodes)
    fewer = int(float(f"{effort.episodes * (STEPS / steps) ** 0.6:.2g}"))
    return min(max(fewer, 2 * LEAST_EPISODES), int(effort.episodes))


def _whole_hundreds(steps: float) -> int:
    return min(max(100 * math.ceil(steps / 100), STEPS), LONGEST_RUN)


def _settled_run(
    actor: Policy,
    world: World,
    effort: Effort,
    seed: np.random.SeedSequence,
    progress: Progress | None,
    ceiling: float,
) -> _Run:
    """By default it begins again with more steps, if its first batch shows that it needs them."""
    reads = policies.reads(actor)
    guess = max(steps_for_a_cost(loop, reads=reads) for loop in world.system.distinct_loops)
    steps = _whole_hundreds(guess) if effort.steps is None else effort.length(world.system)
    while True:
        run = _Run(actor, world, _episodes_for(effort, steps), steps, np.random.default_rng(seed))
        run.add_a_batch(progress)
        is_final = effort.steps is not None or steps == LONGEST_RUN or any(run.diverged)
        is_final |= _Scores.of_a_link(run.scores()).total.mean() > ceiling
        if is_final or (needed := run.needed_steps()) <= steps:
            break
        steps = _whole_hundreds(1.2 * needed)
    while run.done < run.episodes:
        run.add_a_batch(progress)
    return run


def simulate_cost(
    policy: PolicyLike,
    system: System,
    effort: Effort,
    stream: int | tuple[int, ...],
    *,
    progress: Progress | None = None,
    normalize: models.Statistics = None,
    stress_tests: bool | None = None,
    ceiling: float = math.inf,
    truth: TrueLoop | None = None,
    **weights: Any,
) -> CostEvaluation:
    """:func:`evaluate` on a chosen stream of random numbers. By default only a report gets the
    ``stress_tests``. A run whose cost is past the ``ceiling`` already is given no more steps."""
    if weights:
        simulator_for(system, 1, **weights)  # Refuses any that are not the problem's own.
    if policies.shields_in(policy):
        policies.require_one_loop(system)
    seeds, policy_seed, stress = streams(effort, stream)
    world = World.of(system, truth)
    actor = policies.as_policy(policies.reseeded(policy, policy_seed), system, normalize)
    schedules = policies.schedules_of(policy, system)
    if world.has_exact_moments and (exact := _exact(world.system, schedules, effort.seed)):
        return exact

    switched = policies.switches(actor)
    basis: Basis = "simulation"
    with parallel.one_blas_thread():
        run = _settled_run(actor, world, effort, seeds, progress, ceiling)
        scores = run.scores()
        doubts = run.doubts()
        if truth is None and (proofs := infeasibility_proofs(system)):
            doubts = [Doubts((Code.NO_FINITE_COST.found(proofs[0]),), True)] * len(doubts)
            basis = "proof"
        elif stream == REPORTING if stress_tests is None else stress_tests:
            costs = [each.control.mean() for each in scores]
            size = (run.episodes, run.steps)
            rng = np.random.default_rng(stress)
            doubts = stress_tested(doubts, costs, actor, world.system, size, rng)
            policies.check_rows(actor, system)
    if policies.switches(actor) > switched:  # A function answered batches as another policy.
        return simulate_cost(actor, system, effort, stream, stress_tests=stress_tests, truth=truth)
    sizes = {"episodes": run.episodes, "steps": run.steps, "seed": effort.seed}
    return _combined(system, scores, doubts, basis, run.diverged, **sizes)
