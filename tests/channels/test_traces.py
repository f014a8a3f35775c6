"""Measured links: replaying them, reading them, and fitting a model to them."""

import dataclasses
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from support import scalar_problem

from ett_gym import GilbertElliott, Problem, Trace, analysis, evaluate, policies, presets
from ett_gym.evaluation import benchmark, sweep
from ett_gym.moments._traces import trace_floor, trace_limit

OUTCOMES = [1, 1, 0, 1, 0, 0, 1]


def sample(link, length, seed=0):
    rng, good, outcomes = np.random.default_rng(seed), True, []
    for move, luck in rng.random((length, 2)).tolist():
        outcomes.append(luck < (link.good_success if good else link.bad_success))
        good = move >= link.good_to_bad if good else move < link.bad_to_good
    return outcomes


def log_likelihood(link, outcomes):
    transition, success, belief = link.chain()
    total = 0.0
    for outcome in outcomes:
        joint = belief * (success if outcome else 1 - success)
        total, belief = total + np.log(joint.sum()), joint @ transition / joint.sum()
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        GilbertElliott(0.2, 0.3),
        GilbertElliott(0.05, 0.2, 0.95, 0.3),
        GilbertElliott(0.004, 0.01, 0.9, 0.5),
    ],
)
def test_fit_recovers_a_known_link(link):
    fitted = GilbertElliott.fit(sample(link, 200_000))
    assert dataclasses.astuple(fitted) == pytest.approx(
        dataclasses.astuple(link), rel=0.1, abs=0.01 * (link.bad_success == 0)
    )


def test_the_fit_is_a_maximum_of_the_literal_likelihood():
    outcomes = sample(GilbertElliott(0.1, 0.3, 0.9, 0.2), 1501)
    fitted = GilbertElliott.fit(outcomes)
    best = log_likelihood(fitted, outcomes)
    for name, move in itertools.product(vars(fitted), (-0.005, 0.005)):
        assert (
            log_likelihood(
                dataclasses.replace(fitted, **{name: getattr(fitted, name) + move}), outcomes
            )
            < best
        )


@pytest.mark.parametrize("outcomes", [[1, 1, 1], [0, 1], [1, 0] * 50, [1] * 99 + [0]])
def test_odd_samples_get_a_fit(outcomes):
    assert GilbertElliott.fit(outcomes).mean_success == pytest.approx(np.mean(outcomes), abs=0.02)


def test_a_trace_moves_on_at_every_step_from_a_random_place():
    envs = gym.make_vec("ETT/Scalar-v0", 700, channel=Trace(OUTCOMES))
    envs = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    envs.reset(seed=0)
    envs.reset(options={"reset_mask": np.arange(700) % 2 == 0})
    sent = np.arange(20) % 5 > 0
    received = np.array([envs.step(np.full(700, action))[4]["received"] for action in sent]).T
    patterns = [np.resize(np.roll(OUTCOMES, -start), 20) & sent for start in range(7)]
    counts = [(received == pattern).all(axis=1).sum() for pattern in patterns]
    assert (sum(counts), min(counts) > 60) == (700, True)


@pytest.mark.slow
def test_verdicts_on_a_trace_rest_on_the_plain_mean():
    problem = presets.scalar().replace(channel=Trace(sample(GilbertElliott(0.1, 0.5), 500)))
    for policy in (policies.Always(), policies.Ledger(problem), policies.Threshold(0.5)):
        result = evaluate(policy, problem, 5000)
        assert (result.verdict, result.basis) == ("met", "simulation")
        np.testing.assert_array_equal(result.second_moment, result.sample_second_moment)
    assert "use the fitted GilbertElliott" in str(analysis.check(problem))


def test_the_fitted_model_proves_nothing_about_the_trace():
    """Each outage lasts three steps, while the model allows any length."""
    problem = scalar_problem(a=1.5, abar=0, x0=0, bound=50).replace(
        channel=Trace([1, 1, 1, 0, 0, 0])
    )
    assert analysis.check(problem.replace(channel=problem.channel.model)).verdict == "infeasible"
    assert analysis.check(problem).verdict == "feasible"
    table = benchmark(problem, ["always"], 2000, 50)
    assert (table.infeasible, table.entries[0].result.verdict) == (None, "met")


def test_the_checker_and_the_bound_speak_of_the_trace():
    trace = Trace(([1] * 10 + [0] * 10) * 50)
    problem = presets.scalar().replace(state_matrix=1.06, gain=-0.4, bound=40, channel=trace)
    result = evaluate(policies.Threshold(0.4), problem, 4000)
    assert (result.verdict, analysis.check(problem).verdict) == ("met", "feasible")
    assert 0 < analysis.transmission_lower_bound(problem, 150) < result.transmission_fraction


@pytest.mark.parametrize("changes", [{}, {"delay": 2, "measurement_noise": 0.05}])
def test_a_trace_s_limit_and_floor_are_the_mean_over_its_starting_places(changes):
    outcomes = sample(GilbertElliott(0.2, 0.3), 40)
    problem = presets.reactor().replace(channel=Trace(outcomes), **changes)
    basic, sums = problem.basic, []
    a, closed = basic.state_matrix, basic.closed_loop
    estimate = error = np.zeros((4, 4))
    for delivers in outcomes * 10:
        estimate = closed @ (estimate + delivers * error) @ closed.T
        error = (1 - delivers) * a @ error @ a.T + basic.noise_cov
        sums.append([np.trace(estimate + error), np.trace(error)])
    limit, floor = np.mean(sums[-40:], axis=0) + problem.floor
    assert trace_limit(problem, problem.channel) == pytest.approx(limit, rel=1e-8)
    assert trace_floor(problem, problem.channel) == pytest.approx(floor, rel=1e-8)


def loaded(folder, text, **options):
    (folder / "log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return Trace.load(folder / "log.csv", **options)


def column(header, line, values=OUTCOMES):
    return header + "".join(line.format(k=k, v=v, b=bool(v), n=1 - v) for k, v in enumerate(values))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (column("", "{v}\n"), {}),
        (column("\ufeff", " {b} \r\n\r\n").upper(), {}),
        (column("", "{v},"), {}),
        (column("Received\n", "{v}.0\n").encode("utf-16"), {}),
        (column("# from the gateway\ntime,lost\n", "{k},{n}\n"), {}),
        (column("Run at 20 °C\nseq;Is Dropped;rssi\n", '{k};"{n}";-70,5\n').encode("cp1252"), {}),
        (column("time,lost\ns,-\n", "{k},{n}\n"), {}),
        (column("", "{k}\t{v}\n"), {"column": 2}),
        (column("received,lost\n", "{v},{n}\n"), {"column": "lost"}),
        (column("flag\n", "{n}\n"), {"means": "lost"}),
        ("10\n11\n13\n13\n16\n", {"sequence_numbers": True}),
        ("t,seq\n0.1,5\n0.2,8\n0.2,6\n0.3,11\n", {"sequence_numbers": True}),
    ],
)
def test_logs_as_people_have_them(tmp_path, text, options):
    assert loaded(tmp_path, text, **options) == Trace(OUTCOMES)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (column("status\n", "{v}\n"), {}, "does a 1 in the column 'status' mean"),
        (column("not_received\n", "{v}\n"), {}, "does a 1"),
        (column("", "{k},{v}\n"), {}, "which column.*1 to 2"),
        (column("received,lost\n", "{v},{n}\n"), {}, "which column"),
        (column("lost\n", "{n}\n"), {"means": "received"}, "called 'lost'"),
        (column("t,ok\n", "{k},{v}\n"), {"column": "oks"}, "Did you mean 'ok'"),
        ("t,ok\n0,1\n1,\n2,1", {}, "line 3 has nothing"),
        ("0\n1\n2\n4\n", {}, "line 3 .*sequence_numbers"),
        ("250\n255\n0\n1\n", {"sequence_numbers": True}, "wrapped round"),
        ("1\n5000000\n", {"sequence_numbers": True}, "1,000,000"),
        ("0\n0\n", {}, "never delivers"),
        ("", {}, "no outcomes"),
    ],
)
def test_what_is_unclear_is_asked(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=f"log.csv: .*{message}"):
        loaded(tmp_path, text, **options)


@pytest.mark.slow
def test_problem_and_study_files_take_a_log_and_keep_its_contents(tmp_path):
    loaded(tmp_path, column("t,lost\n", "{k},{n}\n"))
    presets.scalar().save(path := tmp_path / "p.toml")
    path.write_text(path.read_text().partition("[channel]")[0] + "[channel]\nfile = 'log.csv'")
    (study := tmp_path / "s.toml").write_text(
        "policies = 'always'\nepisodes = 200\ngrid.channel = [{file = 'log.csv'}]"
    )
    (row,) = sweep(study, tmp_path / "out", workers=0).rows
    assert (row["channel"][:6], row["basis"]) == ("trace ", "simulation")
    Problem.load(path).save(path)
    (tmp_path / "log.csv").unlink()
    assert Problem.load(path).channel == Trace(OUTCOMES)
