"""One worker process, which runs pickled jobs that come down a pipe from its parent.

The pools of multiprocessing and loky will not do. Their processes import from the working folder
before anything can prevent it, may not be started by another pool's worker, and outlive a parent
that is killed.

A job may be a user's code. It may print, read standard input, start processes or raise anything.
What it imports stays in its process, so a job may be ``Isolated``, and then shares a process only
with the jobs that name the same one. On Linux that process is forked from one that has run no job,
which spares it the import of the libraries.
"""

import contextlib
import dataclasses
import importlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Collection
from typing import IO, Any, NamedTuple, NoReturn, TypeVar

from ett_gym._support import collect_garbage_seldom, progress_bar
from ett_gym._workers._answers import WorkerDied, answer_to, pickled, result_of

_R = TypeVar("_R")
_HAS_GROUPS = hasattr(os, "killpg")
_FORKS = sys.platform == "linux"
_MOVING = 75
"""The exit status of a forked process that makes way for another."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")
"""Libraries read these when they are loaded. Each worker has one core."""
_READY = b"ett-gym worker is ready\n"
"""Start-up code, such as a sitecustomize, may print. The answers begin after this."""

# -P keeps the working folder off the path, and the standard library stays ahead of the parent's.
# The pipes move to private descriptors. The job then reads nothing, and prints to standard error.
_START = f"""
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
jobs, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.stdout.reconfigure(errors="backslashreplace")  # A legacy code page lacks much that we print.
answers.write({_READY!r})
answers.flush()
sys.path[:] = [os.path.dirname(os.__file__), *sys.argv[1:]]
from ett_gym._workers._worker import serve
serve(jobs, answers)
"""


class ProcessSpec(NamedTuple):
    """The process in which a job must run."""

    name: str
    libraries: tuple[str, ...] = ()
    """Those that its jobs will import anyway, and that can be loaded before a fork."""
    prepare: Callable[[], object] = int
    """Likewise, work that they would each begin with."""


OUR_PROCESS = ProcessSpec("ett-gym's own code", ("ett_gym.evaluation",))
_SLOW_TO_IMPORT = {
    "torch": ("torch",),
    "stable_baselines3": ("torch", "stable_baselines3"),
    "ett_gym.training": ("torch",),
}


def slow_libraries(used: Collection[str]) -> tuple[str, ...]:
    """For a ``ProcessSpec`` whose jobs use these modules."""
    slow = (name for key, names in _SLOW_TO_IMPORT.items() if key in used for name in names)
    return (*OUR_PROCESS.libraries, *dict.fromkeys(slow))


@dataclasses.dataclass(frozen=True)
class Isolated:
    """A job that shares its process only with the jobs that name the same one."""

    job: Callable[[], Any]
    process: ProcessSpec

    def __call__(self) -> Any:
        return self.job()


_is_used_up = False


def use_up_this_process() -> None:
    """From within a job. The next isolated job then gets a new process, whichever it names."""
    global _is_used_up
    _is_used_up = True


def _end_with_children() -> NoReturn:
    if _HAS_GROUPS:
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


def _get_ready_for(process: ProcessSpec) -> None:
    with contextlib.suppress(Exception):  # The job will meet the same error.
        for name in process.libraries:
            importlib.import_module(name)
        process.prepare()


def _fork_for_each_spec(jobs: IO[bytes], answers: IO[bytes]) -> None:
    """Returns only in a child. The process itself waits, and forks again when one makes way."""
    while child := os.fork():
        with contextlib.suppress(Exception):
            if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == _MOVING:
                pickle.dump(None, answers)
                answers.flush()
                _get_ready_for(pickle.load(jobs))
                pickle.dump(None, answers)
                answers.flush()
                continue
        _end_with_children()


def serve(jobs: IO[bytes], answers: IO[bytes]) -> None:
    """The worker's side. It ends as soon as its parent does, even in the middle of a job."""
    collect_garbage_seldom()
    progress_bar.leave_to_the_parent()
    if _FORKS:
        _fork_for_each_spec(jobs, answers)
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    pipes = (jobs.fileno(), answers.fileno())
    own_pid = os.getpid()

    def listen() -> None:
        with contextlib.suppress(Exception):
            while job := pickle.load(jobs):
                waiting.put(job)
            os._exit(_MOVING)
        _end_with_children()

    def let_go_of_pipes() -> None:
        """A forked child that held them would hide this worker's death from its parent."""
        for pipe in pipes:
            os.dup2(os.open(os.devnull, os.O_RDWR), pipe, inheritable=False)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=let_go_of_pipes)
    threading.Thread(target=listen, daemon=True).start()
    while True:
        answer = answer_to(waiting.get())
        if os.getpid() != own_pid:  # A child of the job has come back here.
            os._exit(0)
        try:
            pickle.dump((answer, _is_used_up), answers)
            answers.flush()
        except OSError:
            _end_with_children()


class Worker:
    def __init__(self) -> None:
        self._spec_name: str | None = None
        self._is_killed = False
        self._start()

    def _start(self) -> None:
        paths = [os.path.abspath(path) for path in sys.path if isinstance(path, str)]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", _START, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=_HAS_GROUPS,  # So that the processes of its jobs end with it.
        )
        self._is_ready = False

    def _exchange(self, message: object) -> Any:
        jobs, answers = self._process.stdin, self._process.stdout
        assert jobs is not None and answers is not None
        try:
            self._is_ready = self._is_ready or any(line.endswith(_READY) for line in answers)
            pickle.dump(message, jobs)
            jobs.flush()
            return pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.kill()
            raise WorkerDied from None

    def _move_to(self, process: ProcessSpec) -> None:
        if _FORKS:
            self._exchange(b"")
            self._exchange(process)  # Awaited, or else it would read on into the next job.
        elif self._spec_name is not None and not self._is_killed:
            self.close()
            self._is_killed = False
            self._start()
        self._spec_name = process.name

    def run(self, job: Callable[[], _R], process: ProcessSpec | None = None) -> _R:
        """The job's result, or its exception."""
        content = pickled(job)
        if process is not None and process.name != self._spec_name:
            self._move_to(process)
        reply = self._exchange(content)
        if reply is None:  # The job itself ended the process.
            self.kill()
            raise WorkerDied
        answer, is_used_up = reply
        if is_used_up:
            self._spec_name = ""  # No process has this name.
        return result_of(answer)

    def kill(self) -> None:
        """From any thread. A job under way then raises ``WorkerDied``."""
        self._is_killed = True
        if _HAS_GROUPS and self._process.returncode is None:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._process:
            pass
