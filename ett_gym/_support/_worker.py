"""One worker process, which runs pickled jobs that come down a pipe from its parent.

The pools of multiprocessing and loky will not do. Their processes import from the working folder
before anything can prevent it, may not be started by another pool's worker, and outlive a parent
that is killed.

A job may be a user's code. It may print, read standard input, start processes or raise anything.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from typing import IO, NamedTuple, NoReturn, TypeVar

from ett_gym._support._compile import collect_garbage_seldom
from ett_gym._support.progress_bar import leave_to_the_parent

_R = TypeVar("_R")
_HAS_GROUPS = hasattr(os, "killpg")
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
answers.write({_READY!r})
answers.flush()
sys.path[:] = [os.path.dirname(os.__file__), *sys.argv[1:]]
from ett_gym._support._worker import serve
serve(jobs, answers)
"""


class WorkerDied(Exception):
    """The process that ran a job ended without an answer, as when it runs out of memory."""


class _Failure(NamedTuple):
    """An exception, in a form that always reaches the parent."""

    pickled: bytes | None
    summary: str
    traceback: str

    def rebuilt(self) -> Exception:
        """The exception itself if it survives unpickling, and otherwise one with its text."""
        error: Exception = RuntimeError(self.summary)
        with contextlib.suppress(Exception):
            found = pickle.loads(self.pickled or b"")
            if isinstance(found, Exception) and _summary(found) == self.summary:
                error = found
        error.add_note(f"In a worker:\n{self.traceback}")
        return error


def _summary(error: BaseException) -> str:
    return traceback.format_exception_only(error)[0].strip()


def _pickled(value: object) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value)


def _answer(job: bytes) -> bytes | _Failure:
    try:
        return _pickled(pickle.loads(job)())
    except BaseException as error:  # A job's sys.exit is its own failure, and not the worker's.
        pickled = None
        with contextlib.suppress(Exception):
            pickled = _pickled(error)
        return _Failure(pickled, _summary(error), traceback.format_exc())


def _end_with_children() -> NoReturn:
    if _HAS_GROUPS:
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


def serve(jobs: IO[bytes], answers: IO[bytes]) -> None:
    """The worker's side. It ends as soon as its parent does, even in the middle of a job."""
    collect_garbage_seldom()
    leave_to_the_parent()
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    pipes, own_pid = (jobs.fileno(), answers.fileno()), os.getpid()

    def listen() -> None:
        with contextlib.suppress(Exception):
            while True:
                waiting.put(pickle.load(jobs))
        _end_with_children()

    def let_go_of_pipes() -> None:
        """A forked child that held them would hide this worker's death from its parent."""
        for pipe in pipes:
            os.dup2(os.open(os.devnull, os.O_RDWR), pipe, inheritable=False)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=let_go_of_pipes)
    threading.Thread(target=listen, daemon=True).start()
    while True:
        answer = _answer(waiting.get())
        if os.getpid() != own_pid:  # A child of the job has come back here.
            os._exit(0)
        try:
            pickle.dump(answer, answers)
            answers.flush()
        except OSError:
            _end_with_children()


class Worker:
    def __init__(self) -> None:
        paths = [os.path.abspath(path) for path in sys.path if isinstance(path, str)]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", _START, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"VECLIB_MAXIMUM_THREADS": "1"},  # macOS reads it only at the start.
            start_new_session=_HAS_GROUPS,  # So that the processes of its jobs end with it.
        )
        self._is_ready = False

    def run(self, job: Callable[[], _R]) -> _R:
        """The job's result, or its exception."""
        jobs, answers, pickled = self._process.stdin, self._process.stdout, _pickled(job)
        assert jobs is not None and answers is not None
        try:
            self._is_ready = self._is_ready or any(line.endswith(_READY) for line in answers)
            pickle.dump(pickled, jobs)
            jobs.flush()
            answer = pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.kill()
            raise WorkerDied from None
        if isinstance(answer, _Failure):
            raise answer.rebuilt()
        return pickle.loads(answer)

    def kill(self) -> None:
        """From any thread. A job under way then raises ``WorkerDied``."""
        if _HAS_GROUPS and self._process.returncode is None:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._process:
            pass
