import os

import gymnasium as gym
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from support import ROOT, problems, random_problem

from ett_gym import Bernoulli, Problem, presets

TEXT = """\
version = 1  # café
state_matrix = [[1.1, 1.0], [0.0, 0.5]]
input_matrix = [[0.0], [1.0]]
gain = [[-0.5, -1.0]]
noise_cov = [[1.0, 0.0], [0.0, 1.0]]
initial_state = [3.0, 0.0]
rate = 0.98
bound = 40.0

[channel]
type = "bernoulli"
success_prob = 0.9
"""
EXPECTED = Problem(
    [[1.1, 1], [0, 0.5]], [0, 1], [-0.5, -1], np.eye(2), [3, 0], 0.98, 40, Bernoulli(0.9)
)


def load(folder, content):
    path = folder / "problem.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Problem.load(path)


@given(problems())
def test_save_and_load_are_exact(tmp_path_factory, problem):
    path = tmp_path_factory.mktemp("saved") / "problem.toml"
    problem.save(path)
    assert Problem.load(path) == problem


def test_the_largest_plant_fits_the_file_limit(tmp_path):
    problem = random_problem(0, 256)
    problem.save(tmp_path / "large.toml")
    assert Problem.load(tmp_path / "large.toml") == problem


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.upper(),
        TEXT.replace("state_matrix", "State-Matrix"),
        TEXT.replace(".0", ""),
        TEXT.replace("[[0.0], [1.0]]", "[0, 1]").replace("[[-0.5, -1.0]]", "[-0.5, -1]"),
        TEXT.replace("[3.0, 0.0]", "[[3], [0]]"),
        TEXT.replace("[[1.0, 0.0], [0.0, 1.0]]", "1"),
        TEXT.replace('type = "bernoulli"', ""),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert load(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bound =", "bonud =", "unknown key 'bonud'. Did you mean 'bound'"),
        ("bound =", "B =", "two meanings"),
        ("success_prob", "succes_prob", "Did you mean 'success_prob'"),
        ("bernoulli", "bernouli", "Did you mean 'bernoulli'"),
        ("0.9\n", "0.9\nnoise = 'uniform'\n", r"noise must stand above the \[channel\]"),
        ("rate = 0.98", "", "needs rate"),
        ("rate = 0.98", "rate = 0,98", "line 7.*'rate = 0,98'"),
        ("rate = 0.98", "rate = 0.98\nRate = 0.5", "given twice"),
        ("rate = 0.98", "rate = nan", "rate must be finite"),
        ("version = 1", "", "needs version = 1"),
        ("version = 1", "version = 2", "format version 2.*Upgrade"),
        ("[[1.1, 1.0], [0.0, 0.5]]", "[1.1 1; 0 0.5]", r"matrices as \[\[1, 2\]"),
        ("[[1.1, 1.0], [0.0, 0.5]]", "[[1.1, true], [0, 0.5]]", "state_matrix must be numeric"),
        ("[[1.1, 1.0], [0.0, 0.5]]", "'A.csv'", "plant.mat:A"),
        ("[[1.1, 1.0], [0.0, 0.5]]", "'absent.mat:A'", "cannot read .*absent.mat"),
    ],
)
def test_mistakes_are_named_with_the_file(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"problem.toml: .*{message}"):
        load(tmp_path, TEXT.replace(old, new))


def test_a_code_page_and_an_oversized_file_are_refused(tmp_path):
    with pytest.raises(ValueError, match="line 1 is not UTF-8"):
        load(tmp_path, TEXT.encode("cp1252"))
    with pytest.raises(ValueError, match="limit of 32 MiB"):
        load(tmp_path, b"#" * (2**25 + 1))


def referring_to(name):
    keys = {
        "state_matrix": "A",
        "input_matrix": "B",
        "gain": "L",
        "noise_cov": "W",
        "initial_state": "x0",
    }
    lines = [line for line in TEXT.splitlines() if line.split(" ")[0] not in keys]
    return "\n".join([*(f'{key} = "{name}:{variable}"' for key, variable in keys.items()), *lines])


ARRAYS = {"A": EXPECTED.state_matrix, "B": [0, 1], "L": EXPECTED.gain, "W": 1.0, "x0": [3, 0]}


def test_matrices_come_from_mat_and_npz_files(tmp_path):
    np.savez(tmp_path / "plant.npz", **ARRAYS)
    scipy.io.savemat(tmp_path / "plant.mat", ARRAYS, do_compression=True)
    scipy.io.savemat(tmp_path / "sparse.mat", ARRAYS | {"A": scipy.sparse.csc_matrix(ARRAYS["A"])})
    for name in ("plant.npz", "plant.mat", "sparse.mat"):
        assert load(tmp_path, referring_to(name)) == EXPECTED


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was run",)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("p.npz", lambda f: np.savez(f, a=1), "unknown variable 'A'. Did you mean 'a'"),
        ("p.npz", lambda f: np.savez(f, A=np.array([Trap()])), "[Oo]bject arrays"),
        ("p.npz", lambda f: np.savez_compressed(f, A=np.zeros((2100, 2100))), "limit of 32 MiB"),
        ("p.npz", lambda f: f.write_bytes(b"junk"), "not a readable .npz"),
        ("p.mat", lambda f: f.write_bytes(b"junk"), "not a readable MATLAB"),
        (
            "p.mat",
            lambda f: f.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"),
            "Save it with -v7",
        ),
        ("p.mat", lambda f: scipy.io.savemat(f, {"A": {"x": 1}}), "got a MATLAB struct"),
        ("p.mat", lambda f: scipy.io.savemat(f, {"A": np.eye(300)}), "1 to 256 rows"),
    ],
)
def test_unusable_matrix_files_are_explained(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"state_matrix: {name}: .*{message}"):
        load(tmp_path, referring_to(name))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "problem.toml"
    presets.scalar().save(path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*problem\.toml"):
        presets.planar().save(path)
    assert Problem.load(path) == presets.scalar()
    assert list(tmp_path.iterdir()) == [path]


def test_the_commented_example_makes_an_environment():
    path = ROOT / "examples" / "pendulum.toml"
    env = gym.make("ETT/Scalar-v0", problem=path, bound=2.0)
    assert env.unwrapped.problem == Problem.load(path).replace(bound=2.0)
    assert env.reset(seed=0)[0].shape == (8,)
