import json
import os

import numpy as np
import pytest
from support import COUNTEREXAMPLE, random_problem, run_python, scalar_problem
from typer.testing import CliRunner

from ett_gym import evaluate, policies
from ett_gym.cli._commands import app


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    return CliRunner().invoke(app, command, catch_exceptions=False)


@pytest.mark.slow
def test_the_default_benchmark(tmp_path):
    done = run("benchmark --episodes 2000 --out results")
    stored = json.loads((tmp_path / "results" / "benchmark.json").read_text())
    families = {entry["policy"].split(":")[0] for entry in stored["entries"]}
    assert families >= {
        "ledger",
        "value",
        "paper",
        "threshold",
        "optimal",
        "ppo",
        "dqn",
        "periodic",
        "age",
        "never",
    }
    assert (done.exit_code, done.stderr) == (0, "")
    rows = {line.split()[0]: line for line in done.stdout.splitlines()[::-1] if line.strip()}
    assert f"{stored['lower_bound']:.4f}" in rows["(lower"]
    for entry in stored["entries"]:
        assert f"{entry['transmission_fraction']['mean']:.4f} ±" in rows[entry["policy"]]
        assert rows[entry["policy"]].split()[-2:] == [entry["verdict"], entry["basis"]]
    assert (tmp_path / "results" / "moments.png").read_bytes().startswith(b"\x89PNG")


def test_an_infeasible_benchmark_says_so_first_and_each_reason_once():
    scalar_problem(bound=1.7).save("hard.toml")
    lines = run("benchmark hard.toml --episodes 200").stdout.splitlines()
    assert "is infeasible" in lines[0]
    assert lines[1].startswith("  Proof: ")
    assert any("bound = " in line for line in lines[2:5])
    (shared,) = (line for line in lines if "not even always" in line)
    assert "threshold, age" in shared


def test_evaluate_prints_what_the_function_returns():
    scalar_problem(p=0.9).save("hoped.toml")
    done = run(
        "evaluate ETT/Bursty-v0 --policy paper:2 --model hoped.toml --episodes 300 --seed 4 --json"
    )
    expected = evaluate(policies.EventTriggered("hoped.toml", 2), "bursty", 300, seed=4)
    assert json.loads(done.stdout) == {"policy": "paper:2", **expected.to_dict()}


def test_names_stay_text_in_tables():
    policies.pretrained("scalar").save("[bold]x:smile:.npz")
    assert "[bold]x:smile:.npz" in run("evaluate --policy [bold]x:smile:.npz --episodes 100").stdout


def test_check_reports_the_counterexample_in_full():
    COUNTEREXAMPLE.save("counter.toml")
    done = run("check counter.toml --episodes 2000")
    assert done.exit_code == 0
    for answer in ("objective? feasible", "horizon 1? yes", "meet the objective? violated"):
        assert answer in done.stdout
    assert "The trigger to use: shielded" in done.stdout
    sent = [float(line.split()[2]) for line in done.stdout.splitlines()[-4:-1:2]]
    assert sent == pytest.approx([0.351, 0.498], abs=0.005)


@pytest.mark.parametrize(
    ("changes", "verdict"), [({"p": 0.05}, "infeasible"), ({"bound": 8}, "unknown")]
)
def test_check_exits_with_1_unless_feasible(changes, verdict):
    scalar_problem(**changes).save("hard.toml")
    done = run("check hard.toml --episodes 100 --json")
    report = json.loads(done.stdout)
    assert (done.exit_code, report["verdict"]) == (1, verdict)
    assert (report["paper_rule"] is None) == (verdict == "infeasible")
    assert "success_prob = " in run("check hard.toml --episodes 100").stdout


@pytest.mark.slow
def test_a_fifty_state_plant_goes_through_check_and_benchmark():
    random_problem(1, 50).replace(initial_state=np.zeros(50), bound=1e5).save("large.toml")
    assert run("check large.toml --episodes 100 --steps 30").exit_code == 0
    result = json.loads(run("benchmark large.toml --episodes 100 --steps 15 --json").stdout)
    verdicts = {entry["policy"].split(":")[0]: entry["verdict"] for entry in result["entries"]}
    assert verdicts["exact"] == verdicts["threshold"] == verdicts["ledger"] == "met"


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_train_then_evaluate_the_run():
    done = run("train planar --steps 1 --episodes 100 --json")
    record = json.loads(done.stdout)
    assert done.exit_code == (0 if record["met"] else 1)
    scored = json.loads(
        run(["evaluate", "planar", "--policy", record["out"], "--episodes", "100", "--json"]).stdout
    )
    assert scored["mean_return"] == record["evaluation"]["mean_return"]
    assert "finished run" in run("train planar").stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("benchmark scaler", "Did you mean 'scalar'"),
        ("benchmark --policy papre", "Did you mean 'paper'"),
        ("benchmark --episodes 0", "episodes must be"),
        ("benchmark --out broken.toml", "broken.toml: File exists"),
        ("benchmark --model planar", "dimension"),
        ("check broken.toml", "broken.toml: not valid TOML"),
        ("check .", "neither a file nor a preset"),
        ("check --horizon 0", "horizon must be"),
        ("check --episodes many", "--episodes"),
        ("evaluate --policy threshold:high", "level must be a number"),
        ("evaluate --policy always:1", "takes no setting"),
        ("evaluate --policy absent.npz", "absent.npz: No such file"),
        ("evaluate planar --policy optimal", "scalar plant"),
        ("evaluate planar --policy ppo:scalar", "dimension"),
        ("train --algo sac", "ppo, dqn"),
        ("sweep absent.toml --out results", "absent.toml: No such file"),
    ],
)
def test_bad_input_gets_a_short_message(tmp_path, command, message):
    (tmp_path / "broken.toml").write_text("[")
    done = run(command + " --json")
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["broken.toml"]


@pytest.mark.slow
def test_a_legacy_code_page_does_not_break_the_output():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = run_python("-m", "ett_gym", "check", "--episodes", "100", env=environment)
    assert (done.returncode, done.stderr) == (0, "")
