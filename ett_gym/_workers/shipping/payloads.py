"""Sending a user's object to another process, which runs the user's files as Python would.

The worker imports those files, from their text as it was at the call. It then sets the values that
the caller has changed in them, and in our public settings.
"""

import contextlib
import importlib
import io
import os
import pickle
import pkgutil
import sys
import weakref
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple, Self

from ett_gym._support import origins
from ett_gym._workers import identity, projects, sources
from ett_gym._workers._worker import ProcessSpec, slow_libraries, use_up_this_process
from ett_gym._workers.definitions import CACHED, WITH_SETTINGS, Place, importable_modules
from ett_gym._workers.shipping import module_values, pickling
from ett_gym._workers.shipping.module_values import Values
from ett_gym._workers.shipping.script_state import ScriptState
from ett_gym._workers.sources import Source

LARGEST_ASIDE = 2**20
"""In bytes, of a value in a module that the object is not known to use."""


class OutdatedModule(ValueError):
    """A module's file no longer gives that module."""


class _Pickled(NamedTuple):
    """An object, and the values of the user's modules that it refers to."""

    content: bytes
    """Two pickles with one memory: the object, and by name what the script defines of it."""
    is_of_the_script: bool
    first: list[str]
    """The modules to import."""
    values: Values
    libraries: list[str]
    lines: dict[str, str]


def project_of(value: object) -> projects.Project | None:
    """That of the object, or of one that it holds."""
    found: list[origins.Origin | None] = []
    pickler = pickling.Pickler(io.BytesIO(), lambda part: found.append(origins.origin_of(part)))
    with contextlib.suppress(Exception):  # The pickle that is sent will say why.
        pickler.dump(value)
    return next((each for each in found if isinstance(each, projects.Project)), None)


def pickled_with_values(value: object, project: projects.Project | None) -> _Pickled:
    modules = importable_modules()
    # What cannot travel need not, if importing its module makes it again.
    made = {
        id(held): f"{name}:{key}"
        for name, module in ({} if module_values.can_travel(value) else modules).items()
        for key, held in list(vars(module).items())
        if not key.startswith("__") and not module_values.can_travel(held)
    }

    def by_name(part: object) -> Any:
        return (pkgutil.resolve_name, (made[id(part)],)) if id(part) in made else None

    file = io.BytesIO()
    pickler = pickling.Pickler(file, pickling.with_locks_and_logs(by_name))
    pickler.dump(value)
    script = vars(sys.modules["__main__"])
    defined = {d.__name__: d for d in pickler.of_the_script}
    pickler.dump({name: part for name, part in defined.items() if script.get(name) is part})
    named = [project.module] if project else []
    first = [name for name in dict.fromkeys([*named, *pickler.modules]) if name in modules]
    values, other = Values.of(first, modules.__contains__)
    libraries = [*pickler.modules, *other.modules]
    lines = pickler.lines | other.lines
    is_of_the_script = bool(pickler.of_the_script)
    return _Pickled(file.getvalue(), is_of_the_script, first, values, libraries, lines)


class Payload(NamedTuple):
    pickled: _Pickled
    other_values: tuple[Values, ...]
    """Of each further module that the caller has imported, in case the worker does too."""
    loaded: dict[str, Source]
    """The files of all those modules."""
    unloaded: dict[str, Source]
    digests: dict[str, identity.Digests]
    """Of the plain values in the caller's modules."""
    path: list[str]
    other_entries: list[str]
    """Of the path. They belong to other named files, and must not be searched."""
    argv: list[str]
    script_state: ScriptState | None
    """Only for code that the script defines. A module must set up what it needs by itself."""

    @classmethod
    def of(cls, value: object) -> Self:
        """Raises whatever pickling does, if the object or something that it uses cannot travel."""
        project = project_of(value)
        with project or contextlib.nullcontext(), pickling.the_rest_by_value():
            pickled = pickled_with_values(value, project)
            modules = importable_modules()
            loaded = {name: s for name, m in modules.items() if (s := sources.source_of(m))}
            for name in (name for name in pickled.values.modules if name not in loaded):
                raise OutdatedModule(
                    f"{modules[name].__file__} has been edited or removed since it was imported, "
                    f"so a worker would run other code than this program has. Reload {name} with "
                    "importlib.reload, or name the code as 'file.py:name'"
                )
            known = [*loaded, *(name for name in WITH_SETTINGS if name in sys.modules)]
            others = [name for name in known if name not in pickled.values.modules]
            path = [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]
            return cls(
                pickled,
                tuple(Values.of([name], limit=LARGEST_ASIDE)[0] for name in others),
                loaded,
                {n: s for n, s in sources.importable(path).items() if n not in loaded},
                {name: identity.values_of(sys.modules[name]) for name in known},
                path,
                projects.path_entries(),
                sys.argv[:],
                ScriptState.here() if pickled.is_of_the_script else None,
            )

    def process(self, label: str = "") -> ProcessSpec:
        """The process to open it in. Payloads of the same label and files may share one."""
        files = [self.loaded[name] for name in self.pickled.values.modules]
        used = {name for module in self.pickled.libraries for name in _with_parents(module)}
        installed = tuple(name for name in slow_libraries(used) if name not in self.loaded)
        return ProcessSpec(identity.digest(label, files, self.path, self.script_state), installed)

    def opened(self) -> "Opened":
        return Opened(self)


def _with_parents(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[:count]) for count in range(1, len(parts) + 1)]


class _Fresh(NamedTuple):
    """A module as its text left it in this process."""

    names: frozenset[str]
    values: Values | None
    """None if the caller has the module too, and sends its own."""


_FRESH: weakref.WeakKeyDictionary[ModuleType, _Fresh] = weakref.WeakKeyDictionary()


class Opened(sources.Finder):
    """``with`` gives the payload's object, and meanwhile imports find its files.

    A process runs each file once. Every opening sets the modules' values again, so that what an
    earlier run left in them does not count. That would also undo what a file did to them when a run
    imported it, if the caller has not imported that file. The next run then needs a new process.
    """

    def __init__(self, payload: Payload) -> None:
        self._payload, self._depth = payload, 0
        self._settled: set[str] = set()
        self._imported: set[str] = set()
        """The user's modules that the run has."""

    def chosen(self, name: str, usual: ModuleSpec | None) -> ModuleSpec | None:
        payload = self._payload
        origin = sources.own_origin(usual)
        if usual is not None and name in WITH_SETTINGS:
            origin = usual.origin
        source = payload.loaded.get(name)
        on_disk = None if origin is None else sources.read(origin)
        if source is None and (other := payload.unloaded.get(name)):
            is_a_bare_folder = usual is not None and not usual.has_location and usual.loader is None
            source = other if usual is None or is_a_bare_folder or origin == other.path else None
        if source is not None and usual is not None and not os.path.exists(source.path):
            # This machine has it elsewhere, as a library from a clone, with the files beside it.
            there = sources.read(usual.origin or "")
            source = there if there is not None and there.text == source.text else source
        source = source or on_disk
        if source is None:
            return usual or sources.package_spec(name, payload.unloaded | payload.loaded)
        if name not in WITH_SETTINGS:
            self._imported.add(name)
        return sources.spec_for(name, source, self)

    @contextlib.contextmanager
    def importing(self, module: ModuleType | None) -> Iterator[None]:
        """Values are set only when no import is under way, as the caller's were."""
        self._depth += 1
        try:
            yield
            if module is not None:
                _FRESH[module] = _Fresh(frozenset(vars(module)), None)
            while self._depth == 1 and self._settle_one():
                pass
        finally:
            self._depth -= 1

    def _waiting(self) -> dict[str, ModuleType]:
        modules = [*_FRESH, *filter(None, map(sys.modules.get, WITH_SETTINGS))]
        present = {m.__name__: m for m in modules if sys.modules.get(m.__name__) is m}
        return {name: module for name, module in present.items() if name not in self._settled}

    def _settle_one(self) -> bool:
        """Give a module its values, with those that share them. Returns whether one was waiting."""
        waiting = self._waiting()
        if not waiting:
            return False
        (name, module), payload = next(iter(waiting.items())), self._payload
        groups = (payload.pickled.values, *payload.other_values)
        values = next((group for group in groups if name in group.modules), None)
        is_the_callers = values is not None
        if values is None:
            fresh = _FRESH.get(module, _Fresh(frozenset(vars(module)), None))
            values = fresh.values or Values.of([name], limit=LARGEST_ASIDE)[0]
            _FRESH[module] = fresh._replace(values=values)
        loaded = values.loaded()
        modules = {n: m for n, m in self._waiting().items() if n in values.modules}
        self._settled |= modules.keys() | {name}
        values.set_in(modules, loaded)
        for name in modules if is_the_callers else ():
            _refuse_what_differs(values.not_loaded(name, loaded), payload.digests[name])
        self._imported |= modules.keys() - set(WITH_SETTINGS)
        return True

    def __enter__(self) -> Any:
        payload, self._argv = self._payload, sys.argv
        for name, source in payload.loaded.items():  # One of the user's may have a library's name.
            if name in sys.modules and sys.modules[name] not in _FRESH:
                is_same = sources.read(getattr(sys.modules[name], "__file__", None) or "")
                if is_same is None or is_same.text != source.text:
                    del sys.modules[name]
        for path, text in payload.pickled.lines.items():
            sources.remember_lines(path, text)
        for module, fresh in list(_FRESH.items()):
            _forget_the_last_run(module, fresh.names)
        worker_path = [entry for entry in sys.path if entry not in payload.other_entries]
        sys.path[:], sys.argv = _joined(payload.path, worker_path), payload.argv[:]
        sys.meta_path.insert(0, self)
        try:
            with self.importing(None):
                for name in payload.pickled.first:
                    importlib.import_module(name)
            if payload.script_state is not None:
                payload.script_state.set_up()
            unpickler = pickle.Unpickler(io.BytesIO(payload.pickled.content))
            value = unpickler.load()
            vars(sys.modules["__main__"]).update(unpickler.load())  # Where pickle looks for them.
            pickling.send_the_script_to_children_by_value()
            return value
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        sys.meta_path.remove(self)
        sys.argv = self._argv
        if self._imported - self._payload.loaded.keys():
            use_up_this_process()


def _refuse_what_differs(places: list[Place], callers: identity.Digests) -> None:
    """These values of one module did not arrive. Each keeps what its file gives it, unless that is
    known to differ from the caller's."""
    here = identity.values_of(sys.modules[places[0][0]]) if places else {}
    for place in places:
        name = ".".join(place)
        if here.get(name) != callers.get(name):
            module_values.assign(place, module_values.NotSent(place))


def _joined(callers: list[str], worker_path: list[str]) -> list[str]:
    """The caller's own folders, in their places around this process's libraries."""
    first = next((i for i, entry in enumerate(callers) if not sources.is_own(entry)), len(callers))
    later = [entry for entry in callers[first:] if sources.is_own(entry)]
    libraries = [entry for entry in worker_path if not sources.is_own(entry)]
    return list(dict.fromkeys([*callers[:first], *libraries, *later, *worker_path]))


def _forget_the_last_run(module: ModuleType, names: frozenset[str]) -> None:
    for name, value in list(vars(module).items()):
        if name not in names and not isinstance(value, ModuleType) and name[:2] != "__":
            delattr(module, name)
        elif type(value) is CACHED and value.__module__ == module.__name__:
            value.cache_clear()
