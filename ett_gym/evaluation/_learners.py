"""A user's learner: its check, its identity, and its way to a worker."""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import numbers
import os
import pkgutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import numpy as np

from ett_gym._support import checks
from ett_gym.policies import PolicyLike

Learn: TypeAlias = Callable[..., PolicyLike | Iterator[tuple[int, PolicyLike]]]
"""``learn(problem, steps, seed)``."""


def imported_learner(reference: str) -> Learn:
    """The function that ``module:function`` or ``file.py:function`` names."""
    module, _, function = reference.rpartition(":")
    if not module or not function:
        raise ValueError(f"a learner is named as module:function; got {reference!r}")
    folder = os.getcwd()
    if module.endswith(".py"):
        folder, module = os.path.abspath(Path(module).parent), Path(module).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return pkgutil.resolve_name(f"{module}:{function}")
    except Exception as error:  # Importing runs the user's code.
        raise ValueError(f"cannot import the learner {reference!r}: {error!r}") from None


def _source(value: Any) -> str:
    """Without comments and layout. Where there is no source, the compiled code stands in."""
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        if getattr(value, "__name__", "") != "<lambda>":  # Its line may hold anything else.
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(value))))
    return "".join(code.co_code.hex() + repr(_constants(code)) for code in _codes(value.__code__))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _constants(code: CodeType) -> list[object]:
    plain = (each for each in code.co_consts if not isinstance(each, CodeType))
    return [
        *code.co_names,
        *(sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in plain),
    ]


def _described(value: Any, home: str, seen: dict[int, object]) -> Iterator[str]:
    """The text of a value, and of all that it uses from the module ``home``."""
    if value is None or isinstance(value, str | bytes | numbers.Number | os.PathLike | range):
        yield repr(value)
        return
    if id(value) in seen:
        return
    seen[id(value)] = value  # Kept, so that no later value gets its id.
    parts: list[object] = []
    if isinstance(value, np.ndarray):
        parts = [value.tolist()]
    elif isinstance(value, set | frozenset):
        parts = [*sorted(map(repr, value))]
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, Mapping):
        parts = [part for pair in value.items() for part in pair]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif inspect.ismethod(value):
        parts = [value.__func__, value.__self__]
    elif inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value):
        yield getattr(value, "__qualname__", value.__name__)
        if getattr(value, "__module__", None) == home:
            parts = _definition(value)
    else:
        parts = [type(value)]
        if type(value).__module__ == home or dataclasses.is_dataclass(value):
            parts.append(getattr(value, "__dict__", None))
    for part in parts:
        yield from _described(part, home, seen)


def _definition(value: Any) -> list[object]:
    if inspect.isclass(value):
        own = {name: part for name, part in vars(value).items() if callable(part) or name[0] != "_"}
        return [own, value.__bases__]
    if not inspect.isfunction(value):
        return []
    names = sorted({name for code in _codes(value.__code__) for name in code.co_names})
    used = [value.__globals__[name] for name in names if name in value.__globals__]
    enclosed = inspect.getclosurevars(value).nonlocals
    return [_source(value), value.__defaults__, value.__kwdefaults__, used, enclosed]


def _home(learn: Any) -> str:
    while isinstance(learn, functools.partial):
        learn = learn.func
    return learn.__module__


class Learner(NamedTuple):
    """One that has been checked, in a form that can travel."""

    pickled: bytes
    digest: str
    """Of its source, and of the functions, classes and values of its own module that it uses."""
    calibrate: bool

    @classmethod
    def of(cls, label: str, learn: object, calibrate: bool, for_cluster: bool) -> "Learner":
        need = f"{label!r} must be a policy's name or a function learn(problem, steps, seed)"
        if not callable(learn) or isinstance(learn, type) or hasattr(learn, "predict"):
            raise ValueError(f"{need}; got {checks.shown(learn)}. To add a policy, name its file")
        try:
            inspect.signature(learn).bind("problem", "steps", "seed")
        except TypeError as error:
            raise ValueError(f"{need}; {error}") from None
        text = "\n".join(_described(learn, _home(learn), {}))
        with contextlib.ExitStack() as stack:
            # A cluster's workers may lack the user's file, so it travels whole.
            module = sys.modules.get(_home(learn))
            is_loose = module and "-packages" not in str(getattr(module, "__file__", ""))
            if for_cluster and is_loose:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                pickled = cloudpickle.dumps(learn)
            except Exception as error:
                raise ValueError(f"{label!r} cannot be sent to a worker: {error}") from None
        return cls(pickled, hashlib.sha256(text.encode()).hexdigest(), calibrate)
