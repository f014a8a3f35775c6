"""What a fork inherits and must not share: unwritten output, places in files, and exit handlers."""

import atexit
import contextlib
import ctypes
import gc
import io
import os
import stat
import sys
from collections.abc import Iterable

_BUFFERED = {io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom}
_FORK_SERVER = "_forkserver_address", "_forkserver_alive_fd", "_forkserver_pid"


def open_files() -> list[io.IOBase]:
    """Those that may hold output. After ``gc.freeze`` it finds only the newer ones."""
    return [each for each in gc.get_objects() if type(each) in _BUFFERED]


def flush(files: Iterable[io.IOBase]) -> None:
    for file in (sys.stdout, sys.stderr, *files):
        with contextlib.suppress(Exception):  # It may be closed, or be None.
            file.flush()
    ctypes.CDLL(None).fflush(None)  # What compiled libraries have printed.


def _reopen_if_read_only(descriptor: int) -> None:
    """A fork shares its place in a file with all the others, and an archive that a script has
    opened with ``np.load`` is read only later."""
    import fcntl

    is_read_only = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
    if is_read_only and stat.S_ISREG(os.fstat(descriptor).st_mode):
        own = os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY)
        os.lseek(own, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
        os.dup2(own, descriptor, os.get_inheritable(descriptor))
        os.close(own)


def _disown_the_callers_processes() -> None:
    """As multiprocessing does in its own forks. Only a parent can wait for a process."""
    process = sys.modules.get("multiprocessing.process")
    if process is not None:
        process._children.clear()
        process.BaseProcess._after_fork()
    forkserver = sys.modules.get("multiprocessing.forkserver")
    if forkserver is not None:
        for name in _FORK_SERVER:
            setattr(forkserver._forkserver, name, None)


def begin_a_run() -> None:
    """In the fork, before its job."""
    atexit._clear()  # The caller's handlers would delete or close what it still uses.
    _disown_the_callers_processes()
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError):
            _reopen_if_read_only(descriptor)


def end_a_run(inherited: Iterable[io.IOBase]) -> None:
    """What Python would do at its exit, for all that the job has made."""
    atexit._run_exitfuncs()
    util = sys.modules.get("multiprocessing.util")
    if util is not None:
        util._run_finalizers()
    flush([*inherited, *open_files()])
