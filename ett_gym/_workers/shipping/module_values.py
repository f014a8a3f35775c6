"""The values that a program has in its modules, and setting those in a worker's fresh copies.

Nothing tells which of them the program has changed since it imported a module. So all that can be
pickled are sent, and the worker sets those that differ from what its own import gave.
"""

import contextlib
import io
import itertools
import math
import pickle
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, NoReturn, Self

from ett_gym._workers import sources
from ett_gym._workers.definitions import Place, held_by, is_a_record, places_in
from ett_gym._workers.shipping.pickling import Pickler

_DEEPEST = 5
_BYTES_AN_OBJECT = 64
_MOST_PARTS = 200
"""A holder with more is data and not settings, so under a limit it is not sent part by part."""
_MISSING = object()


def can_travel(value: object, limit: float = math.inf) -> bool:
    """Whether it pickles into at most ``limit`` bytes."""
    objects = itertools.count()

    def stop_if_too_many(_: object) -> None:  # The pickle itself is written only at the end.
        if next(objects) * _BYTES_AN_OBJECT > limit:
            raise OverflowError

    try:
        file = io.BytesIO()
        Pickler(file, stop_if_too_many).dump(value)
    except Exception:  # Pickling a user's object can raise anything.
        return False
    return file.tell() <= limit


def _sendable(
    values: Iterable[tuple[Place, Any]], limit: float
) -> Iterator[tuple[Place, Any, bool]]:
    """With whether each can travel. A user's holder that cannot may have parts that can."""
    for place, value in values:
        travels = can_travel(value, limit)
        yield place, value, travels
        is_own = sources.own_file(sys.modules.get(type(value).__module__))
        is_holder = type(value) is dict or is_a_record(value) or is_own
        if travels or not is_holder or len(place) >= _DEEPEST:
            continue
        if math.isinf(limit) or len(held_by(value)) <= _MOST_PARTS:
            yield from _sendable(places_in(value, place), limit)


def _fingerprint(value: object) -> bytes | None:
    """Without pickle's memory it does not depend on which equal parts are one object."""
    for has_no_memory in (True, False):
        with contextlib.suppress(Exception):
            file = io.BytesIO()
            pickler = Pickler(file)
            pickler.fast = has_no_memory
            pickler.dump(value)
            return file.getvalue()
    return None


def _is_same(one: object, other: object) -> bool:
    if one is other or one is _MISSING:
        return one is other
    found = _fingerprint(one)
    return found is not None and found == _fingerprint(other)


def _updated(present: Any, wanted: Any) -> bool:
    """Change an object in place, so that all who hold it see that. Returns whether it worked."""
    if type(present) is not type(wanted) or isinstance(present, type | FunctionType | ModuleType):
        return False
    if type(present) is list:
        present[:] = wanted
    elif type(present) in (dict, set):
        present.clear()
        present.update(wanted)
    elif type(getattr(present, "__dict__", None)) is dict:
        vars(present).clear()
        vars(present).update(vars(wanted))
        return _is_same(present, wanted)
    return type(present) in (list, dict, set)


class NotSent:
    """Stands for a value that the program has set and that cannot travel. Any use of it raises."""

    def __init__(self, place: Place) -> None:
        self._place = place

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            f"{'.'.join(self._place)} has been set to something that cannot be sent to a worker. "
            "Make it in its own module, or inside the function that uses it"
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    __call__ = __iter__ = __next__ = __bool__ = __len__ = __getitem__ = _refuse
    __enter__ = __exit__ = __reduce__ = _refuse


def _holder_at(place: Place) -> Any:
    holder: Any = sys.modules[place[0]]
    for name in place[1:-1]:
        holder = held_by(holder).get(name, _MISSING)
    return holder


def assign(place: Place, value: object) -> None:
    """Past the objections of a frozen dataclass too."""
    holder = _holder_at(place)
    if type(holder) is dict:
        holder[place[-1]] = value
    else:
        (type if isinstance(holder, type) else object).__setattr__(holder, place[-1], value)


class _Entry(NamedTuple):
    place: Place
    identity: int
    """Equal for places that hold one object."""
    kind: str
    start: int | None
    """Of its pickle, or None if it cannot travel."""


class Values(NamedTuple):
    """Those of some modules, as a series of pickles with one memory."""

    modules: tuple[str, ...]
    content: bytes
    entries: tuple[_Entry, ...]

    @classmethod
    def of(
        cls,
        names: Iterable[str],
        follows: Callable[[str], bool] = lambda name: False,
        limit: float = math.inf,
    ) -> tuple[Self, Pickler]:
        """With every module that those refer to and that it ``follows``. A value of more bytes
        than the ``limit`` counts as one that cannot travel."""
        file = io.BytesIO()
        pickler = Pickler(file)
        modules = list(names)
        entries = []
        for name in modules:
            for place, value, travels in _sendable(places_in(sys.modules[name], (name,)), limit):
                start = file.tell() if travels else None
                entries.append(_Entry(place, id(value), type(value).__name__, start))
                if travels:
                    pickler.dump(value)
            modules += [n for n in pickler.modules if n not in modules and follows(n)]
        return cls(tuple(modules), file.getvalue(), tuple(entries)), pickler

    def loaded(self) -> dict[Place, object]:
        """This imports the modules that the values refer to."""
        file = io.BytesIO(self.content)
        unpickler = pickle.Unpickler(file)
        found = {}
        for place, _, _, start in self.entries:
            if start is not None:
                file.seek(start)
                try:
                    found[place] = unpickler.load()
                except Exception as error:
                    warnings.warn(
                        f"{'.'.join(place)} could not be unpickled in a worker ({error!r}), so "
                        "a change that you have made to it does not reach the run",
                        stacklevel=1,
                    )
        return found

    def set_in(self, modules: Collection[str], loaded: dict[Place, object]) -> None:
        """Set the ``loaded`` values in these modules, where they differ."""
        spoken_for = set()
        settled: dict[int, object] = {}
        for place, identity, kind, _ in self.entries:
            holder = _holder_at(place) if place[0] in modules else _MISSING
            if holder is _MISSING or isinstance(holder, NotSent):
                continue
            wanted = present = held_by(holder).get(place[-1], _MISSING)
            if place not in loaded:
                wanted = present if type(present).__name__ == kind else NotSent(place)
            elif identity in settled and not _is_same(present, settled[identity]):
                wanted = settled[identity]
            elif identity not in settled and not _is_same(present, loaded[place]):
                is_free = id(present) not in spoken_for  # Or else the program has parted the two.
                wanted = present if is_free and _updated(present, loaded[place]) else loaded[place]
            settled.setdefault(identity, wanted)
            spoken_for.add(id(wanted))
            if wanted is not present:
                assign(place, wanted)
        self._delete_others(modules)

    def _delete_others(self, modules: Collection[str]) -> None:
        """Delete the values that the program has deleted."""
        kept = {entry.place for entry in self.entries} | {(name,) for name in modules}
        others = [
            place
            for name in modules
            for place, value in places_in(sys.modules[name], (name,))
            if place not in kept and place[:-1] in kept and not isinstance(value, ModuleType)
        ]
        for place in others:
            delattr(_holder_at(place), place[-1])

    def not_loaded(self, module: str, loaded: Collection[Place]) -> list[Place]:
        """The places in this module whose values have arrived neither whole nor in parts."""
        holders = {entry.place[:-1] for entry in self.entries}
        places = (entry.place for entry in self.entries if entry.place[0] == module)
        return [place for place in places if place not in loaded and place not in holders]
