"""Running a user's policy with its torch modules in evaluation mode.

In training mode, batch normalisation mixes the episodes of a batch and changes its statistics, and
dropout is random. A module is found in two ways. torch tells of each one that is called, whoever
holds it. That misses ``net.act(x)``, ``net.forward(x)`` and compiled code, so the modules that the
policy holds or names are looked up as well.
"""

import collections
import contextlib
import gc
import inspect
import sys
import threading
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

from ett_gym._workers import sources

if TYPE_CHECKING:
    from torch import nn

_MOST_OBJECTS = 5_000
"""That are looked at, nearest first."""
_HOOK_KEY = -1
"""Always the same, or ``torch.compile`` would compile again at every call."""
_SWITCHES: dict[int, "_Switch"] = {}
"""By thread, for those that are in a policy's call."""
_LOCK = threading.Lock()


class _Switch:
    """Calls ``eval()`` on modules, as their own ``train`` may do more than set a flag."""

    def __init__(self) -> None:
        self._seen: dict[int, nn.Module] = {}
        self._modes: list[tuple[nn.Module, bool]] = []

    def to_evaluation(self, root: "nn.Module") -> None:
        if id(root) in self._seen:
            return
        parts = list(root.modules())
        self._seen |= {id(part): part for part in parts}
        modes = [(part, getattr(part, "training", False)) for part in parts]
        if any(is_training for _, is_training in modes):
            self._modes += modes
            root.eval()

    def back(self) -> None:
        for module, was_training in self._modes:  # Each comes before its parts.
            if getattr(module, "training", was_training) != was_training:
                module.train(was_training)


def _before_a_call(module: "nn.Module", _: object) -> None:
    if not sys.modules["torch"].compiler.is_compiling():
        switch = _SWITCHES.get(threading.get_ident())
        if switch is not None:
            switch.to_evaluation(module)


@contextlib.contextmanager
def _watching_calls(hooks: dict[int, object], switch: _Switch) -> Iterator[None]:
    thread = threading.get_ident()
    if thread in _SWITCHES:  # One policy has called another.
        yield
        return
    with _LOCK:
        _SWITCHES[thread], hooks[_HOOK_KEY] = switch, _before_a_call
    try:
        yield
    finally:
        with _LOCK:
            del _SWITCHES[thread]
            if not _SWITCHES:
                del hooks[_HOOK_KEY]


def _is_the_users(module: object) -> bool:
    return module is sys.modules.get("__main__") or sources.own_file(module) is not None


def _parts(value: object, names: set[str]) -> Iterable[object]:
    """What it holds. Of a module's globals, only those that the code so far ``names``."""
    if type(value) is FunctionType:
        held = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        if not sources.is_own(value.__code__.co_filename):
            return held
        own_names = {n for code in sources.code_within(value.__code__) for n in code.co_names}
        names |= own_names
        return [*held, *map(value.__globals__.get, own_names)]
    if issubclass(type(value), ModuleType):
        return [*map(vars(value).get, names)] if _is_the_users(value) else []
    if issubclass(type(value), type):
        kinds = [k for k in inspect.getmro(value) if _is_the_users(sys.modules.get(k.__module__))]  # type: ignore[arg-type]
        return [part for kind in kinds for part in vars(kind).values()]
    return gc.get_referents(value)


def _networks_in(policy: object, base: type["nn.Module"]) -> list["nn.Module"]:
    waiting, seen, names = collections.deque([policy]), {id(policy): policy}, set[str]()
    found: list[Any] = []
    for _ in range(_MOST_OBJECTS):
        if not waiting:
            break
        value = waiting.popleft()
        if issubclass(type(value), base):
            found.append(value)
            value = type(value)
        for part in filter(gc.is_tracked, _parts(value, names)):
            if id(part) not in seen and len(seen) < _MOST_OBJECTS:
                seen[id(part)] = part
                waiting.append(part)
    # The largest first, so that a module's own train() decides for its parts.
    return sorted(found, key=lambda network: -len([*network.modules()]))


class EvaluationMode:
    """Within ``with mode():`` the policy's torch modules act as after ``eval()``. Each gets its own
    mode back afterwards."""

    def __init__(self, policy: object) -> None:
        self._policy, self._calls = policy, 0
        self._networks: list[nn.Module] = []
        self._holds_a_compiled_module = False

    def __reduce__(self) -> tuple[type["EvaluationMode"], tuple[None], tuple[object]]:
        return type(self), (None,), (self._policy,)

    def __setstate__(self, state: tuple[object]) -> None:
        self._policy = state[0]

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        torch_module = sys.modules.get("torch.nn.modules.module")
        if torch_module is None or not hasattr(torch_module, "Module"):
            yield
            return
        self._calls += 1
        if self._calls.bit_count() == 1:  # Again now and then, as a policy may load one later.
            self._networks = _networks_in(self._policy, torch_module.Module)
            parts = (part for network in self._networks for part in network.modules())
            self._holds_a_compiled_module = any(hasattr(part, "_orig_mod") for part in parts)
        switch = _Switch()
        try:
            for network in self._networks:
                switch.to_evaluation(network)
            if self._holds_a_compiled_module:  # Which warns of any global hook.
                yield
            else:
                with _watching_calls(torch_module._global_forward_pre_hooks, switch):
                    yield
        finally:
            switch.back()
