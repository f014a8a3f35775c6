"""A user's learner or policy in a study, and how a run gets hold of it."""

import abc
import contextlib
import dataclasses
import sys
import uuid
import warnings
from collections.abc import Iterator
from typing import NamedTuple, Self

from ett_gym import policies
from ett_gym._support import origins
from ett_gym._workers import (
    ProcessSpec,
    Snapshot,
    Worker,
    WorkerDied,
    projects,
    shipping,
    slow_libraries,
    snapshots,
    sources,
)
from ett_gym.evaluation._digest_0_4 import old_digest
from ett_gym.evaluation._user_code import CodeName


@dataclasses.dataclass(frozen=True)
class RunCode(abc.ABC):
    snapshot: Snapshot
    """Of the code as it was when the study began."""
    old_digest: str | None
    calibrate: bool

    digest = "code"
    """What a study has in place of a file's digest. Each run has a record of its own."""

    @abc.abstractmethod
    def opened(self) -> contextlib.AbstractContextManager[object]:
        """Gives the learner or the policy, in the process of a run."""


@dataclasses.dataclass(frozen=True)
class InMemory(RunCode):
    """An object of the caller's, for the caller itself or a fork of it."""

    value: object
    is_in_a_fork: bool = False

    @classmethod
    def of(cls, value: object, calibrate: bool, module: str | None = None) -> Self:
        with origins.around(value):
            return cls(Snapshot.of(value, module), old_digest(value), calibrate, value)

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of our policies with no user's code in it, so a pickle is exact."""
        return not policies.users_code(self.value)

    @contextlib.contextmanager
    def opened(self) -> Iterator[object]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(origins.around(self.value))
            if self.is_in_a_fork:
                sources.freeze(self.snapshot.unloaded.values())
            elif not self.is_built_in:
                stack.callback(self.snapshot.excuse_changes, self.value)
            stack.enter_context(projects.importable_in_children(self.snapshot.loaded))
            yield self.value


@dataclasses.dataclass(frozen=True)
class Named(RunCode):
    """A file that each run imports in a fresh process."""

    name: CodeName
    libraries: tuple[str, ...]

    def process(self) -> ProcessSpec:
        """Another at each call."""
        return ProcessSpec(uuid.uuid4().hex, self.libraries)

    @contextlib.contextmanager
    def opened(self) -> Iterator[object]:
        sources.freeze(self.snapshot.files.values())
        sys.argv = [self.name.reference]
        with projects.importable_in_children(self.snapshot.loaded):
            found = self.name.load()
            with found.project:
                yield found.value


@dataclasses.dataclass(frozen=True)
class Shipped(RunCode):
    """A copy for another process, with the files and the values that it is known to need."""

    payload: shipping.Payload
    is_an_object: bool
    """Whether it imitates the caller. A named file's copy is of a fresh import."""

    @classmethod
    def of(cls, label: str, code: InMemory, is_an_object: bool = True) -> Self:
        try:
            payload = shipping.Payload.of(code.value)
        except shipping.OutdatedModule:
            raise
        except Exception as error:
            raise ValueError(
                f"{label!r} uses something that cannot be sent to a worker ({error}). Make that "
                "inside the function that uses it"
            ) from None
        return cls(code.snapshot, code.old_digest, code.calibrate, payload, is_an_object)

    @contextlib.contextmanager
    def opened(self) -> Iterator[object]:
        with self.payload.opened() as value, projects.importable_in_children(self.snapshot.loaded):
            yield value


class Found(NamedTuple):
    code: RunCode
    is_a_learner: bool


def imported_here(name: CodeName, calibrate: bool) -> tuple[InMemory, bool]:
    """With whether it is a learner."""
    value, module, project = name.load()
    with project:
        return InMemory.of(value, calibrate, module.__name__), name.is_a_learner(value)


def _in_a_fresh_process(name: CodeName, calibrate: bool, must_travel: bool) -> Found:
    sys.argv = [name.reference]
    code, is_a_learner = imported_here(name, calibrate)
    if must_travel:
        return Found(Shipped.of(name.reference, code, is_an_object=False), is_a_learner)
    libraries = slow_libraries(sys.modules)
    return Found(Named(code.snapshot, code.old_digest, calibrate, name, libraries), is_a_learner)


def looked_up(name: CodeName, calibrate: bool, must_travel: bool, worker: Worker) -> Found:
    """What a name stands for. The worker imports it, so that nothing in the caller changes."""
    name = name._replace(folder=name.folder.absolute())
    try:
        found = worker.run(
            lambda: _in_a_fresh_process(name, calibrate, must_travel), ProcessSpec(uuid.uuid4().hex)
        )
    except WorkerDied:
        raise ValueError(f"cannot import {name.reference!r}: that ends the process") from None
    differing = snapshots.set_otherwise_here(found.code.snapshot)
    if differing:
        warnings.warn(
            f"{name.reference!r} runs in a fresh process, and so does not get this program's "
            f"{', '.join(differing)}. To use your values, give the object itself.",
            stacklevel=2,
        )
    return found
