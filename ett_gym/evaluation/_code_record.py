"""What a stored run's code consisted of, and whether a learner or a policy is still that code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ett_gym._workers import identity, payloads
from ett_gym.evaluation._user_code import Packed

Record: TypeAlias = dict[str, Any]
"""In JSON's types: digests of the ``files`` that the run imported, of the plain ``values`` in those
modules and of what was ``given``, and the names of the values that the caller had ``set``."""


def record_of(code: Packed, imported: payloads.Imported | None = None) -> Record:
    """Without what a run has ``imported``, it is of the modules that any run would."""
    files, values, set_by_caller = imported or code.payload.as_imported()
    return {
        "files": {
            name: {"path": source.path, "digest": identity.digest(source.text)}
            for name, source in files.items()
        },
        "values": values,
        "set": set_by_caller,
        "given": code.given,
    }


def as_it_is_now(stored: Record, code: Packed) -> Record:
    """The record that the same run would get from this code, as far as that can be told here."""
    paths = dict.fromkeys(stored["values"], "")
    paths |= {name: file["path"] for name, file in stored["files"].items()}
    return record_of(code, code.payload.as_imported(paths))


def _file_name(module: str, path: str) -> str:
    """As the user knows it, as in agents/ppo.py."""
    parts = Path(path).parts
    return "/".join(parts[-module.count(".") - 1 - (parts[-1] == "__init__.py") :])


def changes(stored: Record, code: Packed) -> list[str]:
    """The files and the values that differ, by name."""
    now = as_it_is_now(stored, code)
    found = [
        _file_name(name, file["path"])
        for name, file in now["files"].items()
        if file["digest"] != stored["files"].get(name, file)["digest"]
    ]
    for name, values in stored["values"].items():
        if name in now["values"]:
            found += identity.changed(values, now["values"][name])
        else:  # This caller has not imported the module, and so has set nothing in it.
            found += [place for place in stored["set"] if place in values]
    return found + identity.changed(stored["given"], now["given"])


def changes_since_0_5(stored: Mapping[str, str | None], code: Packed) -> list[str]:
    """Of that release's record, only the digests of the files can still be compared."""
    known = code.payload.unloaded | code.payload.loaded
    return [
        _file_name(name, source.path)
        for name, source in known.items()
        if stored.get(f"the file of {name}") not in (None, identity.digest(source.text))
    ]
