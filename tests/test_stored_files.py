"""Files from earlier releases must go on opening. Add to tests/stored; never regenerate it."""

import json
import pickle
import shutil

import numpy as np
import pytest
from support import ROOT

from ett_gym import (
    ContendedLink,
    GilbertElliott,
    MarkovChannel,
    Problem,
    ProblemSet,
    SharedLink,
    Trace,
    analysis,
    evaluate,
    loop,
    policies,
    presets,
)
from ett_gym._files import files
from ett_gym.evaluation import compare, sweep
from ett_gym.scoring import Code
from ett_gym.training import train


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / "v1", tmp_path / "v1")


def test_a_problem(stored):
    expected = presets.planar().replace(channel=GilbertElliott(0.1, 0.5, 0.9, 0.2), noise="laplace")
    assert Problem.load(stored / "problem.toml") == expected


def test_a_policy_takes_the_same_actions(stored):
    with np.load(stored / "policy-actions.npz") as record:
        actions, _ = policies.load(stored / "policy.npz").predict(record["observations"])
        np.testing.assert_array_equal(actions, record["actions"])


def test_a_sweep_is_not_recomputed(stored):
    table = stored / "sweep" / "results.csv"
    before = table.read_text(encoding="utf-8")
    table.unlink()
    assert sweep(stored / "study.toml", stored / "sweep").computed == 0
    assert table.read_text(encoding="utf-8") == before


def test_a_sweep_survives_rounding_in_its_problem_but_not_a_change(stored):
    study = stored / "study.toml"
    study.write_text('problem = "again.toml"\n' + study.read_text())
    presets.scalar().replace(gain=np.nextafter(-0.119, 0)).save(stored / "again.toml")
    assert sweep(study, stored / "sweep").computed == 0
    presets.scalar().replace(gain=-0.119001).save(stored / "again.toml")
    with pytest.raises(ValueError, match="changed: problem"):
        sweep(study, stored / "sweep")


@pytest.mark.usefixtures("unit_gains")
def test_a_checkpoint_resumes(stored):
    reports = []
    options = {"episodes": 100, "resume": True, "progress": lambda *report: reports.append(report)}
    assert len(train("scalar", "dqn", out=stored / "run", **options).curve) == 3
    assert reports == [(76_800, 76_800)]


@pytest.mark.slow
def test_a_half_finished_sweep_of_a_slow_problem_keeps_its_400_steps(stored):
    result = sweep(stored / "slow-study.toml", stored / "slow-sweep", workers=0)
    assert (result.computed, [row["steps"] for row in result.rows]) == (1, [None, 400])
    fresh = sweep(stored / "slow-study.toml", stored / "fresh", workers=0)
    assert fresh.rows[0]["steps"] == analysis.run_length(stored / "slow.toml") > 400


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_a_half_finished_run_on_a_slow_problem_keeps_its_400_steps(stored):
    result = train(stored / "slow.toml", out=stored / "slow-run", episodes=100, resume=True)
    assert (len(result.curve), result.evaluation.steps) == (2, 400)
    fresh = train(stored / "slow.toml", steps=1, episodes=100, plain_reward=True)
    assert fresh.evaluation.steps == analysis.run_length(stored / "slow.toml")


def test_the_files_of_release_0_2():
    folder = ROOT / "tests" / "stored" / "v2"
    problem = presets.remote().replace(
        overshoot=2, norm_weight=[1, 2, 3, 4], channel=Trace([1, 1, 0] * 40)
    )
    assert not files.changed_keys(
        Problem.load(folder / "problem.toml").to_dict(), problem.to_dict()
    )
    assert SharedLink.load(folder / "link.toml") == SharedLink(["scalar", "scalar", "planar"], 2)
    with np.load(folder / "policy-actions.npz") as record:
        actions, _ = policies.load(folder / "policy.npz").predict(record["observations"])
        np.testing.assert_array_equal(actions, record["actions"])


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_a_half_finished_run_and_sweep_of_release_0_2_resume(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "stored" / "v2", tmp_path / "v2")
    assert len(train("remote", out=stored / "run", episodes=100, resume=True).curve) == 2
    result = sweep(stored / "study.toml", stored / "sweep", workers=0)
    assert (result.computed, [row["status"] for row in result.rows]) == (1, ["ok", "ok"])


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_the_files_of_release_0_3(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "v3", tmp_path / "v3")
    problem = presets.scalar().replace(between_packets=0.91)
    assert Problem.load(folder / "problem.toml") == problem
    assert ContendedLink.load(folder / "link.toml") == ContendedLink(["planar", problem], 2)
    with np.load(folder / "policy-actions.npz") as record:
        actions, _ = policies.load(folder / "policy.npz").predict(record["observations"])
        np.testing.assert_array_equal(actions, record["actions"])
    assert len(train("contention", out=folder / "run", episodes=100, resume=True).curve) == 2


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_the_files_of_release_0_4(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "v4", tmp_path / "v4")
    problem = presets.scalar().replace(channel=MarkovChannel([[0.9, 0.1], [0.5, 0.5]], [0.9, 0.3]))
    assert Problem.load(folder / "problem.toml") == problem
    assert SharedLink.load(folder / "link.toml") == SharedLink(["planar", problem])
    network = policies.load(folder / "policy.npz")
    around = policies.Calibrated.load(folder / "gains.npz", policies.Threshold(1.0))
    with np.load(folder / "policy-actions.npz") as record:
        for name, policy in (("actions", network), ("calibrated", around)):
            np.testing.assert_array_equal(policy.predict(record["observations"])[0], record[name])
    assert len(train("scalar", out=folder / "run", episodes=100, resume=True).curve) == 2
    table = compare(
        ["paper"], ["scalar", "planar"], 1, folder / "comparison", episodes=100, workers=0
    )
    assert (table.computed, {row["status"] for row in table.rows}) == (1, {"ok"})


def test_the_files_of_release_0_5():
    folder = ROOT / "tests" / "stored" / "v5"
    grid = ProblemSet.grid("scalar", success_prob=[0.7, 0.9])
    assert ProblemSet.load(folder / "set.toml") == ProblemSet(grid.members, ["scalar"])
    with np.load(folder / "policy-actions.npz") as record:
        for name in ("value", "dynamic", "adaptive"):
            policy, state = policies.load(folder / f"{name}.npz"), None
            for seen, expected in zip(record["observations"], record[name], strict=True):
                actions, state = policy.predict(seen, state)
                np.testing.assert_array_equal(actions, expected)


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_a_half_finished_run_and_comparison_of_release_0_5_resume(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "v5", tmp_path / "v5")
    mine = folder / "set.toml"
    assert len(train(mine, out=folder / "run", episodes=100, resume=True).curve) == 2
    tasks = {"mine": ProblemSet.load(mine)}
    table = compare(["threshold:0.5"], tasks, 1, folder / "comparison", episodes=100, workers=0)
    assert (table.computed, {row["status"] for row in table.rows}) == (1, {"ok"})


def test_a_result_that_a_user_pickled_with_release_0_5_opens():
    result, codes = pickle.loads((ROOT / "tests" / "stored" / "v5" / "result.pickle").read_bytes())
    assert result.has(Code.SHORT_RUN) and result.settled is None and "fraction sent" in str(result)
    assert codes == {name: Code[name] for name in codes} == pickle.loads(pickle.dumps(codes))


def test_the_files_of_release_0_6():
    folder = ROOT / "tests" / "stored" / "v6"
    safe, state = policies.load(folder / "shield.npz"), None
    assert (safe.problem, safe.copies, safe.seed) == (presets.bursty(), 16, 3)
    with np.load(folder / "policy-actions.npz") as record:
        for seen, expected in zip(record["observations"], record["shield"], strict=True):
            actions, state = safe.predict(seen, state)
            np.testing.assert_array_equal(actions, expected)
    with pytest.warns(UserWarning, match="another initial state"):
        loop.Transmitter("scalar", folder / "tuned.npz").reset([310.0])

    receipt = loop.Receipt.from_bytes(content := (folder / "receipt.bin").read_bytes())
    assert (receipt.step, [packet.step for packet in receipt.waiting]) == (5, [4, 5])
    assert receipt.to_bytes() == content
    (sender := loop.Transmitter("remote", policies.Always())).reset()
    sender.synchronise(receipt)
    assert sender.k == 5


@pytest.mark.slow
def test_a_half_finished_comparison_of_release_0_6_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "v6" / "learner", tmp_path / "v6")
    learners = {"a": f"{folder / 'agent.py'}:learn"}
    table = compare(learners, ["scalar"], 2, folder / "out", episodes=100, calibrate=False)
    assert table.computed == 1 and not any(row["reused"] for row in table.rows)
    assert [row["raw_verdict"] for row in table.rows[:2]] == ["met", "met"]


@pytest.mark.parametrize("release", ["v4", "v5", "v6"])
def test_a_pickled_policy_or_end_works_or_names_its_release(release):
    pickles = pickle.loads((ROOT / "tests" / "stored" / release / "objects.pickle").read_bytes())
    found = evaluate(pickle.loads(pickles.pop("calibrated")), "scalar", 50, 40)
    same = policies.Calibrated(policies.Threshold(0.5), "scalar", [1.0, 1.2])
    assert found.mean_return == evaluate(same, "scalar", 50, 40).mean_return
    if release != "v6":
        for content in pickles.values():
            with pytest.raises(ValueError, match=r"ett-gym 0\.5\.0"):
                pickle.loads(content)
        return
    ledger, sender, controller = map(pickle.loads, pickles.values())
    assert evaluate(ledger, "scalar", 50, 40).basis == "proof"
    sender.acknowledge((packet := sender.step([900.0])) is not None)
    controller.step(packet)
    sender.synchronise(controller.receipt())
    assert sender.k == 2 and sender.estimate == controller.estimate


def test_the_files_of_release_0_7():
    folder = ROOT / "tests" / "stored" / "v7"
    lqg = presets.resolve(folder / "lqg.toml")
    np.testing.assert_allclose(lqg.gain, presets.reactor_lqg().gain, rtol=1e-6)
    assert lqg.price == 5 and SharedLink.load(folder / "link.toml") == presets.gateway()
    for name, (task, sent) in json.loads((folder / "sent.json").read_text()).items():
        found = evaluate(folder / f"{name}.npz", task, 32, 300, 3)
        assert found.transmission_fraction == pytest.approx(sent, rel=0.005), name


@pytest.mark.slow
def test_a_half_finished_run_and_sweep_of_release_0_7_resume(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "v7", tmp_path / "v7")
    assert len(train("walk", out=folder / "run", episodes=100, resume=True).curve) == 3
    result = sweep(folder / "study.toml", folder / "sweep", workers=0)
    assert (result.computed, [row["verdict"] for row in result.rows]) == (1, ["bounded"] * 2)
