"""A user's code as it is at one moment, to tell later whether stored runs are its."""

import contextlib
import importlib
import linecache
import os
import sys
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import NamedTuple, Self

from ett_gym._workers import definitions, identity, sources
from ett_gym._workers.mentions import Mentions, mentions_in
from ett_gym._workers.sources import Source

_EDITED = "# The module was imported from an earlier text than this.\n"


_LEFT_BY_RUNS: dict[tuple[str, str], str | None] = {}
"""From a value's name and the digest that a run left it with, to the one that it had before."""


def _before_our_runs(digests: identity.Digests) -> identity.Digests:
    earlier = {place: _LEFT_BY_RUNS.get((place, d), d) for place, d in digests.items()}
    return {place: digest for place, digest in earlier.items() if digest is not None}


def source_in_memory(module: ModuleType) -> Source:
    """Its file's text, which is marked if the module that runs is no longer that."""
    source = sources.source_of(module)
    if source is not None:
        return source
    path = sources.own_file(module) or ""
    on_disk = sources.read(path)
    return Source(path, _EDITED + (on_disk.text if on_disk else ""))


def _registered_environments() -> set[str]:
    """The modules of those that ``gym.make`` could build without an import."""
    specs = getattr(sys.modules.get("gymnasium"), "registry", {}).values()
    return {getattr(spec.entry_point, "__module__", "") for spec in specs}


def _is_used(name: str, used: set[str], mentions: Mentions) -> bool:
    package, _, last = name.rpartition(".")
    if name in mentions.imported or any(other.startswith(f"{name}.") for other in used):
        return True
    return package in used and last in mentions.read


class Snapshot(NamedTuple):
    given: identity.Digests
    """Of the object itself, and of the script's values that it names."""
    used: frozenset[str]
    """The loaded modules that it refers to, and those that they import or refer to."""
    loaded: dict[str, Source]
    """The files of all the user's modules that were loaded."""
    unloaded: dict[str, Source]
    """Those that an import could find."""
    values: dict[str, identity.Digests]
    """Of each loaded module, and of our own settings."""
    mentions: Mentions
    """Of the object's functions, and of the modules that it uses."""

    @classmethod
    def of(cls, value: object, named_module: str | None = None) -> Self:
        """If the object was taken from a ``named_module``, it uses that one too."""
        modules = sources.own_modules()
        loaded = {name: source_in_memory(module) for name, module in modules.items()}
        modules |= {n: sys.modules[n] for n in definitions.WITH_SETTINGS if n in sys.modules}
        walks = {name: identity.walk_of_module(module) for name, module in modules.items()}

        own = identity.walk_of_object(value)
        mentions = Mentions(imported=own.modules | own.names | _registered_environments())
        mentions.imported |= {named_module} if named_module else set()
        mentions.read |= own.names
        for file in own.script_files:
            mentions.add(mentions_in("".join(linecache.getlines(file)), is_the_script=True))
        used: set[str] = set()
        while new := [name for name in loaded.keys() - used if _is_used(name, used, mentions)]:
            used.update(new)
            for name in new:
                mentions.add(mentions_in(loaded[name].text, modules[name].__package__ or ""))
                mentions.imported |= walks[name].modules
                mentions.read |= walks[name].names
            if "import_module" in mentions.read and _imports_by_name(loaded[n] for n in used):
                mentions.imported |= loaded.keys()

        path = [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]
        unloaded = {n: s for n, s in sources.importable(path).items() if n not in loaded}
        values = {name: _before_our_runs(walk.found) for name, walk in walks.items()}
        return cls(_before_our_runs(own.found), frozenset(used), loaded, unloaded, values, mentions)

    def excuse_changes(self, value: object) -> None:
        """After a run in the caller's own process. What the run itself has changed, such as a list
        of its losses, must not refuse the folder when the same call is made again."""
        pairs = [(self.given, identity.walk_of_object(value).found)]
        for name in self.values.keys() & sys.modules.keys():
            pairs.append((self.values[name], identity.values_of(sys.modules[name])))
        for before, after in pairs:
            for place, digest in after.items():
                if before.get(place) != digest:
                    _LEFT_BY_RUNS[place, digest] = before.get(place)

    @property
    def files(self) -> dict[str, Source]:
        return self.unloaded | self.loaded

    def counts(self, module: str, place: str, files: Iterable[Source] = ()) -> bool:
        """Whether the code may read this value of a module. ``files`` are more of that code."""
        mentions = Mentions()
        for each in (self.mentions, *(mentions_in(source.text) for source in files)):
            mentions.add(each)
        if mentions.reads_anything or module in definitions.WITH_SETTINGS:
            return True
        *holders, name = place.removesuffix(identity.ITEMS).split(".")
        if name in mentions.read or name.startswith("__"):
            return True
        return not mentions.used_whole.isdisjoint(holders)


def set_otherwise_here(fresh: Snapshot) -> list[str]:
    """The values that a fresh process's code reads, and that this program has set to others."""
    found = []
    for name in fresh.values.keys() & sys.modules.keys():
        module = sys.modules[name]
        file = fresh.loaded.get(name)
        if file is None or (name in fresh.used and sources.source_of(module) == file):
            places = identity.changed(fresh.values[name], identity.values_of(module))
            found += [place for place in places if fresh.counts(name, place)]
    return sorted(found)


def _imports_by_name(files: Iterable[Source]) -> bool:
    """Whether one has its own reference to that function, which :func:`noting_imports` misses."""
    return any("importlib.import_module" in mentions_in(file.text).imported for file in files)


@contextlib.contextmanager
def noting_imports(names: set[str]) -> Iterator[None]:
    """Adds the user's modules that are imported within, for the first time or by their names."""
    before = set(sources.own_modules())
    usual = importlib.import_module

    def import_module(name: str, package: str | None = None) -> ModuleType:
        module = usual(name, package)
        if sources.own_file(module):
            names.add(module.__name__)
        return module

    importlib.import_module = import_module
    try:
        yield
    finally:
        importlib.import_module = usual
        names |= sources.own_modules().keys() - before
