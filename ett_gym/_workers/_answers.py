"""How a job's result, or its exception, gets back to the process that asked for it."""

import contextlib
import pickle
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias


class WorkerDied(Exception):
    """The process that ran a job ended without an answer, as when it runs out of memory."""


class Failure(NamedTuple):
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


Answer: TypeAlias = bytes | Failure


def _summary(error: BaseException) -> str:
    return traceback.format_exception_only(error)[0].strip()


def pickled(value: object) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value)


def answer_to(job: bytes, load: Callable[[bytes], Callable[[], object]] = pickle.loads) -> Answer:
    try:
        return pickled(load(job)())
    except BaseException as error:  # A job's sys.exit is its own failure, and not the worker's.
        content = None
        with contextlib.suppress(Exception):
            content = pickled(error)
        return Failure(content, _summary(error), traceback.format_exc())


def result_of(answer: Answer) -> Any:
    """Or else it raises the job's exception."""
    if isinstance(answer, Failure):
        raise answer.rebuilt()
    return pickle.loads(answer)
