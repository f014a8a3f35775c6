"""A table describes the code that the user gave."""

import argparse
import collections
import dataclasses
import errno
import functools
import itertools
import json
import shutil
import threading
import types

import gymnasium as gym
import numpy as np
import pytest
import torch
from support import ROOT, run_python

from ett_gym import Bernoulli, Problem, ProblemSet, evaluate, policies, presets
from ett_gym._files import files
from ett_gym._workers import Isolated, identity, parallel, shipping
from ett_gym.evaluation import benchmark, compare, imported, sweep

SMALL = presets.scalar().replace(initial_state=5.0)
QUICK = {"tasks": ["scalar"], "seeds": 1, "episodes": 100, "calibrate": False, "workers": 0}
AGENT = """
import threading
import helpers
from ett_gym import policies
LEVEL, LOCK, UNSENDABLE = {}, threading.Lock(), (x for x in ())
def learn(problem, steps, seed):
    import late
    with LOCK:
        return policies.Threshold(LEVEL * helpers.factor() * late.FACTOR)
"""


def project(folder, level, factor=1, late=1, name="agent"):
    folder.mkdir(exist_ok=True)
    (folder / f"{name}.py").write_text(AGENT.format(level))
    (folder / "helpers.py").write_text(f"FACTOR = {factor}\ndef factor(): return FACTOR")
    (folder / "late.py").write_text(f"FACTOR = {late}")
    return imported(f"{folder / name}.py:learn")


def level_of(payload):
    with payload.opened() as learn:
        return learn(None, 0, 0).level


@pytest.mark.slow
def test_a_shipped_learner_runs_with_the_values_and_files_that_it_had_at_the_call(tmp_path):
    first = project(tmp_path / "v1", 1, 2, 3)
    second = project(tmp_path / "v2", 5, 7, 11)
    third = project(tmp_path / "v3", 13, name="test")
    first.__globals__["LEVEL"], first.__globals__["helpers"].FACTOR = 10, 20
    packed = [shipping.Payload.of(learn) for learn in (first, second, third)]
    for name in ("agent.py", "helpers.py", "late.py"):
        (tmp_path / "v1" / name).write_text("raise SystemExit")
    jobs = [Isolated(functools.partial(level_of, each), each.process()) for each in packed]
    assert dict(parallel.run_jobs(dict(enumerate(jobs)), 1)) == {0: 600, 1: 385, 2: 13}


def test_the_data_of_a_module_that_a_learner_does_not_name_stays_behind(tmp_path, monkeypatch):
    (tmp_path / "data.py").write_text("ROWS = {str(k): [k] * 400 for k in range(2000)}\nLEVEL = 1")
    monkeypatch.syspath_prepend(tmp_path)
    import data

    (values,) = (v for v in shipping.Payload.of(len).other_values if v.modules == (data.__name__,))
    assert values.loaded() == {("data", "LEVEL"): 1} and len(values.content) < 100


Pair = collections.namedtuple("Pair", "level other")


@dataclasses.dataclass(slots=True)
class Slots:
    level: float


def holders(level):
    class Settings:
        _private = level

    class Methods:
        static = staticmethod(lambda: level)

    return [
        argparse.Namespace(level=level),
        types.SimpleNamespace(level=level),
        Pair(level, {"a", "b"}),
        Slots(level),
        Settings,
        Methods,
        functools.cache(lambda: level),
        np.full(2, level),
        np.array([level], object),
        functools.partial(max, level),
        collections.OrderedDict(a=[level, threading.Lock()]),
        SMALL.replace(bound=20 + level),
        functools.partial(max, collections.ChainMap({"a": collections.UserList([level])})),
        types.MappingProxyType({"level": level}),
    ]


@pytest.mark.parametrize("place", range(len(holders(0.0))))
def test_any_changed_plain_value_is_named_and_an_unchanged_one_is_not(place):
    def record(level):
        held = holders(level)[place]
        return identity.walk_of_object(lambda problem, steps, seed: held).found

    assert not identity.changed(record(0.25), record(0.25))
    assert identity.changed(record(0.25), record(0.5))


def test_what_cannot_be_shipped_says_so(monkeypatch):
    monkeypatch.setattr("ett_gym._workers.forks.why_not_safe", lambda: "it is a test")
    unknown = (x for x in ())
    with pytest.raises(ValueError, match="'a' uses something that cannot be sent"):
        compare({"a": lambda problem, steps, seed: unknown}, **QUICK | {"workers": 2})


@pytest.mark.slow
def test_a_folder_refuses_an_edit_to_a_file_that_a_named_learner_imports_late(tmp_path):
    project(tmp_path / "code", 0.5)
    learners = {"a": f"{tmp_path / 'code' / 'agent.py'}:learn"}
    options = QUICK | {"out": tmp_path / "out", "workers": 1}
    compare(learners, **options)
    (tmp_path / "code" / "late.py").write_text("FACTOR = 2")
    with pytest.raises(ValueError, match=r"'a' has changed in late\.py"):
        compare(learners, **options)


@pytest.mark.slow
def test_a_folder_refuses_changed_code_unless_told_to_reuse_it(tmp_path):
    learners, out = {"a": project(tmp_path / "code", 0.5)}, tmp_path / "out"
    first = compare(learners, out=out, **QUICK)
    again = compare(learners, out=out, **QUICK)
    assert again.computed == 0 and "stored ones" not in str(first)
    assert (
        "3 of the 3 runs are stored ones" in str(again) and "Data files" in again.to_dict()["note"]
    )
    learners["a"].__globals__["LEVEL"] = 0.1
    with pytest.raises(ValueError, match=r"'a' has changed in agent\.LEVEL"):
        compare(learners, out=out, **QUICK)
    for reuse in (True, False):  # The table goes on saying so.
        kept = compare(learners, out=out, reuse=reuse, **QUICK)
        assert kept.rows[0]["score"] == first.rows[0]["score"] and "a has reused runs" in str(kept)


SCRIPT = """
import functools, multiprocessing, os, sys
from ett_gym import policies, presets
from ett_gym.evaluation import compare
NAMES = {"a", "b", "c"}
@functools.cache
def level(): return len(NAMES) / 10
def learn(problem, steps, seed):
    import torch
    return policies.Threshold(level() + torch.rand(1).item() / 10)
def report(done, total):
    if done == 2 and sys.argv[1:]:
        os._exit(9)
table = compare({"a": learn}, ["scalar"], [3], "out", episodes=100,
                calibrate=False, progress=report)
print(table.computed, policies.load("out/" + table.rows[0]["file"]).level)
"""


@pytest.mark.slow
def test_a_killed_script_resumes_and_its_late_import_of_torch_is_seeded(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert run_python("script.py", "die", cwd=tmp_path).returncode == 9
    computed, level = run_python("script.py", cwd=tmp_path).stdout.split()
    draw = torch.rand(1, generator=torch.Generator().manual_seed(3)).item()
    assert (int(computed), float(level)) == (1, 0.3 + draw / 10)


def test_a_comparison_with_a_learner_that_release_0_4_began_resumes(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "stored" / "v4" / "learner", tmp_path / "v4")
    options = {"tasks": ["scalar"], "seeds": 2, "episodes": 100, "calibrate": False, "workers": 0}
    learn = imported(f"{stored / 'agent.py'}:learn")
    learn.__globals__["LEVEL"] = 0.7
    with pytest.raises(ValueError, match="has changed in its code"):
        compare({"a": learn}, out=stored / "out", **options)
    learn.__globals__["LEVEL"] = 0.5
    table = compare({"a": learn}, out=stored / "out", **options)
    assert table.computed == 1 and "0.4.0 stored them" in str(table)


def test_a_comparison_with_a_learner_that_release_0_5_began_resumes(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "stored" / "v5" / "learner", tmp_path / "v5")
    options = {"tasks": ["scalar"], "seeds": 2, "episodes": 100, "calibrate": False, "workers": 0}
    agent, text = stored / "agent.py", (stored / "agent.py").read_text()
    agent.write_text(text.replace("0.5", "0.7"))
    with pytest.raises(ValueError, match=r"has changed in agent\.py"):
        compare({"a": f"{agent}:learn"}, out=stored / "out", **options)
    agent.write_text(text)
    table = compare({"a": f"{agent}:learn"}, out=stored / "out", **options)
    assert table.computed == 1 and "0.5.0 stored them" in str(table)
    assert [row["raw_verdict"] for row in table.rows[:2]] == [None, "met"]
    assert table.rows[0]["settled_fraction"] is None and "-  " in str(table)


@pytest.mark.usefixtures("flat_prices")
def test_what_is_told_its_member_is_marked_and_not_ranked():
    pair = ProblemSet.grid(SMALL, noise_cov=[0.5, 1.0])
    each = {"each": lambda problem, steps, seed: [policies.Threshold(0.4)] * 2, "one": "always"}
    table = compare(each, {"pair": pair}, 1, episodes=100, calibrate=False, workers=0)
    assert {row["policy"] for row in table.rows if row.get("unranked")} == {"each", "informed"}


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, 524])
def test_a_folder_that_cannot_be_locked_is_used_with_a_warning(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"cannot lock .*\.lock"), files.holding(tmp_path):
            files.write_atomically(tmp_path / "result", "done")
    assert (tmp_path / "result").read_text() == "done"


def test_a_folder_in_use_is_refused(tmp_path):
    from ett_gym.training import train

    (tmp_path / "study.toml").write_text("policies = ['always']")
    with files.holding(out := tmp_path / "out"):
        for second in (
            lambda: compare(["always"], out=out, **QUICK),
            lambda: sweep(tmp_path / "study.toml", out),
            lambda: train(out=out, overwrite=True),
        ):
            with pytest.raises(ValueError, match=r"another command is working.*\.lock"):
                second()


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_each_run_s_file_repeats_its_row(tmp_path):
    from stable_baselines3 import PPO

    def rule(seen):
        return abs(seen[..., 1]) > 0.4

    learners = {
        "model": lambda problem, steps, seed: PPO("MlpPolicy", "ETT/Scalar-v0", seed=seed),
        "own\r": lambda problem, steps, seed: iter([(steps + 7, rule)]),
        "α ≥ 中": policies.Stochastic(0.3),
        "function": rule,
    }
    table = compare(learners, out=tmp_path, **QUICK | {"seeds": np.arange(2, 3), "calibrate": True})
    for row in table.rows:
        if row["policy"] == "function":
            assert row["file"] is None and row["status"] == "ok"
            continue
        path = tmp_path / row["file"]
        policy = policies.Calibrated.load(path, rule) if row["policy"] == "own\r" else path
        assert evaluate(policy, "scalar", 100, seed=2).mean_return == row["mean_return"]
    assert "‡ A run took more steps than it was given, by up to 7" in str(table)
    assert b'"own\r"' in (tmp_path / "runs.csv").read_bytes()
    assert r"$\alpha$ $\geq$ (U+4E2D) &" in table.to_latex()


@pytest.mark.slow
@pytest.mark.usefixtures("flat_prices")
def test_where_silence_suffices_every_silent_policy_scores_one():
    stable = Problem(0.9, 1, -0.05, 1, 10, 0.98, 5.28, Bernoulli(0.8))
    mute = {"never": "never", "mute": lambda problem, steps, seed: lambda seen: seen[..., 0] > 1e9}
    table = compare(mute | {"always": "always"}, [stable], 1, episodes=200, workers=0)
    assert [row["score"] for row in table.rows[:3]] == [1, 1, 0]
    assert "needs no packets" in str(table)


@pytest.mark.slow
def test_a_priced_id_s_prices_count_in_every_table(tmp_path):
    priced, name = "ETT/ScalarPriced-v0", "threshold:0.8"
    expected = evaluate(name, "scalar", 100, prices="scalar").mean_return
    (tmp_path / "mine.py").write_text(
        "from ett_gym import policies\nrule = policies.Threshold(0.8)"
    )
    study = f"problem = '{priced}'\npolicies = ['mine.py:rule']\nepisodes = 100\n"
    (tmp_path / "study.toml").write_text(study)
    assert benchmark(priced, [name], 100).entries[0].result.mean_return == expected
    assert compare([name], [priced], 1, episodes=100, workers=0).rows[0]["mean_return"] == expected
    assert (
        sweep(tmp_path / "study.toml", tmp_path / "out", workers=0).rows[0]["mean_return"]
        == expected
    )
    assert json.loads((tmp_path / "out" / "study.json").read_text())["version"] == 4
    (tmp_path / "study.toml").write_text(study + "[grid]\nbound = [20]")
    with pytest.raises(ValueError, match="the grid changes"):
        sweep(tmp_path / "study.toml", tmp_path / "other")


def test_improvement_is_the_mean_of_each_task_s_mann_whitney_share():
    import scipy.stats

    from ett_gym.evaluation import Comparison

    scores = np.random.default_rng(0).integers(0, 4, (2, 3, 6)) / 3
    rows = [
        {"policy": "ab"[i], "task": task, "score": scores[i, task, seed]}
        for i, task, seed in itertools.product(range(2), range(3), range(6))
    ]
    found = (table := Comparison(rows, {}, [], 0, 0, [])).improvement("a", "b")
    shares = [scipy.stats.mannwhitneyu(*scores[:, task]).statistic / 36 for task in range(3)]
    assert found == pytest.approx(np.mean(shares)) == 1 - table.improvement("b", "a")
    assert found.low < found < found.high
    with pytest.raises(ValueError, match="unknown policy 'c'"):
        table.improvement("a", "c")


@pytest.mark.usefixtures("unit_gains")
def test_a_comparison_keeps_the_raw_view_beside_the_calibrated_one(tmp_path):
    def learn(problem, steps, seed):
        yield 1, policies.Never()
        yield 2, policies.Threshold(5.0)

    table = compare({"lazy": learn}, ["scalar"], 1, tmp_path, episodes=300, workers=0)
    row, raw = table.rows[0], evaluate(policies.Threshold(5.0), "scalar", 300)
    assert row["raw_fraction"] == raw.transmission_fraction < row["transmission_fraction"]
    assert (row["raw_peak_ratio"], row["raw_verdict"]) == (raw.peak_ratio, "violated")

    envs = gym.make_vec("ETT/ScalarPriced-v0", 2000)
    seen, spent = envs.reset(seed=0)[0], 0.0
    for _ in range(400):
        seen, *_, info = envs.step(policies.Threshold(5.0).predict(seen)[0])
        spent += info["cost"].mean()
    ratios = [row["raw_cost_ratio"], table.curves[1]["cost_ratio"]]
    assert ratios == pytest.approx([spent / envs.unwrapped.cost_limit] * 2, rel=0.05)
    assert table.curves[0]["transmission_fraction"] == 0 and row["settled_ratio"] > 1
    assert row["unguarded_verdict"] == "violated" and table.rows[1]["unguarded_verdict"] is None
    assert "1 violated" in str(table) and "raw_cost_ratio" in (tmp_path / "runs.csv").read_text()
    assert "cost_ratio" in (tmp_path / "curves.csv").read_text()
    limit_panel = table.plot_curves().axes[2]
    assert any(line.get_marker() == "^" and len(line.get_xdata()) for line in limit_panel.lines)
