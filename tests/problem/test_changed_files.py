"""A change to a problem's file means what it would mean in that file."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest

from ett_gym import Problem, ProblemSet, presets
from ett_gym.evaluation import sweep
from ett_gym.evaluation._study import Study
from ett_gym.training import TransmissionVecEnv

PLANT = """state_matrix = {a}
input_matrix = {b}
{more}
noise_cov = 0.1
initial_state = 10
rate = 0.98
bound = 1
[channel]
success_prob = 0.8
"""


@pytest.fixture(params=["dt = 0.1", "dt = 0.1\ngain = -3", "input_weight = 2", "gain = -0.3"])
def plants(request, tmp_path):
    """A file, and the problem of that file with the changes written into it."""
    for name, a, b in (("plant", 0.7, 1), ("edited", 0.8, 2)):
        (tmp_path / f"{name}.toml").write_text(PLANT.format(a=a, b=b, more=request.param))
    return tmp_path / "plant.toml", Problem.load(tmp_path / "edited.toml")


def test_every_way_to_change_a_file_gives_the_edited_file_s_problem(plants, tmp_path):
    (path, edited), changes = plants, {"state_matrix": 0.8, "input_matrix": 2}
    entry = 'problem = "plant.toml"\nstate_matrix = 0.8\ninput_matrix = 2\n'
    texts = {
        "set": f"[[member]]\n{entry}",
        "link": f"[[loop]]\n{entry}",
        "same-set": 'members = ["plant.toml"]',
        "same-link": 'loops = ["plant.toml"]',
        "study": 'problem = "plant.toml"\npolicies = ["never"]\n[grid]\nstate_matrix = [0.8]\n'
        "input_matrix = [2]",
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.toml").write_text(text)
    found = [
        presets.resolve(tmp_path / "set.toml").members[0],
        presets.resolve(tmp_path / "link.toml").loops[0],
        ProblemSet.grid(path, state_matrix=[0.8], input_matrix=[2]).members[0],
        next(Study.load(tmp_path / "study.toml").cells()).changed_problem(),
        gym.make("ETT/Scalar-v0", problem=path, **changes).unwrapped.problem,
        gym.make_vec("ETT/Scalar-v0", 2, problem=str(path), **changes).unwrapped.problem,
        TransmissionVecEnv(path, 2, **changes).problem,
        TransmissionVecEnv(tmp_path / "same-set.toml", 2, **changes).problem.members[0],
        TransmissionVecEnv(tmp_path / "same-link.toml", 2, loops=2, **changes).problem.loops[1],
    ]
    assert found == [edited] * len(found)


def test_a_member_may_change_the_sampling_period_and_other_fields_with_it(tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT.format(a=0.7, b=1, more="dt = 0.1"))
    (path := tmp_path / "set.toml").write_text(
        '[[member]]\nproblem = "plant.toml"\ndt = 0.2\nsuccess_prob = 0.9\nbound = 2'
    )
    member = ProblemSet.load(path).members[0]
    assert member.state_matrix.item() == pytest.approx(math.exp(0.2 * 0.7))
    assert (member.channel.success_prob, member.bound) == (0.9, 2)


@pytest.mark.parametrize("table", ["member", "loop"])
@pytest.mark.parametrize("key", ["self", "dt"])
def test_a_key_that_means_nothing_there_is_unknown(tmp_path, table, key):
    (tmp_path / "many.toml").write_text(f'[[{table}]]\nproblem = "scalar"\n{key} = 1')
    with pytest.raises(ValueError, match=f"unknown .*'{key}'"):
        presets.resolve(tmp_path / "many.toml")


@pytest.mark.slow
def test_a_sweep_that_began_with_the_discrete_reading_goes_on_with_a_warning(tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT.format(a=0.7, b=1, more="dt = 0.1"))
    (study := tmp_path / "study.toml").write_text(
        'problem = "plant.toml"\npolicies = ["never"]\nepisodes = 20\n[grid]\nstate_matrix = [0.8]'
    )
    out = tmp_path / "out"
    assert sweep(study, out, workers=0).rows[0]["verdict"] != "met"
    record = json.loads((out / "study.json").read_text())
    del record["changed_files"]
    (out / "study.json").write_text(json.dumps(record | {"version": 1}))
    with pytest.warns(UserWarning, match="read the grid's matrices as discrete"):
        assert sweep(study, out, workers=0).computed == 0


def test_labels_tell_members_apart():
    grid = ProblemSet.grid
    assert grid("planar", noise_cov=[0.01, 0.1]).labels == ("noise_cov=0.01", "noise_cov=0.1")
    planar = presets.planar()
    for many in (
        grid(planar, noise_cov=[np.diag([1, level]) for level in (2, 3, 4)]),
        grid(planar, state_matrix=[planar.state_matrix * own for own in (1, 0.99, 0.98)]),
        grid("scalar", bound=[20, 20.0001, 20.0002]),
        grid("scalar", measurement_noise=[0.1, 0.2, 0.3]),
        grid("scalar", noise_cov=[1, 2], rate=[0.9, 0.98], bound=[21, 22], delay=[0, 1],
             overshoot=[1, 2], success_prob=[0.7, 0.8], noise=["gaussian", "uniform"]),
    ):  # fmt: skip
        assert len(set(many.labels)) == len(many.members)
