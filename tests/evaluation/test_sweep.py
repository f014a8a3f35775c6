import functools
import json
import subprocess
import sys
import time

import dask
import distributed
import pandas as pd
import pytest
from support import ROOT
from typer.testing import CliRunner

from ett_gym import GilbertElliott, evaluate, policies, presets, training
from ett_gym._workers import WorkerDied, parallel
from ett_gym.cli._commands import app
from ett_gym.evaluation import sweep
from ett_gym.evaluation._study import Study

STUDY = """\
version = 1
policies = ["paper", "threshold"]
seeds = [0, 1]
episodes = 300
steps = 50
[grid]
success_prob = [0.05, 0.7, 60]
bound = [20]
"""


def written(folder, text):
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.mark.slow
def test_a_study_gives_one_tidy_table(tmp_path):
    study, out = written(tmp_path, STUDY), tmp_path / "out"
    assert sweep(study, out, workers=2).computed == 12
    table = pd.read_csv(out / "results.csv")
    assert table.status.tolist() == ["infeasible"] * 4 + ["ok"] * 4 + ["failed"] * 4
    assert "grows without limit" in table.reason[0]
    assert "For 60%, write 0.6" in table.reason[11]
    problem = presets.scalar().replace(success_prob=0.7, bound=20)
    direct = evaluate(policies.EventTriggered(problem), problem, 300, 50, seed=1)
    row = table.query("success_prob == 0.7 and policy == 'paper' and seed == 1").iloc[0]
    expected = (direct.mean_return, direct.mean_return.low)
    assert (row.mean_return, row.mean_return_low) == pytest.approx(expected, rel=1e-14)
    assert row.verdict == direct.verdict
    assert (out / "results.png").read_bytes().startswith(b"\x89PNG")

    assert sweep(written(tmp_path, "# A comment changes nothing.\n" + STUDY), out).computed == 0
    assert sweep(study, out, workers=1, retry_failed=True).computed == 4
    before = (out / "results.csv").read_bytes()
    with pytest.raises(ValueError, match=r"different study \(changed: grid\)"):
        sweep(written(tmp_path, STUDY.replace("[20]", "[21]")), out)
    assert (out / "results.csv").read_bytes() == before


@pytest.mark.slow
def test_a_cluster_gives_the_same_bytes_without_a_shared_disk(tmp_path, monkeypatch):
    text = """version = 1
        problem = "plant.toml"
        policies = ["=mine.npz", "random", "train:ppo"]
        episodes = 200
        train_steps = 1
        grid.noise = ["laplace"]
    """
    folder = tmp_path / "head"
    presets.planar().save(folder / "plant.toml")
    policies.pretrained("planar").save(folder / "=mine.npz")
    written(folder, text)
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    uncalibrated = functools.partial(training.train, plain_reward=True)
    monkeypatch.setattr(training, "train", uncalibrated)
    with distributed.LocalCluster(**options) as cluster:
        monkeypatch.chdir(folder)  # The workers stay behind, where these paths lead nowhere.
        sweep("study.toml", "far", scheduler=cluster.scheduler_address, trainer=uncalibrated)
    sweep("study.toml", "near", workers=1)
    for name in ("results.csv", "cells/00002.npz"):
        assert (folder / "far" / name).read_bytes() == (folder / "near" / name).read_bytes()
    table = pd.read_csv(folder / "far" / "results.csv")
    assert table.status.tolist() == ["ok"] * 3
    assert table.policy[0] == "'=mine.npz"  # A spreadsheet must not run it.

    policies.pretrained("planar", "dqn").save(folder / "=mine.npz")
    with pytest.raises(ValueError, match="has changed in its file"):
        sweep("study.toml", "near")


@pytest.mark.slow
def test_after_a_kill_only_the_missing_cells_run(tmp_path):
    study = written(
        tmp_path, f"version = 1\npolicies = 'paper'\nepisodes = 3000\nseeds = {list(range(12))}"
    )
    command = [
        sys.executable,
        "-m",
        "ett_gym",
        "sweep",
        study,
        "--workers",
        "1",
        "--out",
        tmp_path / "out",
    ]
    cells = tmp_path / "out" / "cells"
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        while len(list(cells.glob("*.json"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
        process.communicate(timeout=60)  # The pipe closes only once the worker has gone too.
    kept = {path: path.stat().st_mtime_ns for path in cells.glob("*.json")}
    assert 2 <= len(kept) < 12
    result = json.loads(
        subprocess.run([*command, "--json"], capture_output=True, check=True).stdout
    )
    assert result["computed"] == 12 - len(kept)
    assert [row["seed"] for row in result["rows"]] == list(range(12))
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def run_jobs(function, jobs, workers, scheduler):
    jobs = {key: functools.partial(function, job) for key, job in jobs.items()}
    return parallel.run_jobs(jobs, workers, scheduler=scheduler)


def test_a_dying_worker_fails_only_its_own_job():
    jobs = {n: f"{n}**2" for n in range(5)} | {1: "__import__('os')._exit(1)"}
    results = dict(run_jobs(eval, jobs, 2, None))
    assert isinstance(results.pop(1), WorkerDied)
    assert results == {0: 0, 2: 4, 3: 9, 4: 16}


def cluster_of(workers):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    return distributed.LocalCluster(n_workers=workers, **options)


@pytest.mark.slow
def test_a_dying_dask_worker_fails_only_its_own_job():
    """The sleepers wait on the one worker when it dies, so Dask blames them too."""
    jobs = {n: f"__import__('time').sleep(0.2) or {n}" for n in range(4)}
    jobs[0] = "__import__('time').sleep(0.5) or __import__('os')._exit(1)"
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), cluster_of(1) as cluster:
        results = dict(run_jobs(eval, jobs, 1, cluster.scheduler_address))
    assert isinstance(results.pop(0), WorkerDied)
    assert results == {1: 1, 2: 2, 3: 3}


def test_a_worker_of_another_version_is_refused(tmp_path):
    pretend = "setattr(__import__('ett_gym'), '__version__', '0.0.1')"
    with cluster_of(1) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(ConnectionError, match="ModuleNotFoundError.*same command again"):
            dict(run_jobs(eval, {0: "__import__('absent_package')"}, 1, address))
        with pytest.raises(ValueError, match="a worker has ett-gym 0.0.1"):  # After the start.
            dict(run_jobs(eval, {0: pretend, 1: pretend}, 1, address))
        with pytest.raises(ValueError, match="a worker has ett-gym 0.0.1"):
            sweep(written(tmp_path, STUDY), tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out" / "cells").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("chances", "status"), [("[60, 70]", 1), ("[60, 0.05]", 0)])
def test_the_command_fails_if_every_cell_did(tmp_path, chances, status):
    study = written(tmp_path, f"version = 1\npolicies = 'paper'\ngrid.success_prob = {chances}")
    command = ["sweep", str(study), "--workers", "1", "--out", str(tmp_path / "out")]
    for more in ([], ["--json"]):
        assert CliRunner().invoke(app, command + more).exit_code == status


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "Did you mean 'seeds'"),
        ("bound =", "bonud =", "Did you mean 'bound'"),
        ("bound =", "good_to_bad =", "got several"),
        ("bound = [20]", "train_steps = 5", r"above the \[grid\]"),
        ("[20]", "[]", "one or more different"),
        ("[20]", "[20, 20]", "one or more different"),
        ("[20]", "[2026-01-01]", "numbers or text"),
        ('"paper"', '"papre"', "Did you mean 'paper'"),
        ('"paper"', '"train:sac"', "ppo, dqn"),
        ("[0, 1]", "[0.5]", "seeds must be a whole number"),
        ("version = 1", "version = 3", "Upgrade"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"study.toml: .*{message}"):
        sweep(written(tmp_path, STUDY.replace(old, new)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_someone_elses_results_are_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"no study\.json"):
        sweep(written(tmp_path, STUDY), tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_bursts_can_be_swept(tmp_path):
    text = "version = 1\nproblem = 'bursty'\npolicies = ['paper']\ngrid.bad_to_good = [0.5, 0.9]"
    channels = [
        cell.changed_problem().channel for cell in Study.load(written(tmp_path, text)).cells()
    ]
    assert channels == [GilbertElliott(0.2, 0.5), GilbertElliott(0.2, 0.9)]


def test_the_example_study_loads():
    assert len(list(Study.load(ROOT / "examples" / "study.toml").cells())) == 45
