"""The scores of the long run, against exact moments and literal simulations."""

import json

import numpy as np
import pytest

from ett_gym import (
    Bernoulli,
    Problem,
    ProblemSet,
    SharedLink,
    analysis,
    evaluate,
    policies,
    presets,
    shield,
)
from ett_gym.evaluation import benchmark, frontier

SCALAR = presets.scalar()


def literal(level, steps, count, first, x0=155.0):
    """The mean sent and x² over k = first … steps of Scalar under a threshold."""
    rng, x, estimate = np.random.default_rng(0), np.full(count, x0), np.full(count, x0)
    sent = size = 0.0
    for k in range(1, steps + 1):
        x, estimate = 1.05 * x - 0.119 * estimate + rng.normal(size=count), 0.931 * estimate
        sends = (x - estimate) ** 2 >= level**2 * max(0.98 ** (2 * k) * x0**2, 15.5)
        estimate = np.where(sends & (rng.random(count) < 0.6), x, estimate)
        if k >= first:
            sent, size = sent + sends.mean(), size + (x * x).mean()
    return np.array([sent, size]) / (steps - first + 1)


def test_the_stretch_is_the_later_half_after_the_envelope_has_settled():
    def first(problem, steps):
        settled = evaluate(policies.Always(), problem, 2, steps).settled
        return settled and settled.first_step

    assert [first(SCALAR, steps) for steps in (400, 220, 219, 100)] == [291, 201, None, None]
    assert first(SCALAR.replace(initial_state=1), 100) == 51


@pytest.mark.parametrize("name", ["scalar", "bursty", "remote", "hold"])
def test_a_schedule_s_settled_scores_are_its_exact_moments(name):
    problem = presets.resolve(name)
    exact = evaluate(policies.Periodic(2), problem, 50).settled
    moments = analysis.second_moments(problem, 400, period=2)[exact.first_step :]
    assert (
        exact.ratio == pytest.approx(moments.mean() / problem.bound) and not exact.ratio.half_width
    )

    found = evaluate(Timer(2), problem, 2000, state_cost=1).settled
    assert abs(found.ratio - exact.ratio) < 2 * found.ratio.half_width < 0.1 * exact.ratio
    assert abs(found.control_cost - moments.mean()) < 2 * found.control_cost.half_width
    assert found.transmission_fraction == pytest.approx(0.5, abs=0.005)


def test_they_are_those_of_a_long_literal_run():
    sent, size = literal(0.8, 6000, 200, 400)
    settled = (result := evaluate(policies.Threshold(0.8), SCALAR, 4000, state_cost=1)).settled
    assert settled.transmission_fraction == pytest.approx(sent, rel=0.02)
    assert [settled.control_cost, 15.5 * settled.ratio] == pytest.approx([size] * 2, rel=0.03)
    assert sent > 1.3 * result.transmission_fraction and result.control_cost > 10 * size
    assert json.loads(json.dumps(result.to_dict()))["settled"]["first_step"] == 291


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    near, rule = SCALAR.replace(initial_state=3), policies.Threshold(0.8)
    sent, size = literal(0.8, 60, 400_000, 31, x0=3.0)
    found = [evaluate(rule, near, 150, 60, seed).settled for seed in range(150)]
    for name, truth in (("transmission_fraction", sent), ("ratio", size / 15.5)):
        covered = [getattr(own, name).low < truth < getattr(own, name).high for own in found]
        assert np.mean(covered) >= 0.91


def test_a_shield_s_intervals_come_from_its_pools():
    result = evaluate(shield(policies.Never(), SCALAR), SCALAR, 2048)
    assert 0.97 < result.settled.ratio < 1.02
    assert result.settled.transmission_fraction == pytest.approx(result.send_rate[291:401].mean())


def test_links_and_sets_combine_their_parts():
    rule, noisy = policies.Threshold(0.6), SCALAR.replace(noise_cov=2, initial_state=20)
    link = evaluate(
        policies.RoundRobin(SharedLink([SCALAR, noisy])),
        SharedLink([SCALAR, noisy]),
        50,
        state_cost=1,
    )
    many = evaluate(
        rule, ProblemSet([SCALAR, noisy], ["bursty", noisy.replace(bound=20)]), 50, state_cost=1
    )
    for result, combined in ((link, sum), (many, np.mean)):
        parts = [own.settled for own in result.parts]
        sent = np.mean([own.transmission_fraction for own in parts])
        assert result.settled.transmission_fraction == pytest.approx(sent)
        assert result.settled.control_cost == pytest.approx(
            combined([p.control_cost for p in parts])
        )
        assert result.settled.ratio == max(own.ratio for own in parts) == parts[1].ratio
    held_out = np.mean([own.transmission_fraction for own in many.held_out])
    assert many.scores["held_out_fraction"] == many.held_out_fraction == pytest.approx(held_out)
    assert link.held_out_fraction is None


def test_the_frontier_puts_a_threshold_below_a_timer_at_equal_traffic():
    curves = {"timer": ("periodic", [4]), "threshold": ("threshold", [0.3, 0.5])}
    found = frontier("scalar", curves, episodes=500)
    timer, eager, lazy = found.rows
    assert lazy["settled_fraction"] < timer["settled_fraction"] < eager["settled_fraction"]
    assert lazy["settled_control_cost"].high < timer["settled_control_cost"].low
    assert found.plot().axes[0].get_ylabel().startswith("settled") and "settled cost" in str(found)
    for whole in (
        frontier("scalar", curves, episodes=20, **o) for o in ({"steps": 50}, {"settled": False})
    ):
        assert (
            "settled cost" not in str(whole) and whole.plot().axes[1].get_ylabel() == "peak ratio"
        )


@pytest.mark.parametrize("task", ["scalar", "scalar-set", "fleet"])
def test_printed_tables_fit_a_hundred_columns_and_lose_only_the_return(task):
    names = {"scalar": ["shielded:never", "never"], "fleet": ["round-robin"]}.get(task, ["never"])
    table = benchmark(task, {f"a rather long label {n}": n for n in names}, 40, state_cost=1)
    assert max(map(len, str(table).splitlines())) <= 100
    for heading in ("settled  ", "settled cost", "E‖x‖²/B", "verdict", "basis"):
        assert heading in str(table)
    assert {"settled_fraction", "settled_ratio_high", "settled_control_cost"} < {*table.to_frame()}


class Timer(policies.Periodic):
    """A subclass is judged by simulation."""


def test_a_slow_timer_s_cost_is_exact_and_a_simulated_one_s_interval_holds_it():
    moments = analysis.second_moments(SCALAR, 401, period=9)
    exact = evaluate(policies.Periodic(9), SCALAR, 50, state_cost=1)
    assert exact.control_cost == pytest.approx(moments[2:].mean())
    assert exact.settled.control_cost == pytest.approx(moments[292:].mean())
    assert "still rising" in exact.reason
    for seed in range(5):
        cost = evaluate(Timer(9), SCALAR, 500, seed=seed, state_cost=1).settled.control_cost
        assert cost.low <= exact.settled.control_cost <= cost.high


@pytest.mark.parametrize("name", ["planar", "bursty", "remote", "hold"])
def test_an_input_s_cost_is_the_same_exactly_simulated_and_in_the_rewards(name):
    weights = {"state_cost": 0.5, "input_cost": 3, "transmit_cost": 0, "violation_cost": 0}
    exact, found = (evaluate(kind(2), name, 1000, **weights) for kind in (policies.Periodic, Timer))
    assert not exact.control_cost.half_width
    for ours, theirs in ((found, exact), (found.settled, exact.settled)):
        assert abs(ours.control_cost - theirs.control_cost) < 2 * ours.control_cost.half_width
    assert abs(400 * exact.control_cost + exact.mean_return) < 2 * exact.mean_return.half_width


def test_a_saturated_cost_is_no_measurement():
    never = evaluate(policies.Never(), SCALAR, 50, state_cost=1)
    assert never.control_cost == pytest.approx(
        analysis.second_moments(SCALAR, 401, None)[2:].mean()
    )
    silent = evaluate(policies.Threshold(1e30), SCALAR, 50, state_cost=1)
    assert silent.control_cost.high == np.inf and "or more" in str(silent)


def test_a_run_that_has_not_settled_gives_the_limit_or_nothing():
    tank = Problem(0.9995, 1.0, -0.5, 1.0, 1.0, rate=0.98, bound=1100, channel=Bernoulli(0.8))
    settled = evaluate(policies.Never(), tank, 50, state_cost=1).settled
    limit = 1 / (1 - 0.9995**2)
    assert [1100 * settled.ratio, settled.control_cost] == pytest.approx([limit] * 2)
    assert evaluate(policies.Periodic(450), tank, 50).settled.transmission_fraction == 1 / 450
    for policy in (policies.Threshold(5), Timer(450), Timer(150)):
        result = evaluate(policy, tank, 200)
        assert result.settled is None and "no settled scores" in result.reason
    curves = frontier(tank, {"level": ("threshold", [0.01, 0.05, 5])}, episodes=200)
    assert "not settled" in str(curves) and curves.plot().axes
