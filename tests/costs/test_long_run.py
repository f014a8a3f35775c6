"""Long-run costs, optima and bounds, against literal simulations and exact values."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from literal_costs import cost_problems, literal_cost, random_cost_problem

from ett_gym import Bernoulli, CostProblem, SharedLink, analysis, evaluate, policies, presets
from ett_gym.envs import split_observation
from ett_gym.evaluation import benchmark, make_policy

WALK, REACTOR = presets.walk(), presets.reactor_lqg()


class Timer(policies.Periodic):
    """A subclass is scored by simulation."""


def test_a_timer_on_a_walk_costs_its_defining_series():
    """The error's variance is its age: the steps into a period, and the periods that were lost."""
    for period in (1, 10, 333):
        exact = (period - 1) / 2 + period * 0.3 / 0.7 + 100 / period
        assert evaluate(policies.Periodic(period), WALK).total_cost == pytest.approx(exact)


@settings(max_examples=8)
@given(cost_problems(plain=True))
def test_costs_are_those_of_a_literal_simulation(problem):
    level = problem.typical.error
    for policy, sends in (
        (policies.Periodic(2), lambda k, error: k % 2 == 0),
        (policies.Threshold(level), lambda k, error: np.linalg.norm(error, axis=1) >= level),
    ):
        found = evaluate(policy, problem, 400).total_cost
        mean, error = literal_cost(problem, sends, 400, 360)
        assert abs(found - mean) < 4 * error + 2 * found.half_width < 0.1 * mean


def test_so_is_that_of_a_held_input():
    hold = presets.hold()
    problem = REACTOR.replace(gain=hold.gain, between_packets="hold")
    found = evaluate(policies.Threshold(0.5), problem, 1000).total_cost
    mean, error = literal_cost(problem, lambda k, e: np.linalg.norm(e, axis=1) >= 0.5, 1000, 450)
    assert abs(found - mean) < 4 * error + 2 * found.half_width < 0.03 * mean


@settings(max_examples=12)
@given(cost_problems())
def test_a_simulated_timer_has_its_exact_cost(problem):
    exact, found = (evaluate(kind(2), problem, 400) for kind in (policies.Periodic, Timer))
    assert (exact.basis, found.basis) == ("exact", "simulation")
    assert abs(found.total_cost - exact.total_cost) < 2.5 * found.total_cost.half_width


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "period", "episodes"),
    [(WALK, 30, 200), (WALK.replace(state_matrix=1.05, success_prob=0.9), 7, 2000)],
    ids=["slow", "heavy"],
)
def test_intervals_cover_the_exact_cost(problem, period, episodes):
    exact = evaluate(policies.Periodic(period), problem).total_cost
    found = [evaluate(Timer(period), problem, episodes, seed=seed).total_cost for seed in range(20)]
    assert sum(cost.low <= exact <= cost.high < math.inf for cost in found) >= 17


@pytest.mark.parametrize(
    ("price", "level", "cost"), [(100, 4.642, 9.641), (300, 6.358, 16.767), (700, 8.042, 25.67)]
)
def test_the_optimum_is_that_of_a_separate_prototype_and_of_a_literal_run(price, level, cost):
    problem = WALK.replace(price=price)
    assert policies.Optimal(problem).level == pytest.approx(level, rel=0.002)
    assert analysis.least_cost(problem) == pytest.approx(cost, rel=0.002)
    mean, error = literal_cost(problem, lambda k, e: abs(e[:, 0]) >= level, 1000, 1500)
    assert abs(mean - cost) < 4 * error < 0.03 * cost


def test_the_optimum_at_the_ends_and_in_other_units():
    stable = WALK.replace(state_matrix=0.9, price=1e6)
    assert analysis.least_cost(stable) == pytest.approx(1 / (1 - 0.81))
    assert analysis.least_cost(WALK.replace(price=0)) == pytest.approx(0.3 / 0.7)
    large = WALK.replace(noise_cov=1e6, price=1e8)
    assert analysis.least_cost(large) == pytest.approx(1e6 * analysis.least_cost(WALK))
    costs = [evaluate("optimal", problem, 200).total_cost for problem in (WALK, large)]
    assert costs[1] == pytest.approx(1e6 * costs[0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("growth", "price"), [(0.9, 10), (1.0, 100), (1.2, 20)])
def test_the_relaxation_lies_just_under_the_exact_optimum(growth, price):
    """A second state that costs nothing leaves the optimum as it is, but hides it."""
    scalar = WALK.replace(state_matrix=growth, price=price)
    fields = {"noise_cov": 1, "channel": Bernoulli(0.7), "price": price, "error_cost": [1, 0]}
    hidden = CostProblem.estimation(np.diag([growth, 0.5]), **fields)
    exact, least = analysis.least_cost(scalar), analysis.least_cost(hidden, 1000)
    assert 0.97 * exact < least.low <= exact.high


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        REACTOR,
        random_cost_problem(1, 2, "estimation", True, True).replace(price=2),
        presets.gateway(),
    ],
    ids=["reactor", "bursty and remote", "gateway"],
)
def test_no_tuned_policy_beats_the_bound_and_the_value_rule_comes_first(problem):
    extra = [] if problem.is_link else ["relative", "dynamic", "stochastic", "threshold"]
    table = benchmark(problem, ["value", "age", *extra], 500)
    costs = [entry.result.total_cost for entry in table.entries]
    assert all("than never sending" in reason for reason in table.skipped.values())
    assert all(cost.high > table.lower_bound for cost in costs)
    value = next(entry.result for entry in table.entries if entry.name == "value")
    assert value.total_cost.low < costs[0]
    assert problem != REACTOR or value.total_cost < 1.015 * table.lower_bound


def test_the_schedulers_cost_what_a_separate_prototype_found():
    link = presets.gateway()
    for name, cost in {"age": 23.66, "age-index": 20.95, "error": 8.84, "value": 8.58}.items():
        result = evaluate(make_policy(name, link, 200), link, 200)
        assert result.verdict == "bounded" and result.total_cost == pytest.approx(cost, rel=0.02)
    assert analysis.least_cost(link, 200).low == pytest.approx(6.97, rel=0.003)


def test_each_loop_of_a_link_has_its_own_price():
    link = SharedLink([WALK, REACTOR], slots=1)
    parts = [evaluate(policies.Periodic(2), loop).total_cost for loop in link.loops]
    assert evaluate(policies.RoundRobin(link), link).total_cost == pytest.approx(sum(parts))


@pytest.mark.parametrize("growth", [1.0, 1.1])
def test_a_policy_that_gives_up_is_not_ranked_however_good_its_sample(growth):
    def gives_up(seen):
        size = np.abs(split_observation(seen).error[..., 0])
        return (size > 3) & (size < 300)

    problem = WALK.replace(state_matrix=growth)
    table = benchmark(problem, {"gives up": gives_up, "always": "always"}, 200)
    assert [entry.result.verdict for entry in table.entries] == ["bounded", "unbounded"]
    assert table.entries[1].result.total_cost == math.inf and "infinite" in str(table)
    assert evaluate(gives_up, WALK.replace(state_matrix=0.9), 200).verdict == "bounded"


def test_a_timer_that_is_too_slow_for_its_losses_is_not_bounded():
    problem = WALK.replace(state_matrix=1.1)  # 0.3 × 1.1^(2T) passes 1 at T = 7.
    assert [evaluate(policies.Periodic(t), problem).verdict for t in (6, 7)] == [
        "bounded",
        "unbounded",
    ]
    assert evaluate(Timer(7), problem, 200).verdict == "unbounded"


def test_a_run_that_is_too_short_for_the_cycles_says_so():
    result = evaluate(Timer(300), WALK, 200, steps=400)
    assert result.verdict == "inconclusive" and "has not forgotten its start" in result.reason


def test_memory_does_not_grow_with_the_episodes():
    def peak(episodes):
        tracemalloc.start()
        evaluate(policies.Threshold(1.0), WALK, episodes, 30)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(100)
    assert peak(200_000) < 1.2 * peak(10_000)
