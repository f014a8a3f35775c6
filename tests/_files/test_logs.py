"""Logs and matrices as tools write them: read rightly, or refused with the cause."""

import io
import json
import tracemalloc
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, strategies as st
from typer.testing import CliRunner

from ett_gym import Bernoulli, Problem, Trace, presets
from ett_gym._files import matrices
from ett_gym.cli._commands import app

FLAGS, NUMBERS = np.array([1, 1, 0, 1, 0, 0, 1]), np.array([101, 102, 104, 107])
SEQ = {"sequence_numbers": True}


def savetxt(values, **options):
    np.savetxt(text := io.StringIO(), values, **options)
    return text.getvalue()


def lines(form, values=FLAGS):
    return "".join(form.format(k=k, i=k + 1, v=v, n=1 - v) + "\n" for k, v in enumerate(values))


@pytest.fixture
def load(tmp_path):
    def loaded(text, **options):
        (tmp_path / "log").write_text(text)
        return Trace.load(tmp_path / "log", **options)

    return loaded


def ping(head, numbers, tail=""):
    return head + lines("64 bytes from 192.0.2.1: icmp_seq={v} ttl=64 time=1.5 ms", numbers) + tail


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (savetxt(FLAGS), {}),
        (savetxt(1 - FLAGS, header="lost"), {}),
        (savetxt(np.c_[np.arange(7), 1 - FLAGS], header="time lost", delimiter=","), {}),
        (savetxt(1 - FLAGS, header="A run\ndropped", comments="%"), {}),
        (savetxt(FLAGS, header="from the gateway"), {}),
        (savetxt(FLAGS[None], delimiter=","), {}),
        (savetxt(NUMBERS), SEQ),
        (pd.Series(FLAGS).to_csv(), {}),
        (pd.Series(FLAGS > 0).to_csv(index=False), {}),
        (pd.Series(1.0 * FLAGS).to_csv(index=False), {}),
        (pd.Series(1 - FLAGS, name="lost").to_csv(), {}),
        (pd.Series(NUMBERS).to_csv(), SEQ),
        (pd.Series(NUMBERS).to_csv(index=False), SEQ | {"first": 101}),
        (pd.DataFrame({"ok": FLAGS, "note": None}).to_csv(), {}),
        (pd.DataFrame({"note": "one,\n# two\n\n3", "ok": FLAGS}).to_csv(), {}),
        (pd.DataFrame({"ok": FLAGS > 0}).to_json(orient="records", lines=True), {}),
        (pd.DataFrame({"seq": NUMBERS}).to_json(orient="records"), SEQ),
        (lines('{{"up": {{"count": {v}}}}}', NUMBERS), SEQ),
        (json.dumps(FLAGS.tolist()), {}),
        ('"","received"\n' + lines('"{i}",{v}'), {}),
        ('"lost"\n' + lines('"{i}" {n}'), {}),
        ("time,ok\nabout " + lines("{k},{v}"), {}),
        ("# A run\n" + lines('{{"ok": {v}}}'), {}),
        ("No,received\n" + lines("{i},{v}"), {}),
        ("No\n" + lines("{v}", NUMBERS), SEQ),
        ("2.4GHz,5GHz\n" + lines("{n},{v}"), {"column": "5GHz", "means": "received"}),
        ("status,ok\n" + "".join("fine,1\n" if v else "timeout,0\n" for v in FLAGS), {}),
        ("99999\n1e+05\n100002\n0x186A5\n", SEQ),
        ("254\n255\n1\n4\n", SEQ | {"wrap": 256}),
        ("255\n254\n1\n4\n", SEQ | {"wrap": 256}),
        ("node,seq\n" + lines("a,{v}\nb,{k}", NUMBERS), SEQ | {"where": {"Node": "a"}}),
        (lines("1 {v}\n2 {n}"), {"where": {1: 1.0}, "column": 2}),
        ("id,seq\na,1\nb,2\na,4\nb,7\n", SEQ | {"where": {"id": ["a", "b"]}}),
        (ping("PING h (192.0.2.1) 56(84) bytes of data.\n", [1, 2, 4, 7]), {}),
        (ping("PING h (192.0.2.1): 56 data bytes\n", [0, 1, 3, 6]), SEQ),
        (
            "Pinging h with 32 bytes of data:\n"
            + "".join(
                "Reply from h: bytes=32 time<1ms\n" if v else "Request timed out.\n" for v in FLAGS
            ),
            {},
        ),
    ],
)
def test_logs_as_tools_write_them(load, text, options):
    assert load(text, **options) == Trace(FLAGS)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (savetxt(FLAGS, header="flag"), {}, "does a 1 in the column 'flag'"),
        (savetxt(FLAGS, header="1 if it was lost"), {}, "a comment speaks of losses"),
        (pd.Series([1, None, 1], name="ok").to_csv(index=False), {}, "line 3 has nothing"),
        ("ok\n1\n0\n\n1\n1\n", {}, "line 4 is blank"),
        ("ok\n1\nNaN\n1\n", {}, "line 3 must be 0, 1"),
        (pd.Series(NUMBERS).to_csv(index=False), SEQ, "header that pandas"),
        ("node,seq\na,1\nb,2\na,3\nb,4\n", SEQ, "several senders.*where"),
        ("who,ok\na,1\nb,0\na,0\nb,1\n", {}, "several senders"),
        (lines("7,{k}\n9,{k}"), SEQ | {"column": 2}, "several senders"),
        ("node,seq\na,1\nb,2\n", SEQ | {"where": {"node": "c"}}, "no row fits.*a, b"),
        (lines("{v}", [0, 2, 4, 6, 1, 3, 5, 7, 9]), SEQ, "fall back from 6 to 1 at line 5"),
        (lines("{v}", [*range(50), *range(0, 90, 2)]), SEQ, "restarted"),
        ("time,seq\n0.1,11\n0.2,12\n0.4,14\nTotal,37\n", SEQ, "line 5 .* total"),
        ("11\n12\n14\n37\n", SEQ, "the sum of those above"),
        ("0\n1\n1\n0\n1\n", SEQ, "like outcomes"),
        ("0 4\n", SEQ, "one packet's columns"),
        ("1.2346e+05\n1.2346e+05\n1.2347e+05\n", SEQ, "lost digits"),
        ("5\n300\n", SEQ | {"wrap": 256}, "rules out"),
        ("5\n9\n", SEQ | {"first": 6}, "outside first = 6"),
        ("0\n1\n", {"last": 9}, "for a log of sequence numbers"),
        ("0,1\n1,1\n", {"column": "ok"}, "no names"),
        ('{"seq": 1}\n{"seq": \n', SEQ, "line 2 is not JSON"),
        ('t,ok\n"0,1\n1,1\n2,0\n', {}, "never closed"),
        ("PING h (192.0.2.1) 56(84) bytes of data.\n", {}, "no packet arrived"),
    ],
)
def test_what_is_ambiguous_is_refused(load, text, options, message):
    with pytest.raises(ValueError, match=message):
        load(text, **options)


def test_losses_at_the_ends_and_a_very_late_packet(load):
    assert load("0\n1\n", **SEQ, first=0, last=300).outcomes.tolist() == [1, 1] + [0] * 299
    assert load(lines("{v}", [0, *range(2, 500), 1, 500]), **SEQ).outcomes.all()
    tail = "From h icmp_seq=4 Destination Host Unreachable\n\n6 packets transmitted, 2 received\n"
    assert load(ping("PING h (h) 56(84) bytes of data.\n", [2, 3], tail)) == Trace("011000")


@given(st.lists(st.booleans(), min_size=2, max_size=100), st.integers(0, 255))
def test_a_wrapping_counter_gives_back_its_outcomes(tmp_path_factory, outcomes, first):
    outcomes = np.tile([False, True, *outcomes], 12)
    path = tmp_path_factory.mktemp("logs") / "log.csv"
    path.write_text("seq\n" + lines("{v}", (first + np.flatnonzero(outcomes)) % 256))
    last = (first + len(outcomes) - 1) % 256
    assert Trace.load(path, **SEQ, first=first, last=last, wrap=256) == Trace(outcomes)


def test_long_logs_are_read_and_refused_in_little_memory(load):
    outcomes = np.random.default_rng(0).random(60_000) < 0.7
    assert load("t,ok\n" + lines("{k},{v}", 1 * outcomes)) == Trace(outcomes)
    with pytest.raises(ValueError, match="line 60002 has nothing"):
        load("t,ok\n" + lines("{k},{v}", 1 * outcomes) + "9\n")
    tracemalloc.start()
    for text in ("1\n0\n", "1,0,"):
        with pytest.raises(ValueError, match="at most 1,000,000"):
            load(text * 7_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


A, GAIN = np.array([[0, 1], [0.81, 0]]), np.array([[-0.5, 0.0]])


@pytest.mark.parametrize(
    "write",
    [
        lambda m: savetxt(m, header="x1 x2"),
        lambda m: pd.DataFrame(m).to_csv(),
        lambda m: pd.DataFrame(m).to_csv(index=False),
        lambda m: pd.DataFrame(m, columns=["No", "5GHz"]).to_csv(index=False),
        lambda m: pd.DataFrame(m, columns=["a\nb", "c"]).assign(note=None).to_csv(),
        lambda m: '"","V1","V2"\n' + "".join(f'"{i}",{a},{b}\n' for i, (a, b) in enumerate(m, 1)),
        lambda m: savetxt(m, fmt="%g", delimiter=","),
        lambda m: savetxt(m, fmt="%+.2E").replace("E", "D"),
    ],
)
def test_matrices_as_tools_write_them(tmp_path, write):
    for name, matrix in (("A.csv", A), ("L.csv", GAIN)):
        (tmp_path / name).write_text(write(matrix))
    rest = 1, [0, 0], 0.9, 9, Bernoulli(0.9)
    found = Problem(tmp_path / "A.csv", [0, 1], tmp_path / "L.csv", *rest)
    assert found == Problem(A, [0, 1], GAIN, *rest)


def test_a_header_that_no_shape_decides_is_named(tmp_path):
    (path := tmp_path / "C.csv").write_text("0,1\n1.0,0.0\n")
    with pytest.raises(ValueError, match="header that pandas"):
        matrices.resolved("output_matrix", path)


def test_one_odd_variable_spoils_no_mat_file(tmp_path):
    path, flags = tmp_path / "plant.mat", scipy.sparse.csc_array(np.eye(2, dtype=bool))
    several = np.zeros(2, [("A", object)])
    scipy.io.savemat(path, {"note": "abcdefgh", "A": A, "F": flags, "Z": 1j * flags, "S": several})
    # MATLAB counts an emoji as two characters, and SciPy as one.
    path.write_bytes(path.read_bytes().replace(b"abcdefgh", "\U0001f600efgh".encode()))
    assert matrices.variables(path) == ["A", "F", "Z"]
    hdf5 = tmp_path / "new.mat"
    with h5py.File(hdf5, "w", userblock_size=512) as file:
        file["A"], file["empty"] = A.T, np.zeros(2, np.uint64)
        file["empty"].attrs.update(MATLAB_class=np.bytes_("struct"), MATLAB_empty=1)
        for name, kind in (("F", np.uint8), ("Z", [("real", float), ("imag", float)])):
            file[f"{name}/data"], file[f"{name}/ir"] = np.ones(2, kind), flags.indices
            file[f"{name}/jc"], file[name].attrs["MATLAB_sparse"] = flags.indptr, 2
        file.create_dataset("S/A", data=[[file["A"].ref] * 2], dtype=h5py.ref_dtype)
        file["S"].attrs["MATLAB_class"] = np.bytes_("struct")
    with open(hdf5, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for each in (path, hdf5):
        assert matrices.variables(each) == ["A", "F", "Z"]
        np.testing.assert_array_equal(matrices.read(each, "F"), np.eye(2))
        for name, message in (("Z", "must be real"), ("S.A", "an array of structs")):
            with pytest.raises(ValueError, match=message):
                matrices.read(each, name)


def test_init_and_check_say_what_they_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("plant.npz", A=A, B=[[0], [1]])
    (tmp_path / "log.csv").write_text("node,seq\n" + lines("a,{v}\nb,{k}", NUMBERS))
    options = "--trace log.csv --sequence-numbers --where node=a --first 100 --last 109"
    text = CliRunner().invoke(app, f"init plant.npz --discrete {options}").output
    assert "input_matrix from plant.npz:B: 2 × 1" in text
    assert "10 outcomes, 40.0% received, with a longest outage of 3" in text
    (tmp_path / "p.toml").write_text(
        "state_matrix = 'plant.npz:A'\ninput_matrix = [0, 1]\nnoise_cov = 1\nrate = 0.9\n"
        "bound = 90\ninitial_state = [0, 0]\n[channel]\nfile = 'log.csv'\nsequence_numbers = true\n"
        "first = 100\nlast = 109\nwhere = {node = 'a'}"
    )
    assert presets.resolve("p.toml").channel == presets.resolve("plant.toml").channel
    text = CliRunner().invoke(app, "check p.toml --episodes 100").output
    assert "state_matrix from plant.npz:A: 2 × 2" in text
    assert "10 outcomes, 40.0% received" in text


@pytest.mark.parametrize(("end", "wrap"), [(40_000, 65_536), (200, 256)])
def test_a_restart_that_would_be_read_as_an_outage_is_warned_of(tmp_path, end, wrap):
    (path := tmp_path / "log.csv").write_text("\n".join(["seq", *map(str, [*range(end)] * 2)]))
    with pytest.warns(UserWarning, match=f"outage of {wrap - end:,} packets.*restarted"):
        Trace.load(path, sequence_numbers=True, wrap=wrap)
    path.write_text("\n".join(["seq", *map(str, [*range(wrap - 3), *range(2, 50)])]))
    with warnings.catch_warnings(action="error"):
        assert Trace.load(path, sequence_numbers=True, wrap=wrap).longest_outage == 5


@pytest.mark.parametrize("wrap", [None, 256])
def test_a_mavlink_log_of_several_senders_is_pointed_to_where(tmp_path, wrap):
    rows = [f"{own},1,{(k + 150 * own) % 256}" for k in range(300) for own in (1, 2)]
    (path := tmp_path / "log.csv").write_text("\n".join(["sysid,compid,seq", *rows]))
    with pytest.raises(ValueError, match=r"sysid.*where"):
        Trace.load(path, column="seq", sequence_numbers=True, wrap=wrap)
