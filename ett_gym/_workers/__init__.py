"""Worker processes, and how users' code gets to them. Nothing here is about control."""

from ett_gym._workers import (
    copying,
    definitions,
    forks,
    identity,
    parallel,
    projects,
    shipping,
    snapshots,
    sources,
)
from ett_gym._workers._answers import WorkerDied
from ett_gym._workers._pool import Forked
from ett_gym._workers._worker import OUR_PROCESS, Isolated, ProcessSpec, Worker, slow_libraries
from ett_gym._workers.snapshots import Snapshot
