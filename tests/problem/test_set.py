"""Sets of problems: how they are built, refused and stored."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import random_problem

from ett_gym import GilbertElliott, MarkovChannel, Problem, ProblemSet, Sensor, Trace, presets

SCALAR = presets.scalar()


def test_a_grid_has_every_combination_in_order():
    grid = ProblemSet.grid("scalar", success_prob=[0.5, 0.9], bound=np.array([20, 30, 40]))
    found = [(member.channel.success_prob, member.bound) for member in grid.members]
    assert found == list(itertools.product([0.5, 0.9], [20, 30, 40]))
    assert grid.labels[1] == "bound=30, success_prob=0.5"


@pytest.mark.parametrize(
    "channel",
    [
        SCALAR.channel,
        GilbertElliott(0.2, 0.3, 0.9, 0.1),
        MarkovChannel([[0.9, 0.1], [0.5, 0.5]], [0.9, 0.3]),
        Trace([1, 1, 0, 1] * 100),
    ],
)
def test_the_neighbours_of_a_problem(channel):
    own, half, twice, lossy, noisy = ProblemSet.near(
        problem := SCALAR.replace(channel=channel)
    ).members
    assert own == problem == noisy.replace(noise_cov=1) == lossy.replace(channel=channel)
    assert (half.initial_state, twice.initial_state, noisy.noise_cov) == (77.5, 310, 1.2)
    assert type(lossy.channel) is type(channel)
    assert lossy.channel.mean_success == pytest.approx(0.9 * channel.mean_success)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ProblemSet([]), "at least one member"),
        (lambda: ProblemSet("scalar"), "must be a list"),
        (lambda: ProblemSet(["scalar", "planar"]), "member 1 has 2"),
        (lambda: ProblemSet(["scalar"], ["planar"]), "held-out problem 0 has 2"),
        (lambda: ProblemSet(["scalar", "fleet"]), "member 1: .*shared link"),
        (lambda: ProblemSet(["scalar-set"]), "member 0: .*a set"),
        (lambda: ProblemSet(["bursty", "scalar"], [SCALAR]), "also member 1"),
        (lambda: ProblemSet([SCALAR] * 4096, ["bursty"]), "at most 4,096"),
        (lambda: ProblemSet(itertools.repeat(SCALAR)), "at most 4,096"),
        (lambda: ProblemSet.grid("scalar", bound=range(1, 10**12)), "at most 4,096"),
        (lambda: ProblemSet.grid("scalar", bound=[1] * 4000, delay=[0] * 4000), "16,000,000"),
        (lambda: ProblemSet.grid("scalar", bound=[]), "at least one member"),
        (lambda: ProblemSet.grid("scalar", bound=3), "values of bound must be a list"),
        (lambda: ProblemSet.grid("scalar", loss=[0.1]), "success_prob"),
        (lambda: ProblemSet.near("fleet"), "single loop"),
    ],
)
def test_a_mistake_is_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@given(st.integers(0, 1000), st.integers(1, 3))
def test_a_set_comes_back_from_its_file_its_dict_and_a_pickle(tmp_path_factory, seed, n):
    first, second, third = (random_problem(seed + i, n, bursty=i == 1) for i in range(3))
    first = first.replace(sensor=Sensor(np.eye(n), 0.1), delay=2, channel=Trace([1, 0, 1] * 40))
    problems = ProblemSet([first, second], [third])
    problems.save(path := tmp_path_factory.mktemp("set") / "mine.toml")
    assert problems == ProblemSet.load(path) == presets.resolve(path)
    assert problems == presets.resolve(problems.to_dict()) == pickle.loads(pickle.dumps(problems))


def test_a_file_that_a_person_wrote(tmp_path):
    SCALAR.replace(bound=30).save(tmp_path / "mine.toml")
    (tmp_path / "set.toml").write_text(
        'held-out = ["bursty"]\n[[member]]\nproblem = "scalar"\nsuccess_prob = 0.9\ncount = 2\n'
        '[[member]]\nproblem = "mine.toml"\n[member.channel]\ngood_to_bad = 0.1\nbad_to_good = 0.5'
    )
    lossy = SCALAR.replace(bound=30, channel=GilbertElliott(0.1, 0.5))
    expected = ProblemSet([*[SCALAR.replace(success_prob=0.9)] * 2, lossy], ["bursty"])
    assert ProblemSet.load(tmp_path / "set.toml") == expected
    with pytest.raises(ValueError, match="a set's file"):
        Problem.load(tmp_path / "set.toml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('version = 2\nmembers = ["scalar"]', "Upgrade"),
        ('members = ["set.toml"]', "member 0: .*a set's file"),
        ('[[member]]\nproblem = "scalar"\ncount = 1000000000000', "at most 4,096"),
        ('[[member]]\nproblem = "scalar"\nheld_out = ["bursty"]', "must stand above"),
        ('held_out = ["scalar"]', "needs either members"),
        ('members = ["scalar"]\nbound = 3', "unknown key 'bound'"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, cause):
    (tmp_path / "set.toml").write_text(text)
    with pytest.raises(ValueError, match=f"set.toml: .*{cause}"):
        presets.resolve(tmp_path / "set.toml")


def test_the_clock_passes_through_every_member_s_phases_at_the_slowest_rate():
    slow, deep = SCALAR.replace(rate=0.99, initial_state=40), SCALAR.replace(rate=0.9)
    clock = ProblemSet([slow, deep]).clock
    assert (clock.rate, clock.initial_state) == (0.99, 155)
    crawling = SCALAR.replace(rate=0.999999, initial_state=3.9375)
    assert ProblemSet([crawling, deep]).clock.settling_time < 300


def test_a_label_names_a_matrix_only_where_it_differs():
    assert ["own noise_cov" in label for label in ProblemSet.near("planar").labels] == [
        0,
        0,
        0,
        0,
        1,
    ]


def test_a_member_without_its_problem_is_told_the_missing_key(tmp_path):
    (tmp_path / "set.toml").write_text("[[member]]\nsuccess_prob = 0.9")
    with pytest.raises(ValueError, match="member 0: the key problem is missing"):
        ProblemSet.load(tmp_path / "set.toml")
