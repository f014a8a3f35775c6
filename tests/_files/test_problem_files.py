import json
import os
import struct
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from support import ROOT, problems, random_problem

from ett_gym import Bernoulli, Problem, Trace, presets
from ett_gym.evaluation._study import Study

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


@pytest.mark.slow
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
        TEXT.replace("version = 1", ""),
        TEXT.replace("café", 'at 20 °C, "C:\\data"').encode("latin-1"),
        TEXT.replace("[[1.1, 1.0], [0.0, 0.5]]", '"[1.1 1; 0 .5]"'),
        TEXT.replace("[[1.1, 1.0], [0.0, 0.5]]", '"""[1.1, 1e0  % first row\n 0, ...\n 0.5];"""'),
        TEXT.replace("[[1.0, 0.0], [0.0, 1.0]]", "[1, 1]"),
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
        ("version = 1", "version = 6", "format version 6.*Upgrade"),
        ("success_prob", "loss_prob", "1 minus the chance of a loss"),
        ("bound =", "drop_rate =", "1 minus the chance of a loss"),
        ("[3.0, 0.0]", r'"C:\Users\me\plant.mat:x0"', "line 6 has a backslash.*single quotes"),
        ("[3.0, 0.0]", r'"data\new.mat:x0"', "line 6 has a backslash.*single quotes"),
        ("[[1.1, 1.0], [0.0, 0.5]]", "[1.1 1; 0 0.5]", r"matrices as \[\[1, 2\]"),
        ("[[1.1, 1.0], [0.0, 0.5]]", "[[1.1, true], [0, 0.5]]", "state_matrix must be numeric"),
        ("[[1.1, 1.0], [0.0, 0.5]]", "'A.xlsx'", "plant.mat:A"),
        ("[[1.1, 1.0], [0.0, 0.5]]", "'absent.mat:A'", "cannot read .*absent.mat"),
    ],
)
def test_mistakes_are_named_with_the_file(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"problem.toml: .*{message}"):
        load(tmp_path, TEXT.replace(old, new))


def test_a_code_page_and_an_oversized_file_are_refused(tmp_path):
    with pytest.raises(ValueError, match="line 11 is not UTF-8"):
        load(tmp_path, TEXT.replace("bernoulli", "# é").encode("cp1252"))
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


def opaque_object(name):
    """The bytes with which MATLAB saves an object such as ss, less its hidden data."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    numbers += element(1, b"") + element(6, bytes(4))
    words = b"".join(element(1, word) for word in (name, b"MCOS", b"ss"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + words + element(14, numbers))


def test_a_whole_workspace_is_read_past_its_objects_and_into_its_structs(tmp_path):
    path = tmp_path / "plant.mat"
    scipy.io.savemat(path, ARRAYS | {"all": {"sys": ARRAYS}, "log": np.zeros(5_000_000), "s": "x"})
    content = path.read_bytes()
    path.write_bytes(content[:128] + opaque_object(b"model") + content[128:])
    text = referring_to("plant.mat")
    assert load(tmp_path, text) == load(tmp_path, text.replace("mat:", "mat:all.sys.")) == EXPECTED
    with pytest.raises(ValueError, match="is a MATLAB object.*ssdata"):
        load(tmp_path, text.replace("mat:A", "mat:model.A"))


def test_a_version_7_3_file_is_read_with_its_columns_first(tmp_path):
    path, sparse = tmp_path / "plant.mat", scipy.sparse.csc_array(ARRAYS["A"])
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("sys").attrs["MATLAB_class"] = np.bytes_("struct")
        for name, value in ARRAYS.items():
            file["sys"][name] = file[name] = np.atleast_2d(value).T
        file["S/data"], file["S/ir"], file["S/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["S"].attrs["MATLAB_sparse"] = 2
        file.create_dataset("text", data=[[65]]).attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    text = referring_to("plant.mat")
    for variant in (text, text.replace("mat:", "mat:sys."), text.replace("mat:A", "mat:S")):
        assert load(tmp_path, variant) == EXPECTED
    with pytest.raises(ValueError, match="must be a numeric matrix"):
        load(tmp_path, text.replace("mat:A", "mat:text"))


def with_csv(folder, content):
    (folder / "A.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(folder, TEXT.replace("[[1.1, 1.0], [0.0, 0.5]]", "'A.csv'"))


@pytest.mark.parametrize(
    "content",
    [
        "1.1,1\n0,0.5",
        "\ufeff1.1,1,,\r\n0,0.5,,\r\n,,,\r\n",
        "1,1;1\n0;0,5\n",
        "sep=;\n1,1;1\n0;5E-01\n",
        '"1,1","1"\n"0","0,5"\n',
        "1.1\t1\r\n0\t0.5\r\n".encode("utf-16"),
        "  1.1e+00   1\n  0   .5\n",
        "The plant\n\nangle (°),speed\n1.1,1\n0,0.5\n".encode("cp1252"),
        ",x1,x2\n0,1.1,1\n1,0,0.5\n",
        ",x1,x2\nx1,1.1,1\nx2,0,0.5\n",
        ",0,1\n0,1.1,1.0\n1,0.0,0.5\n",
    ],
)
def test_csv_as_spreadsheets_save_it(tmp_path, content):
    assert with_csv(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.1,1\n0,#REF!", "line 2 must hold numbers"),
        (",1\n0,0.5", "line 1 must hold numbers"),
        ("", "no numbers"),
        ("1.1,,1\n0,0.5,1", "line 1 must hold numbers"),
        ("1.100;1\n0;0,5", "what a comma means"),
        ('"1,100",1\n0,2', "what a comma means"),
        ("0,005\n0,1", "what a comma means"),
        ("1.1,1\n0", "rows of equal length"),
    ],
)
def test_unclear_csv_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"A.csv: .*{message}"):
        with_csv(tmp_path, content)


@pytest.mark.parametrize("form", [0.5, [0.5, 0.5], "[.5 0; 0 .5]", "[0.5; 0.5]", "W.npy"])
def test_every_door_takes_the_same_forms(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    np.save("W.npy", np.eye(2) / 2)
    expected, typed = (
        EXPECTED.replace(noise_cov=np.eye(2) / 2, norm_weight=np.eye(2) / 2),
        json.dumps(form),
    )
    EXPECTED.save("base.toml")
    Path("study.toml").write_text(
        "problem = 'base.toml'\npolicies = 'always'\n[grid]\nnoise_cov = "
        f"[{typed}]\nnorm_weight = [{typed}]"
    )
    (cell,) = Study.load("study.toml").cells()
    changes = {"noise_cov": form, "norm_weight": form}
    assert expected == cell.changed_problem() == Problem(**EXPECTED.to_dict() | changes)
    assert expected == gym.make("ETT/Scalar-v0", problem=EXPECTED, **changes).unwrapped.problem
    assert expected == load(
        tmp_path, f"norm_weight = {typed}\n" + TEXT.replace("[[1.0, 0.0], [0.0, 1.0]]", typed)
    )


@pytest.mark.parametrize(
    "change",
    [
        {"overshoot": 2},
        {"norm_weight": [1, 4]},
        {"delay": 3},
        {"measurement_noise": 0.1},
        {"channel": Trace([1, 1, 0] * 99)},
    ],
)
def test_a_file_has_the_lowest_version_that_holds_it(tmp_path, change):
    path, changed = tmp_path / "p.toml", EXPECTED.replace(**change)
    changed.save(path)
    assert "version = 2" in path.read_text()
    assert Problem.load(path) == Problem.from_dict(changed.to_dict()) == changed != EXPECTED
    released = ROOT / "tests" / "stored" / "v1" / "problem.toml"
    Problem.load(released).replace(overshoot=1, delay=0).save(path)
    assert path.read_bytes() == released.read_bytes()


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
            "not a readable MATLAB",
        ),
        (
            "p.mat",
            lambda f: scipy.io.savemat(f, {"A": {"x": 1}}),
            "got a MATLAB struct. Name one of A.x",
        ),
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
