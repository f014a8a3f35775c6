"""Learners written as people write them give the same result directly and through ``compare``."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import run_python

from ett_gym import ProblemSet, evaluate, policies
from ett_gym.evaluation import benchmark, compare, frontier, imported, sweep

QUICK = {"tasks": ["scalar"], "seeds": 1, "episodes": 100, "calibrate": False, "workers": 1}

SCRIPT = """
import json
import cleanrl_style, registers
from my_package import config, train
from ett_gym import evaluate, evaluation, policies, presets, training

config.LEVEL = 0.4
training.PPO_SETTINGS["learning_rate"] = 0.45

def in_the_script(problem, steps, seed):
    return policies.Threshold(training.PPO_SETTINGS["learning_rate"])

def fails(problem, steps, seed):
    return 1 / 0

learners = {"cleanrl": cleanrl_style.learn, "package": train.learn, "registers": registers.learn,
            "script": in_the_script}
options = dict(tasks=["scalar"], seeds=[3], out="out", episodes=100, calibrate=False, workers=1)
rows = evaluation.compare(learners | {"fails": fails}, **options).rows
again = evaluation.compare(learners | {"fails": fails}, **options)
direct = {name: evaluate(learn(presets.scalar(), 0, 3), "scalar", 100, seed=3).mean_return
          for name, learn in learners.items()}
compared = {row["policy"]: row.get("mean_return") or row["traceback"] for row in rows}
print(json.dumps([direct, compared, again.computed]))
"""


def write(folder, **texts):
    for name, text in texts.items():
        (path := folder / f"{name.replace('__', '/')}.py").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


@pytest.mark.slow
def test_whole_learners_give_the_same_directly_and_in_a_comparison(tmp_path):
    shutil.copytree(Path(__file__).parent / "learners", tmp_path, dirs_exist_ok=True)
    write(tmp_path, script=SCRIPT)
    done = run_python("script.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    direct, compared, computed_again = json.loads(done.stdout)
    assert direct == {name: compared[name] for name in direct}
    assert len(set(direct.values())) == 4 and computed_again == 0
    assert "script.py" in compared["fails"] and "return 1 / 0" in compared["fails"]


NOTEBOOK = """
import json, pickle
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
rows = evaluation.compare(learners, ["scalar"], 1, episodes=100, calibrate=False, workers=1).rows
print(json.dumps([row["mean_return"] or row["reason"] for row in rows]))
"""
CONFIG = """
OLD_LEVEL, KINDS = 3, {}
class Registered:
    def __init_subclass__(cls, name):
        KINDS[name] = cls
"""


@pytest.mark.slow
def test_what_a_script_has_set_up_reaches_its_learner_or_fails_the_run(tmp_path):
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


@pytest.mark.slow
def test_a_rule_that_is_random_only_after_a_loss_scores_alike_on_any_number_of_workers():
    links = ProblemSet.grid("scalar", success_prob=[1.0, 0.9, 0.8, 0.7, 0.6, 0.5])

    def score(workers):
        rng = np.random.default_rng(0)

        def rule(seen):
            sends = abs(seen[..., 1]) > 0.5
            return sends | (seen[..., -1] > 0 and rng.random() < 0.5)

        return [own.mean_return for own in evaluate(rule, links, 20, 60, workers=workers).members]

    assert score(1) == score(2)
