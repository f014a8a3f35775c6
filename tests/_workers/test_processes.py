"""Workers that die, odd surroundings, and a damaged compile cache."""

import functools
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from support import run_python

from ett_gym._workers import Worker, parallel

on_posix = pytest.mark.skipif(os.name != "posix", reason="it forks, or runs cat")


def dies_once(marker):
    if not Path(marker).exists():
        Path(marker).touch()
        os._exit(9)
    return "again"


def test_a_killed_worker_s_job_is_run_again(tmp_path):
    jobs = {0: functools.partial(dies_once, tmp_path / "died"), 1: lambda: print("noise") or 7}
    assert dict(parallel.run_jobs(jobs, 1)) == {0: "again", 1: 7}


def test_workers_end_with_their_parent(tmp_path):
    script = (
        "import os, time; from ett_gym._workers import parallel\n"
        "job = lambda: print('working', flush=True) or time.sleep(600)\n"
        "list(parallel.run_jobs({0: job}, 1))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        assert process.stderr.readline() == b"working\n"
        process.terminate()
        assert process.communicate(timeout=60)[1] == b""  # The worker holds this pipe too.


@pytest.mark.slow
@on_posix
def test_a_sweep_needs_no_guard_tools_or_clean_folder_and_runs_in_a_pool(tmp_path):
    (work := tmp_path / "work").mkdir()
    for name in ("queue", "signal", "pickle"):
        (work / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    (work / "study.toml").write_text("policies = 'always'\nepisodes = 10")
    (script := tmp_path / "script.py").write_text(
        "import multiprocessing\nfrom ett_gym.evaluation import sweep\n"
        "def status(out): return sweep('study.toml', out, workers=1).rows[0]['status']\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool: print(pool.apply(status, 'a'))"
    )
    done = run_python(script, cwd=work, env=os.environ | {"PATH": ""}, timeout=200)
    assert (done.stdout, done.stderr) == ("ok\n", "")


def test_a_quota_limits_the_cores(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert parallel.cores() == 1


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["empty index", "failed write"])
def test_a_bad_cache_costs_only_time(tmp_path, fault):
    def answer(value, before=""):
        source = f"from ett_gym._support import compiled\n@compiled\ndef f(): return {value}\n"
        (tmp_path / "mine.py").write_text(source)
        done = run_python("-B", "-c", f"{before}\nimport mine; print(mine.f())", cwd=tmp_path)
        assert done.stdout == f"{value}\n", done.stderr

    answer(1)
    if fault == "empty index":
        (index,) = tmp_path.rglob("*.nbi")
        index.write_bytes(b"")
        answer(1)
    else:
        full = "def full(*_): raise OSError(28, 'No space left')\n"
        answer(2, f"import numba.core.caching as c\n{full}c.IndexDataCacheFile._save_data = full")
        answer(2)


def test_slurm_and_a_container_limit_the_cores(monkeypatch, tmp_path):
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("ett_gym._workers._cores._CONTROL_GROUPS", tmp_path)
    for text, expected in (("max 100000", 64), ("550000 100000", 6)):
        (tmp_path / "cpu.max").write_text(text)
        assert parallel.cores() == expected
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert parallel.cores() == 3


@on_posix
def test_a_job_may_start_processes_print_and_read_its_input(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('hello', end='', flush=True)")
    script = """
import multiprocessing, subprocess, sys
from ett_gym._workers import parallel
def job():
    print("working")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map(abs, [-1]), sys.stdin.read(), subprocess.check_output("cat")
print(next(parallel.run_jobs({0: job}, 1))[1])
"""
    done = run_python("-c", script, env=os.environ | {"PYTHONPATH": str(tmp_path)}, timeout=100)
    assert (done.stdout, done.stderr) == ("hello([1], '', b'')\n", "working\n")


@pytest.mark.slow
@on_posix
def test_a_death_is_seen_and_leaves_no_child_behind():
    script = """
import os, time
from ett_gym._workers import parallel
def job():
    os._exit(1) if os.fork() else time.sleep(600)
print(type(next(parallel.run_jobs({0: job}, 1))[1]).__name__)
"""
    assert run_python("-c", script, timeout=100).stdout == "WorkerDied\n"  # A child holds stderr.


def test_whatever_a_job_raises_reaches_the_caller():
    class Picky(Exception):
        def __init__(self, what, where):
            super().__init__(f"{what} at {where}")

    def fail(error):
        raise error()

    cases = {
        "Picky: this at that": lambda: fail(lambda: Picky("this", "that")),
        "lock": lambda: fail(lambda: KeyError(threading.Lock())),
        "SystemExit: 3": lambda: sys.exit(3),
        "cannot pickle": lambda: threading.Lock(),
    }
    worker = Worker()
    for text, job in cases.items():
        with pytest.raises((RuntimeError, TypeError), match=text) as caught:
            worker.run(job)
        assert "Traceback" in caught.value.__notes__[-1]
    worker.close()


def test_the_workers_begin_while_the_caller_does_what_cannot_travel(tmp_path):
    def wait_for_the_worker():
        deadline = time.monotonic() + 120
        while not (tmp_path / "begun").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return os.getpid(), (tmp_path / "begun").exists()

    jobs, own = {"theirs": (tmp_path / "begun").touch}, {"own": wait_for_the_worker}
    found = dict(parallel.run_jobs(jobs, 2, here=True, only_here=own))
    assert found == {"theirs": None, "own": (os.getpid(), True)}
