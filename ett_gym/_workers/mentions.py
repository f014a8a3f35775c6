"""Which names a user's source file imports, and which it reads after its import has ended."""

import ast
import dataclasses
import functools
import importlib.util
from typing import Self

_ANY_NAME = {"globals", "eval", "exec"}
"""A function that calls one of these may read any of its module's values."""


@dataclasses.dataclass
class Mentions:
    imported: set[str] = dataclasses.field(default_factory=set)
    """Full names, some of which are no modules."""
    read: set[str] = dataclasses.field(default_factory=set)
    """Variables, attributes, and texts that may name them."""
    used_whole: set[str] = dataclasses.field(default_factory=set)
    """Names that are passed on as they are, as in ``vars(config)``."""
    reads_anything: bool = False

    def add(self, other: Self) -> None:
        self.imported |= other.imported
        self.read |= other.read
        self.used_whole |= other.used_whole
        self.reads_anything |= other.reads_anything


class _Reader(ast.NodeVisitor):
    """At the top level it notes only what can shape the functions: tests, and other modules'
    values. A time stamp that only names a log file is left out."""

    def __init__(self, package: str, is_the_script: bool) -> None:
        self.found = Mentions()
        self._package = package
        self._is_the_script = is_the_script
        self._is_in_a_function = False
        self.aliases: dict[str, str] = {}

    @property
    def _notes_other_modules(self) -> bool:
        """A script's top level sets values, and prints them."""
        return self._is_in_a_function or not self._is_the_script

    def _visit_as_a_function(self, *nodes: ast.AST) -> None:
        before, self._is_in_a_function = self._is_in_a_function, True
        for node in nodes:
            self.visit(node)
        self._is_in_a_function = before

    def visit_FunctionDef(self, node: ast.AST) -> None:
        self._visit_as_a_function(*ast.iter_child_nodes(node))

    visit_AsyncFunctionDef = visit_Lambda = visit_FunctionDef

    def visit_If(self, node: ast.If) -> None:
        self._visit_as_a_function(node.test)
        for statement in (*node.body, *node.orelse):
            self.visit(statement)

    def _note_alias(self, alias: ast.alias) -> None:
        if alias.asname:
            self.aliases[alias.asname] = alias.name.rpartition(".")[2]

    def visit_Import(self, node: ast.Import) -> None:
        for alias in node.names:
            self.found.imported.add(alias.name)
            self._note_alias(alias)

    def visit_ImportFrom(self, node: ast.ImportFrom) -> None:
        try:
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), self._package
            )
        except ImportError:
            return
        for alias in node.names:
            self.found.imported |= {base, f"{base}.{alias.name}"}
            self._note_alias(alias)
            if self._notes_other_modules:
                self.found.read.add(alias.name)

    def visit_Name(self, node: ast.Name) -> None:
        if self._is_in_a_function:
            self.found.read.add(node.id)
            self.found.used_whole.add(node.id)
            self.found.reads_anything |= node.id in _ANY_NAME

    def visit_Attribute(self, node: ast.Attribute) -> None:
        if self._notes_other_modules:
            self.found.read.add(node.attr)
        if self._is_in_a_function:
            self.found.used_whole.add(node.attr)
        self._visit_holder(node.value, is_whole=node.attr == "__dict__")

    def _visit_holder(self, node: ast.expr, is_whole: bool) -> None:
        """What stands before a dot is read, but not passed on."""
        if is_whole or not isinstance(node, ast.Name | ast.Attribute):
            self.visit(node)
        elif isinstance(node, ast.Attribute):
            self.found.read |= {node.attr} if self._notes_other_modules else set()
            self._visit_holder(node.value, is_whole=False)
        elif self._is_in_a_function:
            self.found.read.add(node.id)

    def visit_Constant(self, node: ast.Constant) -> None:
        if self._is_in_a_function and isinstance(node.value, str) and node.value.isidentifier():
            self.found.read.add(node.value)


@functools.lru_cache(maxsize=256)
def mentions_in(text: str, package: str = "", is_the_script: bool = False) -> Mentions:
    """Text that is missing or cannot be parsed may read anything."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError, RecursionError):
        return Mentions(reads_anything=True)
    reader = _Reader(package, is_the_script)
    reader.visit(tree)
    found = reader.found
    found.used_whole |= {reader.aliases[name] for name in found.used_whole & reader.aliases.keys()}
    found.reads_anything |= not text
    if is_the_script:  # Its other imports are not the learner's.
        found.imported.clear()
    return found
