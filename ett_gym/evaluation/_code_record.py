"""What a stored run's code consisted of, and whether a learner or a policy is still that code."""

import contextlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ett_gym._workers import definitions, identity, snapshots, sources
from ett_gym.evaluation._run_code import InMemory, RunCode, Shipped

Record: TypeAlias = dict[str, Any]
"""In JSON's types: digests of the ``files`` that the run used, of the plain ``values`` in those
modules and of what was ``given``, and the names of the values that the caller may have ``set``.
A run of an object that was ``shipped`` says so."""


def _entries(files: Mapping[str, sources.Source]) -> dict[str, dict[str, str]]:
    return {
        name: {"path": source.path, "digest": identity.digest(source.text)}
        for name, source in sorted(files.items())
    }


def record_of(code: RunCode, more: frozenset[str] = frozenset()) -> Record:
    """Of the modules that any run would use, and of ``more`` that were loaded at the call."""
    snapshot = code.snapshot
    files = {name: snapshot.loaded[name] for name in snapshot.used | more}
    modules = [*sorted(files), *definitions.WITH_SETTINGS]
    values = {name: snapshot.values[name] for name in modules if name in snapshot.values}
    record: Record = {
        "files": _entries(files),
        "values": values,
        "set": [],
        "given": snapshot.given,
    }
    if isinstance(code, Shipped) and code.is_an_object:
        record["shipped"] = True
    if isinstance(code, InMemory) and code.is_in_a_fork:
        record["set"] = [place for name in files for place in values[name]]
    return record


@contextlib.contextmanager
def recording(code: RunCode, record: Record) -> Iterator[None]:
    """Around a run. Afterwards the record also has the modules that the run has imported."""
    names: set[str] = set()
    try:
        with snapshots.noting_imports(names):
            yield
    finally:
        modules = sources.own_modules()
        at_the_call = code.snapshot.loaded.keys()
        names = (names | code.snapshot.mentions.imported) & modules.keys()
        record |= record_of(code, frozenset(names & at_the_call))
        late = sorted(names - at_the_call)
        record["files"] |= _entries({n: snapshots.source_in_memory(modules[n]) for n in late})
        late += [n for n in definitions.WITH_SETTINGS if n in sys.modules.keys() - record["values"]]
        record["values"] |= {name: identity.values_of(sys.modules[name]) for name in late}


def _files_now(stored: Record, code: RunCode) -> dict[str, sources.Source]:
    """A file that is gone is left out, as it then cannot be run."""
    known, found = code.snapshot.files, {}
    for name, file in stored["files"].items():
        source = known.get(name) or sources.read(file["path"])
        if source:
            found[name] = source
    return found


def as_it_is_now(stored: Record, code: RunCode) -> Record:
    """The record that the same run would get from this code, as far as that can be told here."""
    snapshot = code.snapshot
    values = {name: snapshot.values[name] for name in stored["values"] if name in snapshot.values}
    files = _entries(_files_now(stored, code))
    return stored | {"files": files, "values": values, "set": [], "given": snapshot.given}


def _file_name(module: str, path: str) -> str:
    """As the user knows it, as in agents/ppo.py."""
    parts = Path(path).parts
    depth = module.count(".") + 1
    if parts[-1] == "__init__.py":
        depth += 1
    return "/".join(parts[-depth:])


def changes(stored: Record, code: RunCode) -> list[str]:
    """The files that differ, and the values that differ and that the code may read, by name."""
    snapshot = code.snapshot
    files = _files_now(stored, code)
    found = [
        _file_name(name, source.path)
        for name, source in files.items()
        if identity.digest(source.text) != stored["files"][name]["digest"]
    ]
    for name, values in stored["values"].items():
        if name in snapshot.values:
            places = identity.changed(values, snapshot.values[name])
        else:  # This caller has not imported the module, and so has set nothing in it.
            places = [place for place in stored["set"] if place in values]
        found += [place for place in places if snapshot.counts(name, place, files.values())]
    return found + identity.changed(stored["given"], snapshot.given)


def changes_since_0_5(stored: Mapping[str, str | None], code: RunCode) -> list[str]:
    """Of that release's record, only the digests of the files can still be compared."""
    return [
        _file_name(name, source.path)
        for name, source in code.snapshot.files.items()
        if stored.get(f"the file of {name}") not in (None, identity.digest(source.text))
    ]
