"""How many cores there are, and keeping a job's arithmetic to one of them."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ett_gym._support import checks

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))
"""Where versions 2 and 1 of Linux's control groups keep a container's quota and its period."""
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def cores() -> int:
    """Those that this process may use, within a container's quota and a SLURM task's share."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for names in _QUOTA_FILES:
        with contextlib.suppress(OSError, ValueError):  # No such file, or no quota.
            text = " ".join((_CONTROL_GROUPS / name).read_text() for name in names)
            quota, period = map(int, text.split())
            limits.append(math.ceil(quota / period))
    for name in ("SLURM_CPUS_PER_TASK", "LOKY_MAX_CPU_COUNT"):  # The second is joblib's.
        with contextlib.suppress(ValueError):
            limits.append(int(os.environ.get(name, "")))
    return min((limit for limit in limits if limit and limit > 0), default=1)


def checked_workers(workers: int | None) -> int:
    return cores() if workers is None else checks.integer("workers", workers)


@functools.cache
def _libraries() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our products are small, and SciPy's and NumPy's thread pools, taking turns at every step,
    slow each other several times over. One thread also keeps results the same on any machine."""
    libraries = _libraries().select(user_api="blas")
    if all(library.num_threads == 1 for library in libraries.lib_controllers):
        yield  # Even setting it to 1 would wake OpenBLAS's threads after a fork, and they spin.
        return
    with libraries.limit(limits=1):
        yield


@contextlib.contextmanager
def one_torch_thread() -> Iterator[None]:
    torch = sys.modules.get("torch")
    if torch is None or (before := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
