"""The user's own source files, which are those that are neither Python's, installed nor ours, and
how they are imported from a known text."""

import abc
import collections
import contextlib
import functools
import importlib.abc
import importlib.machinery
import importlib.util
import linecache
import os
import site
import sys
import sysconfig
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple

from ett_gym._support import origins

_NOT_OWN = tuple(
    os.path.join(os.path.realpath(folder), "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        site.getusersitepackages(),
        str(Path(__file__).parents[1]),
    )
)
_STARTED = time.time()
_MOST_ENTRIES, _MOST_BYTES = 10_000, 2**23
"""Of the folders that are searched for files not imported yet, and of those files."""


class Source(NamedTuple):
    path: str
    text: str


_FROZEN: dict[str, Source] = {}
"""By path, the texts that count in this process whatever the disk has."""


@functools.lru_cache(maxsize=8192)
def is_own(path: str) -> bool:
    """Of a file or a folder."""
    path = os.path.join(os.path.realpath(path), "")
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)
    return not is_installed and not path.startswith(_NOT_OWN)


def own_file(module: object) -> str | None:
    """The source file behind a module, if it is the user's own."""
    path = vars(module).get("__file__") if type(module) is ModuleType else None
    is_source = isinstance(path, str) and path.endswith(".py")
    return os.path.abspath(str(path)) if is_source and is_own(str(path)) else None


def own_modules() -> dict[str, ModuleType]:
    """Those that have been imported, by name. The running script is not among them."""
    script = sys.modules.get("__main__")
    return {
        name: module
        for name, module in list(sys.modules.items())
        if own_file(module) and module is not script and module.__name__ == name
    }


def read(path: str) -> Source | None:
    if path in _FROZEN:
        return _FROZEN[path]
    try:
        return Source(path, importlib.util.decode_source(Path(path).read_bytes()))
    except (OSError, SyntaxError, ValueError):
        return None


def importable(folders: Iterable[str]) -> dict[str, Source]:
    """The user's files under these entries of the path, by the names that would import them.

    In a large tree it stops short, and leaves out the deepest.
    """
    waiting = collections.deque((folder, "") for folder in folders if is_own(folder))
    found: dict[str, Source] = {}
    entries = size = 0
    while waiting:
        folder, package = waiting.popleft()
        with contextlib.suppress(OSError), os.scandir(folder) as listing:
            for entry in listing:
                entries += 1
                if entries > _MOST_ENTRIES or size > _MOST_BYTES:
                    return found
                stem, suffix = os.path.splitext(entry.name)
                name = package[:-1] if stem == "__init__" else package + stem
                if not stem.isidentifier() or stem == "__pycache__":
                    continue
                if not suffix and entry.is_dir() and is_own(entry.path):
                    waiting.append((entry.path, f"{name}."))
                elif suffix == ".py" and name not in found:
                    source = read(entry.path) if entry.stat().st_size < _MOST_BYTES else None
                    if source is not None:
                        found[name], size = source, size + len(source.text)
    return found


def meaning(code: CodeType) -> tuple[object, ...]:
    """What compiled code does, without the places of its lines."""

    def constant(value: object) -> object:
        if isinstance(value, CodeType):
            return meaning(value)
        return sorted(map(repr, value)) if isinstance(value, frozenset) else value

    return code.co_name, code.co_code, code.co_names, repr([*map(constant, code.co_consts)])


def code_within(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_within(constant)


def may_be_edited(module: ModuleType) -> bool:
    """Whether its file may have been written after it was imported.

    That was no earlier than this program's start, nor than Python last cached its compiled code.
    """
    imported = _STARTED
    with contextlib.suppress(OSError, TypeError):
        imported = max(imported, os.path.getmtime(vars(module).get("__cached__", "")) - 1e-6)
    with contextlib.suppress(OSError):
        return os.path.getmtime(own_file(module) or "") > imported
    return False


def _has_the_functions_of(module: ModuleType, source: Source) -> bool:
    try:
        in_file = compile(source.text, source.path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return False
    known = {*map(meaning, code_within(in_file))}
    values = list(vars(module).values())
    values += [part for kind in values if isinstance(kind, type) for part in vars(kind).values()]
    functions = [value for value in values if type(value) in (FunctionType, staticmethod)]
    codes = [getattr(f, "__wrapped__", f) for f in functions]
    return all(
        meaning(code) in known
        for function in codes
        if (code := getattr(function, "__code__", None)) and code.co_filename == module.__file__
    )


_LAST_SEEN: weakref.WeakKeyDictionary[ModuleType, Source] = weakref.WeakKeyDictionary()


def source_of(module: ModuleType) -> Source | None:
    """The text that gives this module again, or None if its file has been edited or removed since.

    An edit to a value alone cannot be told from a value that the program has set. It does no harm,
    as a worker gets the module's values too.
    """
    loader = vars(module).get("__loader__")
    if isinstance(loader, TextLoader):
        return loader.source
    # Another loader, such as pytest's, may have changed the code on its way in.
    can_check = type(loader) is importlib.machinery.SourceFileLoader and may_be_edited(module)
    for source in filter(None, (read(own_file(module) or ""), _LAST_SEEN.get(module))):
        if not can_check or _has_the_functions_of(module, source):
            _LAST_SEEN[module] = source
            return source
    return None


def remember_lines(path: str, text: str) -> None:
    """So that tracebacks and ``inspect`` show this text, whatever is on the disk."""
    linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path


class TextLoader(importlib.machinery.SourceFileLoader):
    """Python's own loader, with the text given. A cached compilation would miss a quick edit."""

    def __init__(self, name: str, source: Source, finder: "Finder") -> None:
        super().__init__(name, source.path)
        self.source, self.finder = source, finder
        self.origin_of_its_code: origins.Origin | None = None

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.source.text, self.source.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        remember_lines(*self.source)
        with self.finder.importing(module):
            super().exec_module(module)


def spec_for(
    name: str, source: Source, finder: "Finder", origin_of_its_code: origins.Origin | None = None
) -> ModuleSpec:
    loader = TextLoader(name, source, finder)
    loader.origin_of_its_code = origin_of_its_code
    spec = importlib.util.spec_from_file_location(name, source.path, loader=loader)
    assert spec is not None
    return spec


def package_spec(name: str, known: Mapping[str, Source]) -> ModuleSpec | None:
    """For a folder without an ``__init__.py`` that holds some of these files."""
    if any(other.startswith(f"{name}.") for other in known):
        return ModuleSpec(name, None, is_package=True)
    return None


class Finder(importlib.abc.MetaPathFinder):
    """Lets Python find each module as usual, and then has :meth:`chosen` take or replace that."""

    @abc.abstractmethod
    def chosen(self, name: str, usual: ModuleSpec | None) -> ModuleSpec | None: ...

    def importing(self, module: ModuleType) -> contextlib.AbstractContextManager[None]:
        """What surrounds the run of a module that it has given a :class:`TextLoader`."""
        return contextlib.nullcontext()

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        later = sys.meta_path[sys.meta_path.index(self) + 1 :] if self in sys.meta_path else []
        found = (f.find_spec(fullname, path, target) for f in later if hasattr(f, "find_spec"))
        return self.chosen(fullname, next(filter(None, found), None))


class _FrozenFiles(Finder):
    def chosen(self, name: str, usual: ModuleSpec | None) -> ModuleSpec | None:
        source = _FROZEN.get(own_origin(usual) or "")
        return usual if source is None else spec_for(name, source, self)


def freeze(files: Iterable[Source]) -> None:
    """In a process that ends with its run: import these files as they were, even if the user has
    edited them since. All the runs of one table are then of the same code."""
    _FROZEN.update({source.path: source for source in files})
    sys.meta_path.insert(0, _FrozenFiles())


def own_origin(spec: ModuleSpec | None) -> str | None:
    """The source file that it would run, if that is the user's own."""
    origin = spec.origin if spec is not None and spec.has_location else None
    return os.path.abspath(origin) if origin and origin.endswith(".py") and is_own(origin) else None
