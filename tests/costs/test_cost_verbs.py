"""The functions that users know, on cost problems."""

import json

import pytest

from ett_gym import analysis, calibrate, evaluate, policies, presets
from ett_gym.evaluation import benchmark, compare, frontier, make_policy, sweep, tune

WALK = presets.walk()
OF_THE_ENVELOPE = "peak", "envelope", "violated", " met", "settled", "E‖x‖²"


def assert_has_no_envelope(text):
    assert not [word for word in OF_THE_ENVELOPE if word in text]


def test_a_benchmark_has_the_optimum_and_each_gap(tmp_path):
    table = benchmark("walk", ["periodic", "optimal", "never"], 300)
    assert [entry.name for entry in table.entries] == ["optimal", "periodic:10", "never"]
    assert "(optimum)" in str(table)
    assert_has_no_envelope(str(table) + table.to_latex() + " ".join(table.to_frame().columns))
    table.save(tmp_path)
    stored = json.loads((tmp_path / "benchmark.json").read_text())["entries"]
    assert stored[1]["gap"]["mean"] == pytest.approx((4.5 + 30 / 7 + 10) / 9.641 - 1, rel=1e-3)
    assert stored[2]["total_cost"]["mean"] is None and (tmp_path / "costs.png").exists()


def test_a_wide_table_prints_in_one_piece_and_names_each_basis_below():
    table = benchmark(
        "walk", {"a threshold, set by hand": "threshold:4", "timer": "periodic:9"}, 200
    )
    lines = str(table).splitlines()
    assert sum(line.startswith("policy") for line in lines) == 1
    assert max(map(len, lines)) <= 100
    assert "Basis: exact for timer; simulation for the rest." in lines
    assert "| basis |" in table.to_markdown() and "Basis:" not in table.to_markdown()


@pytest.mark.parametrize(("unit", "shown"), [(1e-12, "9.640"), (1e4, "9640"), (1e27, "9.640")])
def test_the_optimum_is_printed_to_five_digits_in_any_units(unit, shown):
    problem = WALK.replace(noise_cov=unit, price=100 * unit)
    line = next(each for each in str(benchmark(problem, ["always"])).split("\n") if "(opt" in each)
    printed = line.split()[1]
    assert printed.startswith(shown) and len(printed.partition("e")[0].replace(".", "")) == 5
    assert float(printed) == pytest.approx(9.641 * unit, rel=1e-3)
    assert float(printed) <= analysis.least_cost(problem).low


def test_tune_and_calibrate_find_the_best_level(tmp_path):
    assert tune(policies.Threshold, WALK, 1.0, 10.0, 1000).setting == pytest.approx(4.64, rel=0.08)
    assert tune(policies.Periodic, WALK, 1, 100, 200).setting == 10
    calibrated = calibrate(policies.Threshold(1.0), WALK, 1000)
    calibrated.save(tmp_path / "mine.npz")
    cost = evaluate(tmp_path / "mine.npz", WALK, 1000).total_cost
    assert cost == pytest.approx(9.641, rel=0.02)


@pytest.mark.parametrize(
    ("name", "task"), [("value", "walk"), ("optimal", "walk"), ("value", "gateway")]
)
def test_a_rule_s_file_repeats_its_cost(name, task, tmp_path):
    (policy := make_policy(name, task, 200)).save(tmp_path / "rule.npz")
    costs = [evaluate(p, task, 20, 60).total_cost for p in (policy, tmp_path / "rule.npz")]
    assert costs[0] == costs[1]


@pytest.mark.slow
def test_a_frontier_gives_the_cost_at_a_rate(tmp_path):
    curves = frontier(WALK, {"value": "value", "timer": ("periodic", [5, 10, 20])}, episodes=400)
    at, bound = curves.at(0.1), curves.bound_at(0.1)
    assert at["timer"] == pytest.approx(4.5 + 30 / 7) and curves.at(0.9)["timer"] is None
    assert at["value"] == pytest.approx(bound, rel=0.02)
    assert curves.bound_at(0.0486) == pytest.approx(9.641 - 4.86, rel=0.005)
    assert_has_no_envelope(str(curves))
    curves.save(tmp_path)


def learn(problem, steps, seed):
    yield steps, policies.Threshold(1.0)


@pytest.mark.slow
def test_a_run_s_score_is_the_value_rule_s_cost_over_its_own(tmp_path):
    asked = {"mine": learn, "timer": "periodic", "mute": "never"}
    table = compare(asked, ["walk"], 1, tmp_path, episodes=400, workers=0)
    rows = {row["policy"]: row for row in table.rows}
    assert rows["timer"]["score"] == rows["value"]["total_cost"] / rows["timer"]["total_cost"]
    assert rows["mine"]["score"] == pytest.approx(1, abs=0.02) and rows["mute"]["score"] == 0
    assert rows["mine"]["raw_total_cost"] > 4 * rows["mine"]["total_cost"]
    assert_has_no_envelope(str(table) + (tmp_path / "runs.csv").read_text().splitlines()[0])
    again = compare(asked, ["walk"], 1, tmp_path, episodes=400, workers=0)
    assert not again.computed and again.scores == table.scores


@pytest.mark.slow
def test_a_sweep_goes_over_prices(tmp_path):
    study = 'problem = "walk"\npolicies = ["optimal"]\nepisodes = 400\n[grid]\nprice = [10, 300]'
    (tmp_path / "study.toml").write_text(study)
    for row in sweep(tmp_path / "study.toml", tmp_path / "out", workers=0).rows:
        least = analysis.least_cost(WALK.replace(price=row["price"]))
        assert row["total_cost"] == pytest.approx(least, rel=0.03) and "peak_ratio" not in row


@pytest.mark.slow
def test_training_resumes_and_nears_the_optimum_in_any_units(tmp_path):
    from ett_gym.training import train

    def interrupt(done, total):
        if done == 51_200:
            raise KeyboardInterrupt

    problem = WALK.replace(noise_cov=1e6, price=1e8)
    options = {"out": tmp_path, "steps": 153_600, "episodes": 400}
    with pytest.raises(KeyboardInterrupt):
        train(problem, progress=interrupt, **options)
    result = train(problem, resume=True, **options)
    assert result.met and result.evaluation.total_cost < 1.15 * 9.641e6
    assert len(result.curve) == 6 and "total_cost" in result.curve[0]
    with pytest.raises(ValueError, match="single cost problem"):
        train("gateway")
