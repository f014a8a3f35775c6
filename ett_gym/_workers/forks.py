"""Running jobs in forks of the caller, which see all that the caller sees.

One fork is made at once, and stays as the caller was. That *template* forks again for each job.
Each job has a socket of its own to the caller, and a process group that ends with it.
"""

import contextlib
import ctypes
import gc
import io
import os
import pickle
import select
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import cloudpickle

from ett_gym._support import progress_bar
from ett_gym._workers import _inheritance
from ett_gym._workers._answers import WorkerDied, answer_to, result_of

_R = TypeVar("_R")
OUR_THREADS = progress_bar.THREAD_NAME
"""How the names of our own threads begin. They hold no lock that a fork needs."""
_HARD_PAUSE = 2
_SIGNAL_AT_THE_PARENTS_DEATH = 1
_SECONDS_TO_EXIT = 20
"""For a job's exit handlers, once it has answered."""
_SIGNALS = "SIGTERM", "SIGCHLD"
"""The template handles these in its own way."""


def _fork() -> int:
    # Python and JAX warn of any fork beside a thread. Ours have been counted already.
    with warnings.catch_warnings(action="ignore"):
        return os.fork()


def _other_threads() -> int:
    """Those of libraries too, which Python does not know of."""
    ours = sum(thread.name.startswith(OUR_THREADS) for thread in threading.enumerate())
    return len(os.listdir("/proc/self/task")) - 1 - ours


def _stop_idle_threads() -> None:
    """Those of OpenMP and OpenBLAS, which start them again when they next need them."""
    from threadpoolctl import ThreadpoolController

    for library in ThreadpoolController().select(user_api="openmp").lib_controllers:
        with contextlib.suppress(AttributeError):  # It is older than OpenMP 5.
            library.dynlib.omp_pause_resource_all(_HARD_PAUSE)
    child = _fork()  # OpenBLAS stops its own at any fork.
    if child == 0:
        os._exit(0)
    with contextlib.suppress(OSError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def why_not_safe() -> str | None:
    """None if this process may be forked now.

    A fork has only the thread that made it. A lock that another thread held stays held for ever,
    and CUDA, JAX and loggers wait for threads that are gone.
    """
    if sys.platform != "linux" or not os.path.isdir("/proc/self/task"):
        return "forking is safe only on Linux"
    for thread in threading.enumerate():
        if thread is not threading.current_thread() and not thread.name.startswith(OUR_THREADS):
            return f"it has another thread ({thread.name}), so forking is not safe"
    if _other_threads() > 0:
        _stop_idle_threads()
    for _ in range(20):  # A thread takes a moment to vanish.
        if _other_threads() <= 0:
            return None
        time.sleep(0.005)
    return (
        "a library has started threads in it, as CUDA and torch.set_num_threads do, so forking is "
        "not safe"
    )


def _die_with(parent: int, by: signal.Signals) -> None:
    ctypes.CDLL(None).prctl(_SIGNAL_AT_THE_PARENTS_DEATH, ctypes.c_ulong(by))
    if os.getppid() != parent:  # It has died already.
        os._exit(0)


def _socket_pair(kind: socket.SocketKind) -> tuple[socket.socket, socket.socket]:
    pair = socket.socketpair(socket.AF_UNIX, kind)
    for end in pair:
        end.setblocking(True)  # Whatever default timeout the user has set.
    return pair


class _Pickler(cloudpickle.Pickler):
    """Names the kept objects by their places, as the template has them already."""

    def __init__(self, file: io.BytesIO, kept: Sequence[object]) -> None:
        super().__init__(file)
        self._places = {id(value): place for place, value in enumerate(kept)}

    def persistent_id(self, value: object) -> int | None:
        return self._places.get(id(value))


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, kept: Sequence[object]) -> None:
        super().__init__(io.BytesIO(content))
        self._kept = kept

    def persistent_load(self, place: int) -> object:
        return self._kept[place]


class _Template:
    """The first fork's side."""

    def __init__(
        self, requests: socket.socket, kept: Sequence[object], files: list[io.IOBase]
    ) -> None:
        self._requests, self._kept, self._files = requests, kept, files
        self._sockets: dict[int, socket.socket] = {}
        """Of the jobs under way, by their processes."""
        self._callers_handlers = {name: signal.getsignal(signal.Signals[name]) for name in _SIGNALS}

    def serve(self, caller: int, prepare: Callable[[], object]) -> None:
        os.setsid()  # Ctrl-C is for the caller, which then ends the rest.
        signal.set_wakeup_fd(-1)
        for name in _SIGNALS:
            signal.signal(signal.Signals[name], signal.SIG_DFL)
        _die_with(caller, signal.SIGTERM)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        gc.freeze()  # The caller's garbage is the caller's to clean up.
        progress_bar.leave_to_the_parent()
        with contextlib.suppress(Exception):  # The job will meet the same error.
            prepare()
        gc.freeze()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        try:
            while self._watch():
                pass
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            for child in list(self._sockets):
                self._end(child)

    def _watch(self) -> bool:
        """Deal with whatever happens next. False means that the caller has gone."""
        poll = select.poll()
        poll.register(self._requests, select.POLLIN)
        for each in self._sockets.values():
            poll.register(each, select.POLLHUP)  # The caller has done with that job.
        ready = {descriptor for descriptor, _ in poll.poll(100)}
        for child, each in list(self._sockets.items()):
            has_died = os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            if has_died or each.fileno() in ready:
                self._end(child)
        if self._requests.fileno() not in ready:
            return True
        descriptors = socket.recv_fds(self._requests, 1, 1)[1]
        if descriptors:
            self._begin(socket.socket(fileno=descriptors[0]))
        return bool(descriptors)

    def _begin(self, connection: socket.socket) -> None:
        connection.setblocking(True)
        connection.set_inheritable(False)
        template = os.getpid()
        child = _fork()
        if child == 0:
            self._run_the_job(connection, template)
        with contextlib.suppress(OSError):  # Either of the two may be the first to do this.
            os.setpgid(child, child)
        self._sockets[child] = connection

    def _end(self, child: int) -> None:
        with contextlib.suppress(OSError):
            os.killpg(child, signal.SIGKILL)
        with contextlib.suppress(OSError):
            os.waitpid(child, 0)
        # The caller then sees the end, even if a process that left the group holds the socket.
        with self._sockets.pop(child) as connection, contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)

    def _run_the_job(self, connection: socket.socket, template: int) -> NoReturn:
        try:
            os.setpgid(0, 0)
            _die_with(template, signal.SIGKILL)
            for name, handler in self._callers_handlers.items():
                signal.signal(signal.Signals[name], handler or signal.SIG_DFL)
            for other in (self._requests, *self._sockets.values()):
                other.close()
            _inheritance.begin_a_run()
            own_id = os.getpid()
            job = pickle.load(connection.makefile("rb"))
            answer = answer_to(job, lambda content: _Unpickler(content, self._kept).load())
            if os.getpid() == own_id:  # Or else a child of the job has come back here.
                _inheritance.flush([*self._files, *_inheritance.open_files()])
                connection.sendall(pickle.dumps(answer))
                _inheritance.end_a_run(self._files)
                connection.shutdown(socket.SHUT_WR)
        finally:
            os._exit(0)


class Forks:
    """Runs each job in a fork of this process, as it was when this object was made.

    Ask :func:`why_not_safe` first. A job is pickled, except for the ``kept`` objects in it, which
    may be anything. The template calls ``prepare`` once, which saves each job that work.
    """

    def __init__(self, kept: Sequence[object], prepare: Callable[[], object] = int) -> None:
        self._kept = list(kept)
        files = _inheritance.open_files()
        _inheritance.flush(files)  # Or else each fork would write the same output again.
        self._requests, theirs = _socket_pair(socket.SOCK_SEQPACKET)
        caller = os.getpid()
        self._template = _fork()
        if self._template == 0:
            try:
                self._requests.close()
                _Template(theirs, self._kept, files).serve(caller, prepare)
            finally:
                os._exit(0)  # A fork must never go on with the caller's program.
        theirs.close()

    def run(self, job: Callable[[], _R]) -> _R:
        """The job's result, or its exception. Several threads may call this at once."""
        file = io.BytesIO()
        _Pickler(file, self._kept).dump(job)
        ours, theirs = _socket_pair(socket.SOCK_STREAM)
        with ours, ours.makefile("rb") as answers:
            try:
                with theirs:
                    socket.send_fds(self._requests, [b"j"], [theirs.fileno()])
                ours.sendall(pickle.dumps(file.getvalue()), socket.MSG_NOSIGNAL)
                answer = pickle.load(answers)
            except (OSError, EOFError, pickle.UnpicklingError):
                raise WorkerDied from None
            with contextlib.suppress(OSError):
                ours.settimeout(_SECONDS_TO_EXIT)
                ours.recv(1)
            with contextlib.suppress(OSError):
                ours.shutdown(socket.SHUT_RDWR)
        return result_of(answer)

    def close(self) -> None:
        """End the template, every job under way, and all the processes that those have started."""
        if self._template:
            template, self._template = self._template, 0
            with contextlib.suppress(OSError):
                os.kill(template, signal.SIGTERM)
                os.waitpid(template, 0)
            self._requests.close()
