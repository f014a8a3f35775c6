"""Workers that die, odd surroundings, and a damaged compile cache."""

import functools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import run_python

from ett_gym._support import parallel


def dies_once(marker):
    if not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return "again"


def test_a_killed_worker_s_job_is_run_again(tmp_path):
    jobs = {0: functools.partial(dies_once, tmp_path / "died"), 1: lambda: print("noise") or 7}
    assert dict(parallel.run_jobs(jobs, 1)) == {0: "again", 1: 7}


def test_workers_end_with_their_parent(tmp_path):
    script = (
        "import os, time; from ett_gym._support import parallel\n"
        "job = lambda: print('working', flush=True) or time.sleep(600)\n"
        "list(parallel.run_jobs({0: job}, 1))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        assert process.stderr.readline() == b"working\n"
        process.terminate()
        assert process.communicate(timeout=60)[1] == b""  # The worker holds this pipe too.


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
