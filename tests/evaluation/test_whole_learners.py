"""Learners written as people write them give the same result directly and through ``compare``."""

import importlib
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest
from support import run_python

from ett_gym import evaluate, policies
from ett_gym._workers import Snapshot
from ett_gym.evaluation import benchmark, compare, frontier, imported, sweep

QUICK = {"tasks": ["scalar"], "seeds": 1, "episodes": 100, "calibrate": False, "workers": 1}


def write(folder, **texts):
    for name, text in texts.items():
        (path := folder / f"{name.replace('__', '/')}.py").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_dozen_learners_give_the_same_directly_and_on_every_way(tmp_path):
    shutil.copytree(Path(__file__).parent / "learners", tmp_path, dirs_exist_ok=True)
    done = run_python("script.py", cwd=tmp_path, timeout=600)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    direct = found["direct"]
    assert len(set(direct.values())) == len(direct) == 13
    for way, count in {"forks": 13, "caller": 13, "names": 3, "shipped": 4}.items():
        assert len(found[way]) == count and found[way].items() <= direct.items(), way
    assert "script.py" in found["raised"] and "return 1 / 0" in found["raised"]
    assert "died" in found["died"] and found["computed again"] == 0
    assert (tmp_path / "run.log").read_text() == "header,script" + ",run" * 3
    assert done.stderr.count("one at a time") == 1 and "another thread (logger)" in done.stderr
    assert "Shipped" in found["table"]


ENDLESS = """
import multiprocessing, signal, time
from ett_gym.evaluation import compare
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
def learn(problem, steps, seed):
    with multiprocessing.get_context("fork").Pool(1):
        print("working", flush=True)
        time.sleep(600)
compare({"a": learn}, ["scalar"], 1, "out", episodes=100, workers=1)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_ctrl_c_and_a_kill_leave_no_process_behind_and_the_baselines_stored(tmp_path):
    write(tmp_path, script=ENDLESS)
    for how in (signal.SIGINT, signal.SIGKILL):
        command, pipes = [sys.executable, "script.py"], {"stdout": PIPE, "stderr": PIPE}
        with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
            assert process.stdout.readline() == b"working\n"
            process.send_signal(how)
            try:
                process.communicate(timeout=60)  # Every process that is left holds these pipes.
            finally:
                process.kill()
    assert len(list(tmp_path.glob("out/cells/*.json"))) >= 1


def test_in_the_caller_a_run_fails_alone_leaves_no_trace_and_can_be_interrupted(tmp_path, capsys):
    losses, folder = [], os.getcwd()

    def learn(problem, steps, seed):
        losses.append(random.random())
        os.chdir(tmp_path)
        if len(losses) < 3:
            raise (SystemExit, KeyboardInterrupt)[seed]
        return policies.Threshold(0.5)

    before, options = random.getstate(), QUICK | {"seeds": [0, 1], "workers": 0}
    options |= {"out": tmp_path / "out"}
    with pytest.raises(KeyboardInterrupt):
        compare({"a": learn}, **options)
    assert (random.getstate(), os.getcwd()) == (before, folder)
    (line,) = capsys.readouterr().err.splitlines()
    assert "one at a time" in line and "workers is 0" in line and "mine.py:learn" in line
    for computed in (1, 0):  # What the runs have added to the list does not refuse the folder.
        table = compare({"a": learn}, **options)
        assert table.computed == computed
    assert [row["status"] for row in table.rows[:2]] == ["failed", "ok"]


SETTINGS = """
import time
STARTED, LEVEL, BOLD = time.time(), 0.5, False
LOG = f"run-{STARTED}.log"
class Defaults:
    rate = 1
"""


@pytest.mark.parametrize(
    ("use", "counted"),
    [
        ("def learn(): return config.LEVEL", "LEVEL"),
        ("def learn():\n from config import LEVEL\n return LEVEL", "LEVEL"),
        ("if config.BOLD: pass\ndef learn(): pass", "BOLD"),
        ("def learn(): return getattr(config.Defaults, 'ra' + 'te')", "Defaults.rate"),
        ("import config as c\ndef learn(): return vars(c)", "STARTED LEVEL BOLD LOG Defaults.rate"),
    ],
)
def test_only_a_value_that_the_code_may_read_counts(tmp_path, use, counted):
    write(tmp_path, config=SETTINGS, mine=f"import config\n{use}")
    snapshot = Snapshot.of(imported(f"{tmp_path}/mine.py:learn"))
    found = {place for place in snapshot.values["config"] if snapshot.counts("config", place)}
    assert found == {f"config.{name}" for name in counted.split()}


def test_a_named_file_leaves_the_callers_modules_and_arguments_alone(tmp_path, monkeypatch):
    mine = "import argparse, config, helper\nargparse.ArgumentParser().parse_args()\n" + RULE
    write(tmp_path, config="WHO = 'caller'", helper="LEVEL = 3", other__mine=mine)
    write(tmp_path / "other", config="WHO = 'other'", helper="LEVEL = 0.4")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "argv", ["ett-gym", "evaluate", "--seed", "1"])
    config = importlib.import_module("config")
    assert evaluate(f"{tmp_path}/other/mine.py:rule", "scalar", 200).verdict == "met"
    assert importlib.import_module("config") is config and sys.argv[1] == "evaluate"
    assert importlib.import_module("helper").LEVEL == 3
    assert evaluate(f"{tmp_path}/other/mine.py:rule", "scalar", 200).verdict == "met"


@pytest.mark.slow
def test_a_name_warns_of_the_values_that_it_does_not_get(tmp_path, monkeypatch):
    write(tmp_path, mine=RULE, helper="LEVEL = 0.4", user="import helper\n" + RULE)
    (study := tmp_path / "study.toml").write_text("policies = ['user.py:rule']\nepisodes = 200")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("helper").LEVEL = 3
    with pytest.warns(UserWarning, match=r"fresh process.*helper\.LEVEL"):
        assert sweep(study, tmp_path / "out").rows[0]["verdict"] == "met"


NOTEBOOK = """
import json, pickle, threading
import gymnasium as gym, torch
import config
from ett_gym import evaluation, policies

class Settings:
    level = 0.5

class Mine(config.Registered, name="mine"):
    pass

gym.register("Mine-v0", lambda: gym.make("ETT/Scalar-v0", bound=40.0))
torch.set_default_dtype(torch.float64)
del config.OLD_LEVEL

def set_up(problem, steps, seed):
    assert gym.make("Mine-v0").unwrapped.problem.bound == 40
    assert torch.zeros(1).dtype == torch.float64
    level = pickle.loads(pickle.dumps(Settings())).level
    return policies.Threshold(getattr(config, "OLD_LEVEL", level))

def cannot_travel(problem, steps, seed):
    return policies.Threshold(len(config.KINDS))

learners = {"set up": set_up, "cannot travel": cannot_travel}
threading.Thread(target=threading.Event().wait, daemon=True).start()
rows = evaluation.compare(learners, ["scalar"], 1, episodes=100, calibrate=False, workers=2).rows
print(json.dumps([row["mean_return"] or row["reason"] for row in rows]))
"""
CONFIG = """
OLD_LEVEL, KINDS = 3, {}
class Registered:
    def __init_subclass__(cls, name):
        KINDS[name] = cls
"""


@pytest.mark.slow
def test_what_a_script_has_set_up_reaches_a_shipped_learner_or_fails_the_run(tmp_path):
    write(tmp_path, script=NOTEBOOK, config=CONFIG)
    done = run_python("script.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    set_up, cannot_travel, *_ = json.loads(done.stdout)
    assert set_up == evaluate(policies.Threshold(0.5), "scalar", 100).mean_return
    assert "config.KINDS has been set to something that cannot be sent" in cannot_travel


LEARNER = """
import importlib
from ett_gym import policies
from lib.config import LEVEL
def learn(problem, steps, seed):
    print("‖x‖² ≤ env")
    return policies.Threshold(LEVEL * importlib.import_module("agents.ppo").FACTOR)
"""


@pytest.mark.slow
def test_two_folders_stay_apart_and_a_file_imported_by_name_is_recorded(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")  # As on Windows.
    for name, level in (("v1", 0.4), ("v2", 3)):
        write(tmp_path / name, mine=LEARNER, lib__config=f"LEVEL = {level}", agents__ppo="FACTOR=1")
    named = {name: f"{tmp_path / name}/mine.py:learn" for name in ("v1", "v2")}
    rows = compare(named, out=tmp_path / "out", **QUICK).rows
    for row, level in zip(rows, (0.4, 3), strict=False):
        assert row["mean_return"] == evaluate(policies.Threshold(level), "scalar", 100).mean_return
    write(tmp_path / "v2", agents__ppo="FACTOR = 2")
    with pytest.raises(ValueError, match=r"'v2' has changed in agents/ppo\.py"):
        compare(named, out=tmp_path / "out", **QUICK)


LATE_IMPORT = """
import config
from ett_gym import policies
def learn(problem, steps, seed):
    import plug_in
    return policies.Threshold(config.LEVEL * config.REGISTRY["factor"])
"""


@pytest.mark.slow
def test_what_a_late_import_does_to_other_modules_holds_for_every_seed(tmp_path):
    plug_in = "import config\nconfig.LEVEL, config.REGISTRY['factor'] = 0.25, 2"
    write(tmp_path, mine=LATE_IMPORT, config="LEVEL, REGISTRY = 3, {}", plug_in=plug_in)
    rows = compare({"a": f"{tmp_path}/mine.py:learn"}, **QUICK | {"seeds": 2}).rows
    direct = [evaluate(policies.Threshold(0.5), "scalar", 100, seed=seed) for seed in range(2)]
    assert [row["mean_return"] for row in rows[:2]] == [each.mean_return for each in direct]


RULE = "def rule(seen):\n    import helper\n    return abs(seen[..., 1]) > helper.LEVEL\n"


def test_an_import_inside_a_policy_finds_the_file_beside_it(tmp_path):
    write(tmp_path, a__mine=RULE, b__mine=RULE, a__helper="LEVEL = 3", b__helper="LEVEL = 0.4")
    names = [f"{tmp_path / folder}/mine.py:rule" for folder in "ab"]
    table = benchmark("scalar", names, 200, workers=1)
    assert {e.name: e.result.verdict for e in table.entries} == {
        names[0]: "violated",
        names[1]: "met",
    }
    points = frontier("scalar", names, episodes=200, workers=1).rows
    assert [point["verdict"] for point in points] == ["violated", "met"]


def test_a_named_file_is_read_as_it_is_now(tmp_path):
    for level, verdict in ((0.4, "met"), (3.0, "violated")):
        write(tmp_path, mine=RULE, helper=f"LEVEL = {level}")
        assert evaluate(f"{tmp_path}/mine.py:rule", "scalar", 200).verdict == verdict
    assert imported(f"{tmp_path}/mine.py:rule") is imported(f"{tmp_path}/mine.py:rule")


@pytest.mark.slow
def test_a_sweep_runs_the_edited_file_and_says_when_its_rows_are_stored(tmp_path):
    (study := tmp_path / "study.toml").write_text("policies = ['mine.py:rule']\nepisodes = 200")
    write(tmp_path, mine=RULE, helper="LEVEL = 0.4")
    imported(f"{tmp_path}/mine.py:rule")(np.ones(6))
    write(tmp_path, helper="LEVEL = 3.0")
    first, again = (sweep(study, tmp_path / "out", workers=1) for _ in range(2))
    assert first.rows[0]["verdict"] == "violated" and first.note is None
    assert "1 of the 1 runs are stored" in again.note


ON_A_SET = """
import decimal, json, os, time
from ett_gym._workers import parallel
import numpy as np
from ett_gym import ProblemSet, evaluate
links = ProblemSet.grid("scalar", success_prob=[1.0, 0.9, 0.8, 0.7, 0.6, 0.5])
decimal.getcontext().prec = 5

def score(chance, workers):
    rng = np.random.default_rng(0)

    def rule(seen):
        sends = abs(seen[..., 1]) > decimal.getcontext().prec / 10
        return sends | (chance > 0 and seen[..., -1] > 0 and rng.random() < chance)

    return [own.mean_return for own in evaluate(rule, links, 20, 60, workers=workers).members]

def process_of(item):
    time.sleep(0.3)
    return os.getpid()

with parallel.worker_pool(2):
    assert len(set(parallel.mapped(process_of, [0, 1], users_code=[process_of]))) == 2
print(json.dumps([[score(chance, workers) for workers in (1, 2)] for chance in (0.5, 0)]))
"""


@pytest.mark.slow
def test_a_rule_scores_alike_on_any_number_of_workers_even_if_it_is_random_after_a_loss():
    done = run_python("-c", ON_A_SET)
    assert done.returncode == 0, done.stderr
    random_rule, plain_rule = json.loads(done.stdout)
    assert random_rule[0] == random_rule[1] and plain_rule[0] == plain_rule[1]
