import json

import distributed
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from support import run_python

from ett_gym import evaluate, policies, presets
from ett_gym.evaluation import _scores, compare, priced_env, sweep

SMALL = presets.scalar()
QUICK = {"tasks": {"small": SMALL}, "seeds": 2, "episodes": 400, "workers": 0}
ODD = "=a_b & $x$ | <i>"
MODULE = """
LEVEL = {level}

def rule(seen):  # {comment}
    return abs(seen[..., 1]) > LEVEL

def learn(problem, steps, seed):
    print("learning")
    return rule
"""


def improves(problem, steps, seed):
    yield steps // 2, policies.Always()
    yield steps, policies.Threshold(0.8)


def silent(problem, steps, seed):
    return policies.Never()


def raises(problem, steps, seed):
    if seed:
        raise KeyError("my own fault")
    return policies.Threshold(0.8)


def returns_a_number(problem, steps, seed):
    return 7


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("comparison")


LEARNERS = {ODD: improves, "silent": silent, "raises": raises, "number": returns_a_number}


@pytest.fixture(scope="module")
def table(folder):
    return compare(LEARNERS | {"ledger": "ledger"}, out=folder, train_steps=10, **QUICK)


def runs_of(table, label):
    return [row for row in table.rows if row["policy"] == label]


@pytest.mark.slow
def test_runs_are_scored_against_the_value_rule_on_their_own_seed(table, folder):
    for run, reference in zip(runs_of(table, "ledger"), runs_of(table, "value"), strict=True):
        direct = evaluate(policies.Ledger(SMALL), SMALL, 400, seed=run["seed"])
        assert run["transmission_fraction"] == direct.transmission_fraction
        assert run["score"] == reference["transmission_fraction"] / run["transmission_fraction"]
    assert table.scores["value"] == 1
    assert [point["steps"] for point in table.curves] == [5, 10, 5, 10]
    assert table.curves[0]["priced_cost"] > 5 * table.curves[1]["priced_cost"]

    again = compare(LEARNERS | {"ledger": "ledger"}, out=folder, train_steps=10, **QUICK)
    assert again.computed == 0 and again == table
    with pytest.raises(ValueError, match="different study"):
        compare(LEARNERS | {"ledger": "ledger"}, out=folder, train_steps=11, **QUICK)

    # A policy that never sends is met only through the guard, and must not pass for a learner.
    assert [(run["guard_share"], run["score"]) for run in runs_of(table, "silent")] == [(1, 0)] * 2
    assert "†" in str(table)

    works, fails = runs_of(table, "raises")
    assert (works["status"], fails["status"], fails["score"]) == ("ok", "failed", 0)
    assert "my own fault" in fails["reason"] and "in raises" in fails["traceback"]
    assert all("must return a policy" in run["reason"] for run in runs_of(table, "number"))

    assert f"'{ODD}" in set(pd.read_csv(folder / "runs.csv").policy)
    assert f"'{ODD}" in set(pd.read_csv(folder / "curves.csv").policy)
    assert r"=a\_b \& \$x\$ \textbar{} \textless{}i" in (folder / "table.tex").read_text()
    assert r"=a\_b \& \$x\$ \| \<i\>" in (folder / "table.md").read_text()
    low, high = sorted(run["transmission_fraction"] for run in runs_of(table, "ledger"))
    assert "{[}" + f"{low:.4f}, {high:.4f}" + "{]}" in table.to_latex()
    assert "<i>" not in table._repr_html_()
    assert ODD in set(table.to_frame().policy)
    labels = table.plot().axes[0].get_yticklabels()
    assert not any(label._preprocess_math(label.get_text())[1] for label in labels)
    assert {"scores.png", "curves.png"} <= {path.name for path in folder.iterdir()}


@pytest.mark.slow
def test_prices_are_fitted_once_and_a_failed_value_rule_gives_way_to_the_next_best(monkeypatch):
    events, task = [], SMALL.replace(bound=21.5)

    def fit(*_):
        events.append("prices")
        return np.array([0.3])

    def failing(*_):
        events.append("value")
        raise ValueError("it cannot be tuned")

    def learn(problem, steps, seed):
        events.append(float(priced_env(problem).unwrapped.prices[0]))
        return policies.Threshold(0.5)

    monkeypatch.setattr("ett_gym.tuning._objective._KNOWN", {})
    monkeypatch.setattr("ett_gym.tuning._objective.fit_objective_prices", fit)
    monkeypatch.setattr("ett_gym.evaluation._catalog.Context.value_rule", failing)
    found = compare({"a": learn}, [task], 2, episodes=200, calibrate=False, workers=0)
    assert events == ["prices", "value", 0.3, 0.3]
    run, reference = runs_of(found, "a")[0], runs_of(found, "fitted-threshold")[0]
    assert run["score"] == reference["transmission_fraction"] / run["transmission_fraction"]
    assert "relative to fitted-threshold" in " ".join(str(found).split())
    assert found.scores["fitted-threshold"] == 1 and found.scores["value"] == 0


@pytest.mark.parametrize(
    ("given_", "options", "message"),
    [
        ({"mine": lambda problem: None}, {}, r"learn\(problem, steps, seed\)"),
        ({"mine": policies.Always}, {}, "must be a policy"),
        ({"mine": "ledgr"}, {}, "Did you mean"),
        ({"value": silent}, {}, "another label"),
        (["train:ppo"], {"calibrate": False}, "always ends with a calibration"),
        (["ledger"], {"seeds": [1, 1]}, "different seeds"),
        (["ledger"], {"tasks": ["scalar", "scalar"]}, "different names"),
        (["ledger"], {"tasks": [SMALL.replace(bound=20)], "leaderboard": True}, "only the presets"),
    ],
)
def test_a_mistake_is_refused_before_any_work(given_, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        compare(given_, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_command_runs_a_file_s_learner_alike_here_and_on_a_cluster(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE.format(level=0.5, comment=""))
    presets.scalar().save(tmp_path / "plant.toml")

    def command(*more):
        arguments = "--learner a=mine:learn --task plant.toml --seeds 1 --episodes 400 --json"
        arguments += " --no-calibrate"
        return run_python("-m", "ett_gym", "compare", *arguments.split(), *more, cwd=tmp_path)

    near = json.loads(command("--out", "near").stdout)  # What the learner prints is not in it.
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        far = json.loads(command("--out", "far", "--scheduler", cluster.scheduler_address).stdout)
    assert near == far and near["rows"][0]["verdict"] == "met"

    (tmp_path / "mine.py").write_text(MODULE.format(level=0.75, comment=""))
    refused = command("--out", "near")
    assert refused.returncode == 2 and "'a' has changed" in refused.stderr


@pytest.mark.slow
def test_stored_rows_stand_beside_the_user_s_and_are_marked():
    found = compare(["paper"], ["scalar"], 1, episodes=400, leaderboard=True, workers=0)
    stored = runs_of(found, "PPO (stored)")
    assert found.computed == 3 and len(stored) == 5 and all(run["stored"] for run in stored)
    assert found.scores["PPO (stored)"] > 0.95 > found.scores["paper"]


@pytest.mark.slow
def test_a_study_takes_a_list_of_problems(tmp_path):
    (tmp_path / "study.toml").write_text(
        "problem = ['scalar', 'planar']\npolicies = ['paper']\nepisodes = 200"
    )
    for row in sweep(tmp_path / "study.toml", tmp_path / "out", workers=0).rows:
        direct = evaluate(policies.EventTriggered(row["problem"]), row["problem"], 200)
        assert row["transmission_fraction"] == direct.transmission_fraction


@given(st.lists(st.lists(st.floats(0, 2), min_size=4, max_size=4), min_size=1, max_size=3))
def test_the_aggregate_is_the_mean_of_the_middle_half(scores):
    ordered, quarter = sorted(np.ravel(scores)), len(scores)
    found = _scores.aggregate(scores)
    assert found == pytest.approx(np.mean(ordered[quarter:-quarter]))
    assert ordered[0] - 1e-9 <= found.low <= found.high <= ordered[-1] + 1e-9


def test_seeds_are_resampled_within_their_task():
    found = _scores.aggregate([[0.0] * 4, [1.0] * 4])
    assert (found.low, found, found.high) == (0.5, 0.5, 0.5)


def test_parity_must_last():
    curve = [(1, 1.0), (2, 2.0), (3, 1.04), (4, 0.9)]
    assert _scores.steps_to_parity(curve, 1.0) == 3
    assert _scores.steps_to_parity(curve, 0.5) is None


@pytest.mark.parametrize("task", ["hold", "fleet", "contention"])
def test_a_learner_gets_the_priced_environment_of_any_task(task):
    env = priced_env(task).unwrapped
    loop = "hold" if task == "hold" else "scalar"
    np.testing.assert_array_equal(env.prices, priced_env(loop).unwrapped.prices)
    with pytest.raises(ValueError, match="prices follow the problem"):
        priced_env(task, bound=3)
