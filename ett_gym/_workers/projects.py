"""Importing the files that users name, as in ``v2/mine.py:learn``, each apart from the others.

Python has one module of each name, and two such files may each have a ``config.py`` beside them.
So may the program itself. A named file is therefore a *project*, with its own entries on the path
and its own copies of the modules under those. They are in force only within ``with project:``.

Afterwards the program has its own modules back. Those of the project that are in nobody's way stay
importable, so that its objects can still be called directly and pickled.
"""

import contextlib
import importlib
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

from ett_gym._support import origins
from ett_gym._workers import identity, sources

Link = origins.Link  # Pickles of 0.6.0 look for it here.
_RENAMED = "_of_the_user"


def _top(name: str) -> str:
    return name.partition(".")[0]


def _location(spec: ModuleSpec | None) -> str | None:
    """Of a top-level module's file, or of a package's folder."""
    if spec is None:
        return None
    found = next(iter(spec.submodule_search_locations or ()), spec.origin)
    return os.path.realpath(found) if found else None


def _loaded_from(top: str) -> str | None:
    return _location(getattr(sys.modules.get(top), "__spec__", None))


def _found_in(top: str, path: Sequence[str]) -> str | None:
    return _location(PathFinder.find_spec(top, path))


def _modules_under(tops: Collection[str]) -> dict[str, ModuleType]:
    return {name: module for name, module in list(sys.modules.items()) if _top(name) in tops}


def _imports_so_far() -> tuple[int, str]:
    """Changes whenever a module is imported, and is quick enough for each call of a policy."""
    return len(sys.modules), next(reversed(sys.modules))


class _Leftovers:
    """What projects leave importable while none is active."""

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}
        self._entries: list[str] = []

    def withdraw(self) -> None:
        for name, module in list(self.modules.items()):
            if sys.modules.get(name) is module:
                del sys.modules[name]
            else:  # The program has removed or replaced it.
                del self.modules[name]
        for entry in reversed(self._entries):
            if sys.path[-1:] == [entry]:
                sys.path.pop()
            elif entry in sys.path:
                sys.path.remove(entry)
        self._entries = []

    def offer(self, modules: dict[str, ModuleType], entries: Sequence[str]) -> None:
        """The newest take the place of any others of their names. The entries go last."""
        tops = set(map(_top, modules))
        self.modules = {n: m for n, m in self.modules.items() if _top(n) not in tops} | modules
        for name, module in self.modules.items():
            sys.modules.setdefault(name, module)
        self._entries = [entry for entry in entries if entry not in sys.path]
        sys.path += self._entries


_LEFTOVERS = _Leftovers()
_ENTERED: list["Project"] = []
"""The last one is active."""
_PROJECTS: dict[tuple[str, str], "Project"] = {}


class Project(sources.Finder):
    """Within ``with project:``, imports find what they would if its file had been run alone."""

    def __init__(self, folder: str, module: str, file: str | None) -> None:
        self.module, self._folder, self._file = module, folder, file
        self._front, self._back = [folder], list[str]()
        """Its entries of the path, before and after the program's own."""
        self._programs_path: list[str] = []
        self._locations = {} if file is None else {module: os.path.realpath(file)}
        """Of its own top-level modules, by name."""
        self._sources: list[sources.Source] = []
        self._modules: dict[str, ModuleType] = {}
        self._harmless: dict[str, ModuleType] = {}
        """Those of its modules that the program would not import from another place."""
        self._in_the_way: list[str] = []
        self._hidden: dict[str, ModuleType] = {}
        """The program's modules that are in its way, while it is active."""
        self._imports_outside: object = None
        self._imports_inside: object = None
        self.outdated = self._edited_neighbours()
        """The program's modules that it does not share, as their files have changed."""

    @property
    def entries(self) -> list[str]:
        return [*self._front, *self._back]

    def _edited_neighbours(self) -> dict[str, ModuleType]:
        folders = tuple(os.path.join(os.path.abspath(entry), "") for entry in self._front)
        found = {}
        for name, module in (sources.own_modules() | self._hidden).items():
            is_the_programs = not isinstance(module.__loader__, sources.TextLoader)
            is_a_neighbour = (sources.own_file(module) or "").startswith(folders)
            if is_the_programs and is_a_neighbour and sources.may_be_edited(module):
                found[name] = module
        return found

    @property
    def is_edited(self) -> bool:
        if any(sources.read(source.path) != source for source in self._sources):
            return True
        return bool(self._edited_neighbours().keys() - self.outdated.keys())

    def _is_in_its_folders(self, location: str) -> bool:
        if not sources.is_own(location):
            return False
        added = [entry for entry in sys.path if entry not in self._programs_path]
        return os.path.dirname(location) in map(os.path.realpath, [self._folder, *added])

    def chosen(self, name: str, usual: ModuleSpec | None) -> ModuleSpec | None:
        origin = sources.own_origin(usual)
        location = _location(usual)
        if name == self.module and self._file is not None:
            origin = self._file
        elif name == _top(name) and location and self._is_in_its_folders(location):
            self._locations[name] = location
        if _top(name) not in self._locations or origin is None:
            return usual
        source = sources.read(origin)
        if source is None:
            return usual
        self._sources.append(source)
        return sources.spec_for(name, source, self, origin_of_its_code=self)

    def _clashes_with(self, top: str) -> bool:
        """Whether it has a module of its own for this name, which the program has imported."""
        if top in self._locations:
            return True
        beside = _found_in(top, self._front)
        if beside is None:
            return False
        return beside != _loaded_from(top) or top in map(_top, self.outdated)

    def _activate(self) -> None:
        _LEFTOVERS.withdraw()
        if _imports_so_far() != self._imports_outside:
            self._imports_outside = _imports_so_far()
            tops = {*map(_top, sources.own_modules()), *(self._locations.keys() & sys.modules)}
            self._in_the_way = list(_modules_under({*filter(self._clashes_with, tops)}))
        self._hidden = {n: sys.modules.pop(n) for n in self._in_the_way if n in sys.modules}
        sys.modules.update(self._modules)
        self._imports_inside = _imports_so_far()
        self._programs_path = sys.path[:]
        sys.path[:] = [*self._front, *sys.path, *self._back]
        sys.meta_path.insert(0, self)

    def _sort_its_modules(self) -> None:
        own = {top for top, place in self._locations.items() if _loaded_from(top) == place}
        self._modules = _modules_under(own)
        harmless = {
            top
            for top in own - set(map(_top, self._hidden))
            if _found_in(top, self._programs_path) in (None, self._locations[top])
        }
        self._harmless = _modules_under(harmless)

    def _deactivate(self) -> None:
        sys.meta_path.remove(self)
        for entry in self.entries:
            if sys.path.count(entry) > self._programs_path.count(entry):
                sys.path.remove(entry)
        if _imports_so_far() != self._imports_inside:
            self._sort_its_modules()
        for name in self._modules:
            sys.modules.pop(name, None)
        sys.modules.update(self._hidden)
        self._hidden = {}
        _LEFTOVERS.offer(self._harmless, self.entries)

    def __enter__(self) -> None:
        if _ENTERED[-1:] != [self]:
            if _ENTERED:
                _ENTERED[-1]._deactivate()
            self._activate()
        _ENTERED.append(self)

    def __exit__(self, *_: object) -> None:
        _ENTERED.pop()
        if _ENTERED[-1:] != [self]:
            self._deactivate()
            if _ENTERED:
                _ENTERED[-1]._activate()

    def _keep_new_entries(self) -> None:
        """Those that its file has added to the path, each on the side where it was put."""
        known = [*self._programs_path, *self.entries]
        its_place = sys.path.index(self._folder) if self._folder in sys.path else 0
        early = sys.path[: its_place + 2]
        self._front = [entry for entry in early if entry not in known] + self._front
        self._back += [entry for entry in sys.path[len(early) :] if entry not in known]

    def load(self) -> ModuleType:
        """Import its module. If that parses its arguments, it gets none."""
        arguments, sys.argv = sys.argv, [self._file or self.module]
        with self:
            try:
                return importlib.import_module(self.module)
            finally:
                sys.argv = arguments
                self._keep_new_entries()


def path_entries() -> list[str]:
    """All that projects put on the path."""
    return [entry for project in _PROJECTS.values() for entry in project.entries]


def _imported_by_the_program(file: str) -> ModuleType | None:
    for module in sources.own_modules().values():
        if sources.own_file(module) == file and not isinstance(
            module.__loader__, sources.TextLoader
        ):
            return module
    return None


def _free_name(file: str) -> str:
    name = Path(file).stem
    is_taken = name in sys.modules and not sources.own_file(sys.modules[name])
    if is_taken or name in sys.stdlib_module_names or not name.isidentifier():
        return re.sub(r"\W", "_", name + _RENAMED)
    return name


def _warn_of_lost_values(old_modules: dict[str, ModuleType]) -> None:
    for name, old in old_modules.items():
        new = sys.modules.get(name, old)
        changed = identity.changed(identity.values_of(old), identity.values_of(new))
        if changed:
            warnings.warn(
                f"{old.__file__} may have been edited since you imported it, so it was run again, "
                f"and the file's {', '.join(changed)} count. To use your module's values, give the "
                "object itself.",
                stacklevel=3,
            )


def loaded(folder: str, name: str, file: str | None) -> tuple[ModuleType, Project]:
    """The module of this ``file``, or else of this ``name``, as its files are now.

    It is run again only if one of them has been edited.
    """
    importlib.invalidate_caches()
    project = _PROJECTS.get((folder, file or name))
    if project is not None and not project.is_edited:
        return project.load(), project
    known = None if file is None else _imported_by_the_program(file)
    if known is not None and not sources.may_be_edited(known):
        project = Project(folder, known.__name__, None)
        return project.load(), project

    project = Project(folder, name if file is None else _free_name(file), file)
    module = project.load()
    _PROJECTS[folder, file or name] = project
    with project:
        _warn_of_lost_values(project.outdated | ({} if known is None else {project.module: known}))
    return module, project


@contextlib.contextmanager
def importable_in_children(files: Mapping[str, sources.Source]) -> Iterator[None]:
    """A file such as ``ppo-v2.py`` has been given another name, which a process that its code
    starts could not import. Meanwhile a file of that name runs it."""
    renamed = {name: file.path for name, file in files.items() if name.endswith(_RENAMED)}
    if not renamed:
        yield
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, path in renamed.items():
            run = "exec(compile(open(__file__, 'rb').read(), __file__, 'exec'))"
            Path(folder, f"{name}.py").write_text(f"__file__ = {path!a}\n{run}\n")
        sys.path.append(folder)
        try:
            yield
        finally:
            with contextlib.suppress(ValueError):
                sys.path.remove(folder)
