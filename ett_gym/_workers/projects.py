"""Importing the files that users name, as in ``v2/mine.py:learn``, each apart from the others.

Python has one module of each name, and two such files may each have a ``config.py`` beside them,
or change the same one. So a named file is a *project*, with its own entries on the path and its own
copies of the modules under those. One project at a time is in ``sys.path`` and ``sys.modules``.
"""

import contextlib
import functools
import importlib
import importlib.machinery
import os
import re
import sys
import warnings
import weakref
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import FunctionType, MethodType, ModuleType

from ett_gym._workers import identity, sources


def _location(spec: ModuleSpec | None) -> str | None:
    """Of a top-level module's file, or of a package's folder."""
    found = next(iter(spec.submodule_search_locations or ()), spec.origin) if spec else None
    return os.path.realpath(found) if found else None


def _top_level_modules() -> dict[str, str]:
    """The locations of the user's own."""
    names = {name.partition(".")[0] for name in sources.own_modules()}
    found = {name: _location(getattr(sys.modules.get(name), "__spec__", None)) for name in names}
    return {name: location for name, location in found.items() if location}


def _taken_out(top: str) -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] == top]
    return {name: sys.modules.pop(name) for name in names}


class Project(sources.Finder):
    """Within ``with project:``, imports find what they would if its file had been run alone."""

    def __init__(self, folder: str, module: str, file: str | None) -> None:
        self.module, self._folder, self._file = module, folder, file
        self._front, self._back = [folder], list[str]()
        """Its entries of the path, before and after the program's own."""
        self._locations = {} if file is None else {module: os.path.realpath(file)}
        """Of its own top-level modules, by name."""
        self._sources: list[sources.Source] = []
        self._shelved: dict[str, ModuleType] = {}
        self._hidden: dict[str, ModuleType] = {}
        """The program's modules of the same names."""
        self._outer_path: list[str] = []
        self.outdated = self._edited_neighbours()
        """The program's modules that it does not share, as their files have changed."""

    def _edited_neighbours(self) -> dict[str, ModuleType]:
        folders = tuple(os.path.join(os.path.abspath(entry), "") for entry in self._front)
        return {
            name: module
            for name, module in (sources.own_modules() | self._hidden).items()
            if not isinstance(getattr(module, "__loader__", None), sources.TextLoader)
            if (sources.own_file(module) or "").startswith(folders)
            and sources.may_be_edited(module)
        }

    @property
    def is_edited(self) -> bool:
        is_changed = any(sources.read(source.path) != source for source in self._sources)
        return is_changed or bool(self._edited_neighbours().keys() - self.outdated.keys())

    def chosen(self, name: str, usual: ModuleSpec | None) -> ModuleSpec | None:
        origin, top = sources.own_origin(usual), name.partition(".")[0]
        if name == self.module and self._file is not None:
            origin = self._file
        elif name == top and (location := _location(usual)) and sources.is_own(location):
            added = [entry for entry in sys.path if entry not in self._outer_path]
            if os.path.dirname(location) in map(os.path.realpath, [self._folder, *added]):
                self._locations[name] = location
        if top not in self._locations or origin is None or (source := sources.read(origin)) is None:
            return usual
        self._sources.append(source)
        return sources.spec_for(name, source, self)

    def _come_in(self) -> None:
        located = _top_level_modules()
        self._outer_path = sys.path[:]
        sys.path[:] = [*self._front, *sys.path, *self._back]
        for name, location in located.items():
            beside = _location(importlib.machinery.PathFinder.find_spec(name, self._front))
            is_outdated = beside and any(
                module_name.partition(".")[0] == name for module_name in self.outdated
            )
            if name in self._locations or is_outdated or beside not in (None, location):
                self._hidden |= _taken_out(name)
        sys.modules.update(self._shelved)

    def _go_out(self) -> None:
        self._shelved = {}
        for name, location in self._locations.items():
            if _location(getattr(sys.modules.get(name), "__spec__", None)) == location:
                self._shelved |= _taken_out(name)
        sys.modules.update(self._hidden)
        self._hidden = {}
        for entry in (*self._front, *self._back):
            if sys.path.count(entry) > self._outer_path.count(entry):
                sys.path.remove(entry)

    def load(self) -> ModuleType:
        """Import its module, and note what that adds to the path."""
        with self:
            try:
                return importlib.import_module(self.module)
            finally:
                known = [*self._outer_path, *self._front, *self._back]
                last = sys.path.index(self._folder) if self._folder in sys.path else 0
                added = [(i <= last + 1, e) for i, e in enumerate(sys.path) if e not in known]
                self._front = [entry for is_early, entry in added if is_early] + self._front
                self._back += [entry for is_early, entry in added if not is_early]

    def __enter__(self) -> None:
        _make_present(self)
        sys.meta_path.insert(0, self)

    def __exit__(self, *_: object) -> None:
        sys.meta_path.remove(self)


_PROJECTS: dict[tuple[str, str], Project] = {}
_OWNERS: dict[int, Project] = {}
"""By the id of each object that was taken from a project."""
_present: Project | None = None
"""It stays after its ``with``, so that its objects can still be called and pickled."""


def _make_present(project: Project | None) -> None:
    global _present
    if project is not _present or (project is not None and project._folder not in sys.path):
        if _present is not None:
            _present._go_out()
        if (_present := project) is not None:
            _present._come_in()


def adopt(value: object, project: Project) -> None:
    """Note that the project's file gives this object, whoever wrote its code."""
    with contextlib.suppress(TypeError):  # Not every object can tell when its id is free again.
        weakref.finalize(value, _OWNERS.pop, id(value), None)
        _OWNERS[id(value)] = project


def owner_of(value: object) -> Project | None:
    """The project that gave this object, or whose module has its code."""
    if id(value) in _OWNERS:
        return _OWNERS[id(value)]
    if type(value) is FunctionType:
        finder = getattr(value.__globals__.get("__loader__"), "finder", None)
        return finder if isinstance(finder, Project) else None
    if type(value) is MethodType or type(value) is functools.partial:
        return owner_of(value.__self__ if type(value) is MethodType else value.func)
    kinds = (value if isinstance(value, type) else type(value)).__mro__
    methods = (part for kind in kinds for part in vars(kind).values() if type(part) is FunctionType)
    return next(filter(None, map(owner_of, methods)), None) if _present or _PROJECTS else None


def path_entries() -> list[str]:
    """All that projects put on the path."""
    projects = [*_PROJECTS.values(), *filter(None, [_present])]
    return [entry for project in projects for entry in (*project._front, *project._back)]


@contextlib.contextmanager
def within(project: Project | None) -> Iterator[None]:
    """For a call of the user's code. None stands for the program's own, which a project may be in
    the way of: by hiding its modules, or by a folder that is not on the program's path."""
    if project is not None:
        with project:
            yield
    elif (last := _present) is None or not (last._hidden or last._folder not in last._outer_path):
        yield
    else:
        _make_present(None)
        sys.path.append(last._folder)  # The code may call one of that project's objects.
        try:
            yield
        finally:
            with contextlib.suppress(ValueError):
                sys.path.remove(last._folder)


class Link:
    """Gives :func:`within` for one object's project. A copy in another process finds its own."""

    def __init__(self, value: object) -> None:
        self._value, self._project = value, owner_of(value)

    def __call__(self) -> contextlib.AbstractContextManager[None]:
        return self._project or within(None)

    def __getstate__(self) -> tuple[object]:
        return (self._value,)

    def __setstate__(self, state: tuple[object]) -> None:
        self._value, self._project = state[0], owner_of(state[0])


def _imported_by_the_program(file: str) -> ModuleType | None:
    found = (m for m in sources.own_modules().values() if sources.own_file(m) == file)
    return next((m for m in found if not isinstance(m.__loader__, sources.TextLoader)), None)


def _free_name(file: str) -> str:
    name = Path(file).stem
    is_taken = name in sys.modules and not sources.own_file(sys.modules[name])
    if is_taken or name in sys.stdlib_module_names or not name.isidentifier():
        return re.sub(r"\W", "_", f"{name}_of_the_user")
    return name


def loaded(folder: str, name: str, file: str | None) -> tuple[ModuleType, Project]:
    """The module of this ``file``, or else of this ``name``, as its files are now.

    It is run again only if one of them has been edited.
    """
    importlib.invalidate_caches()
    if (project := _PROJECTS.get((folder, file or name))) is not None and not project.is_edited:
        return project.load(), project
    _make_present(None)
    known = None if file is None else _imported_by_the_program(file)
    if known is not None and not sources.may_be_edited(known):
        project = Project(folder, known.__name__, None)
        return project.load(), project
    project = Project(folder, name if file is None else _free_name(file), file)
    module = project.load()
    _PROJECTS[folder, file or name] = project
    for name, old in (
        project.outdated | ({} if known is None else {project.module: known})
    ).items():
        new = sys.modules.get(name, old)
        if new is not old and (changed := identity.changed(*map(identity.values_of, (old, new)))):
            warnings.warn(
                f"{old.__file__} may have been edited since you imported it, so it was run again, "
                f"and the file's {', '.join(changed)} count. To use your module's values, give the "
                "object itself.",
                stacklevel=2,
            )
    return module, project
