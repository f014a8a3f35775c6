"""One worker process, which runs pickled jobs that come down a pipe from its parent.

The pools of multiprocessing and loky will not do. Their processes import from the working folder
before anything can prevent it, may not be started by another pool's worker, and outlive a parent
that is killed.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from typing import IO, Any

# -P keeps the working folder off the path, and the standard library stays ahead of the parent's.
_START = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = [os.path.dirname(os.__file__), *sys.argv[1:]]
from ett_gym._support._worker import serve
serve(answers)
"""


class WorkerDied(Exception):
    """The process that ran a job ended without an answer, as when it runs out of memory."""


def _send(pipe: IO[bytes], value: object) -> None:
    import cloudpickle

    pickle.dump(cloudpickle.dumps(value), pipe)
    pipe.flush()


def serve(answers: IO[bytes]) -> None:
    """The worker's side. It ends as soon as its parent does, even in the middle of a job."""
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(Exception):
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    answer: tuple[object, Exception | None]
    while True:
        try:
            answer = pickle.loads(jobs.get())(), None
        except Exception as error:
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
            answer = None, error
        try:
            _send(answers, answer)
        except OSError:
            os._exit(0)


class Worker:
    def __init__(self) -> None:
        paths = [os.path.abspath(path) for path in sys.path if isinstance(path, str)]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def run(self, job: Callable[[], Any]) -> Any:
        """The job's result, or its exception."""
        jobs, answers = self._process.stdin, self._process.stdout
        assert jobs is not None and answers is not None
        try:
            _send(jobs, job)
            answer = pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise WorkerDied from None
        result, error = pickle.loads(answer)
        if error is not None:
            raise error
        return result

    def kill(self) -> None:
        """From any thread. A job under way then raises ``WorkerDied``."""
        self._process.kill()

    def close(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError), self._process:
            pass
